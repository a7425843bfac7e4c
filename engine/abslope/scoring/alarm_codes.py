"""The kinds of change that the sequential test finds. The client imports these, so they need no numpy."""

from typing import Literal

AlarmCode = Literal["values_lower", "values_higher", "spread_wider", "low_tail_heavier"]
