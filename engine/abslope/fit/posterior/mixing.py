"""Convergence diagnostics of Markov chains (Gelman et al., Bayesian Data Analysis, 3rd edition, 11.4-5)."""

import math

import numpy as np

from abslope.arrays import Floats


def split_r_hat(draws: Floats) -> float:
    """The potential scale reduction of chains × draws, with each chain cut in two."""
    if draws.shape[1] < 4:
        return math.inf
    halves = _halves(draws)
    within, pooled = _variances(halves)
    if within == 0:
        return 1.0 if pooled == 0 else math.inf
    return math.sqrt(pooled / within)


def indicator_r_hat(shares: Floats) -> float:
    """The largest R̂ of some 0/1 variables, from their means in each chain (chains × variables)."""
    within, between = (shares * (1 - shares)).mean(axis=0), shares.var(axis=0, ddof=1)
    with np.errstate(divide="ignore"):
        return math.sqrt(1 + (between[between > 0] / within[between > 0]).max(initial=0.0))


def effective_draws(draws: Floats) -> float:
    """The effective sample size of chains × draws; autocorrelations are summed while pairs are positive."""
    if draws.shape[1] < 4:
        return 0.0
    halves = _halves(draws)
    length = halves.shape[1]
    within, pooled = _variances(halves)
    if pooled == 0:
        return float(halves.size)
    power = np.abs(np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0))[: length - length % 2] / (length - 1)
    pairs = (1 - (within - covariance) / pooled).reshape(-1, 2).sum(axis=1)
    time = 2 * float(pairs[np.logical_and.accumulate(pairs > 0)].sum()) - 1
    return halves.size / max(time, 1.0)


def _halves(draws: Floats) -> Floats:
    return draws[:, draws.shape[1] % 2 :].reshape(2 * len(draws), -1)


def _variances(chains: Floats) -> tuple[float, float]:
    within = float(chains.var(axis=1, ddof=1).mean())
    return within, within * (1 - 1 / chains.shape[1]) + float(chains.mean(axis=1).var(ddof=1))
