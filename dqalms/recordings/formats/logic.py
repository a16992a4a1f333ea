"""Read the captures of logic analysers: sigrok's archives (.sr), and value change dumps (.vcd, IEEE 1364)."""

import configparser
import functools
import io
import re
import zipfile
from collections import Counter
from collections.abc import Generator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...numeric import Array
from ...textfile import read_text
from ..track import BLOCK_SAMPLES, MAX_COLUMNS, ReadProblems, Track
from ..units import rate_from
from .checks import check_unpacked_size, import_optional, reporting_damage

MAX_VCD_BYTES = 32 * 2**20  # pyvcd reads about 1 MB a second
_TIME_UNITS = ("s", "ms", "us", "ns", "ps", "fs", "as", "zs")
VCD_START = re.compile(r"\s*(META .*\s*)*\$(date|version|comment|timescale|scope|var)\s")


def _stated_rate(text: str) -> float:
    """Return the rate that ends a text, such as "1.5 MHz", or 0."""
    found = re.search(r"(\d+(?:\.\d+)?) ?([kMG]?Hz)?\s*$", text)
    return rate_from("sample rate", float(found[1]), found[2] or "Hz") if found else 0.0


class SigrokTrack(Track, frozen=True, kw_only=True):
    """One channel of a sigrok archive."""

    members: tuple[str, ...]  # the files in the archive that hold its samples, in order
    unit_bytes: int  # of one sample of all the logic channels together
    bit: int | None  # its place in those bytes; None for an analog channel, which holds 32-bit floats

    def decode(self, problems: ReadProblems) -> Generator[Array, None, None]:
        with reporting_damage(self.path), zipfile.ZipFile(self.path) as archive:
            for member in self.members:
                with archive.open(member) as file:
                    while data := file.read(BLOCK_SAMPLES * self.unit_bytes):
                        if self.bit is None:
                            yield np.frombuffer(data, "<f4")
                        else:
                            samples = np.frombuffer(data, np.uint8).reshape(-1, self.unit_bytes)
                            yield samples[:, self.bit // 8] >> self.bit % 8 & 1


def sigrok_tracks(path: str) -> list[SigrokTrack]:
    """Return a track for each logic and each analog channel of the archive's first device."""
    tracks = []
    with reporting_damage(path), zipfile.ZipFile(path) as archive:
        sizes = {each.filename: each.file_size for each in archive.infolist()}
        check_unpacked_size(path, sum(sizes.values()), "capture fewer samples, or at a lower rate")
        metadata = configparser.ConfigParser(interpolation=None, strict=False)
        metadata.read_string(archive.read("metadata").decode(errors="replace"))
        device = metadata["device 1"]
        for key, name in device.items():
            if not (channel := re.fullmatch(r"(probe|analog)(\d+)", key)):
                continue
            is_logic, number = channel[1] == "probe", int(channel[2])
            stem = re.escape(device["capturefile"]) if is_logic else f"analog-1-{number}"
            members = sorted(
                filter(re.compile(rf"{stem}(-\d+)?").fullmatch, sizes), key=lambda m: (len(m), m)
            )
            unit_bytes = int(device["unitsize"]) if is_logic else 4
            if is_logic and not 0 < number <= 8 * unit_bytes <= MAX_COLUMNS:
                raise ValueError(f"it has no channel {number}")
            tracks.append(
                SigrokTrack(
                    path=path,
                    title=f"channel {name!r}",
                    name=name,
                    sample_rate=_stated_rate(device.get("samplerate", "")),
                    length=sum(sizes[member] for member in members) // unit_bytes,
                    members=tuple(members),
                    unit_bytes=unit_bytes,
                    bit=number - 1 if is_logic else None,
                )
            )
        if not tracks:
            raise ValueError("it names no channel")
    return tracks


class VcdTrack(Track, frozen=True, kw_only=True):
    """One variable of a value change dump, or its time. Like a table, it has a row for each time."""

    code: str = ""  # the variable's identifier; empty for the time

    def decode(self, problems: ReadProblems) -> Generator[Array, None, None]:
        dump = _read_dump(self.path, Path(self.path).stat().st_mtime_ns)
        if not self.code:
            yield (np.array(dump.times) - dump.times[0]) * (dump.timescale or 1)
            return
        rows, values = np.array([(0, np.nan), *dump.changes[self.code]]).T
        yield values[np.searchsorted(rows, np.arange(len(dump.times)), "right") - 1]


@dataclass
class _Dump:
    """The contents of a value change dump."""

    timescale: float = 0.0  # seconds
    sample_rate: float = 0.0  # as sigrok notes it in a comment
    variables: list[tuple[str, str, str]] = field(default_factory=list)  # identifier, scope and name
    times: list[int] = field(default_factory=list)
    changes: dict[str, list[tuple[int, float]]] = field(default_factory=dict)  # each one's row and new value


def vcd_tracks(path: str) -> list[VcdTrack]:
    """Return a track for each variable of a value change dump, and last one for its time."""
    file = Path(path)
    if file.stat().st_size > MAX_VCD_BYTES:
        raise InputError(
            f"{file.name} is over {MAX_VCD_BYTES // 2**20} MB, the limit for VCD; save it as .sr"
        )
    dump = _read_dump(path, file.stat().st_mtime_ns)
    if not (dump.variables and dump.times):
        raise InputError(f"{file.name} has no values in it; save the capture again")
    uses = Counter(name for _, _, name in dump.variables)
    names = [(code, name if uses[name] == 1 else f"{scope}.{name}") for code, scope, name in dump.variables]
    rate = dump.sample_rate
    return [
        *(
            VcdTrack(path=path, title=f"signal {n!r}", name=n, sample_rate=rate, code=code)
            for code, n in names
        ),
        VcdTrack(path=path, title="the time", name="time", kind="time", unit="s" * bool(dump.timescale)),
    ]


@functools.lru_cache(maxsize=2)
def _read_dump(path: str, modified: int) -> _Dump:
    """Parse a dump. It is kept for the next track, until the file's time of modification changes."""
    reader = import_optional("vcd.reader", path, "a value change dump", "save it as CSV or .sr", "pyvcd")
    text = read_text(Path(path), MAX_VCD_BYTES)
    data, kinds = text[text.find("$") :].encode("ascii", "replace") + b"\n", reader.TokenKind
    dump = _Dump()
    scopes: list[str] = []
    with reporting_damage(path):
        for kind, _, value in reader.tokenize(io.BytesIO(data)):
            if kind in (kinds.CHANGE_SCALAR, kinds.CHANGE_VECTOR, kinds.CHANGE_REAL):
                is_known = not isinstance(value.value, str) or value.value in "01"  # unlike x and z
                change = max(0, len(dump.times) - 1), float(value.value) if is_known else np.nan
                dump.changes[value.id_code].append(change)
            elif kind is kinds.CHANGE_TIME:
                dump.times.append(value)
            elif kind is kinds.VAR:
                dump.variables.append((value.id_code, ".".join(scopes), value.ref_str))
                dump.changes[value.id_code] = []
            elif kind is kinds.SCOPE:
                scopes.append(value.ident)
            elif kind is kinds.UPSCOPE:
                scopes.pop()
            elif kind is kinds.TIMESCALE:
                dump.timescale = value.magnitude * 1e-3 ** _TIME_UNITS.index(value.unit.value)
            elif kind is kinds.COMMENT and "channels at" in value:
                dump.sample_rate = _stated_rate(value)
    return dump
