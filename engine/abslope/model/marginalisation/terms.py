"""The selected terms in any form of model: their effects, and their part in an answer."""

from typing import NamedTuple, get_args

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.model.results import Source, VariableEstimate
from abslope.schema.records import Encoded

_SOURCE_NAMES = np.array(get_args(Source), dtype=object)
DERIVED, IMPUTED = 1, 2


class Effect(NamedTuple):
    per_unit: float
    per_sd: float


def sources(encoded: Encoded, used: Ints, unknown: Bools) -> Ints:
    """Return the position in `Source` of each used value: observed, derived or imputed."""
    source: Ints = unknown * IMPUTED
    return source if encoded.derived is None else source + encoded.derived.take(used, axis=1)


def add_up_to(total: Floats, contributions: Floats) -> Floats:
    """Adjust each record's contributions, in proportion to their size, so that they add up to its total."""
    sizes = np.abs(contributions) + 1e-100
    lacking = total - np.add.reduce(contributions, axis=1)
    shared: Floats = sizes * (lacking / np.maximum(np.add.reduce(sizes, axis=1), 1e-100))[:, None]
    return contributions + shared


def list_estimates(
    names: list[str], value: Floats, source: Ints, sd: Floats, contributions: Floats
) -> list[VariableEstimate]:
    """One estimate for each term of each record, record after record."""
    return list(
        map(
            VariableEstimate,
            names * len(value),
            value.ravel().tolist(),
            _SOURCE_NAMES[source.ravel()].tolist(),
            sd.ravel().tolist(),
            contributions.ravel().tolist(),
        )
    )
