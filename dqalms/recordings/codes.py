"""Read a recording whose x or d holds the codes of a real converter, and turn each code into its label."""

from collections.abc import Generator
from typing import TypeAlias

from ..errors import InputError
from ..numeric import Array
from ..signals.codes import CodeCounts, Converter, Numbering
from .resampling import EvenTrack
from .track import ReadProblems, Track


class CodeTrack(Track, frozen=True, kw_only=True):
    """The labels of the codes that another track holds."""

    codes: EvenTrack
    converter: Converter
    numbering: Numbering

    def __str__(self) -> str:
        return str(self.codes)

    def decode(self, problems: ReadProblems) -> Generator[Array, None, None]:
        for block in self.codes.blocks(problems):
            yield self.numbering.labels(block, self.converter)


SignalTrack: TypeAlias = EvenTrack | CodeTrack


def labelled(track: EvenTrack, converter: Converter, role: str) -> CodeTrack:
    """Return the labels of the signal `role`, or raise InputError if its codes do not suit the converter."""
    # Integer audio is read as a fraction of full scale, which is one count short of 1.
    counts = CodeCounts(converter, unit=(1 - track.full_scale) or 1.0)
    for block in track.blocks():
        counts.add(block)
    counts.check(role, str(track))
    if counts.distinct_values < 2:
        raise InputError(
            f"the codes of {role}, {track}, never change, so there is nothing to learn from; "
            "move the thresholds into the signal's range, or check the wiring"
        )
    return CodeTrack(
        path=track.path, title=track.title, codes=track, converter=converter, numbering=counts.numbering()
    )
