"""The retraining gate: may a candidate take the live model's place?

Each tolerance has two parts: what matters in practice, and what sampling noise explains.
"""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from abslope.arrays import Floats
from abslope.model.model import Model
from abslope.scoring.calibration import Tolerance, calibration_problems
from abslope.scoring.metrics import AnsweredRows, coverage, rmse
from abslope.wording import counted

CALIBRATION = Tolerance(coverage=0.03, risk=0.2, standard_errors=3)
LEAST_GAIN = 0.005
"""The RMSE must be this share below the mean's, which is about 1% of the variance."""
MATERIALLY_WORSE = 0.02
"""This is a share of the RMSE. Where a model explains 12% of the variance, the mean is only 7% worse."""
EVIDENCE_IN_SES = 2.0
LOST_SKILL = 1.0
"""This is in points of skill. Rare events make it noisy, so less evidence is asked than of the RMSE."""
SKILL_EVIDENCE_IN_SES = 1.5
_TERMS_OF_A_CURVE = 5

Check = Literal["rows", "synthetic", "interface", "data", "converged", "calibrated", "mean", "live", "risks"]


class RefusalReason(Struct, frozen=True):
    """A check of the gate that a candidate failed, and how."""

    check: Check
    message: str


class HeldOutScores(Struct, frozen=True):
    """A candidate's scores on the held-out rows."""

    rows: int
    rmse: float
    rmse_of_mean: float
    rmse_of_live: float | None
    coverage: dict[str, float]
    patients: int

    @property
    def explained(self) -> float:
        """The share of the target's variance that the candidate explains."""
        return 1 - (self.rmse / self.rmse_of_mean) ** 2

    def __str__(self) -> str:
        live = "" if self.rmse_of_live is None else f", live model {self.rmse_of_live:.4g}"
        return f"RMSE {self.rmse:.4g} on {self.rows:,} held-out rows (mean {self.rmse_of_mean:.4g}{live})"


class ModelScores(Struct, frozen=True):
    """A model's outline, with its scores on the held-out rows if it could answer them."""

    version: str
    synthetic: bool
    form: str
    rows: int
    selected_variables: list[str]
    rmse: float | None = None
    bias: float | None = None
    coverage: float | None = None
    """The share of the rows inside the 90% interval."""
    skill: float | None = None
    expected: dict[str, float] = {}
    observed: dict[str, int] = {}
    """The numbers of rows below each threshold."""


def score(held: AnsweredRows, of_live: AnsweredRows | None) -> HeldOutScores:
    return HeldOutScores(
        rows=len(held.y),
        rmse=rmse(held.y, held.prediction),
        rmse_of_mean=rmse(held.y, held.mean),
        rmse_of_live=rmse(held.y, of_live.prediction) if of_live else None,
        coverage={f"{level:g}": coverage(held.y, *ends.T) for level, ends in held.intervals.items()},
        patients=held.pool.count(),
    )


def model_scores(model: Model, answers: AnsweredRows | None) -> ModelScores:
    summary = model.summary
    outline = ModelScores(
        model.version,
        model.synthetic,
        summary.form,
        summary.rows,
        model.selected_variables,
    )
    if answers is None:
        return outline
    return replace(
        outline,
        rmse=rmse(answers.y, answers.prediction),
        bias=float(np.mean(answers.prediction - answers.y)),
        coverage=coverage(answers.y, *answers.intervals[0.9].T),
        skill=answers.mean_skill(),
        expected=dict(zip(model.risk_names, answers.risks.sum(axis=0).tolist(), strict=True)),
        observed=dict(zip(model.risk_names, answers.events.sum(axis=0).tolist(), strict=True)),
    )


def soundness(candidate: Model, held: AnsweredRows) -> Iterator[RefusalReason]:
    """Yield what is wrong with the candidate, whichever model is live."""
    if not candidate.summary.converged:
        yield RefusalReason(
            "converged", f"the fit did not converge in {candidate.summary.iterations} iterations"
        )
    for check in calibration_problems(held, CALIBRATION):
        expected, seen = check.expected, check.observed
        message = (
            f"its {expected:.0%} intervals cover {seen:.0%} of the held-out rows"
            if check.kind == "coverage"
            else f"it expects {expected:.0f} held-out rows below {check.at:g}, and there are {seen:.0f}"
        )
        yield RefusalReason("calibrated", f"it is not calibrated: {message}")
    if fault := _no_better_than_mean(candidate, held):
        yield RefusalReason("mean", f"it does not beat the mean: {fault}")


def _no_better_than_mean(candidate: Model, held: AnsweredRows) -> str | None:
    if not len(candidate.marginalisation.used):
        return "it selects no variable"
    error, error_of_mean = rmse(held.y, held.prediction), rmse(held.y, held.mean)
    figures = f"its RMSE is {error:.4g} and the mean's {error_of_mean:.4g}"
    if not error < (1 - LEAST_GAIN) * error_of_mean:
        return figures
    # Luck alone often lowers the error a little, but seldom makes the predictions follow the target.
    agreement = (held.prediction - held.mean) * (held.y - held.mean)
    if agreement.mean() <= EVIDENCE_IN_SES * held.pool.standard_error(agreement):
        return f"{figures}, a gain that chance explains on {counted(held.pool.count(), 'patient')}"
    return None


def comparison(held: AnsweredRows, live: Model, of_live: AnsweredRows) -> Iterator[RefusalReason]:
    """Test whether the candidate is materially worse than the live model, in pairs on the same rows."""
    y = held.y
    error, error_of_live = rmse(y, held.prediction), rmse(y, of_live.prediction)
    ratio = error_of_live / rmse(y, held.mean)
    allowed = (1 + MATERIALLY_WORSE) * _optimism(live, ratio)
    excess = (y - held.prediction) ** 2 - (allowed * (y - of_live.prediction)) ** 2
    difficulty = (y - of_live.prediction) ** 2 - (ratio * (y - held.mean)) ** 2
    if excess.mean() > EVIDENCE_IN_SES * _standard_error(held, live, excess, difficulty):
        figures = f"its RMSE is {error:.4g} and the live model's {error_of_live:.4g}"
        yield RefusalReason("live", f"it is materially worse than the live model: {figures}")


def skill_lost(held: AnsweredRows, live: Model, of_live: AnsweredRows) -> tuple[str, bool] | None:
    """Say how the candidate's risks are worse than the live model's, and whether that is past chance."""
    # As with its RMSE, the live model is credited with no more than it showed out of fold. So only the
    # thresholds at which it had enough events for that are compared, unless it recorded none.
    own = live.summary.validation.skill if live.summary.validation else {}
    shown = dict(zip(live.schema.thresholds, map(own.get, live.risk_names), strict=True))
    shared = tuple(each for each in held.thresholds if each in shown and (shown[each] is not None or not own))
    ours, theirs = held.at(shared).skill_by_row(), of_live.at(shared).skill_by_row()
    if ours is None or theirs is None:
        return None
    excess = np.nanmean(of_live.at(shared).skills() - np.array([*map(shown.get, shared)])) if own else np.inf
    flattery = np.clip(excess, 0, 200 * (largest_optimism(live) - 1))
    before, now = theirs.mean() - flattery, ours.mean()
    noise = _standard_error(held, live, ours - theirs, ours)
    if before - now <= max(LOST_SKILL, noise):
        return None
    clear = bool(before - now > SKILL_EVIDENCE_IN_SES * noise)
    figures = f"their skill is {now:z.1f} against {before:z.1f}, with a standard error of {noise:.1f}"
    return f"its risks {'are' if clear else 'may be'} worse than the live model's: {figures}", clear


def _standard_error(held: AnsweredRows, live: Model, differences: Floats, scores: Floats) -> float:
    """Widen the error of a paired difference for the new patients in a grown export.

    The live model's optimism is told from its score on its own table, and they may be harder to predict.
    """
    new_share = max(1 - live.summary.rows / len(held.y), 0)
    return math.hypot(
        held.pool.standard_error(differences), held.pool.standard_error(scores) * new_share**0.5
    )


def _optimism(live: Model, error_over_means: float) -> float:
    """Return the factor by which the live model's RMSE is too low, if it was fitted to these rows.

    An export usually repeats them, and no model file can say which. So the live model is credited with no
    larger gain over the mean than it showed out of fold, as far as overfitting can explain the difference.
    """
    validation = live.summary.validation
    if validation is None or error_over_means == 0:
        return 1.0
    flattery = validation.rmse / validation.rmse_of_mean / error_over_means
    return float(np.clip(flattery, 1, largest_optimism(live)))


def largest_optimism(model: Model) -> float:
    """Return twice Akaike's optimism of the RMSE, since the terms were also selected and imputed."""
    terms = len(model.selected_variables) * (_TERMS_OF_A_CURVE if model.summary.form == "flexible" else 1)
    return 1 + 2 * (len(model.schema.columns) + terms) / model.summary.rows
