"""The types of scores. They hold aggregates only, and encode to JSON as they are."""

from typing import Literal

from msgspec import Struct

from abslope.scoring.uncertainty import IntervalEstimate

MIN_GROUP = 10
"""A group with fewer patients than this is only counted, so that nobody can be recognised."""
MIN_EVENTS = 5
"""Risks are scored only with this many patients on each side of the threshold."""
MAIN_LEVEL = 0.9


class Coverage(Struct, frozen=True):
    level: float
    observed: IntervalEstimate
    mean_width: float


class CalibrationPoint(Struct, frozen=True):
    """The mean prediction and the observed mean of patients with similar predictions."""

    predicted: float
    observed: IntervalEstimate


class CutOff(Struct, frozen=True):
    """The result of flagging every risk of at least `risk`. A figure is None with too few patients."""

    risk: float
    flagged: float
    sensitivity: IntervalEstimate | None
    specificity: IntervalEstimate | None
    positive_predictive_value: IntervalEstimate | None
    negative_predictive_value: IntervalEstimate | None


class NetBenefit(Struct, frozen=True):
    """A point of a decision curve: true flags per patient, less false ones weighted by the odds of `risk`."""

    risk: float
    model: float
    flag_all: float


class RiskScore(Struct, frozen=True):
    threshold: float
    events: int
    """The patients tested whose target was below the threshold."""
    observed_rate: IntervalEstimate
    mean_risk: float
    brier: IntervalEstimate
    brier_of_base_rate: float
    """The Brier score of giving everyone the rate in the training rows."""
    risk_ratio: IntervalEstimate | None
    brier_skill: IntervalEstimate | None
    auc: IntervalEstimate | None
    """These three, `skill`, `slope` and `intercept` are None with too few patients on one side."""
    curve: list[CalibrationPoint] = []
    skill: IntervalEstimate | None = None
    """The percentage of the observed rate's log loss that the risks avoid."""
    slope: IntervalEstimate | None = None
    """The calibration slope: 1 is calibrated, and less means risks that are too extreme."""
    intercept: IntervalEstimate | None = None
    """The calibration intercept, with the slope held at 1. Above 0, the risks are too low."""
    cut_offs: list[CutOff] = []
    decision_curve: list[NetBenefit] = []


class LoneReading(Struct, frozen=True):
    """The patients at one end of a variable, of whom the model is told that variable alone."""

    variable: str
    end: Literal["lowest", "highest"]
    limit: float
    """The value at which the group begins, to three figures."""
    patients: int
    expected: float
    observed: float
    """The expected and observed numbers of these patients below the audited threshold."""
    fails: bool


class LoneReadingAudit(Struct, frozen=True):
    threshold: float
    groups: list[LoneReading]

    @property
    def failing(self) -> list[LoneReading]:
        """The groups that fail, with the most falsely reassured first."""
        return sorted(
            (each for each in self.groups if each.fails), key=lambda each: each.expected - each.observed
        )
