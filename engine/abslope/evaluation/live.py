"""What a service reports of its answers in use. The service encodes these, and its client decodes them."""

from datetime import datetime

from msgspec import Struct

from abslope.evaluation.performance import Ends, ThresholdPerformance
from abslope.model.results import ModelLabel


class LivePerformance(Struct, frozen=True):
    """A service's answers against the true values, with every attribute of an `abslope.Performance`.

    Attributes
    ----------
    model : ModelLabel
        The live model, or the one asked for, with its synthetic mark.
    answers : int
        How many answers the period holds, with and without an outcome.
    versions : dict
        The scored answers by the version that gave them.
    since, until : datetime or None
        The period that was asked for.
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
