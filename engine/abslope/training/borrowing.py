"""One fit that starts from source models: the case mix, the recalibration, and a shrunken correction.

The sources' logits are an offset, so only a difference from them needs local evidence. Every likelihood here
is that of real local patients.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from abslope.arrays import Bools, Floats, Ints
from abslope.model.covariates.coding import Coder
from abslope.model.covariates.mixture import Mixture
from abslope.model.outcome.flexible import TARGET_SCORES, Bins, Singles
from abslope.normal import generator
from abslope.training.additive import AdditiveDesign, imputations_for, marginal_loss, softmax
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
from abslope.training.hyperparameters import Hyperparameters
from abslope.training.mixture import complete, fit_gaussian, shift_mixture
from abslope.training.network import FittedNetwork, directions_of, floor_odds, likelihoods_of
from abslope.training.options import TrainOptions
from abslope.training.pooling import LINEAR_UNITS, SourcePool
from abslope.training.sample import TrainingTable
from abslope.training.target import unrounded

_MOST_ROWS = 12_000
_ROWS_FOR_CASE_MIX = 1000
_FEWEST_OBSERVED = 5
_FEWEST_NEW = 16
_FREEDOM = 3
"""The priors of the recalibration are Student's t, which holds firm until the evidence is plain."""
_HALF_KNOWN = 400
"""A source of this many patients has learnt about half of what there is to learn of an effect."""
_CLEAR_EVIDENCE = 1.0
_NEGLIGIBLE = 0.01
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


class _Recalibration(NamedTuple):
    weights: Floats
    biases: Floats
    """What the sources and the tilts add to each bin's logit, whatever the record."""
    offset: Singles
    floor: Floats
    quantiles: Floats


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
    covariates, codings = sample.covariates, learn_codings(sample.covariates[once], sample.variables, hyper)
    varied = np.flatnonzero([np.ptp(coding.scores) > 0 for coding in codings])
    varied = varied[np.sum(~np.isnan(covariates[once][:, varied]), axis=0) >= _FEWEST_OBSERVED]
    for j in pool.known:
        codings[j] = pool.codings[j]
    scores, room = Coder(codings).scores(covariates), max(MOST_MIXED - len(pool.known), _FEWEST_NEW)
    new = most_telling(scores, y, np.setdiff1d(varied, pool.known), sample.always, room)
    some = scores[once[:_ROWS_FOR_CASE_MIX]]
    mixture, shifts = shift_mixture(pool.mixture, some[:, pool.known], hyper.case_mix_sd)
    mixed = np.union1d(pool.known, new)
    mixture = _extended(mixture, scores[once], pool.known, new, np.isin(pool.known, varied))
    completed = complete(mixture, scores[:, mixed], imputations_for(len(y), hyper), rng)

    candidates = np.intersect1d(mixed, np.union1d(varied, sample.always))
    candidates, competitors = candidates[candidates < width], max(int(np.sum(varied < width)), 1)
    local = completed[:, :, mixed.searchsorted(candidates)]
    design = AdditiveDesign([codings[j] for j in candidates], local, len(once), hyper)
    shared = completed[:, :, mixed.searchsorted(pool.columns)].reshape(len(y) * completed.shape[1], -1)
    effects = np.array([each.effects([codings[j] for j in pool.columns], shared) for each in pool.networks])
    ranks = (y.argsort().argsort() + 0.5) / len(y) * 12**0.5
    noise = design.shrinkage(ranks, np.full(len(candidates), hyper.trend_variance / competitors)).noise
    bins = bins_for(pool.networks[0].quantiles, noise, max(len(each.centres) for each in pool.networks))
    start = _recalibrate(pool, effects, y, len(once), bins, hyper)

    bins, z = Bins(start.quantiles, bins.centres), np.interp(y, start.quantiles, TARGET_SCORES)
    likelihoods, logits = likelihoods_of(z, bins), start.offset + np.log(bins.population)[:, None]
    above = softmax(logits).reshape(len(start.floor), len(y), -1).mean(axis=2) * (1 - start.floor.sum())
    expected = above + start.floor[:, None]
    seen = above * likelihoods / np.sum(expected * likelihoods, axis=0)
    marginal = np.average([above.mean(axis=1), seen.mean(axis=1)], 0, [hyper.source_patients, len(once)])
    outlook = bins.centres @ expected

    weights = start.weights / max(start.weights.sum(), 1)
    patients = (pool.patients * np.minimum(weights / pool.shares, 1)) @ pool.saw[:, candidates]
    unknown = 1 - weights.sum() * patients / (patients + _HALF_KNOWN)
    variances = (hyper.difference_variance + hyper.trend_variance * unknown) / competitors
    variances[np.isin(candidates, sample.always) & (patients == 0)] = UNPENALISED
    shrinkage = design.shrinkage(z - outlook, variances, outlook)

    fitting = weights >= FAIR_SHARE * pool.shares
    inherited = {j for fits, columns in zip(fitting, selected, strict=True) if fits for j in columns}
    inherited, selection, errors = inherited & set(pool.columns.tolist()), None, dict[int, float]()
    if final:
        residuals = z - outlook, y - bins.means @ expected
        blank = form_of(codings, mixed, mixture, start.quantiles)
        selection, errors = discover(
            sample, blank, candidates, local, residuals, sorted(inherited), competitors, options
        )
    evidence = dict.fromkeys(errors, "selected") | dict.fromkeys(inherited, "inherited")
    kept = np.isin(candidates, [*errors, *sample.always]) | (shrinkage.log_bayes_factors > hyper.drop_below)
    spread = float(np.std(z - outlook))
    correction, factor = design.fit(
        kept, shrinkage, bins, likelihoods, start.floor, marginal, start.offset, spread
    )
    columns, network = _joined(pool, factor * start.weights, candidates[kept], correction)
    network = network._replace(log_weights=network.log_weights + factor * start.biases)
    used = [
        place
        for place, (j, curves) in enumerate(zip(columns.tolist(), network.curves, strict=True))
        if j in evidence or np.abs(curves @ network.loadings).max(axis=1).mean() > _NEGLIGIBLE
    ]
    network = network._replace(curves=[network.curves[place] for place in used])
    form = with_outcome(
        form_of(codings, mixed, mixture, start.quantiles), columns[used], network, bins, evidence
    )
    if final:
        form = with_curves(form, completed[:, :, mixed.searchsorted(columns[used])], rng)
    plain = np.sort(-shrinkage.log_bayes_factors).searchsorted(-_CLEAR_EVIDENCE)
    changed = [*candidates[np.argsort(-shrinkage.log_bayes_factors)[:plain]].tolist(), *errors]
    shifted = {int(j): float(shift) for j, shift in zip(pool.known, shifts, strict=True) if j in varied}
    return BorrowedFit(
        form,
        selection,
        candidates,
        errors,
        correction.converged,
        weights,
        list(dict.fromkeys(changed)),
        shifted,
    )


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


def _recalibrate(
    pool: SourcePool, effects: Floats, y: Floats, patients: int, bins: Bins, hyper: Hyperparameters
) -> _Recalibration:
    """Fit a weight for each source, a tilt in each direction of the bins, and the laboratory's scale."""
    count, networks, centres = len(pool.shares), pool.networks, bins.centres
    biases = np.array([np.interp(centres, each.centres, each.biases) for each in networks])
    # An average of small sources' shrunken effects is too cautious, so their weights add up to more than 1.
    learnt = [patients / (patients + _HALF_KNOWN) for patients in (pool.patients.sum(), pool.patients)]
    total = float((learnt[0] + 1) / (pool.shares @ learnt[1] + 1))
    contrasts = np.vstack([np.ones(count), np.eye(count) - pool.shares[:, None]])
    contrasts = block_diag(contrasts, np.eye(LINEAR_UNITS + 1))
    spreads = 0.3 * np.sqrt(pool.shares * (1 - pool.shares)) + 1e-9
    scales = np.r_[hyper.sharpness_sd * total**2, spreads, hyper.tilt_sds, hyper.scale_sd]
    centre, shares = np.r_[total * pool.shares, np.zeros(LINEAR_UNITS + 1)], pool.shares

    def parts(point: Floats, directions: Floats) -> tuple[Floats, Floats]:
        constant = point[:count] @ biases + point[count:-1] @ directions
        return constant, (np.tensordot(point[:count], effects, 1) @ directions + constant).T

    def scaled(quantiles: Floats, log_ratio: float) -> Floats:
        anchor = min(quantiles[0], 0)
        return np.asarray(anchor + (quantiles - anchor) * np.exp(log_ratio))

    def loss(
        point: Floats, bins: Bins, quantiles: Floats, floor: Floats, widths: Floats
    ) -> tuple[float, Floats]:
        directions = directions_of(bins)
        logits = (parts(point, directions)[1] + np.log(bins.population)[:, None]).astype(np.float32)
        densities = [_densities(y, scaled(quantiles, point[-1] + step), bins) for step in (0, 0.004, -0.004)]
        value, by_logit = marginal_loss(logits, floor, densities[0])
        mixed = (
            softmax(logits).reshape(len(floor), len(y), -1).mean(axis=2) * (1 - floor.sum()) + floor[:, None]
        )
        by_scale = np.log(np.sum(mixed * densities[2], 0) / np.sum(mixed * densities[1], 0)).sum() / 0.008
        by_bin, by_unit = by_logit.sum(axis=1), (directions @ by_logit).T
        slope = np.r_[np.tensordot(effects, by_unit, 2) + biases @ by_bin, directions @ by_bin, by_scale]
        away = contrasts @ (point - centre) / widths
        penalty = (_FREEDOM + 1) / 2 * np.log1p(away**2 / _FREEDOM).sum()
        pull = ((_FREEDOM + 1) * away / (_FREEDOM + away**2) / widths) @ contrasts
        return value * patients / len(y) + penalty, slope * patients / len(y) + pull

    point = centre.copy()
    # The first pass has wide priors, so that the second does not start where a narrow prior would trap it.
    for widening in (5, 1):
        quantiles = shares @ [each.quantiles for each in networks]
        bins = Bins(quantiles, centres)
        floor = bins.population * (
            shares @ [np.interp(centres, each.centres, each.floor) for each in networks]
        )
        floor = np.maximum(floor, floor_odds(bins, hyper) / 10)
        if widening > 1:
            anchor = min(quantiles[0], 0)
            point[-1] = np.log(max(np.median(y) - anchor, 1e-9) / (np.median(quantiles) - anchor))
        bounds = [(0, None)] * count + [(None, None)] * (LINEAR_UNITS + 1)
        arguments, limits = (bins, quantiles, floor, scales * widening), {"maxiter": 40, "ftol": 1e-6}
        point = minimize(loss, point, arguments, jac=True, bounds=bounds, options=limits).x
        shares = (point[:count] + 1e-6 * pool.shares) / (point[:count].sum() + 1e-6)
    constant, offset = parts(point, directions_of(bins))
    return _Recalibration(
        point[:count], constant, offset.astype(np.float32), floor, scaled(quantiles, point[-1])
    )


def _densities(y: Floats, quantiles: Floats, bins: Bins) -> Floats:
    """Give bins × rows of the target's density. A little is spread everywhere, so that no outlier decides."""
    z = np.interp(y, quantiles, TARGET_SCORES)
    density = np.exp(-(z**2) / 2) / np.interp(z, TARGET_SCORES, np.gradient(quantiles, TARGET_SCORES))
    return np.asarray(likelihoods_of(z, bins) * density + 1e-3 / np.ptp(y))


def _joined(
    pool: SourcePool, weights: Floats, corrected: Ints, correction: FittedNetwork
) -> tuple[Ints, FittedNetwork]:
    """Add up the linear units of the correction and the weighted sources, and line up their hidden units."""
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
    columns = np.array(sorted(curves), np.int64)
    loadings = outputs @ correction.loadings
    return columns, correction._replace(
        curves=[curves[j] for j in columns], offsets=offsets, loadings=loadings
    )
