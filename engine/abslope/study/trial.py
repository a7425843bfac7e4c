"""One fit on one simulated table, scored by the paper's four criteria."""

import time
from typing import Any

import numpy as np
from msgspec import Struct

from abslope.arrays import Bools, Floats
from abslope.competitors import fit_quietly
from abslope.errors import AbslopeError
from abslope.study.generator import SIGMA, Sample, simulate
from abslope.study.settings import Run

CRITERIA = {
    "power": "Power",
    "fdr": "FDR",
    "beta_error": "Coefficient error",
    "prediction_error": "Prediction error",
}


class Score(Struct, frozen=True):
    """A figure is None where it has no meaning, such as power in pure noise or a forest's selection."""

    power: float | None = None
    fdr: float | None = None
    beta_error: float | None = None
    prediction_error: float | None = None
    selected: int | None = None
    sigma: float | None = None
    converged: bool | None = None


class FinishedRun(Struct, frozen=True):
    run: Run
    score: Score
    seconds: float


def run_trial(run: Run, q: float, seed: int) -> FinishedRun:
    sample = simulate(run.setting, run.replication, seed)
    start = time.thread_time()
    fit = fit_sample(run, sample, q)
    seconds = time.thread_time() - start
    return FinishedRun(run, score_fit(fit, sample), round(seconds, 5))


def fit_sample(run: Run, sample: Sample, q: float) -> Any:
    """Fit the run's method. As in the paper, two competitors are told the true σ and the true l1 norm."""
    truths = {"sigma": SIGMA, "radius": float(np.abs(sample.beta).sum())}
    try:
        return fit_quietly(run.method, sample.X, sample.y, q=q, seed=sample.fit_seed, **truths)
    except AbslopeError as error:
        raise AbslopeError(f"{run.method} cannot fit a table with {run.setting}: {error}") from error


def score_fit(fit: Any, sample: Sample) -> Score:
    """Errors are relative l2 norms, not squared, as in the authors' result files."""
    signal = sample.complete @ sample.beta
    if not hasattr(fit, "coef_"):
        fitted = fit.predict(sample.complete)
        return Score(prediction_error=_relative_error(fitted - fitted.mean(), signal))
    chosen: Bools = fit.support_
    real = sample.beta != 0
    return Score(
        power=float(chosen[real].mean()) if real.any() else None,
        fdr=float((~real[chosen]).mean()) if chosen.any() else 0.0,
        beta_error=_relative_error(fit.coef_, sample.beta),
        prediction_error=_relative_error(sample.complete @ fit.coef_, signal),
        selected=int(chosen.sum()),
        sigma=float(fit.sigma_) if hasattr(fit, "sigma_") else None,
        converged=bool(fit.converged_) if hasattr(fit, "converged_") else None,
    )


def _relative_error(estimate: Floats, truth: Floats) -> float | None:
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth)) if truth.any() else None
