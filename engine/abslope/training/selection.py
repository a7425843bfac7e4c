"""Which variables enter the flexible form's outcome.

ABSLOPE runs on three terms of each variable, its trend and two bends. Its false discovery rate is one of
terms, and a true variable with three terms would let in three times the false ones. So the variables that it
proposes must then pass the Benjamini-Hochberg rule, as variables.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from abslope.arrays import Bools, Floats, Ints
from abslope.estimator import ABSLOPE
from abslope.model.document import ColumnCoding
from abslope.model.outcome.flexible import STEPS, Singles, tabulate
from abslope.training.columns import rank_scores
from abslope.training.options import TrainOptions

SPIKE_GAP = 2.0
"""How far below the next score that of a shared lowest value lies."""
_CANDIDATE_TERMS = 3
_TERMS = 7
"""The further ones only keep a true variable's curve from being credited to its neighbours."""
_TREND_SHARE = 0.6
"""Of a variable's chance of a false discovery, what is spent on its trend alone."""


class Selection(NamedTuple):
    chosen: Ints
    estimator: ABSLOPE
    owners: Ints
    """The variable behind each of the estimator's columns."""


def steps_of(codings: Sequence[ColumnCoding], completed: Singles) -> Ints:
    """Where each score lies in the tables of all variables, laid end to end."""
    ends = np.array([tabulate(c, np.zeros((len(c.knots), 1)))[0][[0, -1]] for c in codings], np.float32)
    places = (completed - ends[:, 0]) * ((STEPS - 1) / (ends[:, 1] - ends[:, 0])) + 0.5
    return np.asarray(
        places.clip(0, STEPS - 1).astype(np.int32) + STEPS * np.arange(len(codings), dtype=np.int32)
    )


def rank_and_value(coding: ColumnCoding, column: Floats | Singles) -> tuple[Floats, Floats]:
    """At the knots, the two scales of which curves are made: the normal score and the standardised value."""
    scores, value = np.array(coding.scores), np.array(coding.knots) - coding.knots[0]
    ranked = scores
    if len(scores) > 2:
        ranked = rank_scores(scores, np.sort(column).astype(np.float64))
        if np.isclose(scores[1] - scores[0], SPIKE_GAP):
            ranked[0] = ranked[1] - SPIKE_GAP
    return ranked, value / (np.interp(column, scores, value).std() or value[-1])


def select(
    codings: Sequence[ColumnCoding],
    scores: Floats,
    completed: Singles,
    targets: Sequence[Floats],
    always: Ints,
    competitors: int,
    options: TrainOptions,
) -> Selection:
    """`targets` are scales of the target, of which the best explained is used. `competitors` counts all
    variables that could have been chosen, those that an earlier screen left out included."""
    tables = np.array([_terms(coding, column) for coding, column in zip(codings, scores.T, strict=True)])
    steps, flat = steps_of(codings, completed), np.ascontiguousarray(tables.reshape(-1, _TERMS), np.float32)
    design = np.zeros((len(scores), len(codings), _TERMS))
    for draw in range(steps.shape[1]):
        design += flat.take(steps[:, draw], axis=0) / steps.shape[1]
    design -= design.mean(axis=0)
    exists = np.logical_or.reduce(tables, axis=1)

    owners, ranks = exists[:, :_CANDIDATE_TERMS].nonzero()
    terms = design[:, owners, ranks]
    scaled = np.column_stack([(target - target.mean()) / target.std() for target in targets])
    explained = terms.T @ scaled
    gram = terms.T @ terms + np.eye(len(owners))
    target = scaled[:, np.vecdot(explained.T, np.linalg.solve(gram, explained).T).argmax()]
    estimator = ABSLOPE(
        q=options.q,
        method=options.method,
        random_state=options.seed,
        max_iter=options.max_iter,
        always=np.flatnonzero(np.isin(owners, always) & (ranks == 0)).tolist(),
    ).fit(terms, target, warn=False)

    chosen = np.unique(owners[estimator.support_])
    while (free := ~np.isin(chosen, always)).any():
        chances = np.where(free, _p_values(design[:, chosen], exists[chosen], target), -1.0)
        if chances.max() <= options.q * free.sum() / (competitors - len(always)):
            break
        chosen = np.delete(chosen, chances.argmax())
    return Selection(chosen, estimator, owners)


def _terms(coding: ColumnCoding, column: Floats) -> Floats:
    """Steps × terms: curves that are orthonormal over the patients. One that adds nothing is zero."""
    seen = column[~np.isnan(column)]
    z, value = rank_and_value(coding, seen)
    tails = [np.maximum(side * z - start, 0) for start in (1.3, 0.0) for side in (-1, 1)]
    curves = np.column_stack([z + value, z**2, z**3, value, *tails[:3]])
    at_patients = np.column_stack([np.interp(seen, coding.scores, curve) for curve in curves.T])
    curves -= at_patients.mean(axis=0)
    at_patients -= at_patients.mean(axis=0)
    for term in range(_TERMS):
        overlap = at_patients[:, :term].T @ at_patients[:, term] / len(seen)
        rest = at_patients[:, term] - at_patients[:, :term] @ overlap
        scale = 1 / rest.std() if rest.std() > 1e-3 else 0.0
        at_patients[:, term], curves[:, term] = (
            rest * scale,
            (curves[:, term] - curves[:, :term] @ overlap) * scale,
        )
    return tabulate(coding, curves)[1]


def _p_values(design: Floats, exists: Bools, target: Floats) -> Floats:
    """Of each variable beside the others, by Wald tests of its trend and of its candidate terms.

    The sickest vary most, so each test takes the larger of the usual and the sandwich variance.
    """
    owners, ranks = exists.nonzero()
    terms = design[:, owners, ranks]
    inverse = np.linalg.inv(terms.T @ terms + 1e-6 * np.eye(len(owners)))
    coefficients = inverse @ (terms.T @ target)
    residuals = (target - terms @ coefficients) * np.sqrt(len(target) / max(len(target) - len(owners) - 1, 1))
    pulls = terms * residuals[:, None]
    covariances = inverse * np.mean(residuals**2), inverse @ (pulls.T @ pulls) @ inverse

    def tested(variable: int, count: int) -> float:
        at = np.flatnonzero((owners == variable) & (ranks < count))
        b = coefficients[at]
        return float(chdtrc(len(at), min(b @ np.linalg.pinv(c[at[:, None], at]) @ b for c in covariances)))

    return np.array(
        [
            min(tested(j, 1) / _TREND_SHARE, tested(j, _CANDIDATE_TERMS) / (1 - _TREND_SHARE))
            for j in range(len(exists))
        ]
    )
