"""Which variables enter the flexible form's outcome.

ABSLOPE runs on three terms of each variable, its trend and two bends. Its false discovery rate is one of
terms, and a true variable with three terms would let in three times the false ones. So the variables that it
proposes must then pass the Benjamini-Hochberg rule, as variables. That rule also serves the linear form
where a patient has several rows: all rows propose, and the tests count each patient once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from abslope.arrays import Bools, Floats, Ints
from abslope.estimator import ABSLOPE
from abslope.model.document import ColumnCoding
from abslope.model.outcome.flexible import STEPS, Singles, tabulate
from abslope.training.columns import rank_scores
from abslope.training.options import TrainOptions
from abslope.training.sample import TrainingTable

POINT_MASS_GAP = 2.0
"""A point mass, such as a pulse of 0, lies this many standard deviations below the next score."""
_CANDIDATE_TERMS = 3
_TERMS = 7
"""The further ones only keep a true variable's curve from being credited to its neighbours."""
_PATIENTS_PER_TERM = 3
_TREND_SHARE = 0.6
"""Of a variable's chance of a false discovery, what is spent on its trend alone."""


class Selection(NamedTuple):
    chosen: Ints
    estimator: ABSLOPE
    owners: Ints
    """The variable behind each of the estimator's columns. It saw one row of each patient."""
    sureness: Floats
    """For each chosen variable, the least probability that all rows give it; 0 if no patient has several."""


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
        if np.isclose(scores[1] - scores[0], POINT_MASS_GAP):
            ranked[0] = ranked[1] - POINT_MASS_GAP
    return ranked, value / (np.interp(column, scores, value).std() or value[-1])


def select(
    codings: Sequence[ColumnCoding],
    scores: Floats,
    completed: Singles,
    targets: Sequence[Floats],
    sample: TrainingTable,
    always: Ints,
    exempt: Ints,
    competitors: int,
    options: TrainOptions,
) -> Selection:
    """Select by the best explained of `targets`, which are scales of the target.

    The `exempt` variables compete but are no discoveries. `competitors` counts all that could have been
    discovered, those that an earlier screen left out included.
    """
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
    fixed, once = np.flatnonzero(np.isin(owners, always) & (ranks == 0)), sample.one_of_each
    estimator = estimator_for(options, fixed).fit(terms[once], target[once], warn=False)
    support = estimator.support_
    if sample.repeats:
        support = support | estimator_for(options, fixed).fit(terms, target, warn=False).support_
    proposed, exempt = np.unique(owners[support]), np.union1d(always, exempt)
    chosen, sureness = confirm(design, exists, target, sample, proposed, exempt, competitors, options.q)
    return Selection(chosen, estimator, owners, sureness)


def estimator_for(options: TrainOptions, always: Ints, prior: tuple[float, float] | None = None) -> ABSLOPE:
    return ABSLOPE(
        q=options.q,
        method=options.method,
        random_state=options.seed,
        max_iter=options.max_iter,
        prior=prior,
        always=always.tolist(),
    )


def confirm(
    design: Floats,
    exists: Bools,
    target: Floats,
    sample: TrainingTable,
    chosen: Ints,
    exempt: Ints,
    competitors: int,
    q: float,
) -> tuple[Ints, Floats]:
    """Drop the weakest variable until all pass the Benjamini-Hochberg rule, and give `Selection.sureness`.

    `design` is rows × variables × terms, and is centred like the target.
    """
    while len(chosen):
        free = ~np.isin(chosen, exempt)
        chances = _p_values(design[:, chosen], exists[chosen], target, sample.patients)
        if not free.any() or chances[free].max() <= q * free.sum() / competitors:
            return chosen, np.maximum(1 - chances * competitors, 0) * sample.repeats
        chosen = np.delete(chosen, np.where(free, chances, -1).argmax())
    return chosen, np.zeros(0)


def slope_errors(design: Floats, y: Floats, patients: Ints) -> Floats:
    """Give the cluster-robust standard errors of a straight line through the columns of `design`."""
    design = design - design.mean(axis=0)
    scales = np.linalg.norm(design, axis=0) + 1e-300
    influence = np.linalg.pinv(design / scales) / scales[:, None]
    residuals = y - y.mean() - design @ (influence @ y)
    return np.asarray(np.linalg.norm(_by_patient(influence.T * residuals[:, None], patients), axis=0))


def _by_patient(rows: Floats, patients: Ints) -> Floats:
    numbers, places = np.unique(patients, return_inverse=True)
    sums = np.zeros((len(numbers), rows.shape[1]))
    np.add.at(sums, places, rows)
    return sums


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


def _p_values(design: Floats, exists: Bools, target: Floats, patients: Ints) -> Floats:
    """Test each variable beside the others, by Wald tests of its trend and of its candidate terms.

    The sickest vary most, and a patient's rows are alike. So each test takes the larger of two variances: the
    usual one with a random intercept for each patient, and the sandwich by patient.
    """
    count = len(np.unique(patients))
    # Each term needs a few patients, or the variables could not be told apart.
    owners, ranks = exists[:, : max(count // (_PATIENTS_PER_TERM * len(exists)), 1)].nonzero()
    terms, freedom = design[:, owners, ranks], max(count - len(owners) - 1, 1)
    inverse = np.linalg.inv(terms.T @ terms + 1e-6 * np.eye(len(owners)))
    coefficients = inverse @ (terms.T @ target)
    residuals = (target - terms @ coefficients) * np.sqrt(count / freedom)
    pulls = _by_patient(terms * residuals[:, None], patients)
    variance, sizes = np.mean(residuals**2), np.unique(patients, return_counts=True)[1]
    pairs = np.sum(_by_patient(residuals[:, None], patients) ** 2) - np.sum(residuals**2)
    shared, sums = np.clip(pairs / max(sizes @ (sizes - 1), 1), 0, variance), _by_patient(terms, patients)
    usual = (variance - shared) * inverse + shared * inverse @ (sums.T @ sums) @ inverse
    covariances = usual, inverse @ (pulls.T @ pulls) @ inverse

    def tested(variable: int, most: int) -> float:
        at = np.flatnonzero((owners == variable) & (ranks < most))
        b = coefficients[at]
        wald = min(b @ np.linalg.pinv(c[at[:, None], at]) @ b for c in covariances)
        return float(fdtrc(len(at), freedom, wald / len(at))) if len(at) else 1.0

    return np.array(
        [
            min(tested(j, 1) / _TREND_SHARE, tested(j, _CANDIDATE_TERMS) / (1 - _TREND_SHARE))
            for j in range(len(exists))
        ]
    )
