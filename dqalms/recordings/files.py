"""Telling a file's format from its contents, since its name may mislead."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..errors import InputError
from ..numeric import Array
from .audio import AudioTrack, audio_tracks
from .numpy_files import ArrayTrack, npy_tracks, npz_tracks
from .table import TableTrack, table_tracks
from .text import detect_encoding, first_bytes
from .track import Faults

AnyTrack: TypeAlias = ArrayTrack | AudioTrack | TableTrack

LONGEST_RESPONSE = 2**20
_AUDIO = (b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC", b"OggS", b"FORM\0", b"caff\0", b".snd", b"NIST_1A")
_OTHERS = {
    b"MATLAB": "a MATLAB file; save it with writematrix or audiowrite",
    b"\x89HDF": "an HDF5 file; save the signals as .npy or CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
}


def open_tracks(path: str, wanted: tuple[str | None, ...] = ()) -> Sequence[AnyTrack]:
    """Every channel, column or array of a file."""
    start = first_bytes(path)
    path = str(Path(path).absolute())
    if start.startswith(b"\x93NUMPY"):
        return npy_tracks(path)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return npz_tracks(path)
    for magic, advice in _OTHERS.items():
        if start.startswith(magic):
            raise InputError(f"{Path(path).name} is {advice}")
    # Text is tried first: libsndfile takes the byte-order mark of UTF-16 for an MPEG frame.
    if not start.startswith(_AUDIO) and detect_encoding(start):
        return table_tracks(path, wanted)
    return audio_tracks(path)


def read_response(path: str) -> Array:
    """An impulse response, first tap first, from one column or channel, or from "real" and "imag"."""
    tracks = open_tracks(path)
    parts = {track.name.lower(): track for track in tracks}
    if "real" in parts and "imag" in parts:
        return _whole(parts["real"]) + 1j * _whole(parts["imag"])
    signals = [track for track in tracks if track.is_signal] or tracks
    if len(signals) > 1:
        raise InputError(
            f"{Path(path).name} holds {len(signals)} signals, but a response is one; "
            "save it as a single column or channel"
        )
    response = _whole(signals[0])
    if not response.any():
        raise InputError(f"the response in {Path(path).name} is empty or all zeros; give the measured one")
    return response


def _whole(track: AnyTrack) -> Array:
    faults = Faults()
    blocks, length = [np.empty(0)], 0
    for block in track.blocks(faults):
        blocks.append(block)
        length += len(block)
        if length > LONGEST_RESPONSE:
            raise InputError(f"{track} has over {LONGEST_RESPONSE:,} taps; cut the response shorter")
    taps = np.concatenate(blocks)
    if np.isnan(taps).any():
        place = faults.first_gap or f"tap {np.isnan(taps).argmax() + 1}"
        raise InputError(f"{track} has no number at {place}; a response needs every tap")
    return taps
