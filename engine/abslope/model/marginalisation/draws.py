"""Randomised quasi-Monte Carlo draws for the flexible form, stratified by the classes of the mixture.

Draws come in blocks. A block holds one point from each of a few independently shifted sequences (the
replicates), and their antithetic points. Each class takes a run of blocks and keeps its exact weight. So
each replicate is an unbiased answer by itself, and their spread gives the Monte Carlo error.
"""

from functools import cache, lru_cache
from math import ceil

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.model.outcome.flexible import Singles
from abslope.normal import central_scores, generator

_REPLICATES = 8
_FEW_DRAWS = 128
"""Up to here half as many replicates are taken, since every class needs a block of its own."""
_NEGLIGIBLE = 1e-5
_SLICES = 8192
_SMALL = 2**16
_RUNS = np.array([2, 4, 8, 16, 32, 64])


def normal_blocks(seed: int, draws: float, classes: int, variables: int) -> Singles:
    """Return an array of (blocks, variables + 1, 2 × replicates). The last variable is spread most evenly.

    The further row holds ones, so that one product both scales and shifts the draws.
    """
    replicates = _REPLICATES if draws > _FEW_DRAWS else _REPLICATES // 2
    blocks = max(classes, ceil(draws / (2 * replicates)))
    place = _small_blocks if 2 * blocks * variables * replicates <= _SMALL else _place
    return place(seed, blocks, variables, replicates)


def share_out(weights: Floats, blocks: int) -> tuple[Ints, Floats]:
    """The class of each block of each record, and the block's weight.

    A rare class gets more than its share, since it holds the patients who differ most.
    """
    counted = (weights > _NEGLIGIBLE).astype(np.float64)
    weights = weights * counted
    claims, least = (weights**0.75).cumsum(axis=1), counted.cumsum(axis=1)
    ends = np.rint(claims * ((blocks - least[:, -1:]) / claims[:, -1:])) + least
    counts = ends.astype(np.intp)
    counts[:, 1:] -= counts[:, :-1].copy()
    classes = np.arange(counts.size).repeat(counts.ravel()).reshape(-1, blocks)
    return classes, weights.take(classes) / (counts.take(classes) * np.vecdot(weights, counted)[:, None])


def _place(seed: int, blocks: int, variables: int, replicates: int) -> Singles:
    """Draw randomly shifted Kronecker sequences, in which any run of points has low discrepancy."""
    shifts = generator(seed).random_sample((variables, replicates))
    uniform = (np.arange(blocks)[:, None, None] * _strides(variables)[:, None] + shifts) % 1.0
    points = _slices()[(uniform[:, ::-1] * _SLICES).astype(np.intp)]
    return np.pad(np.concatenate([points, -points], axis=2), ((0, 0), (0, 1), (0, 0)), constant_values=1)


_small_blocks = lru_cache(maxsize=16)(_place)


@cache
def _slices() -> Singles:
    return central_scores(_SLICES).astype(np.float32)


@cache
def _strides(variables: int) -> Floats:
    """Choose each variable's stride in turn (component by component), for low discrepancy in short runs."""
    candidates = np.arange(1, 400) * (np.sqrt(5) - 1) / 2 % 0.5
    lags = np.arange(1, _RUNS[-1])
    importance = np.maximum(1 - lags / _RUNS[:, None], 0).sum(axis=0)
    gap = np.outer(candidates, lags) % 1.0
    clumping = gap**2 - gap + 1 / 6  # the Bernoulli polynomial, whose sum over lags is a lattice rule's error
    earlier, chosen = np.ones(len(lags)), []
    for _ in range(variables):
        chosen.append(int((clumping @ (importance * earlier)).argmin()))
        earlier = earlier + 4 * clumping[chosen[-1]]
    return np.asarray(candidates[chosen])
