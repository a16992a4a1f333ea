"""What update rules and combination rules share: a name, settings of their own, and a place of origin."""

import inspect
import re
import sys
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from ..errors import InputError, did_you_mean
from ..numeric import Array
from .blame import USERS_FILES, PluginError

NAME = r"[A-Za-z][A-Za-z0-9_+-]{0,39}"
BLOWING_UP = 1e60  # ‖w‖², from which an overflow is the step size's doing and not the code's

PLUGINS: "dict[str, type[Rule]]" = {}


class Rule:
    settings: ClassVar[Mapping[str, Any]] = {}  # its own, with their defaults
    plugin_name: ClassVar[str] = ""  # empty for those built in
    plugin_file: ClassVar[str] = ""  # from which another process can load it; empty in a notebook or script
    plugin_digest: ClassVar[int] = 0  # of that file, by which two versions of it are told apart

    @classmethod
    def enrol(cls, name: str, table: dict[str, Any], signatures: Mapping[str, tuple[str, ...]]) -> None:
        """`signatures` are the parameters of the methods that it will be called by."""
        if not isinstance(name, str) or not re.fullmatch(NAME, name):
            raise InputError(
                f'{name!r} is no rule\'s name: use up to 40 letters, digits and hyphens, as "sign-error"'
            )
        if name in table and not table[name].plugin_name:
            raise InputError(f"{name!r} is built in: choose another name")
        if any(base in table.values() and not vars(base).get("plugin_name") for base in cls.__mro__):
            raise InputError(
                "a built-in rule is no base, since its fast paths would pass yours by: "
                "subclass dqalms.UpdateRule or dqalms.CombinationRule"
            )
        for method, parameters in signatures.items():
            try:
                inspect.signature(getattr(cls, method)).bind("self", *parameters)
            except TypeError:
                raise cls.fault(method, f"write it as {method}({', '.join(['self', *parameters])})") from None
        if not isinstance(cls.settings, Mapping) or not all(map(_kind, cls.settings.values())):
            raise InputError('the settings are not numbers, flags or words: write them as {"threshold": 0.5}')
        module = sys.modules.get(cls.__module__)
        file = "" if cls.__module__ == "__main__" else getattr(module, "__file__", None) or ""
        file = str(Path(file).resolve()) if Path(file).is_file() else ""
        if file and name in PLUGINS and PLUGINS[name].plugin_file not in ("", file):
            raise InputError(f"{PLUGINS[name].plugin_file} has a rule {name!r} too: rename one")
        cls.plugin_name, cls.plugin_file = name, file
        cls.plugin_digest = zlib.crc32(b"".join(Path(file).read_bytes().split())) if file else 0
        own = (base for base in cls.__mro__ if not base.__module__.startswith("dqalms."))
        functions = (each for base in own for each in vars(base).values() if inspect.isfunction(each))
        USERS_FILES.update(each.__code__.co_filename for each in functions)
        table[name] = PLUGINS[name] = cls

    @classmethod
    def configured(cls, rules: Mapping[str, Mapping[str, Any]]) -> type[Self]:
        """The same rule, with the settings that a scenario's `rules` give it."""
        given = rules.get(cls.plugin_name, {})
        for key, value in given.items():
            where = f"rules.{cls.plugin_name}.{key}"
            if key not in cls.settings:
                mend = did_you_mean(key, cls.settings) if cls.settings else "this rule declares no settings"
                raise InputError(f"unknown key {where!r}: {mend}")
            if _kind(value) != _kind(cls.settings[key]):
                raise InputError(f"{where} = {value!r} is not allowed: use {_kind(cls.settings[key])}")
        return type(cls.__name__, (cls,), {"settings": {**cls.settings, **given}}) if given else cls

    @classmethod
    def fault(cls, method: str, what: str) -> PluginError:
        code = getattr(inspect.unwrap(getattr(cls, method)), "__code__", None)
        file, line = (code.co_filename, code.co_firstlineno) if code else (cls.plugin_file, None)
        return PluginError(file, line, what)

    def checked(self, method: str, answer: object, like: Array) -> Array:
        """What a user's method returned for the estimate `like`, as an array of our own."""
        if not isinstance(answer, np.ndarray) or answer.dtype.kind not in "fc" or answer.shape != like.shape:
            found = f"{answer!r:.30}"
            if isinstance(answer, np.ndarray):
                found = f"{answer.dtype} of shape {answer.shape}"
            raise self.fault(method, f"{method} returned {found}: return floats of shape {like.shape}")
        if answer.dtype.kind == "c" and like.dtype.kind != "c":
            raise self.fault(method, f"{method} returned complex taps for real signals: return the real part")
        if not np.isfinite(answer).all() and np.vdot(like, like).real < BLOWING_UP:
            raise self.fault(method, f"{method} returned NaN or infinity: guard any division by zero")
        return np.array(answer, like.dtype, order="C")


def _kind(value: object) -> str:
    kinds = ((bool, "true or false"), (int | float, "a number"), (str, "a word"))
    return next((words for kind, words in kinds if isinstance(value, kind)), "")
