"""The retraining gate: may a candidate take the live model's place?

Each tolerance has two parts: what matters in practice, and what sampling noise explains.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from msgspec import Struct

from abslope.arrays import Floats
from abslope.evaluation.metrics import coverage, rmse
from abslope.model.model import Model
from abslope.retraining.holdout import LEVELS, HeldOut

COVERAGE_TOLERANCE = 0.03
RISK_TOLERANCE = 0.2
LEAST_GAIN = 0.005
"""Over the mean's RMSE; about 1% of the variance."""
MATERIALLY_WORSE = 0.02
"""Of the RMSE. Where a model explains 12% of the variance, the mean itself is only 7% worse."""
NOISE_IN_SES = 3.0
EVIDENCE_IN_SES = 2.0

Check = Literal["rows", "synthetic", "interface", "data", "converged", "calibrated", "mean", "live"]


class Objection(Struct, frozen=True):
    check: Check
    message: str


class HeldOutScores(Struct, frozen=True):
    """On the held-out rows."""

    rows: int
    rmse: float
    rmse_of_mean: float
    rmse_of_live: float | None
    coverage: dict[str, float]

    def __str__(self) -> str:
        live = "" if self.rmse_of_live is None else f", live model {self.rmse_of_live:.4g}"
        return f"RMSE {self.rmse:.4g} on {self.rows:,} held-out rows (mean {self.rmse_of_mean:.4g}{live})"


def score(held: HeldOut, live_prediction: Floats | None) -> HeldOutScores:
    y = held.data.y
    return HeldOutScores(
        rows=len(y),
        rmse=rmse(y, held.prediction),
        rmse_of_mean=rmse(y, held.mean),
        rmse_of_live=None if live_prediction is None else rmse(y, live_prediction),
        coverage={
            f"{level:g}": coverage(y, held.lower[:, column], held.upper[:, column])
            for column, level in enumerate(LEVELS)
        },
    )


def soundness(candidate: Model, held: HeldOut) -> Iterator[Objection]:
    """What is wrong with the candidate, whatever is live."""
    if not candidate.summary.converged:
        yield Objection("converged", f"the fit did not converge in {candidate.summary.iterations} iterations")
    for message in (*_interval_faults(held), *_risk_faults(held)):
        yield Objection("calibrated", f"it is not calibrated: {message}")
    if fault := _no_better_than_mean(candidate, held):
        yield Objection("mean", f"it does not beat the mean: {fault}")


def _interval_faults(held: HeldOut) -> Iterator[str]:
    y = held.data.y
    for level, lower, upper in zip(LEVELS, held.lower.T, held.upper.T, strict=True):
        tolerance = COVERAGE_TOLERANCE + NOISE_IN_SES * np.sqrt(level * (1 - level) / len(y))
        # A count can sit on a bound, such as zero. It may then be taken as inside or outside.
        at_most, at_least = coverage(y, lower, upper), np.mean((lower < y) & (y < upper))
        if not at_least - tolerance <= level <= at_most + tolerance:
            yield f"its {level:.0%} intervals cover {at_most:.0%} of the held-out rows"


def _risk_faults(held: HeldOut) -> Iterator[str]:
    for threshold, risks in zip(held.data.schema.thresholds, held.risks.T, strict=True):
        expected, seen = risks.sum(), np.sum(held.data.y < threshold)
        larger = max(expected, seen, 1)
        if abs(expected - seen) > RISK_TOLERANCE * larger + NOISE_IN_SES * np.sqrt(larger):
            yield f"it expects {expected:.0f} held-out rows below {threshold:g}, and there are {seen}"


def _no_better_than_mean(candidate: Model, held: HeldOut) -> str | None:
    if not candidate.selected_variables:
        return "it selects no variable"
    y = held.data.y
    error, error_of_mean = rmse(y, held.prediction), rmse(y, held.mean)
    figures = f"its RMSE is {error:.4g} and the mean's {error_of_mean:.4g}"
    if not error < (1 - LEAST_GAIN) * error_of_mean:
        return figures
    # Luck alone often lowers the error a little, but seldom makes the predictions follow the target.
    agreement = (held.prediction - held.mean) * (y - held.mean)
    if agreement.mean() <= EVIDENCE_IN_SES * _standard_error(agreement):
        return f"{figures}, a gain that chance explains on {len(y):,} rows"
    return None


def comparison(held: HeldOut, live: Model, live_prediction: Floats) -> Iterator[Objection]:
    """Whether the candidate is materially worse than the live model, by a paired test on the same rows."""
    y = held.data.y
    allowed = ((1 + MATERIALLY_WORSE) * _optimism(live, held, live_prediction) * (y - live_prediction)) ** 2
    excess = (y - held.prediction) ** 2 - allowed
    if excess.mean() > EVIDENCE_IN_SES * _standard_error(excess):
        yield Objection(
            "live",
            f"it is materially worse than the live model: its RMSE is {rmse(y, held.prediction):.4g} "
            f"and the live model's {rmse(y, live_prediction):.4g}",
        )


def _optimism(live: Model, held: HeldOut, live_prediction: Floats) -> float:
    """By what factor the live model's RMSE flatters it, if these are rows that it was fitted to.

    An export usually repeats them, and no model file can say which. So the live model is credited with no
    larger gain over the mean than it showed out of fold, as far as overfitting can explain the difference.
    """
    validation, y = live.summary.validation, held.data.y
    here = rmse(y, live_prediction) / rmse(y, held.mean)
    if validation is None or here == 0:
        return 1.0
    # Twice Akaike's optimism for every column and term, since they were also selected and imputed.
    explicable = 1 + 2 * (len(live.schema.columns) + len(live.selected_variables)) / live.summary.rows
    return float(np.clip(validation.rmse / validation.rmse_of_mean / here, 1, explicable))


def _standard_error(values: Floats) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))
