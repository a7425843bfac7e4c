"""What an evaluation finds: aggregates only. Each type encodes, as it is, to the JSON of `--json`."""

from msgspec import Struct

from abslope.evaluation.uncertainty import Estimate
from abslope.model.card import ModelCard

MIN_GROUP = 10
"""Nothing but the count is told of fewer patients than this."""
MIN_EVENTS = 5
"""Risks are scored only with this many patients on each side of the threshold."""
MAIN_LEVEL = 0.9
HIDDEN_SHARES = (0.2, 0.4, 0.6, 0.8)


class Tally(Struct, frozen=True):
    """In how many splits a term was selected, and with which sign."""

    selected: int
    positive: int
    negative: int


class MethodScore(Struct, frozen=True):
    name: str
    label: str
    interactions: bool
    rmse: Estimate
    rmse_difference: Estimate
    """Its RMSE minus that of the evaluated model, on the same patients."""
    relative_error: float | None
    rmse_by_split: list[float]
    relative_error_by_split: list[float | None]
    rmse_hidden: list[float]
    """At each of the evaluation's `hidden_shares`."""
    selection: dict[str, Tally] | None
    """The terms that it selected at least once; None for a method that does not select."""
    mean_selected: float | None
    unconverged: int
    """The number of splits in which ABSLOPE stopped at its cap on iterations."""


class Coverage(Struct, frozen=True):
    level: float
    observed: Estimate
    mean_width: float


class CalibrationPoint(Struct, frozen=True):
    """Patients with a similar prediction."""

    predicted: float
    observed: Estimate


class RiskScore(Struct, frozen=True):
    threshold: float
    events: int
    """The patients tested whose target was below the threshold."""
    observed_rate: Estimate
    mean_risk: float
    brier: Estimate
    brier_of_base_rate: float
    """Of giving everyone the rate in the training rows."""
    risk_ratio: Estimate | None
    brier_skill: Estimate | None
    auc: Estimate | None
    """These three are None with too few patients on one side of the threshold."""
    curve: list[CalibrationPoint]


class GroupScore(Struct, frozen=True):
    """The scores are absent for a group that is too small."""

    label: str
    patients: int
    rmse: Estimate | None = None
    rmse_of_mean: float | None = None
    bias: Estimate | None = None
    """Predicted minus observed."""
    coverage: Estimate | None = None
    """Of the 90% interval."""
    auc: list[Estimate | None] = []
    """By threshold."""


class Subgroups(Struct, frozen=True):
    by: str
    groups: list[GroupScore]


class VariableSummary(Struct, frozen=True):
    name: str
    recorded: int
    missing_rate: float
    quartiles: list[float] | None
    """Of a number, to three figures."""
    shares: dict[str, float] | None
    """Of the labels of a binary variable or a category."""


class TableSummary(Struct, frozen=True):
    rows: int
    complete_rows: int
    repeated_rows: int
    """Exact copies of an earlier row."""
    missing_rate: float
    target: VariableSummary
    variables: list[VariableSummary]
    columns: list[str]
    """What the methods select from: a category has one for each level but its first."""
    audit: tuple[str, ...]
    """What reading did to the file."""


class Evaluation(Struct, frozen=True):
    synthetic: bool
    splits: int
    tested: int
    """The patients who were in at least one test set."""
    explained: Estimate | None
    """The share of the mean's squared error that the model avoids (out-of-sample R²)."""
    methods: list[MethodScore]
    """The evaluated model first and the plain mean last."""
    left_out: list[str]
    coverage: list[Coverage]
    calibration: list[CalibrationPoint]
    risks: list[RiskScore]
    by_missing: list[GroupScore]
    hidden_shares: tuple[float, ...]
    coverage_hidden: list[float]
    subgroups: list[Subgroups]
    transforms: dict[str, int]
    """In how many splits the evaluated model took each transform."""
    table: TableSummary
    model: ModelCard
    """Trained on every row, as `abslope train` would."""
