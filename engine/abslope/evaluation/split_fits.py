"""One method on one split: fitted on the training rows alone, then asked about the test rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from abslope.arrays import Floats
from abslope.competitors import OWN_METHODS, make_method
from abslope.data.compatibility import as_read_by
from abslope.data.dataset import Dataset
from abslope.errors import AbslopeError
from abslope.evaluation.plan import MEAN, Contender, Splitter
from abslope.evaluation.results import HIDDEN_SHARES, LEVELS
from abslope.evaluation.sparse_inputs import View, expect_alone_if_affordable
from abslope.model.outcome.linear import term_name
from abslope.scoring.answering import answer_rows, column_owners, without
from abslope.scoring.metrics import AnsweredRows, rmse
from abslope.training.linear import candidate_pairs
from abslope.training.options import TrainOptions
from abslope.training.train import train_stand_in


@dataclass(frozen=True)
class SplitResult:
    prediction: Floats
    rmse_hidden: list[float]
    effects: dict[str, float] | None = None
    """The effects of the selected terms, or None for a method that does not select."""
    converged: bool = True


@dataclass(frozen=True, kw_only=True)
class ModelSplitResult(SplitResult):
    """The evaluated model's result on one split, with its intervals and risks."""

    answers: AnsweredRows
    hidden: list[AnsweredRows]
    views: list[AnsweredRows]
    expected_alone: Floats
    transform: str
    linear: SplitResult | None
    """The paper's form on the same rows, to be seen beside a flexible model."""


class Split:
    def __init__(self, dataset: Dataset, splitter: Splitter, number: int) -> None:
        self.dataset, self.tested, self.seed = dataset, splitter.tested(number), [splitter.seed, 2, number]
        self.train, self.test = dataset.take(splitter.trained(number)), dataset.take(self.tested)
        self.hidden = [hide(self.test, share, number, splitter.seed) for share in HIDDEN_SHARES]

    def rmse_hidden(self, predict: Callable[[Dataset], Floats]) -> list[float]:
        return [rmse(self.test.y, predict(table)) for table in self.hidden]


def hide(table: Dataset, share: float, split: int, seed: int) -> Dataset:
    """Blank each variable of each row with probability `share`; a larger share blanks the same and more."""
    draws = np.random.default_rng([seed, 1, split]).random((len(table.y), len(table.schema.variables)))
    return without(table, draws[:, column_owners(table.schema)] < share)


def fit_model(
    split: Split, options: TrainOptions, views: Sequence[View] = (), beside_linear: bool = False
) -> ModelSplitResult:
    model = train_stand_in(split.train, options, n_jobs=1)
    # A model with sources also takes their inputs, which come after the table's own.
    table = as_read_by(model.schema, split.dataset) if options.sources else split.dataset
    answer = partial(answer_rows, model, trained_on=split.train.y)
    answers, hidden = answer(split.test, LEVELS), list(map(answer, split.hidden))
    return ModelSplitResult(
        prediction=answers.prediction,
        rmse_hidden=[rmse(each.y, each.prediction) for each in hidden],
        effects=model.describe().standardised_effects,
        converged=model.summary.converged,
        answers=answers,
        hidden=hidden,
        views=[answer(view.of(table.take(split.tested), model, split.seed)) for view in views],
        expected_alone=expect_alone_if_affordable(model, table, split.tested),
        transform=model.summary.transform,
        linear=fit_rival(split, Contender(options.method), options) if beside_linear else None,
    )


def fit_rival(split: Split, rival: Contender, options: TrainOptions) -> SplitResult:
    if rival.name == MEAN:
        mean = np.full(len(split.test.y), split.train.y.mean())
        return SplitResult(mean, split.rmse_hidden(lambda _: mean))
    if rival.name in OWN_METHODS:
        line = replace(options, method=rival.name, interactions=rival.interactions, form="linear", sources=())
        return _fit_variant(split, line)
    try:
        with np.errstate(over="raise"):
            return _fit_competitor(split, rival, options)
    except (ValueError, FloatingPointError) as error:  # a library's message may quote the data
        raise AbslopeError("its arithmetic failed, as it can on wild values") from error


def _fit_variant(split: Split, options: TrainOptions) -> SplitResult:
    model = train_stand_in(split.train, options, n_jobs=1)

    def predict(table: Dataset) -> Floats:
        return answer_rows(model, table).prediction

    effects = model.describe().standardised_effects
    return SplitResult(predict(split.test), split.rmse_hidden(predict), effects, model.summary.converged)


def _fit_competitor(split: Split, rival: Contender, options: TrainOptions) -> SplitResult:
    products = Products(split.train, rival.interactions)
    method = make_method(rival.name, q=options.q, seed=options.seed)
    method.fit(products.expand(split.train.X), split.train.y)

    def predict(table: Dataset) -> Floats:
        return np.asarray(method.predict(products.expand(table.X)), dtype=np.float64)

    effects = None
    if hasattr(method, "support_"):
        effects = {
            products.names[term]: float(method.coef_[term]) for term in np.flatnonzero(method.support_)
        }
    return SplitResult(predict(split.test), split.rmse_hidden(predict), effects)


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
