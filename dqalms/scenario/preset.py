"""Load the paper's network and published results from `paper.json`, which carries the credit."""

import functools
import json
from pathlib import Path
from typing import Any

NODES = 20


@functools.cache
def published() -> dict[str, Any]:
    numbers: dict[str, Any] = json.loads((Path(__file__).parent / "paper.json").read_bytes())
    return numbers
