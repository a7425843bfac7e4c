"""A candidate's answers for patients that it did not see.

The model that goes live is fitted on every row. Each held-out row is therefore answered by a stand-in: the
same training job, with the candidate's form and transform, run without that patient's fold.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from abslope.arrays import Ints
from abslope.data.dataset import Dataset, distinct_rows
from abslope.errors import InputError
from abslope.evaluation.answering import answer_rows, patient_numbers
from abslope.evaluation.metrics import AnsweredRows
from abslope.evaluation.uncertainty import PatientPool
from abslope.model.model import Model
from abslope.normal import generator
from abslope.training.options import TrainOptions
from abslope.training.robust import screen, wild_values
from abslope.training.train import train_stand_in

FOLDS = 5
ENOUGH_PATIENTS = 2000
"""Further folds are held out in turn until this many patients, or all of them, have an answer."""
GATE_LEVELS = (0.5, 0.9)


@dataclass(frozen=True)
class HeldOut:
    data: Dataset
    answers: AnsweredRows


def different_patients(dataset: Dataset) -> Ints:
    """A number from 0 up for each row, in random order. Without ids, copies of a row are one patient."""
    if dataset.patients is None:
        return distinct_rows(dataset)
    numbers = patient_numbers(dataset)
    return generator(0).permutation(numbers.max() + 1)[numbers]


def hold_out(
    dataset: Dataset,
    options: TrainOptions,
    candidate: Model,
    progress: Callable[[str], None],
    n_jobs: int | None,
) -> HeldOut:
    if options.transform != "none":  # as in training, which would skip it below if "auto" chose "none"
        dataset = screen(dataset)
    patients = different_patients(dataset)
    folds = patients % FOLDS
    # One entry error in the target would decide any comparison of squared errors.
    scored = ~wild_values(dataset.y)
    needed = min(FOLDS, math.ceil(FOLDS * ENOUGH_PATIENTS / (patients.max() + 1)))
    options = options.as_chosen(candidate.summary)
    places, answers = [], []
    for fold in range(needed):
        progress(f"Testing the candidate on held-out rows ({fold + 1} of {needed})")
        seen, unseen = dataset.take(folds != fold), np.flatnonzero(scored & (folds == fold))
        try:
            stand_in = train_stand_in(seen, options, n_jobs)
        except InputError as error:
            raise InputError(
                f"the candidate cannot be tested: without a fifth of the rows, {error}"
            ) from None
        places.append(unseen)
        answers.append(answer_rows(stand_in, dataset.take(unseen), GATE_LEVELS, seen.y))
    data = dataset.take(np.concatenate(places))
    return HeldOut(data, AnsweredRows.joined(answers, PatientPool.of(len(data.y), data.patients)))
