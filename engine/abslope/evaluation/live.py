"""What a service reports of its answers in use. The service encodes these, and its client decodes them."""

from datetime import datetime
from typing import Literal, NamedTuple

from msgspec import Struct

from abslope.evaluation.performance import Ends, Performance, ThresholdPerformance
from abslope.model.results import ModelLabel
from abslope.scoring.alarm_codes import AlarmCode

Verdict = Literal["too_few", "sound", "alarm"]
MIN_PATIENTS = 50
"""The sequential test takes about this many outcomes to find a fault, so with fewer no model is sound."""


class PerformanceQuery(NamedTuple):
    version: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    by: str | None = None


class Alarm(Struct, frozen=True):
    """A change that the sequential test has found. `since` estimates when it began.

    `patients` have been scored since then, and `bias` is their mean of prediction less truth.
    """

    code: AlarmCode
    since: datetime
    raised: datetime
    patients: int
    bias: float


class SeriesPoint(Struct, frozen=True):
    """A run of consecutive patients, with their mean prediction and true value.

    `level` is the coverage that their intervals promised.
    """

    start: datetime
    end: datetime
    patients: int
    predicted: float
    observed: float
    bias: float
    bias_ci: Ends
    coverage: float
    coverage_ci: Ends
    level: float
    expected_below: dict[str, float]
    observed_below: dict[str, int]


class ModelChange(Struct, frozen=True):
    """The time at which a further version first answered a scored patient."""

    time: datetime
    version: str


class GroupPerformance(Performance, frozen=True, kw_only=True):
    """The figures of one week, month, version or caller, with the verdict on its own outcomes."""

    status: Verdict
    alarm: Alarm | None = None
    ended_alarm: datetime | None = None


class ShadowComparison(Struct, frozen=True):
    """A shadow beside the live answers, on the same patients. A difference is its figure less theirs.

    The skill is the mean over the thresholds that have five patients or more on each side.
    """

    model: ModelLabel
    patients: int
    verdict: Literal["too_few", "better", "worse", "no_difference"]
    live: Performance
    candidate: Performance
    skill_difference: float | None
    skill_difference_ci: Ends | None
    rmse_difference: float | None
    rmse_difference_ci: Ends | None


class LivePerformance(Struct, frozen=True):
    """A service's answers against the true values, with every attribute of an `abslope.Performance`.

    Attributes
    ----------
    model : ModelLabel
        The live model, or the one asked for, with its synthetic mark.
    status : {"too_few", "sound", "alarm"}
        The verdict of the sequential test on all outcomes up to `until`, of which there are `judged`.
    alarm : Alarm or None
        What has changed, as `code`, and `since` when.
    ended_alarm : datetime or None
        With a sound model, when an alarm was raised in the period and has ended since.
    answers, answered_patients : int
        How many answers the period holds, with and without an outcome, and for how many patients.
    versions : dict
        The scored answers by the version that gave them.
    since, until : datetime or None
        The period that was asked for.
    series, model_changes : list
        The figures of the period over time, and the times at which the version changed.
    groups : dict
        With `by`, the figures and the status of each week, month, version or caller.
    shadow : ShadowComparison or None
        The shadow beside the live answers.
    """

    # Programs give these by position, in an order that a subclass of Performance cannot have.
    model: ModelLabel
    rows: int
    answers: int = 0
    rmse: float | None = None
    rmse_ci: Ends | None = None
    bias: float | None = None
    bias_ci: Ends | None = None
    coverage: dict[str, float] = {}
    coverage_ci: dict[str, Ends] = {}
    thresholds: dict[str, ThresholdPerformance] = {}
    versions: dict[str, int] = {}
    cautions: list[str] = []
    patients: int = 0
    explained: float | None = None
    explained_ci: Ends | None = None
    since: datetime | None = None
    until: datetime | None = None
    time: datetime | None = None
    status: Verdict = "too_few"
    alarm: Alarm | None = None
    ended_alarm: datetime | None = None
    judged: int = 0
    minimum_patients: int = MIN_PATIENTS
    last_scored: datetime | None = None
    answered_patients: int = 0
    series: list[SeriesPoint] = []
    model_changes: list[ModelChange] = []
    groups: dict[str, GroupPerformance] = {}
    shadow: ShadowComparison | None = None
