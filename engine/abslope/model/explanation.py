"""What the given values did to a prediction, and what each missing input is expected to tell.

Both are read off the model's own answers for variants of the record. A record that got the answer for
higher critical values is explained at those.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from math import comb

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.checkpoint import checkpoint
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.marginalisation.forms import Marginalisation
from abslope.model.options import PredictOptions
from abslope.model.results import Evidence, NextInput
from abslope.model.usage import Usage
from abslope.normal import generator
from abslope.schema.arithmetic import BOUNDS
from abslope.schema.relations import MISSING, Encoded, Relations
from abslope.schema.warning_codes import CodedWarning

MAX_EXACT_GROUPS = 7
MAX_GROUPS = 32
"""With more groups than this the last are pooled; those with a selected variable come first."""
MAX_CANDIDATES = 32
_QUANTILES = 200
_STRATA = np.array([0, 4, 20, 66, 134, 180, 196, _QUANTILES])
"""These cut a missing input's quantiles into strata, finest in the tails, where the risks change most."""
SCENARIOS = len(_STRATA) - 1
_SAMPLED_COALITIONS = 112
_FEWEST_PAIRS_OF_ORDERS = 2
_ROUGH_SAMPLES = 500
"""Scenarios, and coalitions of more than `_FEW_GROUPS`, take no more samples than this. They share their
draws, so their errors largely cancel."""
_FEW_GROUPS = 4
_WIDTH_OF_90_PERCENT = 3.29  # in standard deviations of a normal

Answer = Callable[[Encoded, PredictOptions], Forecast]
Explanation = tuple[list[Evidence], list[NextInput]]


class Explainer:
    def __init__(
        self, relations: Relations, marginalisation: Marginalisation, usage: Usage, answer: Answer
    ) -> None:
        self._relations, self._marginalisation = relations, marginalisation
        schema = relations.schema
        self._names = [variable.name for variable in schema.inputs]
        self._at = schema.positions
        self._selected, self._usage, self._answer = usage.selected, usage, answer
        self._flags = {flag for flag, _ in relations.flags}
        self._links = [set(rule[:3]) for rule in relations.fills if rule.operation not in BOUNDS]
        coalitions = max(_coalition_count(n) for n in range(min(len(self._names), MAX_GROUPS) + 1))
        self.rows = coalitions + SCENARIOS * min(len(marginalisation.informative), MAX_CANDIDATES)
        """One explanation answers at most this many variants of a record."""

    def explain(self, encoded: Encoded, forecast: Forecast, options: PredictOptions) -> list[Explanation]:
        assert encoded.given is not None
        options = replace(options, level=0.9, distribution=False)
        explanations: list[Explanation] = []
        for row, as_given in enumerate(encoded.given):
            if row in encoded.errors:
                explanations.append(([], []))
                continue
            given, warnings = np.array(forecast.raised.get(row, as_given)), forecast.warnings.get(row, ())
            evidence = self._evidence(given, forecast.prediction[row], warnings, options)
            explanations.append((evidence, self._next(given, _rough(options))))
        return explanations

    def _evidence(
        self, given: Floats, prediction: float, warnings: Sequence[str], options: PredictOptions
    ) -> list[Evidence]:
        counted = given.copy()
        counted[[self._at[name] for c in warnings if isinstance(c, CodedWarning) for name in c.unused]] = (
            np.nan
        )
        if not (groups := self._groups(counted)):
            return []
        members, weights = shapley_design(len(groups))
        kept = np.zeros((len(members), len(given)), dtype=np.bool_)
        for group, present in zip(groups, members.T, strict=True):
            kept[:, group] = present[:, None]
        # The first coalition is the empty record and the last the record itself: the effects add up to those.
        variants = np.where(kept, counted, np.nan)[:-1]
        if len(groups) <= _FEW_GROUPS:
            worths = self._answers(variants, options).prediction
        else:
            parts = self._answers(variants[:1], options), self._answers(variants[1:], _rough(options))
            worths = np.concatenate([part.prediction for part in parts])
        effects = weights @ np.append(worths, prediction)
        evidence = [
            Evidence([self._names[p] for p in group], effect, self._counted_as(counted, group))
            for group, effect in zip(groups, effects.tolist(), strict=True)
        ]
        return sorted(evidence, key=lambda one: -abs(one.effect))

    def _counted_as(self, given: Floats, group: list[int]) -> dict[str, float]:
        """Return the difference of a group of two readings, unless a level moves the answer by itself."""
        differences = [self._usage.compared.get(position) for position in group]
        if len(group) != 2 or (difference := differences[0]) is None or difference != differences[1]:
            return {}
        record = self._relations.encode(given[None])
        assert record.origins is not None and record.inputs is not None
        if not self._usage.counts_as_change(difference, record.origins[0]):
            return {}
        return {self._names[difference]: round(float(record.inputs[0, difference]), 10)}

    def _next(self, given: Floats, options: PredictOptions) -> list[NextInput]:
        alone = self._relations.encode(given[None])
        assert alone.origins is not None
        missing = set((alone.origins[0] == MISSING).nonzero()[0].tolist()) - self._flags
        scenarios, untried = self._scenarios(alone) if missing & self._selected else ({}, [])
        gains = {}
        if scenarios:
            ends = np.cumsum([len(values) for values, _ in scenarios.values()]).tolist()
            rows = dict(zip(scenarios, map(slice, [0, *ends], ends), strict=False))
            variants = np.tile(given, (ends[-1], 1))
            for position, (values, _) in scenarios.items():
                variants[rows[position], position] = values
            answers = self._answers(variants, options)
            gains = {p: _gain(answers, rows[p], chances) for p, (_, chances) in scenarios.items()}
        return self._ranked(gains, missing, untried)

    def _answers(self, variants: Floats, options: PredictOptions) -> Forecast:
        checkpoint()
        return self._answer(self._relations.encode(variants), options)

    def _groups(self, given: Floats) -> list[list[int]]:
        """Group the given inputs that share a relation. The order of a record's keys plays no part."""
        known = set((given == given).nonzero()[0].tolist())
        group_of = {position: {position} for position in known}
        for link in self._links:
            joined = set().union(*(group_of[position] for position in link & known))
            group_of.update(dict.fromkeys(joined, joined))
        groups = [sorted(group) for position, group in sorted(group_of.items()) if position == min(group)]
        if len(groups) > MAX_GROUPS:
            groups.sort(key=self._selected.isdisjoint)
            groups[MAX_GROUPS - 1 :] = [sorted(p for group in groups[MAX_GROUPS - 1 :] for p in group)]
        return groups

    def _scenarios(self, encoded: Encoded) -> tuple[dict[int, tuple[Floats, Floats]], list[int]]:
        """Return a few values of each missing input with their chances, and the inputs left untried."""
        found = self._marginalisation.scenarios(encoded, _QUANTILES)
        positions = sorted({self._at[name] for name in found} - self._flags)
        positions.sort(key=lambda position: position not in self._selected)
        tried = {
            position: _condensed(found[self._names[position]]) for position in positions[:MAX_CANDIDATES]
        }
        return tried, positions[MAX_CANDIDATES:]

    def _ranked(self, gains: dict[int, float], missing: set[int], untried: list[int]) -> list[NextInput]:
        """Rank the missing inputs. A reading that would fill in an input gets its gain; the rest get 0."""
        borrowed = dict.fromkeys(sorted(missing.difference(gains, untried)), 0.0)
        for target, first, second, _, operation, *_ in self._relations.fills:
            lacking = missing & {first, second}
            if (
                target in gains
                and operation not in BOUNDS
                and len(lacking) == 1
                and lacking <= borrowed.keys()
            ):
                [reading] = lacking
                borrowed[reading] = max(borrowed[reading], gains[target])
        ranked = sorted((gains | borrowed).items(), key=lambda item: -item[1])
        return [NextInput(self._names[position], gain) for position, gain in ranked]


def _rough(options: PredictOptions) -> PredictOptions:
    return replace(options, samples=min(options.samples, _ROUGH_SAMPLES))


def _condensed(quantiles: Floats) -> tuple[Floats, Floats]:
    """Reduce quantiles to at most `SCENARIOS` values with their chances."""
    values, counts = np.unique(quantiles, return_counts=True)
    if len(values) > SCENARIOS:
        values, counts = quantiles[(_STRATA[:-1] + _STRATA[1:]) // 2], np.diff(_STRATA)
    return values, counts / len(quantiles)


@cache
def shapley_design(players: int) -> tuple[Bools, Floats]:
    """Return coalitions, from empty to full, and the matrix that turns their worths into Shapley values.

    Past `MAX_EXACT_GROUPS` it takes a few fixed orders of joining, each with its reverse. That is exact for
    effects of one or two players, and the values still add up to the whole.
    """
    if players <= MAX_EXACT_GROUPS:
        members = (np.arange(2**players)[:, None] >> np.arange(players) & 1).astype(np.bool_)
        weights = np.zeros((players, len(members)))
        for player, coalition in np.ndindex(weights.shape):
            inside = int(members[coalition, player])
            others = int(members[coalition].sum()) - inside
            weights[player, coalition] = (2 * inside - 1) / (players * comb(players - 1, others))
        return members, weights
    ranks = generator(0).random_sample((_pairs_of_orders(players), players)).argsort(axis=1)
    ranks = np.concatenate([ranks, players - 1 - ranks])
    prefixes = ranks[:, None, :] < np.arange(players + 1)[:, None]
    members, index = np.unique(prefixes.reshape(-1, players), axis=0, return_inverse=True)
    weights = np.zeros((players, len(members)))
    for rank, coalitions in zip(ranks, index.reshape(len(ranks), -1), strict=True):
        weights[np.arange(players), coalitions[rank + 1]] += 1 / len(ranks)
        weights[np.arange(players), coalitions[rank]] -= 1 / len(ranks)
    return members, weights


def _pairs_of_orders(players: int) -> int:
    return max(_SAMPLED_COALITIONS // (2 * (players - 1)), _FEWEST_PAIRS_OF_ORDERS)


def _coalition_count(players: int) -> int:
    return 1 << players if players <= MAX_EXACT_GROUPS else 2 + 2 * _pairs_of_orders(players) * (players - 1)


def _gain(answers: Forecast, rows: slice, chances: Floats) -> float:
    """Return the mean mutual information between one input's scenarios and being below a threshold.

    Without thresholds, return the mutual information with the target itself, taken as normal.
    """
    if answers.risk_names:
        risks = answers.risks[rows]
        return max(float(np.mean(_entropy(chances @ risks) - chances @ _entropy(risks))), 0.0)
    means, widths = answers.prediction[rows], answers.upper[rows] - answers.lower[rows]
    between = chances @ (means - chances @ means) ** 2
    within = chances @ (widths / _WIDTH_OF_90_PERCENT) ** 2
    return float(np.log1p(between / np.maximum(within, 1e-300)) / 2)


def _entropy(risks: Floats) -> Floats:
    p = np.clip(risks, 1e-12, 1 - 1e-12)
    entropy: Floats = -p * np.log(p) - (1 - p) * np.log1p(-p)
    return entropy
