"""What a model answers. Each type encodes, as it is, to the JSON of the HTTP API."""

from collections.abc import Sequence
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


class WarningDetail(Struct, gc=False):
    """One warning, for a program that words it in its own language."""

    code: str
    """Codes are stable across releases, and a later release may add some."""
    names: list[str]
    """The inputs that it is about."""
    values: dict[str, float | str]
    """The numbers and words that its text quotes."""
    routine: bool = False
    """Whether it is a remark that calls for no action. These come last."""


class Unused(Struct, frozen=True, gc=False):
    """A value that was given and could not count."""

    name: str
    reason: str
    code: str
    needs: tuple[str, ...]
    """Any one of these inputs would make it count."""


class Evidence(Struct, gc=False, omit_defaults=True):
    """How far some given values move the prediction from that of an empty record. It is not causal."""

    names: list[str]
    effect: float
    counted_as: dict[str, float] = {}
    """If the readings counted only through their difference, its name and value."""


class NextInput(Struct, gc=False):
    """What knowing a missing input is expected to tell. It does not advise a test."""

    name: str
    gain: float
    """The expected fall in the log loss of a risk, in nats, averaged over the thresholds."""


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
    unused : list of Unused
        Every value that was given and could not count. Each is in `warnings` too.
    warning_details : list of WarningDetail
        The code of each of `warnings`, in the same order.
    id : str, optional
        The record's own, if `ids` were given.
    evidence : list of Evidence, optional
        With `explain`: the change from an empty record, divided among the given values, largest first.
    next : list of NextInput, optional
        With `explain`: the missing inputs, the most telling first.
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
    # An empty list is not this default, so it is always encoded; a released server sends none.
    unused: Sequence[Unused] = ()
    warning_details: Sequence[WarningDetail] = ()
    id: str | None = None
    evidence: list[Evidence] | None = None
    next: list[NextInput] | None = None

    def __repr__(self) -> str:
        interval = (
            f"{self.interval.level:.0%} interval {self.interval.lower:.4g} to {self.interval.upper:.4g}"
        )
        risks = "".join(f", {risk:.1%} below {threshold}" for threshold, risk in self.risk_below.items())
        warnings = f"; {counted(len(self.warnings), 'warning')}" if self.warnings else ""
        return f"<Prediction {self.prediction:.4g}, {interval}{risks}{warnings}>"


class RecordFault(Struct, gc=False):
    detail: str
    field: str | None
    code: str = "other"


class RefusedRecord(Struct, gc=False, omit_defaults=True):
    """The error that replaces an answer under `on_error="record"`.

    Parameters
    ----------
    error : RecordFault
        The cause as `detail`, the `field` at fault, and a stable `code`.
    id : str, optional
        The record's own, if `ids` were given.
    """

    error: RecordFault
    id: str | None = None


class ModelLabel(Struct, frozen=True):
    version: str
    target: str
    unit: str
    synthetic: bool
