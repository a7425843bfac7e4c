"""One fit that starts from source models: the case mix, the recalibration, and a shrunken correction.

The sources' logits are an offset, so only a difference from them needs local evidence. Every likelihood here
is that of real local patients.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from abslope.arrays import Bools, Floats, Ints
from abslope.model.covariates.coding import Coder
from abslope.model.covariates.mixture import Mixture
from abslope.model.document import ColumnCoding
from abslope.model.outcome.flexible import TARGET_SCORES, Bins
from abslope.normal import generator
from abslope.training.additive import AdditiveDesign, imputations_for
from abslope.training.flexible import (
    MOST_MIXED,
    UNPENALISED,
    FlexibleFit,
    bins_for,
    discover,
    form_of,
    learn_codings,
    most_telling,
    with_curves,
    with_outcome,
)
from abslope.training.hyperparameters import SMALL, Hyperparameters
from abslope.training.mixture import complete, fit_gaussian, shift_mixture
from abslope.training.network import FittedNetwork, likelihoods_of, softmax
from abslope.training.options import TrainOptions
from abslope.training.pooling import LINEAR_UNITS, SourcePool
from abslope.training.recalibration import HALF_KNOWN, recalibrate
from abslope.training.sample import TrainingTable
from abslope.training.target import unrounded

_MOST_ROWS = 12_000
_ROWS_FOR_CASE_MIX = 1000
_FEWEST_OBSERVED = 5
_FEWEST_NEW = 16
_CLEAR_EVIDENCE = 1.0
_PLAIN_EVIDENCE = 3.0
_NEGLIGIBLE = 0.15
"""A minor variable that moves the logits by less than this is left out, which spares its draws."""
FAIR_SHARE = 0.3
"""A source that gets less than this part of the weight that its size would earn does not fit."""


@dataclass(frozen=True)
class BorrowedFit(FlexibleFit):
    weights: Floats
    """The share of each source in the model."""
    changed: list[int]
    """The columns whose effect plainly differs from the sources', the plainest first."""
    shifts: dict[int, float]
    """How far each covariate's mean lies from the sources', in standard deviations."""


def fit_borrowed(
    sample: TrainingTable,
    pool: SourcePool,
    selected: Sequence[Sequence[int]],
    options: TrainOptions,
    hyper: Hyperparameters,
    *,
    final: bool = True,
) -> BorrowedFit:
    """`selected` lists the columns that each source selected."""
    rng = generator(options.seed)
    sample = sample.take(np.sort(rng.permutation(len(sample.y))[:_MOST_ROWS]))
    y, once, width = unrounded(sample.y, sample.step, rng), sample.one_of_each, sample.X.shape[1]
    codings, varied, mixed, mixture, shifts = _covariates(sample, pool, hyper)
    scores = Coder(codings).scores(sample.covariates)
    completed = complete(mixture, scores[:, mixed], imputations_for(len(y), hyper), rng)
    candidates = np.intersect1d(mixed, varied)
    candidates, competitors = candidates[candidates < width], max(int(np.sum(varied < width)), 1)
    local = completed[:, :, mixed.searchsorted(candidates)]
    design = AdditiveDesign([codings[j] for j in candidates], local, len(once), hyper)

    # The bins must be narrow enough for the sources, and for what the local columns explain.
    ranks = (y.argsort().argsort() + 0.5) / len(y) * 12**0.5
    noise = design.shrinkage(ranks, np.full(len(candidates), hyper.trend_variance / competitors)).noise
    bins = bins_for(pool.networks[0].quantiles, noise, max(len(each.centres) for each in pool.networks))
    shared = completed[:, :, mixed.searchsorted(pool.columns)].reshape(len(y) * completed.shape[1], -1)
    effects = np.array([each.effects([codings[j] for j in pool.columns], shared) for each in pool.networks])
    start = recalibrate(pool, effects, y, len(once), bins, hyper)
    weights = start.weights / max(start.weights.sum(), 1)

    # What the recalibrated sources expect of each patient leaves the residuals that the correction explains.
    bins, z = Bins(start.quantiles, bins.centres), np.interp(y, start.quantiles, TARGET_SCORES)
    likelihoods, logits = likelihoods_of(z, bins), start.offset + np.log(bins.population)[:, None]
    above = softmax(logits).reshape(len(start.floor), len(y), -1).mean(axis=2) * (1 - start.floor.sum())
    expected = above + start.floor[:, None]
    outlook, seen = bins.centres @ expected, above * likelihoods / np.sum(expected * likelihoods, axis=0)
    marginal = np.average([above.mean(axis=1), seen.mean(axis=1)], 0, [hyper.source_patients, len(once)])
    patients = (pool.patients * np.minimum(weights / pool.shares, 1)) @ pool.saw[:, candidates]
    unknown = 1 - weights.sum() * patients / (patients + HALF_KNOWN)
    variances = (hyper.difference_variance + hyper.trend_variance * unknown) / competitors
    # Where the sources plainly leave as much unexplained as no source would, the priors are as wide as then.
    wide = np.full(len(candidates), SMALL.trend_variance / competitors)
    if design.log_evidence(z - outlook, wide) > design.log_evidence(z - outlook, variances) + _PLAIN_EVIDENCE:
        variances = wide
    variances[np.isin(candidates, sample.always) & (patients == 0)] = UNPENALISED
    shrinkage = design.shrinkage(z - outlook, variances, outlook)

    fitting = np.flatnonzero(weights >= FAIR_SHARE * pool.shares).tolist()
    inherited = sorted({j for k in fitting for j in selected[k]} & set(pool.columns.tolist()))
    selection, errors = None, dict[int, float]()
    if final:
        residuals = z - outlook, y - bins.means @ expected
        selection, errors = discover(
            sample, codings, candidates, local, residuals, inherited, competitors, options
        )
    evidence = dict.fromkeys(errors, "selected") | dict.fromkeys(inherited, "inherited")
    kept = np.isin(candidates, [*errors, *sample.always]) | (shrinkage.log_bayes_factors > hyper.drop_below)
    spread = float(np.std(z - outlook))
    correction, factor = design.fit(
        kept, shrinkage, bins, likelihoods, start.floor, marginal, start.offset, spread
    )
    correction = correction._replace(log_weights=correction.log_weights + factor * start.biases)
    used, network = _joined(pool, factor * start.weights, candidates[kept], correction, evidence)

    # A new covariate without an effect would only slow the answers.
    served = np.union1d(pool.known, used)
    form = form_of(codings, served, mixture.marginal(mixed.searchsorted(served)), start.quantiles)
    form = with_outcome(form, used, network, bins, evidence)
    form = with_curves(form, completed[:, :, mixed.searchsorted(used)], rng) if final else form
    strengths = dict(zip(candidates.tolist(), shrinkage.log_bayes_factors, strict=True))
    changed = [j for j in used.tolist() if j in errors or strengths.get(j, 0) > _CLEAR_EVIDENCE]
    changed.sort(key=lambda j: -strengths[j])
    return BorrowedFit(form, selection, candidates, errors, correction.converged, weights, changed, shifts)


def _covariates(
    sample: TrainingTable, pool: SourcePool, hyper: Hyperparameters
) -> tuple[list[ColumnCoding], Ints, Ints, Mixture, dict[int, float]]:
    """Adapt the sources' mixture to these patients, and to the covariates that only they have.

    This gives the codings, the covariates that vary here, those of the mixture, the mixture and its shifts.
    """
    once = sample.one_row_each()
    codings, is_seen = learn_codings(once.covariates, once.variables, hyper), ~np.isnan(once.covariates)
    varied = np.flatnonzero([np.ptp(coding.scores) > 0 for coding in codings])
    varied = varied[is_seen.sum(axis=0)[varied] >= _FEWEST_OBSERVED]
    for j in pool.known:
        codings[j] = pool.codings[j]
    scores, room = Coder(codings).scores(once.covariates), max(MOST_MIXED - len(pool.known), _FEWEST_NEW)
    new = most_telling(scores, once.y, np.setdiff1d(varied, pool.known), sample.always, room)
    mixture, shifts = shift_mixture(pool.mixture, scores[:_ROWS_FOR_CASE_MIX, pool.known], hyper.case_mix_sd)
    mixture = _extended(mixture, scores, pool.known, new, np.isin(pool.known, varied))
    seen = {int(j): float(shift) for j, shift in zip(pool.known, shifts, strict=True) if j in varied}
    return codings, varied, np.union1d(pool.known, new), mixture, seen


def _extended(mixture: Mixture, scores: Floats, known: Ints, new: Ints, seen: Bools) -> Mixture:
    """Join the new covariates to each class by their regression on the known ones that are `seen` here."""
    if not len(new):
        return mixture
    gaussian, count = fit_gaussian(scores[:, np.r_[known[seen], new]], small=True), int(seen.sum())
    [mean], [covariance] = gaussian.means, gaussian.covariances
    slopes = np.zeros((len(new), len(known)))
    slopes[:, seen] = np.linalg.solve(covariance[:count, :count], covariance[:count, count:]).T
    left = covariance[count:, count:] - slopes[:, seen] @ covariance[:count, count:]
    link = np.vstack([np.eye(len(known)), slopes])
    means = mixture.means @ link.T + np.pad(mean[count:] - slopes[:, seen] @ mean[:count], (len(known), 0))
    covariances = link @ mixture.covariances @ link.T + np.pad(left, (len(known), 0))
    return Mixture(mixture.weights, means, covariances, mixture.runs).marginal(np.r_[known, new].argsort())


def _joined(
    pool: SourcePool, weights: Floats, corrected: Ints, correction: FittedNetwork, kept: Container[int]
) -> tuple[Ints, FittedNetwork]:
    """Add up the linear units of the correction and the weighted sources, and line up their hidden units.

    A column that is not `kept` is left out if its effect is negligible.
    """
    parts = [(weight, each) for weight, each in zip(weights, pool.networks, strict=True) if weight > 0]
    outputs = np.vstack([np.eye(LINEAR_UNITS), *(w * each.outputs[LINEAR_UNITS:] for w, each in parts)])
    curves: dict[int, Floats] = {}
    offsets, start = np.zeros(len(outputs)), LINEAR_UNITS
    for j, own in zip(corrected.tolist(), correction.curves, strict=True):
        curves[j] = own @ np.eye(LINEAR_UNITS, len(outputs))
    for weight, network in parts:
        hidden = len(network.offsets) - LINEAR_UNITS
        mix = block_diag(
            weight * np.eye(LINEAR_UNITS), np.eye(hidden, len(outputs) - LINEAR_UNITS, start - LINEAR_UNITS)
        )
        offsets, start = offsets + network.offsets @ mix, start + hidden
        for j, own in zip(pool.columns.tolist(), network.curves, strict=True):
            curves[j] = curves.get(j, 0) + own @ mix
    loadings = outputs @ correction.loadings
    sizes = {j: np.abs(own @ loadings).max(axis=1).mean() for j, own in curves.items()}
    columns = np.array([j for j in sorted(curves) if j in kept or sizes[j] > _NEGLIGIBLE], np.int64)
    return columns, correction._replace(
        curves=[curves[j] for j in columns], offsets=offsets, loadings=loadings
    )
