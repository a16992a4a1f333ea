"""Pack a result into a zip, and unpack a zip safely, since it may come from anyone."""

import contextlib
import io
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from ..errors import InputError
from .figures import can_draw
from .files import RESULT_FILES, data_files, figure_files
from .result import Result

MAX_UNPACKED = 2**28  # bytes; the results of 131,072 taps on 20 agents take half of this
MAX_INDEX = 2**20  # bytes of the zip's index; a results folder needs about a thousand
ZIP_HINT = "give a zip from the page's Download results, or unpack it and give the folder"


class _BoundedReader(io.BufferedReader):
    """A file that refuses huge reads, because zipfile would spend minutes on an index of millions
    of files.
    """

    def read(self, size: int | None = -1) -> bytes:
        if size is not None and size > MAX_INDEX:
            raise zipfile.BadZipFile("it lists too many files")
        return super().read(size)


def zipped(result: Result, home: Path | None = None) -> bytes:
    """Return a result's files as a zip. `home` is where the zip will be saved, if that is known."""
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, data in sorted([*data_files(result, home), *(figure_files(result) if can_draw() else ())]):
            member = zipfile.ZipInfo(name)  # this has no time stamp, so equal results give equal zips
            member.external_attr = 0o644 << 16
            archive.writestr(member, data, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


@contextlib.contextmanager
def as_folder(path: Path) -> Iterator[Path]:
    """Yield the path itself or, for a zip, a temporary folder that holds its results."""
    if path.suffix.lower() != ".zip" or not path.is_file():
        yield path
        return
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name, path.name)).mkdir()
        try:
            with _BoundedReader(io.FileIO(path)) as file, zipfile.ZipFile(file) as archive:
                for member in _results_in(archive, path):
                    # Only known file names are written, so none can lead out of the folder.
                    target = folder / PurePosixPath(member.filename).name
                    with archive.open(member) as packed, target.open("wb") as out:
                        shutil.copyfileobj(packed, out, 2**16)  # this stops at the declared size
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError) as error:
            reason = " ".join(str(error).split())[:80]
            raise InputError(f"cannot unpack {path} ({reason}): {ZIP_HINT}") from None
        try:
            yield folder
        except InputError as error:
            raise InputError(str(error).replace(str(folder), str(path))) from None


def _results_in(archive: zipfile.ZipFile, path: Path) -> list[zipfile.ZipInfo]:
    """Return the zip's result files, which may be at its top or in one folder. Refuse an unsafe zip."""
    names = {PurePosixPath(member.filename.replace("\\", "/")): member for member in archive.infolist()}
    if any(name.is_absolute() or ".." in name.parts for name in names):
        raise InputError(f"{path} names a file outside itself: {ZIP_HINT}")
    homes = [name.parent for name in names if name.name == "summary.json"]
    if len(homes) != 1:
        raise InputError(f"{path} holds {len(homes) or 'no'} results folders: {ZIP_HINT}")
    members = [
        member
        for name, member in names.items()
        if name.parent == homes[0] and PurePosixPath(member.filename).name in (*RESULT_FILES, "curves.csv")
    ]
    if (size := sum(member.file_size for member in members)) > MAX_UNPACKED:
        raise InputError(
            f"{path} unpacks to {size / 2**20:,.0f} MB, past the limit of {MAX_UNPACKED // 2**20}: {ZIP_HINT}"
        )
    # Python unpacks the other methods without a bound, and bit 0 of the flags marks a password.
    usual = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if any(member.compress_type not in usual or member.flag_bits & 1 for member in members):
        raise InputError(f"{path} has a password or an unusual compression: {ZIP_HINT}")
    return members
