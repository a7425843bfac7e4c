"""The standard normal distribution and its draws, without the memory that scipy costs a server."""

import math
from collections.abc import Iterable
from statistics import NormalDist

import numpy as np

from abslope.arrays import Floats

normal_score = NormalDist().inv_cdf


def normal_scores(probabilities: Iterable[float]) -> Floats:
    return np.fromiter(map(normal_score, probabilities), np.float64)


def central_scores(count: int) -> Floats:
    """The middles of `count` equally likely slices."""
    return normal_scores((np.arange(count) + 0.5) / count)


def normal_cdf(scores: Floats) -> Floats:
    doubled = map(math.erfc, (scores.ravel() * -math.sqrt(0.5)).tolist())
    return np.fromiter(doubled, np.float64, scores.size).reshape(scores.shape) * 0.5


def generator(seed: int) -> np.random.RandomState:
    """Unlike `Generator`'s, this stream is the same in every numpy release."""
    return np.random.RandomState(np.random.PCG64(seed))
