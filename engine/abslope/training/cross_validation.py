"""A form on trial: its answers for rows that it did not see, their skill, and the lone-reading audit."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Bools, Floats
from abslope.model.document import ModelFile
from abslope.model.marginalisation.forecast import Forecast, risk_names
from abslope.model.marginalisation.forms import Marginalisation, marginalisation_of
from abslope.model.options import PredictOptions
from abslope.normal import generator
from abslope.schema.records import Encoded
from abslope.training import scores
from abslope.training.sample import TrainingTable
from abslope.wording import listed, shown

HIDDEN_SHARES = (0.4, 0.75)
_MASKS = 32
_CUTS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9)
_FEWEST_EVENTS = 10
_FEWEST_TO_ACCUSE = 3
"""With fewer events, expected or seen, one patient's luck fails a group."""
_CHANCE = 0.005
"""The share of the groups that may fail a sound model, which shows on a wide table."""
_MOST_ROWS = 12_000
_MOST_CELLS = 1_000_000
_MASKED_ROWS = 3000
_OPTIONS = PredictOptions(samples=250)


class CrossValidation:
    """`documents` are the models of one form, each fitted without the fold of its position."""

    def __init__(self, sample: TrainingTable, documents: Sequence[ModelFile], seed: int) -> None:
        self._whole, self._seed = sample, seed
        most = min(_MOST_ROWS, _MOST_CELLS // sample.X.shape[1])
        self._sample = sample.take(generator(seed).permutation(len(sample.y))[:most])
        self._schema = documents[0].schema
        # Risks are judged at the thresholds and across the target's range, so a table needs no thresholds.
        self._cuts = (*self._schema.thresholds, *np.quantile(sample.y, _CUTS).tolist())
        self._audited = scores.audited_threshold(self._schema.thresholds) if self._schema.thresholds else 1
        schema = replace(self._schema, thresholds=self._cuts)
        self._models = [marginalisation_of(replace(document, schema=schema)) for document in documents]

    def rmse(self) -> tuple[float, float]:
        """Of the predictions, and of the mean of the other folds."""
        y, folds = self._sample.y, self._sample.folds
        means = np.array(
            [self._whole.y[self._whole.folds != fold].mean() for fold in range(len(self._models))]
        )
        errors = np.sqrt(np.mean((y - np.array([self._as_is[:, 0], means[folds]])) ** 2, axis=1))
        return float(errors[0]), float(errors[1])

    def skill(self) -> dict[str, float]:
        """At each threshold that has enough patients on both sides."""
        skills = zip(risk_names(self._schema.thresholds), self._skills(self._as_is).tolist(), strict=False)
        return {name: skill for name, skill in skills if not np.isnan(skill)}

    def credits(self) -> Floats:
        """Each row's share of the mean skill, as the rows are and with more and more cells hidden."""
        rng, X = generator(self._seed), self._sample.X[:_MASKED_ROWS]
        owners = np.unique([column.variable.name for column in self._sample.columns], return_inverse=True)[1]
        views = [self._as_is]
        for share in HIDDEN_SHARES:
            masks = rng.random_sample((_MASKS, len(owners)))[:, owners] < share
            views.append(self._answers(np.where(masks[np.arange(len(X)) % _MASKS], np.nan, X)))
        credits, judged = np.zeros(len(self._as_is)), 0
        for view in views:
            events, enough = self._events(len(view))
            risks, events = view[:, 1:][:, enough], events[:, enough]
            saved = 1 - scores.log_loss(risks, events) / scores.loss_of_the_rate(events)
            credits[: len(view)] += 100 * saved.sum(axis=1) / len(view)
            judged += int(enough.sum())
        return credits / max(judged, 1)

    def audit(self) -> Iterator[str]:
        """A warning, if one extreme reading alone gets a risk far from its patients' own."""
        if self._schema.thresholds and len(failing := self.failing_groups) > _CHANCE * len(self._groups):
            yield (
                f"Where one reading alone is known, the risk below {self._cuts[self._audited]:g} is off for "
                f"{len(failing)} of {len(self._groups)} groups of extreme readings, out of fold: "
                f"{listed(failing, 6)}."
            )

    @cached_property
    def failing_groups(self) -> list[str]:
        """In plain words, the most falsely reassured first."""
        sample, position = self._whole.one_row_each(), self._audited
        groups, threshold = self._groups, self._cuts[position]

        def risk(model: Marginalisation, X: Floats) -> Floats:
            return _forecast(model, X).risks[:, position]

        expected = np.sum(
            [
                scores.expected_alone(partial(risk, model), sample.X, groups, sample.folds == fold, points=3)
                for fold, model in enumerate(self._models)
            ],
            axis=0,
        )
        observed = np.array([np.sum(sample.y[group.rows] < threshold) for group in groups], np.float64)
        enough = np.maximum(expected, observed) >= _FEWEST_TO_ACCUSE
        failing = np.flatnonzero(scores.audit_fails(expected, observed) & enough)
        return [
            f"the {groups[g].end} values of {shown(sample.columns[groups[g].column].name)} "
            f"({expected[g]:.0f} patients expected, {observed[g]:.0f} seen)"
            for g in sorted(failing, key=lambda g: expected[g] - observed[g])
        ]

    @cached_property
    def _groups(self) -> list[scores.LoneGroup]:
        return list(scores.lone_groups(self._whole.one_row_each().X))

    @cached_property
    def _as_is(self) -> Floats:
        return self._answers(self._sample.X)

    def _answers(self, X: Floats) -> Floats:
        """The prediction and the risks of the first rows of the sample, from these values."""
        answers, folds = np.empty((len(X), 1 + len(self._cuts))), self._sample.folds[: len(X)]
        for fold, model in enumerate(self._models):
            forecast = _forecast(model, X[folds == fold])
            answers[folds == fold] = np.column_stack([forecast.prediction, forecast.risks])
        return answers

    def _skills(self, answers: Floats) -> Floats:
        events, enough = self._events(len(answers))
        return np.where(enough, scores.skill(answers[:, 1:], events), np.nan)

    def _events(self, rows: int) -> tuple[Bools, Bools]:
        """Who of the first rows lies below each cut, and which cuts have enough patients on both sides."""
        events = self._sample.y[:rows, None] < self._cuts
        return events, np.minimum(events.sum(axis=0), (~events).sum(axis=0)) >= _FEWEST_EVENTS


def _forecast(model: Marginalisation, X: Floats) -> Forecast:
    return model.forecast(Encoded(X), _OPTIONS)
