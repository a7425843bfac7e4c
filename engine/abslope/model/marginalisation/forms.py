"""What every form of model can do, and the form that a file holds."""

from typing import Protocol

from abslope.arrays import Floats, Ints
from abslope.model.covariates.coding import Coder
from abslope.model.document import ModelFile
from abslope.model.marginalisation.flexible import FlexibleMarginalisation
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.marginalisation.linear import LinearMarginalisation
from abslope.model.marginalisation.terms import Effect
from abslope.model.options import PredictOptions
from abslope.schema.records import Encoded


class Marginalisation(Protocol):
    """One form of model: its covariates and its outcome, joined."""

    coder: Coder
    """It transforms the schema's columns, followed by the model file's readings."""
    used: Ints
    """The columns that enter the outcome."""
    names: list[str]
    """The names of the selected terms, in the order of `effects` and of an answer's `variables`."""
    informative: frozenset[str]
    """The inputs that can inform an answer by themselves."""
    baseline: float

    def forecast(self, encoded: Encoded, options: PredictOptions, answered: int | None = None) -> Forecast:
        """Answer the records. The forecast holds only the warnings that are this form's own.

        With `answered`, the records after that many get only their estimates.
        """

    def scenarios(self, encoded: Encoded, count: int) -> dict[str, Floats]:
        """For one record, `count` equally likely values of each informative input that it lacks."""

    def draws(self, options: PredictOptions) -> int:
        """Return the number of draws that one record counts as in the limits on a request."""

    def effects(self) -> list[Effect]: ...

    def curves(self) -> list[tuple[Floats, Floats]]:
        """Return values and their effects on the prediction, for each of `names` that is not a product."""


def marginalisation_of(document: ModelFile) -> Marginalisation:
    if document.flexible:
        return FlexibleMarginalisation(document, document.flexible)
    assert document.regression and document.noise
    return LinearMarginalisation(document, document.regression, document.noise)
