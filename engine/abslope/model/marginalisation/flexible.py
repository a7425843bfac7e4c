"""The flexible form's answers: the weights of the outcome's bins, averaged over draws of what is missing.

Only selected variables are drawn, and a record that has them all needs no draw. Every step treats each
record by itself, so that an answer is the same to the last bit in any batch.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.model.checkpoint import checkpoint
from abslope.model.covariates.coding import Coder
from abslope.model.covariates.gaussian import pattern_keys
from abslope.model.covariates.inputs import CovariateInputs
from abslope.model.covariates.mixture import alike, mixture_of, padded_gaps, with_padding
from abslope.model.document import FlexibleForm, ModelFile
from abslope.model.marginalisation.draws import normal_blocks, share_out
from abslope.model.marginalisation.forecast import Forecast, risk_names
from abslope.model.marginalisation.terms import Effect, add_up_to, list_estimates, sources
from abslope.model.options import PredictOptions
from abslope.model.outcome.flexible import STEPS, Bins, Network, Singles
from abslope.model.results import VariableEstimate
from abslope.schema.records import Encoded

CACHE_BYTES = 20 * 2**20
EXACT_DRAWS = 32_768
_WORKING_DRAWS = 8192  # at a time, so that they stay in the processor's cache
_WORKING_CELLS = 2**18
_ENTRY_OVERHEAD = 250
# Records are batched by their numbers of gaps and of drawn gaps, each rounded up to one of these.
_GAP_COUNTS = np.array([4, 8, 12, 16, 20, 24, 28, 32, 40, 48, 64, 128])
_FEW_DRAWN = 3
_DRAWN_COUNTS = np.array([0, _FEW_DRAWN, 10, 20, 32, 64, 128])


class _Averages(NamedTuple):
    """By record. `moments` are each selected variable's effect, scaled value and its square, if drawn."""

    weights: Floats
    error: Floats
    moments: Floats


class FlexibleMarginalisation:
    def __init__(self, document: ModelFile, form: FlexibleForm) -> None:
        schema, self._form = document.schema, form
        self.coder, self.baseline = Coder(form.codings), form.baseline
        self.used = np.array([shape.column for shape in form.shapes], dtype=np.int64)
        columns = schema.columns
        self.names = [columns[j].name for j in self.used]
        self._inputs = CovariateInputs(document)
        self._network = Network(form)
        self._bins = Bins(np.array(form.quantiles), np.array(form.bins), schema.thresholds)
        self._floor, self._above_floor = np.array(form.floor), 1 - sum(form.floor)
        self._risk_names = risk_names(schema.thresholds)
        self._totals = np.array([np.ones(len(form.bins)), self._bins.means - form.baseline], np.float32)

        # The selected covariates come last, where their gaps have a root of their own.
        mixed = np.array(form.mixed, dtype=np.int64)
        order = np.argsort(np.isin(mixed, self.used), kind="stable")
        self._mixed, self._mixture = mixed[order], mixture_of(form).marginal(order)
        self.informative = self._inputs.names(mixed if self.names else mixed[:0])
        self._variable_of = np.full(len(mixed) + 1, len(self.used))
        self._variable_of[len(mixed) - len(self.used) : -1] = np.arange(len(self.used))
        self._roots: dict[bytes, Singles] = {}
        self._cached_bytes = 0

    def effects(self) -> list[Effect]:
        return [Effect(s.slope, s.slope * self._inputs.profiles[s.column].sd) for s in self._form.shapes]

    def curves(self) -> list[tuple[Floats, Floats]]:
        form = self._form
        return [(np.array(form.codings[s.column].knots), np.array(s.effects)) for s in form.shapes]

    def draws(self, options: PredictOptions) -> int:
        return EXACT_DRAWS if options.method == "exact" else options.samples

    def forecast(self, encoded: Encoded, options: PredictOptions) -> Forecast:
        scores = self.coder.scores(self._inputs.values(encoded))
        selected = scores.take(self.used, axis=1)
        unknown = np.isnan(selected)
        known, effects = self._network.of_known(selected, unknown)
        averages = self._average(scores.take(self._mixed, axis=1), unknown, known, options)
        weights = averages.weights * self._above_floor + self._floor
        summary = self._bins.summarise(weights, options.level)
        return Forecast(
            prediction=summary.mean,
            mode=summary.mode,
            mc_error=averages.error * (self._above_floor * (options.method != "exact")),
            lower=summary.lower,
            upper=summary.upper,
            risks=summary.risks,
            risk_names=self._risk_names,
            level=float(options.level),
            baseline=self.baseline,
            warnings={},
            distributions=list(map(self._bins.distribution, weights)) if options.distribution else None,
            estimates=partial(self._estimates, encoded, unknown, effects, averages.moments, summary.mean),
            cumulative=lambda rows: self._bins.cumulative(weights[rows]),
        )

    def scenarios(self, encoded: Encoded, count: int) -> dict[str, Floats]:
        scores = self.coder.scores(self._inputs.values(encoded)).take(self._mixed, axis=1)
        gaps = np.isnan(scores).nonzero()[1][None]
        roots = self._mixture.roots(gaps)
        [weights], [means] = self._mixture.condition(with_padding(scores), gaps, roots)
        sds = np.linalg.norm(roots[0], axis=2)
        found = self._inputs.scenarios(self.coder, self._mixed[gaps[0]], weights, means, sds, count)
        return {name: values for name, values in found.items() if name in self.informative}

    def _points(self, options: PredictOptions, variables: int) -> Singles:
        """One well-placed draw does the work of over four independent ones, or eight in few dimensions."""
        seed, draws = options.seed, options.samples / (8 if variables <= _FEW_DRAWN else 4)
        if options.method == "exact":
            seed, draws = 0, EXACT_DRAWS
        return normal_blocks(seed, draws, self._mixture.classes, variables)

    def _average(self, scores: Floats, unknown: Bools, known: Singles, options: PredictOptions) -> _Averages:
        count, missing = len(scores), np.isnan(scores)
        averages = _Averages(
            np.empty((count, self._totals.shape[1])),
            np.zeros(count),
            np.zeros((count, len(self.used) + 1, 4)),
        )
        drawn = _DRAWN_COUNTS.searchsorted(np.add.reduce(unknown, axis=1, dtype=np.int64))
        sizes = _GAP_COUNTS.searchsorted(np.add.reduce(missing, axis=1, dtype=np.int64))
        for key, rows in alike(np.where(drawn, drawn * len(_GAP_COUNTS) + sizes, 0)):
            if not key:
                nothing = np.zeros_like(known[rows, None])
                averages.weights[rows] = self._network.odds(known[rows], nothing)[:, :, 0]
                continue
            size = int(_GAP_COUNTS[key % len(_GAP_COUNTS)])
            last = min(int(_DRAWN_COUNTS[key // len(_GAP_COUNTS)]), size)
            points = self._points(options, last)
            step = max(1, _WORKING_CELLS // max(self._mixture.classes * size**2, len(points) * last**2))
            for start in range(0, len(rows), step):
                checkpoint()
                part = rows[start : start + step]
                gaps = padded_gaps(missing[part], size)
                roots = self._roots_of(missing[part], gaps)
                weights, means = self._mixture.condition(with_padding(scores[part]), gaps, roots)
                lasts = self._variable_of[gaps[:, -last:]], means[:, :, -last:], roots[:, :, -last:, -last:]
                self._draw(averages, part, known[part], weights, *lasts, points)
        np.divide(averages.weights, np.add.reduce(averages.weights, 1, keepdims=True), out=averages.weights)
        return averages

    def _roots_of(self, missing: Bools, gaps: Ints) -> Floats:
        """Kept by pattern. Threads may share the cache: a full one is replaced, never emptied."""
        if self._cached_bytes > CACHE_BYTES:
            self._roots, self._cached_bytes = {}, 0
        cache, keys = self._roots, pattern_keys(missing)
        if new := {key: row for row, key in enumerate(keys) if key not in cache}:
            roots = self._mixture.roots(gaps[list(new.values())]).astype(np.float32)
            cache.update(zip(new, roots, strict=True))
            self._cached_bytes += roots.nbytes + _ENTRY_OVERHEAD * len(new)
        return np.array([cache[key] for key in keys], np.float64)

    def _draw(
        self,
        averages: _Averages,
        rows: Ints,
        known: Singles,
        weights: Floats,
        variables: Ints,
        means: Floats,
        roots: Floats,
        points: Singles,
    ) -> None:
        """Fill in `rows` of the averages. The draws are made as steps in the tables of the variables."""
        network, (blocks, size, block) = self._network, points.shape
        per_score = network.per_score[variables][:, None]
        centres = ((means - network.first[variables][:, None]) * per_score + 0.5).astype(np.float32)
        spreads = (roots * per_score[..., None]).astype(np.float32).reshape(-1, size, size)
        classes, shares = share_out(weights, blocks)
        centres, shares = centres.reshape(-1, size, 1), (shares / block).astype(np.float32)
        starts = STEPS * variables.T[:, :, None, None]

        count = block // 2
        replicates = np.zeros((len(rows), count))
        bins, moments = np.zeros((len(rows), self._totals.shape[1])), np.zeros((size, len(rows), 4))
        at_a_time = _WORKING_DRAWS // block
        step = max(1, at_a_time // blocks)
        for some in (slice(start, start + step) for start in range(0, len(rows), step)):
            skipped = int((variables[some] < len(self.used)).any(axis=0).argmax())
            for run in (slice(start, start + at_a_time) for start in range(0, blocks, at_a_time)):
                checkpoint()
                chosen, share = classes[some, run], shares[some, run].repeat(block, axis=1)[:, None]
                places = spreads.take(chosen, axis=0) @ points[run] + centres.take(chosen, axis=0)
                places = places.clip(0, STEPS - 1, out=places).transpose(2, 0, 1, 3)[skipped:]
                steps = (places.astype(np.intp, order="C") + starts[skipped:, some]).reshape(
                    size - skipped, len(chosen), -1
                )
                moments[skipped:, some] += (share @ network.moments.take(steps, axis=0))[:, :, 0]
                drawn = network.table.take(steps[0], axis=0)
                for further in steps[1:]:
                    drawn += network.table.take(further, axis=0)
                odds = network.odds(known[some], drawn)
                totals = self._totals @ odds
                share /= totals[:, :1]
                bins[some] += np.vecdot(odds, share)
                mean = (totals[:, 1:] * share).reshape(len(chosen), -1, count)
                replicates[some] += np.einsum("ndr->nr", mean)
        replicates -= np.add.reduce(replicates, axis=1, keepdims=True) / count
        averages.error[rows] = np.sqrt(np.vecdot(replicates, replicates) * count / (count - 1))
        averages.weights[rows] = bins
        averages.moments[rows, variables.T] = moments

    def _estimates(
        self, encoded: Encoded, unknown: Bools, effects: Floats, moments: Floats, mean: Floats
    ) -> list[VariableEstimate]:
        """A contribution is read off the variable's curve; what they do together is shared among them."""
        network, used = self._network, self.used
        drawn_effects, scaled, squares, _ = moments[:, :-1].transpose(2, 0, 1)
        imputed = (network.centres + scaled * network.spans).clip(
            self._inputs.low[used], self._inputs.high[used]
        )
        return list_estimates(
            self.names,
            np.where(unknown, imputed, encoded.values.take(used, axis=1)),
            sources(encoded, used, unknown),
            np.sqrt(np.maximum(squares - scaled**2, 0.0)) * network.spans,
            add_up_to(mean - self.baseline, effects + drawn_effects),
        )
