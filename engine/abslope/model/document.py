"""The content of a model file: aggregates only. Every field here is part of the format."""

import math
from typing import Literal

from msgspec import Struct, field

from abslope.schema.variables import Schema

FORMAT = 3


class Profile(Struct, frozen=True):
    """One column of the training table, in the user's units."""

    missing_rate: float
    mean: float
    sd: float
    low: float
    high: float
    """The training range, rounded outward and without wild values."""
    edges: tuple[float, ...]
    shares: tuple[float, ...]
    """The share of observed values in each bin; a value's bin is `searchsorted(edges, value)`."""


class Validation(Struct, frozen=True):
    """Out-of-fold figures."""

    folds: int
    rmse: float
    rmse_of_mean: float
    """The error of predicting the mean for everyone."""
    rmse_by_transform: dict[str, float]
    skill: dict[str, float] = {}
    """By threshold, the percentage of the observed rate's log loss that the risks save."""
    score_by_form: dict[str, float] = {}
    """The mean skill, over full and masked rows, by which "auto" chose."""


class NoticeDetail(Struct, frozen=True):
    """One notice of training, for a program that words it in its own language."""

    code: str
    names: tuple[str, ...]
    values: dict[str, float | str]


class Source(Struct, frozen=True):
    """A model from which this one started."""

    version: str
    patients: int
    """How many it was trained on, with those of its own sources."""
    synthetic: bool
    weight: float
    """Its share in this model, from 0 to 1. The weights add up to less than 1 where the sources fit badly."""
    skill: float | None = None
    """The skill of its risks, as it is, on the local patients."""


class Borrowing(Struct, frozen=True):
    """What training made of its sources. The scores are out of fold, on the local patients."""

    method: Literal["recalibrated", "borrowed", "alone"]
    skill: dict[str, float] = {}
    """The mean skill of "source" (the weightiest, as it is), of training "alone" and of the "result"."""
    rmse: dict[str, float] = {}
    coverage: dict[str, float] = {}
    """The share of the patients inside their 90% interval."""


class TrainingSummary(Struct, frozen=True):
    rows: int
    method: str
    q: float
    seed: int
    interactions: bool
    transform: str
    converged: bool
    """Whether every fit settled: the selection, and for the flexible form the mixture and the network."""
    iterations: int
    sigma: float
    calibrated: bool
    """Whether the intervals and risks were checked out of fold, and passed."""
    validation: Validation | None
    fingerprint: str
    """A hash of the data and options; equal fingerprints mean the same training job."""
    notices: tuple[str, ...]
    form: str = "linear"
    form_reason: str = ""
    """Why "auto" chose the form, or what became of the sources."""
    notice_details: tuple[NoticeDetail, ...] = ()
    """One for each of `notices`, from format 3 on."""
    form_detail: NoticeDetail | None = None
    borrowing: Borrowing | None = None
    patients: int | None = None
    """How many different local patients the rows are from, from format 3 on."""


class ColumnCoding(Struct, frozen=True):
    """A column's transform: straight between the knots, and level beyond the first and the last."""

    knots: tuple[float, ...]
    scores: tuple[float, ...]
    """The score at each knot, centred on the covariate model's mean."""


class PrecisionRow(Struct, frozen=True):
    """The non-zero entries of one row of the scores' precision matrix, up to the diagonal."""

    columns: tuple[int, ...]
    values: tuple[float, ...]


class Term(Struct, frozen=True):
    """A selected term, which adds `coefficient × (product of its factors' scores − centre)`."""

    factors: tuple[int, ...]
    coefficient: float
    probability: float
    centre: float = 0.0
    sd: float = 1.0


class Regression(Struct, frozen=True):
    codings: tuple[ColumnCoding, ...]
    precision: tuple[PrecisionRow, ...]
    baseline: float
    terms: tuple[Term, ...]
    probabilities: tuple[float, ...]
    """The inclusion probability of each column."""


class Calibration(Struct, frozen=True):
    """Quantiles of the standardised out-of-fold residuals near each of a few predicted levels."""

    levels: tuple[float, ...]
    scores: tuple[float, ...]
    """The quantiles' probabilities, as normal scores."""
    quantiles: tuple[tuple[float, ...], ...]
    biases: tuple[float, ...] = ()
    """From format 2 the quantiles have a mean of zero, and this is the mean residual at each level."""


class Noise(Struct, frozen=True):
    sd: float
    calibration: Calibration | None
    """None is the Gaussian form."""
    floor: float | None
    """No answer goes below it."""
    lowest_mean: float | None = None
    """Format 1 only: the level at which the lowest sums of terms are held, if they overshot."""


class PatientClass(Struct, frozen=True):
    """One Gaussian of the mixture."""

    weight: float
    mean: tuple[float, ...]
    covariance: tuple[float, ...]
    """Its lower triangle, row after row."""


class Shape(Struct, frozen=True):
    """A variable of the outcome, at the knots of its coding."""

    column: int
    units: tuple[tuple[float, ...], ...] = field(name="indices")
    """What it adds to each unit of the network."""
    effects: tuple[float, ...]
    """Its curve: what it adds to the prediction, on average over patients."""
    slope: float
    evidence: Literal["selected", "inherited", "minor"] = "selected"
    """It was selected here, or by a source, or it failed selection and has a shrunken effect."""


class FlexibleForm(Struct, frozen=True):
    codings: tuple[ColumnCoding, ...]
    mixed: tuple[int, ...]
    """The covariates in the mixture, in order."""
    classes: tuple[PatientClass, ...]
    runs: tuple[int, ...]
    """How many of the classes come from each run of EM."""
    quantiles: tuple[float, ...]
    """The target's quantiles, at evenly spaced normal scores from -4 to 4."""
    bins: tuple[float, ...] = field(default=(), name="bands")
    """The centres of the target's bins, as normal scores."""
    shapes: tuple[Shape, ...] = ()
    linear_units: int = field(default=0, name="plain")
    """This many units come first and are linear; the others are ReLU units."""
    offsets: tuple[float, ...] = ()
    """The bias of each unit."""
    loadings: tuple[tuple[float, ...], ...] = ()
    """The weight of each unit in the logit of each bin."""
    log_weights: tuple[float, ...] = ()
    """The bias of each bin's logit."""
    floor: tuple[float, ...] = field(default=(), name="background")
    """The weight that each bin has whatever the record says. The network shares out the rest."""
    baseline: float = 0.0


class CredibleSet(Struct, frozen=True):
    """Variables of which at least one has an effect, with this probability."""

    names: tuple[str, ...]
    probability: float


class Posterior(Struct, frozen=True):
    """How sure the selection and the effects are, whichever method selected."""

    probabilities: dict[str, float]
    """The probability that each variable, and each selected second-order term, has an effect."""
    intervals: dict[str, tuple[float, float]]
    """95% intervals of the selected effects, per standard deviation."""
    credible_sets: tuple[CredibleSet, ...]


class Hold(Struct, frozen=True):
    """Past its first knot, the fitted model reads an input as that knot, and a learnt shift takes over."""

    name: str
    knots: tuple[float, ...]
    """They run in the direction in which the input worsens."""
    rises: tuple[float, ...] = ()
    """What each stretch between two knots adds to the input's severity. None is negative."""
    point_mass: float = 0.0
    """What the input's point mass adds."""
    log_gains: tuple[float, ...] = ()
    """What knowing each of `DirectionGuard.context`, and then their number, adds to the log severity."""


class DirectionGuard(Struct, frozen=True):
    """What keeps the answers monotonic along the schema's directions."""

    holds: tuple[Hold, ...]
    context: tuple[str, ...]
    """The inputs whose being known changes how much a held value tells."""
    pivot: float
    """A low value of the target. The likelier a record is to be below it, the less a held value adds."""
    derived: tuple[str, ...] = ()
    """Each of these adds two to `Hold.log_gains`: for being given, and for the size of its numerator."""


class ModelFile(Struct, frozen=True):
    """Format 1 ends with `noise`. A model has either `regression` and `noise`, or `flexible`."""

    synthetic: bool
    schema: Schema
    training: TrainingSummary
    profiles: tuple[Profile, ...]
    regression: Regression | None
    noise: Noise | None
    flexible: FlexibleForm | None = None
    readings: dict[str, Profile] = {}
    """The readings that are covariates. They come after the columns in codings and covariances."""
    rates: tuple[float, ...] = ()
    """The share of the training patients below each threshold."""
    posterior: Posterior | None = None
    format: int = FORMAT
    sources: tuple[Source, ...] = ()
    """Format 3 starts here."""
    inherited_inputs: tuple[str, ...] = ()
    """The inputs that only a source had. Their profiles are the source's."""
    events: tuple[int, ...] = ()
    """How many patients below each threshold the model and its sources saw."""
    target_step: float = 0.0
    """The step to which the target is rounded, if that is coarse."""
    directions: DirectionGuard | None = None

    @property
    def cutoffs(self) -> tuple[float, ...]:
        """For each threshold, the value below which a target is recorded as below that threshold."""
        if not (step := self.target_step):
            return self.schema.thresholds
        return tuple(
            (math.ceil(threshold / step - 1e-9) - 0.5) * step for threshold in self.schema.thresholds
        )

    def variables_by(self, evidence: str) -> list[str]:
        """The variables of a flexible outcome that have this `Shape.evidence`."""
        columns, shapes = self.schema.columns, self.flexible.shapes if self.flexible else ()
        return [columns[shape.column].name for shape in shapes if shape.evidence == evidence]
