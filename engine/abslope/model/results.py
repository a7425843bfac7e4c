"""What a model answers. Each type encodes, as it is, to the JSON of the HTTP API."""

from typing import Literal

from msgspec import Struct

from abslope.wording import counted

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
    """The answer for one patient.

    Parameters
    ----------
    prediction : float
        The mean of the predicted distribution: `baseline` plus the contributions.
    mode : float
        Its likeliest value.
    mc_error : float
        The Monte Carlo standard error of `prediction`.
    interval : Interval
        Its central `level`, from `lower` to `upper`.
    risk_below : dict
        The probability of a value below each threshold.
    baseline : float
        The prediction for a patient of whom nothing is known.
    variables : list of VariableEstimate
        Each selected variable's value, known or imputed, and its contribution.
    warnings : list of str
        What the reader must know about this answer.
    distribution : Distribution, optional
        The density, if it was asked for.
    """

    prediction: float
    mode: float
    mc_error: float
    interval: Interval
    risk_below: dict[str, float]
    baseline: float
    variables: list[VariableEstimate]
    warnings: list[str]
    distribution: Distribution | None = None

    def __repr__(self) -> str:
        interval = (
            f"{self.interval.level:.0%} interval {self.interval.lower:.4g} to {self.interval.upper:.4g}"
        )
        risks = "".join(f", {risk:.1%} below {threshold}" for threshold, risk in self.risk_below.items())
        warnings = f"; {counted(len(self.warnings), 'warning')}" if self.warnings else ""
        return f"<Prediction {self.prediction:.4g}, {interval}{risks}{warnings}>"


class ModelLabel(Struct, frozen=True):
    version: str
    target: str
    unit: str
    synthetic: bool
