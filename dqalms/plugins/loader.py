"""Load a user's Python files. Only an option, an argument or an installed entry point can cause this."""

import functools
import importlib
import logging
import sys
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError, did_you_mean
from ..textfile import read_text
from .errors import USERS_FILES, PluginError, plugin_errors
from .registry import PLUGINS

log = logging.getLogger(__name__)

ENTRY_POINTS = "dqalms.plugins"

_modules: dict[Path, tuple[str, ModuleType]] = {}  # each module with the source text that it was run from


def load_plugins(files: Iterable[str | Path]) -> None:
    for file in files:
        before = dict(PLUGINS)
        module = _import_file(Path(file))
        if before == PLUGINS and not any(rule.plugin_file == module.__file__ for rule in PLUGINS.values()):
            raise InputError(
                f'{file} defines no rule: write class Mine(dqalms.UpdateRule, name="mine"), with its name'
            )


@functools.cache
def load_installed() -> None:
    """Load the plug-ins of installed packages.

    A broken one gives a warning, and does not stop the command.
    """
    from importlib.metadata import entry_points

    for entry in entry_points(group=ENTRY_POINTS):
        try:
            entry.load()
        except Exception as error:
            *_, (frame, line) = traceback.walk_tb(error.__traceback__)
            why = PluginError(frame.f_code.co_filename, line, f"{type(error).__name__}: {error}")
            log.warning(
                "The installed plug-in %s did not load (%s): correct or uninstall it.", entry.name, why
            )


def load_function(where: str) -> Callable[[], Any]:
    """Return the function that "FILE.py:NAME" names."""
    file, _, name = where.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f"{where!r} names no function: write FILE.py:NAME")
    module = _import_file(Path(file))
    if not callable(function := getattr(module, name, None)):
        own = [
            key for key, each in vars(module).items() if getattr(each, "__module__", "") == module.__name__
        ]
        raise InputError(
            f"{file} has no function {name!r}: {did_you_mean(name, own) if own else 'define it'}"
        )
    found: Callable[[], Any] = function
    return found


def _import_file(given: Path) -> ModuleType:
    """Run a file as a module, unless it has already run and is unchanged.

    It can import the files beside it.
    """
    text, path = read_text(given), given.resolve()
    if path in _modules and _modules[path][0] == text:
        return _modules[path][1]
    try:
        code = compile(text, str(path), "exec")
    except (SyntaxError, ValueError) as error:
        what = f"{type(error).__name__}: {getattr(error, 'msg', error)}; correct that line"
        raise PluginError(str(path), getattr(error, "lineno", None), what) from None
    USERS_FILES.add(str(path))
    root = next(folder for folder in path.parents if not (folder / "__init__.py").exists())
    if str(root) not in sys.path:
        sys.path.append(str(root))
    with plugin_errors():
        if root != path.parent:  # part of a package, whose own imports must find this same module
            module = importlib.import_module(
                ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
            )
        else:
            module = ModuleType(f"dqalms_plugin_{len(_modules)}")
            module.__file__, sys.modules[module.__name__] = str(path), module
            exec(code, vars(module))
    _modules[path] = text, module
    return module
