"""What every form of model can do, and the form that a file holds."""

from abslope.model.document import Document
from abslope.model.marginalisation.forecast import Marginalisation as Marginalisation
from abslope.model.marginalisation.linear import LinearMarginalisation


def marginalisation_of(document: Document) -> Marginalisation:
    return LinearMarginalisation(document)
