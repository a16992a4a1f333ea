"""A guide as its reader follows it.

Each line of an `sh` block is typed. A `text` block is part of what the last command printed. A block whose
first line is a comment with a file's name is saved under that name. A `bash` block is left out, since it
needs hardware or files that only the reader has.
"""

import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path

from support import ROOT, command

DOCS = ROOT / "docs"
_NUMBER = r"[-+]?\d+\.(\d+)"


@dataclass
class Step:
    typed: str
    files: dict  # to save first
    shown: list = field(default_factory=list)


def steps(name):
    found, files = [], {}
    for kind, block in re.findall(r"^```(\w+)\n(.*?)^```", (DOCS / name).read_text(), re.M | re.S):
        if kind == "sh":
            for line in block.splitlines():
                found.append(Step(line, files))
                files = {}
        elif kind == "text":
            found[-1].shown += block.splitlines()
        elif kind not in ("bash", "diagram"):
            files[re.match(r"# (\S+)\n", block)[1]] = block
    return found


def follow(name):
    """Run each command of a guide in the current folder, and compare its output with the guide's."""
    for step in steps(name):
        type_in(step)


def type_in(step):
    for file, text in step.files.items():
        Path(file).write_text(text)
    done = command(*shlex.split(step.typed, comments=True), timeout=900)
    printed = done.stdout + done.stderr
    assert done.returncode == 0, f"{step.typed}\n{printed}"
    for line in step.shown:
        assert is_printed(line, printed), f"{step.typed}\ndoes not print\n{line}\nbut\n{printed}"


def is_printed(line, printed):
    """Return whether the output has this line, allowing other spacing and another last digit."""
    parts = re.split(_NUMBER, " ".join(line.split()))[::2]
    pattern = r"([-+]?\d+\.\d+)".join(map(re.escape, parts))
    wanted = [(float(number[0]), 1.01 * 10 ** -len(number[1])) for number in re.finditer(_NUMBER, line)]
    return any(
        all(
            abs(float(got) - value) <= slack
            for got, (value, slack) in zip(match.groups(), wanted, strict=True)
        )
        for match in re.finditer(pattern, " ".join(printed.split()))
    )
