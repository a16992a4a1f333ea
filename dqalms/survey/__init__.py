"""This package looks at recordings before a run, and settles what the scenario leaves to "auto".

It tries least squares on an `excerpt` of each. That finds the `outliers`, whether the system started from
`rest`, and the `window` of lags that the taps should cover. `Survey` takes these steps in order.
"""

from .excerpt import Window
from .survey import Survey

__all__ = ["Survey", "Window"]
