"""What a model answers. Each type encodes, as it is, to the JSON of the HTTP API."""

from typing import Literal

from msgspec import Struct

Source = Literal["observed", "derived", "imputed"]


class Interval(Struct, gc=False):
    level: float
    lower: float
    upper: float


class VariableEstimate(Struct, gc=False):
    """One selected variable or second-order term of one record, in the user's units."""

    name: str
    value: float
    source: Source
    sd: float
    """The uncertainty of an imputed value; 0 for a known one."""
    contribution: float


class Distribution(Struct, gc=False):
    """The predicted density, for plotting."""

    values: list[float]
    density: list[float]


class Prediction(Struct, gc=False, omit_defaults=True):
    prediction: float
    """The mean of the marginal distribution: `baseline` plus the contributions."""
    mode: float
    mc_error: float
    """The Monte Carlo standard error of `prediction`."""
    interval: Interval
    risk_below: dict[str, float]
    baseline: float
    variables: list[VariableEstimate]
    warnings: list[str]
    distribution: Distribution | None = None


class ModelLabel(Struct, frozen=True):
    version: str
    target: str
    unit: str
    synthetic: bool
