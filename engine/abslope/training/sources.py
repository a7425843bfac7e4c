"""Training from source models: the folds, the comparison with training alone, and what changed."""

from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Floats
from abslope.data.compatibility import counterpart
from abslope.model.document import Borrowing, ModelFile, Posterior, Source
from abslope.model.notice_codes import notice
from abslope.normal import normal_score
from abslope.schema.names import NameIndex
from abslope.schema.warning_codes import CodedWarning
from abslope.scoring.metrics import AnsweredRows, coverage, rmse
from abslope.scoring.results import MAIN_LEVEL
from abslope.training import uncertainty
from abslope.training.borrowing import FAIR_SHARE, BorrowedFit, fit_borrowed
from abslope.training.choice import advantage
from abslope.training.forms import FlexibleTrainer, Step, Trainer
from abslope.training.hyperparameters import BORROWING
from abslope.training.inheritance import has_seen, profiles_of, with_ranges
from abslope.training.options import TrainOptions
from abslope.training.pooling import SourcePool
from abslope.training.sample import TrainingTable

REAL_PATIENTS_NEEDED = 300
"""With fewer local patients, a model that has a synthetic source is marked synthetic too."""
_CLEAR_LOSS = 2.5  # standard errors
_NOTABLE_RATIO = 0.05
_NOTABLE_SHIFT = 0.3  # standard deviations


class BorrowingTrainer(FlexibleTrainer):
    step = Step("Cross-validating the model that starts from the sources", 0.5)

    def __post_init__(self) -> None:
        self.sources, schema, blank = self.options.sources, self.dataset.schema, self.blank
        self._pool = SourcePool(self.sources, schema, self.sample)
        profiles = [profiles_of(source, schema) for source in self.sources]
        self._observed = np.sum(~np.isnan(self.sample.covariates), axis=0).tolist()
        widened = [
            with_ranges(local, [each[name] for each in profiles if name in each], observed)
            for name, local, observed in zip(
                self.sample.names, (*blank.profiles, *blank.readings.values()), self._observed, strict=True
            )
        ]
        width = len(blank.profiles)
        readings = dict(zip(blank.readings, widened[width:], strict=True))
        self.blank = replace(blank, profiles=tuple(widened[:width]), readings=readings)
        self._evidence = [self._evidence_of(position) for position in range(len(self.sources))]

    def _evidence_of(self, position: int) -> dict[int, tuple[float, float]]:
        """Give each column that a source selected its probability there, and its slope's standard error."""
        source, names, found = self.sources[position], self._names, {}
        card, index = source.describe(), NameIndex(self.dataset.schema.variables)
        for j in source.marginalisation.used.tolist():
            column, sd = source.schema.columns[j], source.profiles[j].sd or 1.0
            own = counterpart(column.variable, index)
            name = own and own.name + column.name.removeprefix(column.variable.name)
            if name in names and column.name not in card.minor_variables:
                error = source.summary.sigma / np.sqrt(source.summary.rows)
                if card.posterior and (ends := card.posterior.intervals.get(column.name)):
                    error = (ends[1] - ends[0]) / 2 / normal_score((1 + uncertainty.INTERVAL_LEVEL) / 2)
                found[names.index(name)] = (card.inclusion_probabilities.get(column.name, 1.0), error / sd)
        return found

    def _fit(self, sample: TrainingTable, options: TrainOptions, final: bool) -> BorrowedFit:
        selected = [list(each) for each in self._evidence]
        return fit_borrowed(sample, self._pool, selected, options, BORROWING, final=final)

    @cached_property
    def fit(self) -> BorrowedFit:
        return self._fit(self.sample, self._final_options, final=True)

    def _posterior(self) -> Posterior:
        # The weightiest source has the last word.
        known = {j: each for k in self.fit.weights.argsort() for j, each in self._evidence[k].items()}
        inherited = {s.column: known[s.column] for s in self.fit.form.shapes if s.evidence == "inherited"}
        return uncertainty.of_flexible(self.fit, self._names, self.blank.profiles, inherited)

    @property
    def is_plain_choice(self) -> bool:
        """On a small table, borrowing from sources that fit has all that training alone has, and more."""
        return bool(self._hyper.additive and self.fit.weights.sum() > 1 - FAIR_SHARE)

    def is_better_than(self, alone: Trainer) -> bool:
        """Borrowing keeps what the sources know of the sickest, so only a clear loss counts against it."""
        if self.fit.weights.sum() < FAIR_SHARE:
            return False
        if not (self.cross_validation and alone.cross_validation):
            return True
        gain, error = advantage(alone.cross_validation, self.cross_validation)
        return gain <= _CLEAR_LOSS * error

    def account(
        self, document: ModelFile, chosen: Trainer, alone: Trainer | None
    ) -> tuple[ModelFile, CodedWarning, list[str]]:
        """Name the sources in the model, and say what became of them. Without `alone`, nothing is scored."""
        borrows, sample = chosen is self, self.sample
        weights = self.fit.weights * borrows
        skills: list[float | None] = [None] * len(self.sources)
        method: Literal["recalibrated", "borrowed", "alone"] = (
            "alone" if not borrows else "borrowed" if self.fit.changed else "recalibrated"
        )
        borrowing, notices = Borrowing(method), []
        if alone and (ours := chosen.cross_validation) and alone.cross_validation:
            theirs = [ours.answers_of(source) for source in self.sources]
            skills = [ours.mean_skill(answers) for answers in theirs]
            main = theirs[int(self.fit.weights.argmax())]
            rows = {"source": main, "alone": alone.cross_validation.answers, "result": ours.answers}
            borrowing = Borrowing(
                method,
                {name: skill for name, each in rows.items() if (skill := ours.mean_skill(each)) is not None},
                {name: rmse(each.y, each.prediction) for name, each in rows.items()},
                {name: coverage(each.y, *each.intervals[MAIN_LEVEL].T) for name, each in rows.items()},
            )
            notices = list(self._changes(main) if borrows else ())
        sources = tuple(
            Source(model.version, int(patients), model.synthetic, round(float(weight), 3), skill)
            for model, patients, weight, skill in zip(
                self.sources, self._pool.patients, weights, skills, strict=True
            )
        )
        lacking = [v.name for v, count in zip(sample.variables, self._observed, strict=True) if not count]
        inherited = tuple(dict.fromkeys(lacking if borrows else ()))
        notices += [notice("inherited_inputs", inherited)] if inherited else []
        is_small = len(sample.one_of_each) < REAL_PATIENTS_NEEDED
        document = replace(
            document,
            synthetic=document.synthetic or (is_small and any(source.synthetic for source in sources)),
            sources=sources,
            inherited_inputs=inherited,
            events=self._events(weights),
            training=replace(document.training, borrowing=borrowing),
        )
        reason = notice(method, [self._names[j] for j in self.fit.changed[:6]] if borrows else ())
        return document, reason, [*notices, *self._warnings(sources)]

    def _changes(self, source: AnsweredRows) -> Iterator[CodedWarning]:
        residuals, level = source.y - source.prediction, float(source.prediction.mean())
        bias, chance = float(residuals.mean()), 2 * residuals.std() / np.sqrt(source.pool.count())
        if level > 0 and abs(bias) > max(_NOTABLE_RATIO * level, chance):
            yield notice("source_level", ratio=1 + bias / level, difference=bias)
        shifts = self.fit.shifts
        if moved := [
            j for j in sorted(shifts, key=lambda j: -abs(shifts[j])) if abs(shifts[j]) > _NOTABLE_SHIFT
        ]:
            yield notice("case_mix", [self.sample.names[j] for j in moved])

    def _warnings(self, sources: tuple[Source, ...]) -> Iterator[CodedWarning]:
        for model, source, share in zip(self.sources, sources, self._pool.shares, strict=True):
            if source.weight < FAIR_SHARE * share:
                yield notice("source_unfit", version=source.version, weight=source.weight)
            if has_seen(model, self.sample, self.dataset.schema):
                yield notice("source_overlap", version=source.version)
            if source.synthetic:
                yield notice("source_synthetic", version=source.version, needed=REAL_PATIENTS_NEEDED)
        if self.options.asks_for_a_line and any(source.weight for source in sources):
            yield notice("form_not_applied")

    def _events(self, weights: Floats) -> tuple[int, ...]:
        """Add the events of the sources that count to the local ones. A simulated patient is no event."""
        events = dict(zip(self.dataset.schema.thresholds, self.blank.events, strict=True))
        for source, weight, share in zip(self.sources, weights, self._pool.shares, strict=True):
            if weight >= FAIR_SHARE * share and not source.synthetic:
                file = source.document
                counts = file.events or [round(rate * file.training.rows) for rate in file.rates]
                for threshold, count in zip(source.schema.thresholds, counts, strict=False):
                    events[threshold] += count
        return tuple(events.values())
