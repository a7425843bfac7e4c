"""What the client sends to a service's ledger, and what it gets back."""

import re
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from operator import add
from typing import Any

from msgspec import Struct
from msgspec.structs import astuple, replace

from abslope.model.results import ModelLabel
from abslope_service.client.records import Cells, Records, cells_by_record, plain_id, plain_value

Ends = tuple[float, float]
_POSITION = re.compile(r"(?<=^record )\d+")


class Receipt(Struct):
    """What became of the outcomes that were sent.

    Parameters
    ----------
    stored, corrected, unchanged : int
        How many were new, replaced another value or time, or were there already.
    unknown : list of str
        The ids for which the ledger has no answer.
    early : list of str
        The ids whose outcome is timed before any answer, and so is not scored.
    warnings : list of str
        How a value was read, where that was not plain.
    """

    stored: int = 0
    corrected: int = 0
    unchanged: int = 0
    unknown: list[str] = []
    early: list[str] = []
    warnings: list[str] = []

    def joined(self, later: "Receipt", start: int) -> "Receipt":
        """With the receipt of a later batch, whose positions count from `start`."""
        moved = [_POSITION.sub(lambda match: str(start + int(match[0])), text) for text in later.warnings]
        return Receipt(*map(add, astuple(self), astuple(replace(later, warnings=moved))))


class RiskPerformance(Struct, frozen=True):
    """The risks of a value below one threshold. Each figure `x` has a 95% confidence interval `x_ci`.

    Parameters
    ----------
    expected, observed : float, int
        The sum of the risks, and the number of true values below the threshold.
    auc, brier, skill, slope : float or None
        The area under the ROC curve, the Brier score, the skill in percent and the calibration slope.
    too_few_events : bool
        Whether the figures are too uncertain to judge the model by.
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


class LivePerformance(Struct, frozen=True):
    """A service's answers against the true values. Each figure `x` has a 95% confidence interval `x_ci`.

    Parameters
    ----------
    model : ModelLabel
        The live model, or the one asked for, with its synthetic mark.
    rows, answers : int
        How many answers were scored, and how many the period holds.
    rmse, bias : float or None
        The root mean square and the mean of prediction less truth; None without rows.
    coverage : dict
        By level, such as "0.9", the share of true values inside the interval.
    thresholds : dict of RiskPerformance
        By threshold, such as "100".
    versions : dict
        The scored answers by the version that gave them.
    cautions : list of str
        What is off by more than chance, and what there are too few patients to judge.
    """

    model: ModelLabel
    rows: int
    answers: int = 0
    rmse: float | None = None
    rmse_ci: Ends | None = None
    bias: float | None = None
    bias_ci: Ends | None = None
    coverage: dict[str, float] = {}
    coverage_ci: dict[str, Ends] = {}
    thresholds: dict[str, RiskPerformance] = {}
    versions: dict[str, int] = {}
    cautions: list[str] = []


def plain_outcomes(outcomes: Records) -> list[dict[str, object]]:
    return [dict(_plain_cells(cells, index)) for index, cells in enumerate(cells_by_record(outcomes))]


def _plain_cells(cells: Cells, index: int) -> Iterable[tuple[str, object]]:
    for key, value in cells:
        if key == "id":
            yield "id", plain_id(value, "id", index)
        elif isinstance(value, datetime) and value == value:  # pandas' NaT is a datetime too
            yield str(key), value.isoformat()
        else:
            yield str(key), plain_value(value, str(key), index)


def plain_query(**parameters: Any) -> Mapping[str, str]:
    return {
        name: value.isoformat() if isinstance(value, date) else str(value)
        for name, value in parameters.items()
        if value is not None
    }
