"""What the given values did to a prediction, and what each missing input is expected to tell.

Both are read off the model's own answers for variants of the record, in one batch.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache
from math import comb

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.model.critical import CriticalLevels
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.marginalisation.forms import Marginalisation
from abslope.model.options import PredictOptions
from abslope.model.results import Evidence, NextInput
from abslope.normal import generator
from abslope.schema.cautions import UNUSED_CODES, Caution
from abslope.schema.relations import Encoded, Relations

MAX_EXACT_GROUPS = 7
MAX_GROUPS = 32
"""Past it the last groups are pooled; those with a selected variable come first."""
MAX_CANDIDATES = 32
SCENARIOS = 8
_SAMPLED_COALITIONS = 160
_FEWEST_PAIRS_OF_ORDERS = 4
_WIDTH_OF_90_PERCENT = 3.29  # in standard deviations of a normal

Explanation = tuple[list[Evidence], list[NextInput]]


class Explainer:
    def __init__(
        self,
        relations: Relations,
        marginalisation: Marginalisation,
        critical: CriticalLevels,
        selected: Collection[str],
    ) -> None:
        self._relations, self._marginalisation, self._critical = relations, marginalisation, critical
        self._schema = schema = relations.schema
        self._names = [variable.name for variable in schema.inputs]
        self._at = {name: position for position, name in enumerate(self._names)}
        self._selected = {self._at[name] for name in selected}
        self._flags = {flag for flag, _ in relations.flags}
        links = [(d.name, *d.inputs) for d in schema.derivations]
        links += [] if relations.released else [(e.name, e.reading) for e in schema.extremes]
        self._links = [{self._at[name] for name in link} for link in links]
        coalitions = max(_coalition_count(n) for n in range(min(len(self._names), MAX_GROUPS) + 1))
        self.rows = coalitions + SCENARIOS * min(len(marginalisation.informative), MAX_CANDIDATES)
        """The most variants that one record takes."""

    def explain(self, encoded: Encoded, forecast: Forecast, options: PredictOptions) -> list[Explanation]:
        assert encoded.given is not None
        options = replace(options, level=0.9, distribution=False)
        return [
            ([], [])
            if row in encoded.errors
            else self._explain(given, forecast.prediction[row], forecast.warnings.get(row, ()), options)
            for row, given in enumerate(encoded.given)
        ]

    def _explain(
        self, given: Floats, prediction: float, warnings: Sequence[str], options: PredictOptions
    ) -> Explanation:
        unused = {c.names[0] for c in warnings if isinstance(c, Caution) and c.code in UNUSED_CODES}
        groups = self._groups(given, unused)
        members, weights = shapley_design(len(groups))
        kept = np.zeros((len(members), len(given)), dtype=np.bool_)
        for group, present in zip(groups, members.T, strict=True):
            kept[:, group] = present[:, None]

        scenarios = self._scenarios(given)
        revealed = np.tile(given, (len(scenarios), SCENARIOS, 1))
        for variants, (position, values) in zip(revealed, scenarios.items(), strict=True):
            variants[:, position] = values

        batch = np.concatenate([np.where(kept, given, np.nan), revealed.reshape(-1, len(given))])
        answers = self._critical.forecast(self._relations.encode(batch), options, first=len(members))
        worths = answers.prediction[: len(members)].copy()
        worths[-1] = prediction
        evidence = [
            Evidence([name for p in group if (name := self._names[p]) not in unused], effect)
            for group, effect in zip(groups, (weights @ worths).tolist(), strict=True)
        ]
        gains = dict(zip(scenarios, _gains(answers, len(members)).tolist(), strict=True))
        return sorted(evidence, key=lambda one: -abs(one.effect)), self._ranked(gains, given)

    def _groups(self, given: Floats, unused: Collection[str]) -> list[list[int]]:
        """The given inputs, joined where a relation has two of them. Neither depends on a record's order."""
        known = set((given == given).nonzero()[0].tolist())
        group_of = {position: {position} for position in known}
        for link in self._links:
            joined = set().union(*(group_of[position] for position in link & known))
            group_of.update(dict.fromkeys(joined, joined))
        groups = [sorted(group) for position, group in sorted(group_of.items()) if position == min(group)]
        groups = [group for group in groups if any(self._names[p] not in unused for p in group)]
        if len(groups) > MAX_GROUPS:
            groups.sort(key=self._selected.isdisjoint)
            groups[MAX_GROUPS - 1 :] = [sorted(p for group in groups[MAX_GROUPS - 1 :] for p in group)]
        return groups

    def _scenarios(self, given: Floats) -> dict[int, Floats]:
        if not hasattr(self._marginalisation, "scenarios"):
            return {}
        found = self._marginalisation.scenarios(self._relations.encode(given[None]), SCENARIOS)
        positions = sorted({self._at[name] for name in found} - self._flags)
        positions.sort(key=lambda position: position not in self._selected)
        return {position: found[self._names[position]] for position in positions[:MAX_CANDIDATES]}

    def _ranked(self, gains: dict[int, float], given: Floats) -> list[NextInput]:
        """A reading that is all that a derivation lacks tells as much as the derived variable."""
        for derivation in self._schema.derivations:
            lacking = [p for p in map(self._at.__getitem__, derivation.inputs) if np.isnan(given[p])]
            if len(lacking) == 1 and self._at[derivation.name] in gains:
                gains.setdefault(lacking[0], gains[self._at[derivation.name]])
        ranked = sorted(gains.items(), key=lambda item: -item[1])
        return [NextInput(self._names[position], gain) for position, gain in ranked]


@cache
def shapley_design(players: int) -> tuple[Bools, Floats]:
    """Coalitions, from the empty to the full one, and the matrix that turns their worths into Shapley values.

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
    ranks = generator(0).permuted(np.tile(np.arange(players), (_pairs_of_orders(players), 1)), axis=1)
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


def _gains(answers: Forecast, start: int) -> Floats:
    """For each input's scenarios, the mutual information with being below a threshold, averaged over these.

    Without thresholds it is that with the target itself, taken as normal.
    """
    gains: Floats
    if answers.risk_names:
        risks = answers.risks[start:].reshape(-1, SCENARIOS, len(answers.risk_names))
        gains = (_entropy(risks.mean(axis=1)) - _entropy(risks).mean(axis=1)).mean(axis=1)
    else:
        between = answers.prediction[start:].reshape(-1, SCENARIOS).var(axis=1)
        widths = (answers.upper - answers.lower)[start:].reshape(-1, SCENARIOS)
        within = np.mean((widths / _WIDTH_OF_90_PERCENT) ** 2, axis=1)
        gains = np.log1p(between / np.maximum(within, 1e-300)) / 2
    return np.maximum(gains, 0.0)


def _entropy(risks: Floats) -> Floats:
    p = np.clip(risks, 1e-12, 1 - 1e-12)
    entropy: Floats = -p * np.log(p) - (1 - p) * np.log1p(-p)
    return entropy
