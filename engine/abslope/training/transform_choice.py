"""The linear form across folds: the choice of transform, and the residuals for calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from joblib import Parallel, delayed

from abslope.arrays import Floats
from abslope.model.document import Regression
from abslope.scoring.uncertainty import FOLDS
from abslope.training.linear import fit_regression, predicted_moments
from abslope.training.options import TrainOptions
from abslope.training.sample import TrainingTable

_FIRST_ROUND = 2
_CLEARLY_WORSE = 3.0  # standard errors
_LARGE_TABLE = 2000  # rows
_FOLD_ITERATIONS = 30


@dataclass(frozen=True)
class OutOfFold:
    transform: str
    mean: Floats
    missing_variance: Floats
    regressions: list[Regression]
    """By the fold that each left out."""
    rmse_by_transform: dict[str, float]


def cross_validate(
    sample: TrainingTable,
    transforms: Sequence[str],
    options: TrainOptions,
    n_jobs: int,
) -> OutOfFold:
    """`transforms` come simplest first. One that is clearly worse after two folds runs no further."""
    y, folds = sample.y, [sample.folds == fold for fold in range(FOLDS)]
    regressions: dict[tuple[str, int], Regression] = {}
    options = _for_folds(options, len(y))
    means = {name: np.empty(len(y)) for name in transforms}
    variances = {name: np.empty(len(y)) for name in transforms}

    def run(transform: str, fold: int) -> None:
        held_out = folds[fold]
        regression = regressions[transform, fold] = fit_regression(
            sample.take(~held_out), transform, options
        ).regression
        moments = predicted_moments(regression, sample.X[held_out])
        means[transform][held_out], variances[transform][held_out] = moments

    def run_round(names: Sequence[str], numbers: range) -> None:
        # Threads: the kernels release the GIL, and a new process would cost more than most fits.
        Parallel(n_jobs=n_jobs, backend="threading")(delayed(run)(t, f) for f, t in product(numbers, names))

    first_round = _FIRST_ROUND if len(transforms) > 1 else FOLDS
    run_round(transforms, range(first_round))
    seen = np.logical_or.reduce(folds[:first_round])
    contenders = _contenders({name: (y[seen] - means[name][seen]) ** 2 for name in transforms})
    run_round(contenders, range(first_round, FOLDS))

    errors = {name: float(np.sqrt(np.mean((y - means[name]) ** 2))) for name in contenders}
    chosen = next(name for name in contenders if errors[name] <= min(errors.values()) * _near_tie(len(y)))
    fitted = [regressions[chosen, fold] for fold in range(FOLDS)]
    return OutOfFold(chosen, means[chosen], variances[chosen], fitted, errors)


def _for_folds(options: TrainOptions, rows: int) -> TrainOptions:
    """On a large table, SLOBE's later iterations only polish the covariate model, not the predictions."""
    if options.method == "slobe" and options.max_iter is None and rows >= _LARGE_TABLE:
        return replace(options, max_iter=_FOLD_ITERATIONS)
    return options


def _near_tie(rows: int) -> float:
    """The ratio of errors within which the simpler transform wins; chance shrinks with the rows."""
    return 1.002 + 3 / rows


def _contenders(losses: dict[str, Floats]) -> list[str]:
    best = min(losses.values(), key=np.mean)
    tolerated = best.mean() * (_near_tie(len(best)) ** 2 - 1)
    return [
        name
        for name, loss in losses.items()
        if (loss - best).mean() <= max(tolerated, _CLEARLY_WORSE * (loss - best).std() / np.sqrt(len(loss)))
    ]
