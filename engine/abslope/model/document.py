"""The content of a model file: aggregates only. Every field here is part of the format."""

from msgspec import Struct

from abslope.schema.variables import Schema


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


class TrainingSummary(Struct, frozen=True):
    rows: int
    method: str
    q: float
    seed: int
    interactions: bool
    transform: str
    converged: bool
    iterations: int
    sigma: float
    calibrated: bool
    """False where the table was too small and intervals take the Gaussian form."""
    validation: Validation | None
    fingerprint: str
    """A hash of the data and options; equal fingerprints mean the same training job."""
    notices: tuple[str, ...]


class Coding(Struct, frozen=True):
    """A column's transform: straight between the knots, and level beyond the first and the last."""

    knots: tuple[float, ...]
    scores: tuple[float, ...]
    """Centred on the covariate model's mean."""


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
    codings: tuple[Coding, ...]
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


class Noise(Struct, frozen=True):
    sd: float
    calibration: Calibration | None
    """None is the Gaussian form."""
    floor: float | None
    """No answer goes below it."""
    lowest_mean: float | None = None
    """Where the lowest sums of terms were seen to overshoot, the level at which predictions are held."""


class Document(Struct, frozen=True):
    synthetic: bool
    schema: Schema
    training: TrainingSummary
    profiles: tuple[Profile, ...]
    regression: Regression
    noise: Noise
