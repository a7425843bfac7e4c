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


def list_estimates(names: list[str], estimates: Floats, totals: Floats) -> list[VariableEstimate]:
    """Give one estimate for each term of each record, record after record.

    A record's contributions are adjusted, in proportion to their size, so that they add up to its total.
    """
    value, source, sd, contributions = estimates
    sizes = np.abs(contributions) + 1e-100
    lacking = totals - np.add.reduce(contributions, axis=1)
    contributions += sizes * (lacking / np.maximum(np.add.reduce(sizes, axis=1), 1e-100))[:, None]
    return list(
        map(
            VariableEstimate,
            names * len(value),
            value.ravel().tolist(),
            _SOURCE_NAMES.take(source.ravel().astype(np.intp)).tolist(),
            sd.ravel().tolist(),
            contributions.ravel().tolist(),
        )
    )
