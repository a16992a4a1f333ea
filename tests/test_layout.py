"""One name for each idea. `make lint` holds the order of the folders."""

import ast
from collections import Counter

from support import ROOT

SOURCES = [path for folder in ("dqalms", "agent", "coordinator") for path in (ROOT / folder).rglob("*.py")]


def repeated(names):
    return [name for name, count in Counter(names).items() if count > 1]


def test_no_two_files_share_a_name():
    assert repeated(path.name for path in SOURCES) == ["__init__.py"]


def test_no_two_classes_share_a_name():
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text())))
    assert repeated(node.name for node in nodes if isinstance(node, ast.ClassDef)) == []


def test_few_files_lie_loose_in_the_library():
    assert sum(path.is_file() for path in (ROOT / "dqalms").iterdir()) <= 10
