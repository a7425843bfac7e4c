"""The rule and the limits by which the gate decides that an export differs from the live model's table.

Each test measures the size of a shift, and how much of it chance explains. What is left is held against the
limits below. A guess at the cause only words the message.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from msgspec import Struct

MIN_VALUES = 20
"""A column with fewer values than this is not tested."""
STANDARD_ERRORS = 3.0

TestName = Literal["rows", "marginal", "dependence", "residual"]


class DataShift(Struct, frozen=True):
    """A way in which an export differs from the live model's table by more than chance.

    Attributes
    ----------
    test : {"rows", "marginal", "dependence", "residual"}
    measure : str
        The statistic, such as "distribution" or "bias".
    columns : tuple of str
        The columns concerned; none if it is the whole table.
    size, chance, limit : float
        The statistic, the part of it that sampling noise explains, and the limit that the rest has passed.
    blocking : bool
        Whether it is a reason to refuse, and not only a warning.
    message : str
    """

    test: TestName
    measure: str
    columns: tuple[str, ...]
    size: float
    chance: float
    limit: float
    blocking: bool
    message: str


@dataclass(frozen=True)
class Measure:
    """A statistic of one of the tests, with the sizes past which the gate refuses and warns."""

    test: TestName
    name: str
    refuse: float
    warn: float = math.inf

    def judge(self, size: float, chance: float, message: str, *columns: str) -> DataShift | None:
        """Return the shift if what chance does not explain of it passes a limit."""
        for limit, blocking in ((self.refuse, True), (self.warn, False)):
            if size - chance > limit:
                figures = float(size), float(chance), limit
                return DataShift(self.test, self.name, columns, *figures, blocking, message)
        return None


# These are shares of the rows.
LOST_ROWS = Measure("rows", "lost rows", refuse=0.4, warn=0.1)
COPIES = Measure("rows", "copies", refuse=0.1, warn=0.02)
# These are Cohen's h between an old and a new share. A normal variable that moves by one SD gives 0.8.
DISTRIBUTION = Measure("marginal", "distribution", refuse=0.42, warn=0.2)
RANGE = Measure("marginal", "range", refuse=0.42, warn=0.2)
EXCHANGE = Measure("marginal", "exchange", refuse=0.1)
# This is a share of the values that a column used to have, and the next a share of the rows.
LOST_VALUES = Measure("marginal", "lost values", refuse=0.85, warn=0.05)
FILLED_GAPS = Measure("marginal", "filled gaps", refuse=0.01)
# These are the logs of the ratios between a column's ranges from decile to decile, and the target's SDs.
SPREAD = Measure("marginal", "spread", refuse=math.log(1.35))
TARGET_SCALE = Measure("marginal", "target scale", refuse=math.log(3))
# This is the share of a column's correlations with the others that is lost.
CORRELATION = Measure("dependence", "correlation", refuse=0.6)
# These are in units of the live model's error.
BIAS = Measure("residual", "bias", refuse=0.1)
CHANGE_POINT = Measure("residual", "change point", refuse=0.25)
EFFECT = Measure("residual", "effect", refuse=0.05)
# These are shares: of the rows, of the number below a threshold, of the rows, and of the explained variance.
COVERAGE = Measure("residual", "coverage", refuse=0.04)
RISK = Measure("residual", "risk", refuse=1 / 3)
POINT_MASS = Measure("residual", "point mass", refuse=0.01)
LOST_SIGNAL = Measure("residual", "lost signal", refuse=0.5)
# This is Cohen's h between the share of the rows beyond an interval's end and the share that is due there.
TAIL = Measure("residual", "tail", refuse=0.12)
# These are the shares of the residual variance that one new column explains, and several together.
LEAK = Measure("residual", "leak", refuse=0.2, warn=0.1)
JOINT_LEAK = Measure("residual", "joint leak", refuse=0.5)
ANOTHER_HOSPITAL = 1.6
"""Against a source's table, a column is refused only for a distribution this far off: about two SDs."""


def standard_errors(comparisons: int) -> float:
    """Return how many to allow, so that the largest of several statistics errs as seldom as one."""
    return math.sqrt(STANDARD_ERRORS**2 + 2 * math.log(max(comparisons, 1)))


def gravest(shifts: Iterable[DataShift | None]) -> DataShift | None:
    """Return the first blocking shift, or else the first warning."""
    return max(filter(None, shifts), key=lambda shift: shift.blocking, default=None)
