"""What an evaluation finds: aggregates only. Each type encodes, as it is, to the JSON of `--json`."""

from dataclasses import dataclass

from msgspec import Struct

from abslope.model.card import ModelCard
from abslope.schema.variables import Schema
from abslope.scoring.calibration import CalibrationCheck
from abslope.scoring.results import (
    CalibrationPoint,
    Coverage,
    LoneReadingAudit,
    RiskScore,
)
from abslope.scoring.uncertainty import IntervalEstimate
from abslope.wording import counted, shown

FEW_EVENTS = 100
"""With fewer on a side, a verdict says that the scores of the risks are uncertain."""
LEVELS = (0.5, 0.8, 0.9, 0.95)
HIDDEN_SHARES = (0.2, 0.4, 0.6, 0.8)
MAX_TERMS = 50
BY_PREDICTION = "Prediction"
"""The name of the last division into subgroups, which goes by the prediction and not by a column."""


class SelectionCount(Struct, frozen=True):
    """In how many splits a term was selected, and with which sign."""

    selected: int
    positive: int
    negative: int


class MethodScore(Struct, frozen=True):
    name: str
    label: str
    interactions: bool
    rmse: IntervalEstimate
    rmse_difference: IntervalEstimate
    """Its RMSE minus that of the evaluated model, on the same patients."""
    relative_error: float | None
    rmse_by_split: list[float]
    relative_error_by_split: list[float | None]
    rmse_hidden: list[float]
    """Its RMSE at each of the evaluation's `hidden_shares`."""
    selection: dict[str, SelectionCount] | None
    """The terms that it selected at least once; None for a method that does not select."""
    mean_selected: float | None
    unconverged: int
    """The number of splits in which ABSLOPE stopped at its cap on iterations."""
    flexible: bool = False


class GroupScore(Struct, frozen=True):
    """The scores are absent for a group that is too small."""

    label: str
    patients: int
    rmse: IntervalEstimate | None = None
    rmse_of_mean: float | None = None
    bias: IntervalEstimate | None = None
    """Predicted minus observed."""
    coverage: IntervalEstimate | None = None
    """The coverage of the 90% interval."""
    auc: list[IntervalEstimate | None] = []
    """The AUC at each threshold."""
    risk_ratio: list[IntervalEstimate | None] = []
    """Expected over observed events at each threshold."""
    faults: list[CalibrationCheck] = []
    """The checks of calibration that fail in this group."""


class Subgroups(Struct, frozen=True):
    by: str
    groups: list[GroupScore]


class ViewScore(Struct, frozen=True):
    """The same patients, with only a few of their variables known."""

    label: str
    rmse: IntervalEstimate
    coverage: IntervalEstimate
    """The coverage of the 90% interval."""
    skill: float | None
    """The mean skill over the thresholds."""
    mean_risks: list[float]
    faults: list[CalibrationCheck] = []
    """Where the answers reassure falsely: risks that are too low, or an interval that is too narrow."""


class VariableSummary(Struct, frozen=True):
    name: str
    recorded: int
    missing_rate: float
    quartiles: list[float] | None
    """A number's quartiles, to three figures."""
    shares: dict[str, float] | None
    """The share of each label of a binary variable or a category."""
    mean: float | None = None
    """The mean to three figures, given wherever the quartiles are."""


class TableSummary(Struct, frozen=True):
    rows: int
    complete_rows: int
    repeated_rows: int
    """The number of exact copies of an earlier row."""
    missing_rate: float
    target: VariableSummary
    variables: list[VariableSummary]
    columns: list[str]
    """What the methods select from: a category has one for each level but its first."""
    audit: tuple[str, ...]
    """What reading did to the file."""
    patients: int | None = None
    """None unless the table tells which rows are of one patient."""
    synthetic: bool | None = None
    """Whether these rows are simulated. Results of earlier releases do not say."""
    suspect_units: dict[str, str] = {}
    """The columns whose values are far from a model's own, with any unit that would explain it."""
    renames: list[str] = []
    """The `--rename` options that would probably give a column to an input that found none."""

    @property
    def repeats_patients(self) -> bool:
        return self.patients not in (None, self.rows)


class Evaluation(Struct, frozen=True):
    """How well a model predicts patients that it was not trained on. `write_report` makes a page of it.

    A score is an `IntervalEstimate`: its `value`, with the `lower` and `upper` ends of a 95% interval.

    Attributes
    ----------
    synthetic : bool
        Whether the table is simulated.
    splits, tested : int
        The number of splits, and of patients who were in at least one test set.
    explained : IntervalEstimate or None
        The share of the mean's squared error that the model avoids (out-of-sample R²).
    methods : list of MethodScore
        Errors and selections: the evaluated model first and the plain mean last.
    left_out : list of str
        What did not run, and why.
    coverage, calibration, risks : list
        How well the intervals, the predictions and the risks agree with what was observed.
    by_missing, subgroups : list
        Scores by the number of missing variables, and within groups of patients.
    hidden_shares, coverage_hidden : sequence of float
        The shares of test cells that were hidden, and the coverage of the 90% interval at each.
    transforms : dict
        In how many splits the model took each transform.
    table : TableSummary
        The table's size, gaps and typical values.
    model : ModelCard
        The model trained on every row, as `train_model` would.
    schema : Schema
        The table's variables.
    skill, skill_hidden : float or None, and a list of them
        The percentage of the observed rate's log loss that the risks avoid, as a mean over the thresholds:
        on the rows as they are, and at each of the `hidden_shares`.
    few_known : list of ViewScore
        Scores with only a few variables known.
    lone_readings : LoneReadingAudit or None
        Whether the risks are right for patients of whom one extreme value is known.
    split_by : Subgroups or None
        With `split_by`, the scores of each group while it was left out.
    checks : list of CalibrationCheck
        The test of calibration: each check's expected and observed figure, and whether it is `off`.
    """

    synthetic: bool
    splits: int
    tested: int
    explained: IntervalEstimate | None
    methods: list[MethodScore]
    left_out: list[str]
    coverage: list[Coverage]
    calibration: list[CalibrationPoint]
    risks: list[RiskScore]
    by_missing: list[GroupScore]
    hidden_shares: tuple[float, ...]
    coverage_hidden: list[float]
    subgroups: list[Subgroups]
    transforms: dict[str, int]
    table: TableSummary
    model: ModelCard
    schema: Schema | None = None
    skill: float | None = None
    skill_hidden: list[float | None] = []
    few_known: list[ViewScore] = []
    lone_readings: LoneReadingAudit | None = None
    split_by: Subgroups | None = None
    checks: list[CalibrationCheck] = []

    @property
    def by(self) -> list[Subgroups]:
        """`split_by` as a list, as a validation has it."""
        return [self.split_by] if self.split_by else []

    @property
    def rmse(self) -> float:
        """The model's root mean squared error on the test rows."""
        return self.methods[0].rmse.value

    @property
    def rmse_of_mean(self) -> float:
        """The RMSE of giving everyone the mean of the training rows."""
        return self.methods[-1].rmse.value

    def __repr__(self) -> str:
        return (
            f"<{'SYNTHETIC ' if self.synthetic else ''}Evaluation of {shown(self.model.target)}: RMSE "
            f"{self.rmse:.4g} against the mean's {self.rmse_of_mean:.4g}, on "
            f"{counted(self.tested, 'patient')} in {counted(self.splits, 'split')}>"
        )


class ValidationDetails(Struct, frozen=True):
    """What the report of a validation shows. The fields mean what they do in an `Evaluation`."""

    synthetic: bool
    """Whether the model or the table is synthetic."""
    tested: int
    error: IntervalEstimate
    """The RMSE."""
    rmse_of_mean: float
    bias: IntervalEstimate
    explained: IntervalEstimate | None
    coverage: list[Coverage]
    calibration: list[CalibrationPoint]
    risks: list[RiskScore]
    skill: float | None
    by_missing: list[GroupScore]
    few_known: list[ViewScore]
    lone_readings: LoneReadingAudit | None
    split_by: Subgroups | None
    subgroups: list[Subgroups]
    is_training_table: bool
    """Whether its size and its columns' means are those of the model's own table."""
    table: TableSummary
    model: ModelCard
    schema: Schema
    checks: list[CalibrationCheck] = []
    also_by: list[Subgroups] = []
    """The groups of each `by` column after the first, which is `split_by`."""

    @property
    def by(self) -> list[Subgroups]:
        return [self.split_by, *self.also_by] if self.split_by else []

    @property
    def rmse(self) -> float:
        return self.error.value


Assessment = Evaluation | ValidationDetails


@dataclass(frozen=True)
class SelectionTable:
    methods: list[MethodScore]
    terms: list[str]
    """The terms, in order of how often the first method selected them."""
    omitted: int
    """The number of further terms that some method selected at least once."""


def selection_table(result: Evaluation, interactions: bool) -> SelectionTable:
    """Every variable or, with interactions, the terms that a method chose in more than half of the splits."""
    methods = [m for m in result.methods if m.selection is not None and m.interactions == interactions]
    counts: dict[str, list[int]] = {}
    if not interactions:
        counts = {name: [0] * len(methods) for name in result.table.columns}
    for place, method in enumerate(methods):
        for term, tally in (method.selection or {}).items():
            counts.setdefault(term, [0] * len(methods))[place] = tally.selected
    terms = [term for term in counts if not interactions or 2 * max(counts[term]) > result.splits]
    terms.sort(key=lambda term: (counts[term][:1], sum(counts[term])), reverse=True)
    shown = terms[:MAX_TERMS]
    return SelectionTable(methods, shown, sum(any(counts[term]) for term in counts.keys() - set(shown)))
