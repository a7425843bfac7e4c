"""A candidate's answers for rows that it did not see.

The model that goes live is fitted on every row. Each held-out row is therefore answered by a stand-in: the
same training job, with the candidate's transform, run without that row's fold.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from abslope.arrays import Floats
from abslope.data.dataset import Dataset, distinct_rows
from abslope.errors import InputError
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.schema.records import Encoded
from abslope.training.options import TrainOptions
from abslope.training.robust import screen, wild_values
from abslope.training.train import train_model

FOLDS = 5
ENOUGH_ROWS = 2000
"""Further folds are held out in turn until this many rows, or all of them, have an answer."""
LEVELS = (0.5, 0.9)
_SAMPLES = 500


@dataclass(frozen=True)
class HeldOut:
    data: Dataset
    mean: Floats
    """The mean target of the rows that each stand-in was trained on."""
    prediction: Floats
    lower: Floats
    upper: Floats
    """One column per entry of `LEVELS`."""
    risks: Floats
    """One column per threshold of the schema."""


def hold_out(
    dataset: Dataset,
    options: TrainOptions,
    candidate: Model,
    progress: Callable[[str], None],
    n_jobs: int | None,
) -> HeldOut:
    if options.transform != "none":  # as in training, which would skip it below if "auto" chose "none"
        dataset = screen(dataset)
    folds = distinct_rows(dataset) % FOLDS
    # One entry error in the target would decide any comparison of squared errors.
    scored = ~wild_values(dataset.y)
    needed = min(FOLDS, math.ceil(FOLDS * ENOUGH_ROWS / len(folds)))
    options = replace(options, transform=candidate.summary.transform)
    answers = []
    for fold in range(needed):
        progress(f"Testing the candidate on held-out rows ({fold + 1} of {needed})")
        seen, unseen = dataset.take(folds != fold), np.flatnonzero(scored & (folds == fold))
        try:
            stand_in = train_model(seen, options, n_jobs=n_jobs)
        except InputError as error:
            raise InputError(
                f"the candidate cannot be tested: without a fifth of the rows, {error}"
            ) from None
        answers.append((unseen, np.full(len(unseen), seen.y.mean()), *_answer(stand_in, dataset.X[unseen])))
    index, *columns = (np.concatenate(parts) for parts in zip(*answers, strict=True))
    return HeldOut(dataset.take(index), *columns)


def predict(model: Model, values: Floats) -> Floats:
    return model.forecast(Encoded(values), PredictOptions(samples=_SAMPLES)).prediction


def _answer(model: Model, values: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    forecasts = [
        model.forecast(Encoded(values), PredictOptions(samples=_SAMPLES, level=level)) for level in LEVELS
    ]
    return (
        forecasts[0].prediction,
        np.column_stack([forecast.lower for forecast in forecasts]),
        np.column_stack([forecast.upper for forecast in forecasts]),
        forecasts[0].risks,
    )
