"""The flexible form's answers: the weights of the outcome's bins, averaged over draws of what is missing.

Only selected variables are drawn, and a record that has them all needs no draw. Every step treats each
record by itself, so that an answer is the same to the last bit in any batch. A lone record spends most of
its time on the overhead of numpy's calls, so they are few, and constants are rows that need no broadcast.
"""

from bisect import bisect_left
from functools import partial
from typing import NamedTuple

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.checkpoint import checkpoint, paced
from abslope.model.covariates.coding import Coder
from abslope.model.covariates.gaussian import pattern_keys
from abslope.model.covariates.inputs import CovariateInputs
from abslope.model.covariates.mixture import mixture_of, padded_gaps, with_padding
from abslope.model.document import FlexibleForm, ModelFile
from abslope.model.marginalisation.draws import normal_blocks, share_out
from abslope.model.marginalisation.forecast import Forecast, risk_names
from abslope.model.marginalisation.terms import Effect, sources
from abslope.model.options import PredictOptions
from abslope.model.outcome.flexible import STEPS, Bins, Network, Singles
from abslope.schema.records import Encoded

CACHE_BYTES = 17 * 2**20
EXACT_DRAWS = 32_768
_WORKING_DRAWS = 8192  # at a time, so that they stay in the processor's cache
_WORKING_CELLS = 2**18
_ENTRY_OVERHEAD = 500
_ENDS = np.array(0, np.float32), np.array(STEPS - 1, np.float32)
_FEW_DRAWN = 3
# Records are batched by their numbers of gaps and of drawn gaps, which these tables round up.
_GAP_COUNTS, _DRAWN_COUNTS = (
    [next(size for size in sizes if size >= count) for count in range(129)]
    for sizes in ((4, 8, 12, 16, 20, 24, 28, 32, 40, 48, 64, 128), (0, _FEW_DRAWN, 10, 20, 32, 64, 128))
)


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
        self._bins = Bins(np.array(form.quantiles), np.array(form.bins), document.cutoffs)
        self._floor, self._above_floor = np.array([form.floor]), 1 - sum(form.floor)
        self._low, self._high = self._inputs.low[None, self.used], self._inputs.high[None, self.used]
        self._risk_names = risk_names(schema.thresholds)
        self._totals = np.array([np.ones(len(form.bins)), self._bins.means - form.baseline], np.float32)

        # The selected covariates come last, where their gaps have a root of their own.
        mixed = np.array(form.mixed, dtype=np.int64)
        order = np.argsort(np.isin(mixed, self.used), kind="stable")
        self._mixed, self._mixture = mixed[order], mixture_of(form).marginal(order)
        self.informative = self._inputs.names(mixed if self.names else mixed[:0])
        self._variable_of = np.full(len(mixed) + 1, len(self.used))
        self._variable_of[len(mixed) - len(self.used) : -1] = np.arange(len(self.used))
        self._patterns: dict[bytes, tuple[Ints, Singles]] = {}
        self._cached_bytes = 0

    def effects(self) -> list[Effect]:
        return [Effect(s.slope, s.slope * self._inputs.profiles[s.column].sd) for s in self._form.shapes]

    def curves(self) -> list[tuple[Floats, Floats]]:
        form = self._form
        return [(np.array(form.codings[s.column].knots), np.array(s.effects)) for s in form.shapes]

    def draws(self, options: PredictOptions) -> int:
        return EXACT_DRAWS if options.method == "exact" else options.samples

    def forecast(self, encoded: Encoded, options: PredictOptions, answered: int | None = None) -> Forecast:
        scores = self.coder.scores(self._inputs.values(encoded))
        selected = scores.take(self.used, axis=1)
        unknown = np.isnan(selected)
        known, effects = self._network.of_known(selected, unknown)
        averages = self._average(scores.take(self._mixed, axis=1), known[:answered], options)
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
            terms=self.names,
            estimates=partial(self._estimates, encoded, unknown, effects, averages.moments),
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

    def _average(self, scores: Floats, known: Singles, options: PredictOptions) -> _Averages:
        """The records beyond those in `known` get only their moments."""
        keys, filled = pattern_keys(np.isnan(scores)), with_padding(scores)
        groups: dict[tuple[int, int], list[int]] = {}
        for row, key in enumerate(keys):
            drawn = _DRAWN_COUNTS[key.count(1, len(key) - len(self.used))]
            groups.setdefault((drawn and _GAP_COUNTS[key.count(1)], drawn), []).append(row)
        weights, error = np.empty((len(known), self._totals.shape[1])), np.zeros(len(known))
        moments = np.zeros((len(keys), len(self.used) + 1, 4))
        for (size, drawn), members in groups.items():
            if not drawn:
                whole = known.take(answered := members[: bisect_left(members, len(known))], axis=0)
                weights[answered] = self._network.odds(whole, np.zeros_like(whole[:, None]))[:, :, 0]
                continue
            last = min(drawn, size)
            points = self._points(options, last)
            step = max(1, _WORKING_CELLS // max(self._mixture.classes * size**2, len(points) * last**2))
            for part in paced(members, step):
                rows, (gaps, roots) = np.array(part), self._patterns_of([keys[row] for row in part], size)
                checkpoint()
                odds, means = self._mixture.condition(filled.take(rows, axis=0), gaps, roots)
                variables = self._variable_of.take(gaps[:, -last:])
                normals = np.concatenate([roots[:, :, -last:, -last:], means[:, :, -last:, None]], axis=3)
                first = rows[: bisect_left(part, len(known))]
                weights[first], error[first], moments[rows, variables.T] = self._draw(
                    known.take(first, axis=0), odds, variables, normals, points
                )
        weights /= np.add.reduce(weights, axis=1, keepdims=True)
        return _Averages(weights, error, moments)

    def _patterns_of(self, keys: list[bytes], size: int) -> tuple[Ints, Floats]:
        """Return each record's gaps and their roots, which are cached by the pattern of gaps."""
        if self._cached_bytes > CACHE_BYTES:  # Threads share the cache, so it is replaced and not emptied.
            self._patterns, self._cached_bytes = {}, 0
        cache = self._patterns
        if new := {key: None for key in keys if key not in cache}:
            gaps = padded_gaps(np.frombuffer(b"".join(new), np.bool_).reshape(len(new), -1), size)
            roots = self._mixture.roots(gaps).astype(np.float32)
            cache.update(zip(new, zip(gaps, roots, strict=True), strict=True))
            self._cached_bytes += roots.nbytes + _ENTRY_OVERHEAD * len(new)
        all_gaps, all_roots = zip(*[cache[key] for key in keys], strict=True)
        return np.array(all_gaps), np.array(all_roots, np.float64)

    def _draw(
        self, known: Singles, weights: Floats, variables: Ints, normals: Floats, points: Singles
    ) -> _Averages:
        """Average over draws, which are made as steps in the tables of the variables.

        For each record and class, `normals` has the root of the drawn scores' covariance, and then their
        mean as a last column. It is overwritten. The moments of the result are by drawn variable.
        """
        network, (blocks, _, block), (count, size) = self._network, points.shape, variables.shape
        normals[..., -1] -= network.origins.take(variables)[:, None]
        normals *= network.per_score.take(variables)[:, None, :, None]
        to_steps = normals.astype(np.float32).reshape(-1, size, size + 1)
        classes, shares = share_out(weights, blocks)
        shares = np.divide(shares, block, dtype=np.float32)
        starts = network.starts.take(variables.T)[:, :, None]

        pairs = block // 2
        replicates, bins = np.zeros((len(known), pairs)), np.zeros((len(known), self._totals.shape[1]))
        moments = np.zeros((size, count, 4))
        at_a_time = _WORKING_DRAWS // block
        step = max(1, at_a_time // blocks)
        for some in [slice(start, start + step) for start in range(0, count, step)]:
            skipped = min([row.count(len(self.used)) for row in variables[some].tolist()])
            for run in [slice(start, start + at_a_time) for start in range(0, blocks, at_a_time)]:
                checkpoint()
                share = shares[some, run].repeat(block, axis=1)[:, None]
                places = to_steps[:, skipped:].take(classes[some, run], axis=0) @ points[run]
                steps = places.clip(*_ENDS, out=places).transpose(2, 0, 1, 3).astype(np.intp, order="C")
                steps = steps.reshape(size - skipped, len(share), -1)
                steps += starts[skipped:, some]
                moments[skipped:, some] += (share @ network.moments.take(steps, axis=0))[:, :, 0]
                if not (answered := len(known[some])):
                    continue
                drawn, share = network.table.take(steps[0, :answered], axis=0), share[:answered]
                for further in range(1, len(steps)):
                    drawn += network.table.take(steps[further, :answered], axis=0)
                odds = network.odds(known[some], drawn)
                totals = self._totals @ odds
                share /= totals[:, :1]
                bins[some] += np.vecdot(odds, share)
                by_pair = (answered, -1, pairs)
                replicates[some] += np.vecdot(totals[:, 1].reshape(by_pair).mT, share.reshape(by_pair).mT)
        replicates -= np.add.reduce(replicates, axis=1, keepdims=True) / pairs
        return _Averages(bins, np.sqrt(np.vecdot(replicates, replicates) * (pairs / (pairs - 1))), moments)

    def _estimates(self, encoded: Encoded, unknown: Bools, effects: Floats, moments: Floats) -> Floats:
        """A contribution is read off the variable's curve."""
        network, used = self._network, self.used
        drawn_effects, scaled, squares, _ = moments[:, :-1].transpose(2, 0, 1)
        imputed = np.minimum(np.maximum(network.centres + scaled * network.spans, self._low), self._high)
        value = np.where(unknown, imputed, encoded.values.take(used, axis=1))
        sd = np.sqrt(np.maximum(squares - scaled * scaled, 0.0)) * network.spans
        return np.array([value, sources(encoded, used, unknown), sd, effects + drawn_effects], np.float64)
