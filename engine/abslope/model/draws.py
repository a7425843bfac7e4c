"""The seeded standard normal draws from which every completion of a record is made."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from abslope.arrays import Floats
from abslope.errors import LimitError

MAX_DRAWN_VALUES = 10_000_000
_SMALL = 2**17


@dataclass(frozen=True)
class Draws:
    mean: Floats
    covariance: Floats
    centred: Floats
    """One row a variable and one column a sample. Empty unless asked for: a linear model needs no more
    than the mean and covariance."""


def generator(seed: int) -> np.random.RandomState:
    """Unlike `Generator`'s, this stream is the same in every numpy release."""
    return np.random.RandomState(np.random.PCG64(seed))


def standard_draws(seed: int, samples: int, variables: int, keep: bool) -> Draws:
    if samples * variables > MAX_DRAWN_VALUES:
        raise LimitError(
            f"this model draws {variables} variables, so samples may be "
            f"{MAX_DRAWN_VALUES // variables:,} at most",
            field="samples",
        )
    cached = _small_draws if samples * variables <= _SMALL else _large_draws
    return cached(seed, samples, variables, keep)


def _draw(seed: int, samples: int, variables: int, keep: bool) -> Draws:
    normals = generator(seed).standard_normal((variables, samples))
    mean = normals.mean(axis=1)
    normals -= mean[:, None]
    return Draws(mean, normals @ normals.T / samples, normals if keep else np.empty((0, samples)))


_small_draws = lru_cache(maxsize=8)(_draw)
_large_draws = lru_cache(maxsize=1)(_draw)
