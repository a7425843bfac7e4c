"""The paper's simulated data (its section 4.1), and some departures from that design."""

import hashlib
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from abslope.arrays import Bools, Floats
from abslope.study.settings import Setting

SIGMA = 1.0
BLOCK_SIZE = 10
DEGREES_OF_FREEDOM = 3
MAR_PATTERNS = 20


@dataclass(frozen=True)
class Sample:
    complete: Floats
    X: Floats
    y: Floats
    beta: Floats
    fit_seed: int


def simulate(setting: Setting, replication: int = 0, seed: int = 0) -> Sample:
    """Simulate a table. It depends on the arguments alone, so every method and grid sees the same one."""
    digest = hashlib.sha256(f"{setting}; {replication}; {seed}".encode()).digest()
    rng = np.random.default_rng(int.from_bytes(digest))
    # Shuffled, so that no method can read the correlation structure from the order of the columns.
    complete = np.ascontiguousarray(_covariates(setting, rng)[:, rng.permutation(setting.p)])
    complete -= complete.mean(axis=0)
    complete /= np.linalg.norm(complete, axis=0)
    beta = _coefficients(setting, rng)
    y = complete @ beta + SIGMA * rng.standard_normal(setting.n)
    if setting.mechanism == "mar":
        hidden = ampute(complete, setting.missing, rng)
    else:
        hidden = rng.random(complete.shape) < setting.missing
    return Sample(complete, np.where(hidden, np.nan, complete), y, beta, int(rng.integers(2**31)))


def ampute(x: Floats, share: float, rng: np.random.Generator) -> Bools:
    """Choose cells that are missing at random, by multivariate amputation (Schouten, Lugtig and Vink, 2018).

    Each row is a candidate for one pattern, which covers about twice `share` of the columns. It takes
    that pattern with a probability that is logistic in the sum of the values that would stay observed.
    """
    n, p = x.shape
    if share == 0:
        return np.zeros((n, p), dtype=bool)
    width = min(int(2 * share * p) + 1, p - 1)
    count = p if p < 2 * MAR_PATTERNS else MAR_PATTERNS
    # Evenly spaced windows on a shuffled ring of the columns hide each about equally often.
    patterns = (rng.permutation(p) - np.arange(count)[:, None] * p // count) % p < width
    sums = x @ ~patterns.T
    assigned = rng.integers(count, size=n)
    score = ((sums - sums.mean(axis=0)) / sums.std(axis=0))[np.arange(n), assigned]
    shift = brentq(lambda shift: expit(score + shift).mean() - share * p / width, -1e4, 1e4)
    hidden: Bools = patterns[assigned] & (rng.random(n) < expit(score + shift))[:, None]
    return hidden


def _covariates(setting: Setting, rng: np.random.Generator) -> Floats:
    n, p, rho = setting.n, setting.p, setting.rho
    x = rng.standard_normal((n, p))
    if setting.structure == "block":
        block = np.arange(p) // BLOCK_SIZE
        x = np.sqrt(1 - rho) * x + np.sqrt(rho) * rng.standard_normal((n, block[-1] + 1))[:, block]
    else:
        for j in range(1, p):  # an autoregression has the Toeplitz correlation rho^|i - j|
            x[:, j] = rho * x[:, j - 1] + np.sqrt(1 - rho**2) * x[:, j]
    if setting.tails == "heavy":
        x /= np.sqrt(rng.chisquare(DEGREES_OF_FREEDOM, (n, 1)))
    return x


def _coefficients(setting: Setting, rng: np.random.Generator) -> Floats:
    values = np.full(setting.k, setting.signal * np.sqrt(2 * np.log(setting.p)))
    if setting.effects == "mixed":
        values *= rng.uniform(1 / 3, 5 / 3, setting.k) * rng.choice([-1, 1], setting.k)
    beta = np.zeros(setting.p)
    beta[rng.choice(setting.p, setting.k, replace=False)] = values
    return beta
