"""What people read of how sure a fit is. It comes from the posterior, whichever method selected."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from abslope.model.document import CredibleSet, Posterior, Profile
from abslope.model.outcome.linear import term_name
from abslope.normal import normal_score
from abslope.training.flexible import FlexibleFit
from abslope.training.linear import LinearFit

SET_LEVEL = 0.9
INTERVAL_LEVEL = 0.95
_ENDS = np.array([-1, 1]) * normal_score((1 + INTERVAL_LEVEL) / 2)


def of_linear(fit: LinearFit, columns: Sequence[str]) -> Posterior:
    posterior, names = fit.estimator.posterior(), [term_name(factors, columns) for factors in fit.factors]
    chances, ends = posterior.inclusion_probability.tolist(), posterior.interval(INTERVAL_LEVEL)
    selected = {fit.factors.index(term.factors): term for term in fit.regression.terms}
    for j, (sureness, error) in fit.by_patient.items():
        chances[j], ends[j] = max(chances[j], sureness), selected[j].coefficient + _ENDS * error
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


def of_flexible(
    fit: FlexibleFit,
    columns: Sequence[str],
    profiles: Sequence[Profile],
    inherited: Mapping[int, tuple[float, float]] = {},
) -> Posterior:
    """A variable has an effect if any of its terms has. They are orthogonal, so nearly independent.

    An `inherited` column has the probability and the standard error that its source gave it.
    """
    chances, errors, shared = np.zeros(len(columns)), dict(fit.slope_errors), []
    if selection := fit.selection:
        posterior, owners = selection.estimator.posterior(), fit.candidates[selection.owners]
        without = np.ones(len(columns))
        np.multiply.at(without, owners, 1 - posterior.inclusion_probability)
        chances = 1 - without
        np.maximum.at(chances, fit.candidates[selection.chosen], selection.sureness)
        shared = [
            (tuple(dict.fromkeys(columns[owners[j]] for j in found.columns)), found.probability)
            for found in posterior.credible_sets(SET_LEVEL)
        ]
    for j, (chance, error) in inherited.items():
        chances[j], errors[j] = chance, error
    named = dict(zip(columns, chances.tolist(), strict=True))
    sure = [((name,), chance) for name, chance in named.items() if chance >= SET_LEVEL]
    intervals = {
        columns[s.column]: tuple(((s.slope + _ENDS * errors[s.column]) * profiles[s.column].sd).tolist())
        for s in fit.form.shapes
        if s.evidence != "minor"
    }
    return Posterior(named, intervals, _disjoint([*sure, *shared]))


def _disjoint(sets: Iterable[tuple[tuple[str, ...], float]]) -> tuple[CredibleSet, ...]:
    kept: list[CredibleSet] = []
    for names, probability in sets:
        if all(set(names).isdisjoint(earlier.names) for earlier in kept):
            kept.append(CredibleSet(names, float(probability)))
    return tuple(kept)
