"""What people read of how sure a fit is. It comes from the posterior, whichever method selected."""

from collections.abc import Iterable, Sequence

import numpy as np

from abslope.model.document import CredibleSet, Posterior, Profile
from abslope.model.outcome.linear import term_name
from abslope.normal import normal_score
from abslope.training.flexible import FlexibleFit
from abslope.training.linear import LinearFit

SET_LEVEL = 0.9
INTERVAL_LEVEL = 0.95


def of_linear(fit: LinearFit, columns: Sequence[str]) -> Posterior:
    posterior, names = fit.estimator.posterior(), [term_name(factors, columns) for factors in fit.factors]
    chances, ends = posterior.inclusion_probability.tolist(), posterior.interval(INTERVAL_LEVEL)
    selected = {fit.factors.index(term.factors): term for term in fit.regression.terms}
    sets = [
        (tuple(names[j] for j in found.columns), found.probability)
        for found in posterior.credible_sets(SET_LEVEL)
    ]
    return Posterior(
        probabilities={names[j]: chances[j] for j in (*range(len(columns)), *selected)},
        intervals={
            names[j]: (float(ends[j, 0] * t.sd), float(ends[j, 1] * t.sd)) for j, t in selected.items()
        },
        credible_sets=_disjoint(sets),
    )


def of_flexible(fit: FlexibleFit, columns: Sequence[str], profiles: Sequence[Profile]) -> Posterior:
    """A variable has an effect if any of its terms has. They are orthogonal, so nearly independent."""
    posterior, owners = fit.selection.estimator.posterior(), fit.candidates[fit.selection.owners]
    without = np.ones(len(columns))
    np.multiply.at(without, owners, 1 - posterior.inclusion_probability)
    chances = dict(zip(columns, (1 - without).tolist(), strict=True))
    sure = [((name,), chance) for name, chance in chances.items() if chance >= SET_LEVEL]
    shared = [
        (tuple(dict.fromkeys(columns[owners[j]] for j in found.columns)), found.probability)
        for found in posterior.credible_sets(SET_LEVEL)
    ]
    margins = (fit.slope_errors * normal_score((1 + INTERVAL_LEVEL) / 2)).tolist()
    intervals = {
        columns[s.column]: (
            (s.slope - margin) * profiles[s.column].sd,
            (s.slope + margin) * profiles[s.column].sd,
        )
        for s, margin in zip(fit.form.shapes, margins, strict=True)
    }
    return Posterior(chances, intervals, _disjoint([*sure, *shared]))


def _disjoint(sets: Iterable[tuple[tuple[str, ...], float]]) -> tuple[CredibleSet, ...]:
    kept: list[CredibleSet] = []
    for names, probability in sets:
        if all(set(names).isdisjoint(earlier.names) for earlier in kept):
            kept.append(CredibleSet(names, float(probability)))
    return tuple(kept)
