"""The estimator's parameters, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from abslope.errors import InputError

CHOICES = {
    "method": ("slobe", "saem", "posterior"),
    "start": ("conditional", "mean", "pca"),
    "expectation": ("exact", "plug-in"),
}


@dataclass(frozen=True)
class FitOptions:
    method: str
    q: float
    max_iter: int | None
    prior: tuple[float, float] | None
    start: str
    exact: bool
    rng: np.random.Generator


def checked_options(given: Mapping[str, Any]) -> FitOptions:
    for name, choices in CHOICES.items():
        if not isinstance(given[name], str) or given[name] not in choices:
            raise InputError(f"{name} must be one of {', '.join(choices)}, not {given[name]!r}", field=name)
    q, max_iter = given["q"], given["max_iter"]
    if not _is_positive(q) or q >= 1:
        raise InputError(f"q must lie between 0 and 1, not {q!r}", field="q")
    if max_iter is not None and (not isinstance(max_iter, Integral) or int(max_iter) < 1):
        raise InputError(f"max_iter must be a whole number from 1, not {max_iter!r}", field="max_iter")
    return FitOptions(
        given["method"],
        float(q),
        given["max_iter"],
        _prior(given["prior"]),
        given["start"],
        given["expectation"] == "exact",
        _generator(given["random_state"]),
    )


def _prior(prior: Any) -> tuple[float, float] | None:
    if prior is None:
        return None
    pair = list(prior) if np.iterable(prior) else []
    if len(pair) != 2 or not all(map(_is_positive, pair)):
        raise InputError(f"prior must be two positive numbers (a, b), not {prior!r}", field="prior")
    return float(pair[0]), float(pair[1])


def _generator(seed: Any) -> np.random.Generator:
    if isinstance(seed, np.random.RandomState):
        seed = int(seed.randint(2**31))
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        message = f"random_state must be a whole number from 0, a generator or None, not {seed!r}"
        raise InputError(message, field="random_state") from error


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < math.inf
