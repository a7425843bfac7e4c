"""What a model remembers of its training: aggregates only."""

from msgspec import Struct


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
