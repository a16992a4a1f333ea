"""Convert the numeric arrays of a MATLAB file to an .npz on standard output.

`matlab.py` runs this program.
"""

import contextlib
import io
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

MAX_DEPTH = 6  # the deepest nesting of structs; Simulink's logs need four
MAX_ELEMENTS = 256  # the most cells or structs in one array


def arrays_in(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Yield the numeric arrays in a value, named as MATLAB would index them. Objects are left out."""
    if type(value) is not np.ndarray or depth > MAX_DEPTH:
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names and value.size <= MAX_ELEMENTS:
        for number, each in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names:
                index = f"({number})" if value.size > 1 else ""
                yield from arrays_in(f"{name}{index}.{field}", each[field], depth + 1)
    elif value.dtype.hasobject and value.size <= MAX_ELEMENTS:
        for number, each in enumerate(value.ravel("F"), 1):
            yield from arrays_in(f"{name}{{{number}}}", each, depth + 1)


def limit_memory(max_bytes: int) -> None:
    """Limit this process's memory, since a file of a few bytes can declare a billion cells."""
    if sys.platform == "linux":
        with contextlib.suppress(ImportError, OSError, ValueError):
            import resource

            in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (in_use + 6 * max_bytes,) * 2)


def main(path: str, max_bytes: int) -> None:
    import scipy.io

    warnings.simplefilter("ignore")
    limit_memory(max_bytes)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for variable, value in scipy.io.loadmat(path, appendmat=False).items():
            for name, array in () if variable.startswith("__") else arrays_in(variable, value):
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
    sys.stdout.buffer.write(packed.getbuffer())


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
