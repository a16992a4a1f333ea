"""Load the compiled kernels of the `fast` extra, where they are worth their start-up time and memory.

Code that has a kernel tests `compiled.kernels`, and otherwise runs its own NumPy version, which is the
definition. Both keep the same state and agree to rounding, so the choice may change at any time. It holds
for the whole process.
"""

import functools
import hashlib
import importlib
import importlib.util
import io
import logging
import os
import tempfile
import zipfile
from pathlib import Path
from types import ModuleType

from ..durable import write_atomically
from ..errors import InputError

log = logging.getLogger(__name__)

SWITCH = "DQALMS_FAST"
# Loading Numba takes about as long as the kernels save on a recording of this many samples.
MIN_SAMPLES = 2**21
MIN_RATE = 16_000  # Hz; at a lower rate a live agent has time to spare, and the memory matters more
UNWRITABLE = (
    "The kernels cannot be saved in %s (%s), so they will be compiled again: make that folder writable, "
    "or set XDG_CACHE_HOME."
)

kernels: ModuleType | None = None  # the module `dqalms.compiled.loops`, while it is in use


def is_wanted(samples: int = 0, rate: float = 0.0) -> bool:
    """Return whether to load the kernels, for a recording of this length or a live input at this rate."""
    choice = os.environ.get(SWITCH) or "auto"
    if choice not in ("on", "off", "auto"):
        raise InputError(f"{SWITCH} is {choice[:40]!r}: set it to on, off or auto")
    return choice == "on" or (choice == "auto" and (samples >= MIN_SAMPLES or rate >= MIN_RATE))


@functools.cache
def is_installed() -> bool:
    return importlib.util.find_spec("numba") is not None


def state() -> str:
    """Return whether the kernels are "on", "off", or "missing" because Numba is absent or broken."""
    if kernels:
        return "on"
    return "off" if is_installed() and not _load.cache_info().currsize else "missing"


def use(is_on: bool) -> None:
    """Switch the kernels on or off. They stay off if Numba is missing or broken."""
    global kernels
    kernels = _load() if is_on and (is_installed() or os.environ.get(SWITCH) == "on") else None


@functools.cache
def _load() -> ModuleType | None:
    if not is_installed():
        log.warning('%s is on, but Numba is missing: run pip install ".[fast]" in a clone of dqalms.', SWITCH)
        return None
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            return _import_with_cache(Path(folder))
    except Exception as error:  # a broken installation can raise anything
        cause = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        log.warning("Numba does not work (%s), so dqalms runs more slowly: reinstall the fast extra.", cause)
        return None


def _import_with_cache(folder: Path) -> ModuleType:
    """Import the kernels, which compiles those that are not in the cache, and update the cache.

    Numba fails on a cache that is read-only or cut short, and would execute damaged machine code. So it works
    on a copy in `folder`, and the cache itself is one zip file, whose checksums show any damage.
    """
    numba_config = importlib.import_module("numba").config
    cache, copy = cache_file(), folder / "cached"
    try:
        with zipfile.ZipFile(cache) as archive:
            archive.extractall(copy)
    except Exception:  # it is missing, or damaged in any way
        copy = folder / "fresh"
    if not (before := _contents(copy)) or not is_cached():
        log.warning("Compiling the kernels of the fast extra. This is done once, and may take a minute.")
    usual_folder, numba_config.CACHE_DIR = numba_config.CACHE_DIR, str(copy)
    try:
        loops = importlib.import_module(".loops", __name__)
    finally:
        numba_config.CACHE_DIR = usual_folder
    if (after := _contents(copy)) != before or not is_cached():
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
            for name, data in after.items():
                archive.writestr(name, data)
        try:
            cache.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(cache, packed.getvalue())
        except OSError as error:
            log.warning(UNWRITABLE, cache.parent, error.strerror)
    return loops


def is_cached() -> bool:
    """Return whether there is a cache that is no older than the kernels' source."""
    try:
        return cache_file().stat().st_mtime >= Path(__file__).with_name("loops.py").stat().st_mtime
    except OSError:
        return False


def cache_file() -> Path:
    """Return the path of the cache. Each installation has its own."""
    import platformdirs

    installation = hashlib.sha256(os.fsencode(__file__)).hexdigest()[:16]
    return platformdirs.user_cache_path("dqalms") / f"kernels-{installation}.zip"


def _contents(folder: Path) -> dict[str, bytes]:
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
