"""Test the layout of the library. `make lint` checks the order of its folders."""

from support import ROOT


def test_few_files_lie_loose_in_the_library():
    assert sum(path.is_file() for path in (ROOT / "dqalms").iterdir()) <= 10
