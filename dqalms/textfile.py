"""Read small text files in any of the encodings that editors save."""

import codecs
from pathlib import Path

from .errors import InputError

MAX_BYTES = 16 * 2**20


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}): check the path") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than {limit // 2**20} MB: is it the right file?")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path} is not UTF-8 text at line {line}: save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
