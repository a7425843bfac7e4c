"""A model's answers against the true values, as `abslope validate` and the service's ledger report them.

The client imports these types, so loading this module must not load numpy.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from msgspec import Struct

from abslope.wording import counted

if TYPE_CHECKING:
    from abslope.arrays import Floats, Ints

Ends = tuple[float, float]


class ThresholdPerformance(Struct, frozen=True):
    """The risks of a value below one threshold. Each figure `x` has a 95% confidence interval `x_ci`.

    Attributes
    ----------
    expected, observed : float, int
        The sum of the risks, and the number of rows below the threshold.
    ratio : float or None
        Expected over observed.
    auc, brier : float or None
        The area under the ROC curve, and the mean squared error of the risks.
    skill : float or None
        The percentage of the observed rate's log loss that the risks avoid.
    slope, intercept : float or None
        The calibration slope and intercept, ideally 1 and 0. The intercept is with the slope held at 1.
    too_few_events : bool
        Whether fewer than 100 patients lie on one side, so that the figures are uncertain. With fewer than
        5, all but the counts and the Brier score are None.
    """

    expected: float
    observed: int
    observed_ci: Ends | None = None
    auc: float | None = None
    auc_ci: Ends | None = None
    brier: float | None = None
    brier_ci: Ends | None = None
    skill: float | None = None
    skill_ci: Ends | None = None
    slope: float | None = None
    slope_ci: Ends | None = None
    too_few_events: bool = False
    ratio: float | None = None
    ratio_ci: Ends | None = None
    intercept: float | None = None
    intercept_ci: Ends | None = None


class Performance(Struct, frozen=True, kw_only=True):
    """How right a model's answers were. Each figure `x` has a 95% confidence interval `x_ci`.

    Attributes
    ----------
    rows, patients : int
        How many answers were scored, and of how many different patients.
    rmse, bias : float or None
        The root mean square and the mean of prediction less truth; None without rows.
    explained : float or None
        The share of the true values' variance that the predictions explain (R²).
    coverage : dict
        By level, such as "0.9", the share of true values inside the interval.
    thresholds : dict of ThresholdPerformance
        By threshold, such as "100".
    cautions : list of str
        In plain words, what is off by enough to matter, and what there are too few patients to judge.
    """

    rows: int
    patients: int = 0
    rmse: float | None = None
    rmse_ci: Ends | None = None
    bias: float | None = None
    bias_ci: Ends | None = None
    explained: float | None = None
    explained_ci: Ends | None = None
    coverage: dict[str, float] = {}
    coverage_ci: dict[str, Ends] = {}
    thresholds: dict[str, ThresholdPerformance] = {}
    cautions: list[str] = []

    def __repr__(self) -> str:
        scores = "" if self.rmse is None else f": RMSE {self.rmse:.4g}, bias {self.bias:+.3g}"
        return f"<{type(self).__name__} on {counted(self.rows, 'row')}{scores}>"


def measure_performance(
    truth: "Floats",
    prediction: "Floats",
    lower: "Floats",
    upper: "Floats",
    level: "Floats | float",
    risks: Mapping[str, "Floats"],
    patients: "Ints | None" = None,
) -> Performance:
    """Score answers that each have one interval, at a `level` that may differ from row to row.

    `risks` has an array for each threshold's name, with NaN for a row that was given no such risk.
    """
    import numpy as np

    from abslope.evaluation.measuring import summarise
    from abslope.scoring.metrics import AnsweredRows
    from abslope.scoring.uncertainty import PatientPool

    if not len(truth):
        return Performance(rows=0, patients=0)
    ends, levels = np.column_stack([lower, upper]), np.broadcast_to(level, len(truth))[:, None]
    intervals = {each: np.where(levels == each, ends, np.nan) for each in np.unique(level).tolist()}
    pool, columns = PatientPool.of(len(truth), patients), np.reshape([*risks.values()], (-1, len(truth))).T
    answers = AnsweredRows.of(pool, truth, prediction, intervals, tuple(map(float, risks)), columns)
    return summarise(answers, list(risks))
