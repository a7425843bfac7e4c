"""One method on one split: fitted on the training rows alone, then asked about the test rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.competitors import OWN_METHODS, make_method
from abslope.data.dataset import Dataset
from abslope.errors import AbslopeError
from abslope.evaluation.answering import column_owners
from abslope.evaluation.metrics import coverage, rmse
from abslope.evaluation.plan import MEAN, Contender
from abslope.evaluation.results import HIDDEN_SHARES, LEVELS, MAIN_LEVEL
from abslope.evaluation.uncertainty import FOLDS
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.model.outcome.linear import term_name
from abslope.schema.records import Encoded
from abslope.schema.variables import Schema
from abslope.training.linear import candidate_pairs
from abslope.training.options import TrainOptions
from abslope.training.train import train_model


@dataclass(frozen=True)
class Trial:
    prediction: Floats
    rmse_hidden: list[float]
    effects: dict[str, float] | None = None
    """Of the selected terms; None for a method that does not select."""
    converged: bool = True


@dataclass(frozen=True, kw_only=True)
class ModelTrial(Trial):
    """The evaluated model's, with its intervals and risks."""

    intervals: dict[float, Floats]
    risks: Floats
    coverage_hidden: list[float]
    transform: str


@dataclass(frozen=True)
class Split:
    train: Dataset
    test: Dataset
    hidden: list[Floats]
    """The test rows at each share of hidden cells."""

    def rmse_hidden(self, predict: Callable[[Floats], Floats]) -> list[float]:
        return [rmse(self.test.y, predict(X)) for X in self.hidden]


def make_split(dataset: Dataset, number: int, seed: int) -> Split:
    tested = held_out(len(dataset.y), number, seed)
    test = dataset.take(tested)
    hidden = [hide(test.X, test.schema, share, number, seed) for share in HIDDEN_SHARES]
    return Split(dataset.take(~tested), test, hidden)


def try_model(split: Split, options: TrainOptions) -> ModelTrial:
    model = train_model(split.train, options, n_jobs=1)
    forecasts = {level: _forecast(model, split.test.X, level) for level in LEVELS}
    hidden = [_forecast(model, X) for X in split.hidden]
    return ModelTrial(
        prediction=forecasts[MAIN_LEVEL].prediction,
        rmse_hidden=[rmse(split.test.y, forecast.prediction) for forecast in hidden],
        effects=model.describe().standardised_effects,
        converged=model.summary.converged,
        intervals={level: np.column_stack([each.lower, each.upper]) for level, each in forecasts.items()},
        risks=forecasts[MAIN_LEVEL].risks,
        coverage_hidden=[coverage(split.test.y, forecast.lower, forecast.upper) for forecast in hidden],
        transform=model.summary.transform,
    )


def try_rival(split: Split, rival: Contender, options: TrainOptions) -> Trial:
    if rival.name == MEAN:
        mean = np.full(len(split.test.y), split.train.y.mean())
        return Trial(mean, split.rmse_hidden(lambda _: mean))
    if rival.name in OWN_METHODS:
        return _try_variant(split, replace(options, method=rival.name, interactions=rival.interactions))
    try:
        with np.errstate(over="raise"):
            return _try_competitor(split, rival, options)
    except (ValueError, FloatingPointError) as error:  # a library's message may quote the data
        raise AbslopeError("its arithmetic failed, as it can on wild values") from error


def _try_variant(split: Split, options: TrainOptions) -> Trial:
    model = train_model(split.train, options, n_jobs=1)

    def predict(X: Floats) -> Floats:
        return _forecast(model, X).prediction

    effects = model.describe().standardised_effects
    return Trial(predict(split.test.X), split.rmse_hidden(predict), effects, model.summary.converged)


def _try_competitor(split: Split, rival: Contender, options: TrainOptions) -> Trial:
    products = Products(split.train, rival.interactions)
    method = make_method(rival.name, q=options.q, seed=options.seed)
    method.fit(products.expand(split.train.X), split.train.y)

    def predict(X: Floats) -> Floats:
        return np.asarray(method.predict(products.expand(X)), dtype=np.float64)

    effects = None
    if hasattr(method, "support_"):
        effects = {
            products.names[term]: float(method.coef_[term]) for term in np.flatnonzero(method.support_)
        }
    return Trial(predict(split.test.X), split.rmse_hidden(predict), effects)


def _forecast(model: Model, X: Floats, level: float = MAIN_LEVEL) -> Forecast:
    return model.forecast(Encoded(X), PredictOptions(level=level))


def held_out(rows: int, split: int, seed: int) -> Bools:
    """A random fifth of the rows. Each run of five splits tests every row once."""
    run, fold = divmod(split, FOLDS)
    places = np.random.default_rng([seed, 0, run]).permutation(rows)
    return np.asarray(places % FOLDS == fold)


def hide(X: Floats, schema: Schema, share: float, split: int, seed: int) -> Floats:
    """Blank each variable of each row with probability `share`; a larger share blanks the same and more."""
    draws = np.random.default_rng([seed, 1, split]).random((len(X), len(schema.variables)))
    return np.where(draws[:, column_owners(schema)] < share, np.nan, X)


class Products:
    """The pairs that ABSLOPE may choose from, with the factors centred on their training means."""

    def __init__(self, train: Dataset, interactions: bool) -> None:
        columns = train.schema.columns
        pairs = candidate_pairs(train.X, columns) if interactions else []
        names = [column.name for column in columns]
        self.names = names + [term_name(pair, names) for pair in pairs]
        self._left, self._right = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        self._centres = np.nansum(train.X, axis=0) / np.maximum(np.sum(~np.isnan(train.X), axis=0), 1)

    def expand(self, X: Floats) -> Floats:
        centred = X - self._centres
        return np.hstack([X, centred[:, self._left] * centred[:, self._right]])
