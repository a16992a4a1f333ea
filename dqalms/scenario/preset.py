"""The paper's network and published results. `data/paper.json` carries the credit."""

import functools
import json
from pathlib import Path
from typing import Any

NODES = 20


@functools.cache
def published() -> dict[str, Any]:
    numbers: dict[str, Any] = json.loads((Path(__file__).parent / "data" / "paper.json").read_bytes())
    return numbers
