"""Choosing out of fold: between the two forms, and between borrowing and training alone."""

import numpy as np

from abslope.model.notice_codes import notice
from abslope.schema.warning_codes import CodedWarning
from abslope.training.cross_validation import CrossValidation
from abslope.training.forms import FlexibleTrainer, LinearTrainer

FEWEST_PATIENTS_TO_BEND = 30
"""Below this the flexible form is refused, and so is starting from a source."""
FEWEST_TARGET_VALUES = 15
CLEAR_GAIN = 1.5
"""In standard errors."""
CLOSE_SCORES = 0.1
"""Scores are close within this share of the linear form's, or within one point."""


def choose_form(
    linear: LinearTrainer, flexible: FlexibleTrainer
) -> tuple[LinearTrainer | FlexibleTrainer, CodedWarning | None, dict[str, float]]:
    """Give the form, and where "auto" chose it, the reason and the scores.

    A small table cannot tell the forms apart, and there the flexible one does better on new patients. So the
    linear form must be shown to be as good. The sickest are too few to move a mean score, so where the
    scores are close the audit of lone readings has a say too.
    """
    options, once = linear.options, linear.sample.one_row_each()
    if options.asks_for_a_line or options.form == "flexible":
        return linear if options.asks_for_a_line else flexible, None, {}
    if len(once.y) < FEWEST_PATIENTS_TO_BEND:
        return linear, notice("form_few_patients", patients=len(once.y), needed=FEWEST_PATIENTS_TO_BEND), {}
    is_varied = once.step or len(np.unique(once.y)) >= FEWEST_TARGET_VALUES
    if not (is_varied and (straight := linear.cross_validation) and (bent := flexible.cross_validation)):
        return linear, notice("form_few_values"), {}

    scores = {"linear": float(straight.credits.sum()), "flexible": float(bent.credits.sum())}
    gain, error = advantage(bent, straight)
    margin, close, counts = CLEAR_GAIN * error, max(1, CLOSE_SCORES * abs(scores["linear"])), {}
    if gain > margin:
        code = "form_better"
    elif gain + margin > close:
        code = "form_safer"
    # One group may fail by chance, so it does not outweigh a lower score.
    elif gain > -close and len(bent.failing_groups) + (gain <= 0) < len(straight.failing_groups):
        code, counts = "form_audit", {"fewer": len(bent.failing_groups), "more": len(straight.failing_groups)}
    else:
        return linear, notice("form_as_good", form="linear", **scores), scores
    return flexible, notice(code, form="flexible", **scores, **counts), scores


def advantage(one: CrossValidation, other: CrossValidation) -> tuple[float, float]:
    """Give the difference of two candidates' scores, and its standard error."""
    by_patient = one.credits - other.credits
    return float(by_patient.sum()), float(by_patient.std() * np.sqrt(len(by_patient)))
