"""One method on one split: fitted on the training rows alone, then asked about the test rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from abslope.arrays import Floats
from abslope.competitors import OWN_METHODS, make_method
from abslope.data.dataset import Dataset
from abslope.errors import AbslopeError
from abslope.evaluation.metrics import coverage, rmse
from abslope.evaluation.plan import MEAN, Contender
from abslope.evaluation.products import Products
from abslope.evaluation.results import HIDDEN_SHARES, MAIN_LEVEL
from abslope.evaluation.splits import held_out, hide
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.schema.records import Encoded
from abslope.training.options import TrainOptions
from abslope.training.train import train_model

LEVELS = (0.5, 0.8, 0.9, 0.95)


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
