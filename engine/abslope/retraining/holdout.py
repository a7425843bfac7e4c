"""A candidate's answers for patients that it did not see.

The model that goes live is fitted on every row. Each held-out row is therefore answered by a fold model: the
same training job, with the candidate's form and transform, run without that patient's fold.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from abslope.data.dataset import Dataset
from abslope.errors import InputError
from abslope.model.model import Model
from abslope.scoring.answering import cross_predict
from abslope.scoring.folds import patient_folds, patient_ranks
from abslope.scoring.metrics import AnsweredRows
from abslope.scoring.uncertainty import FOLDS
from abslope.training.options import TrainOptions
from abslope.training.robust import screen, wild_values
from abslope.training.train import train_stand_in

ENOUGH_PATIENTS = 10_000
"""Further folds are held out in turn until this many patients, or all of them, have an answer."""
GATE_LEVELS = (0.5, 0.9)


@dataclass(frozen=True)
class HeldOut:
    data: Dataset
    answers: AnsweredRows


def count_patients(dataset: Dataset) -> int:
    """Count the different patients. Without ids, the copies of a row are one patient."""
    return int(patient_ranks(dataset, join_copies=True).max(initial=-1)) + 1


def hold_out(
    dataset: Dataset,
    options: TrainOptions,
    candidate: Model,
    progress: Callable[[str], None],
    n_jobs: int | None,
) -> HeldOut:
    # Screen as training did. A fold model would skip it if "auto" had chosen no transform.
    if options.transform != "none":
        dataset = screen(dataset)
    folds, options = patient_folds(dataset, join_copies=True), options.as_chosen(candidate.summary)
    needed = min(FOLDS, math.ceil(FOLDS * ENOUGH_PATIENTS / count_patients(dataset)))

    def without_fold(fold: int) -> Model:
        progress(f"Testing the candidate on held-out rows ({fold + 1} of {needed})")
        try:
            return train_stand_in(dataset.take(folds != fold), options, n_jobs)
        except InputError as error:
            raise InputError(
                f"the candidate cannot be tested: without a fifth of the rows, {error}"
            ) from None

    # One entry error in the target would decide any comparison of squared errors.
    scored = ~wild_values(dataset.y) & (folds < needed)
    answers = cross_predict(dataset, folds, map(without_fold, range(needed)), GATE_LEVELS, scored=scored)
    return HeldOut(dataset.take(scored), answers)
