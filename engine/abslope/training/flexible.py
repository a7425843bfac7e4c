"""One fit of the flexible form: scores, the mixture, the selection, the outcome, and its curves."""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace
from scipy.ndimage import gaussian_filter1d

from abslope.arrays import Bools, Floats, Ints
from abslope.model.covariates.coding import Coder
from abslope.model.covariates.mixture import Mixture
from abslope.model.document import ColumnCoding, FlexibleForm, PatientClass, Shape
from abslope.model.outcome.flexible import TARGET_SCORES, Bins, Network, Singles
from abslope.normal import generator, normal_cdf, normal_score
from abslope.training.columns import learn_coding
from abslope.training.hyperparameters import Hyperparameters
from abslope.training.mixture import FEWEST_IN_CLASS, complete, fit_mixture
from abslope.training.network import fit_network
from abslope.training.options import TrainOptions
from abslope.training.robust import blurred_quantiles, bulk, ordered
from abslope.training.sample import TrainingTable
from abslope.training.selection import Selection, select

MOST_MIXED = 64
"""Columns in the mixture, whose cost grows with their square."""
MOST_ROWS = 50_000
_FAR = 2.2  # interquartile ranges
_FEWEST_IN_SPIKE = 5
_MARGIN = 10
"""The reach of the kernel that smooths the target's quantiles, in steps of their grid."""
_CURVE_PATIENTS = 400
_DIGITS = 6


@dataclass(frozen=True)
class FlexibleFit:
    form: FlexibleForm
    selection: Selection
    candidates: Ints
    """The column behind each variable of the selection."""
    slope_errors: Floats
    converged: bool


def fit_flexible(sample: TrainingTable, options: TrainOptions, hyper: Hyperparameters) -> FlexibleFit:
    rng, sample = generator(options.seed), sample.one_row_each()
    sample = sample.take(np.sort(rng.permutation(len(sample.y))[:MOST_ROWS]))
    X, y, always = sample.X, sample.y, sample.always
    covariates = np.hstack([X, sample.readings])
    codings = [_coding(column, hyper) for column in covariates.T]
    scores = Coder(codings).scores(covariates)
    quantiles = _target_quantiles(y, hyper)
    z = np.interp(y, quantiles, TARGET_SCORES)

    varied = np.flatnonzero([np.ptp(coding.scores) > 0 for coding in codings])
    mixed = _most_telling(scores, z, varied, always)
    # The target helps to find the classes and to complete the training rows, and is then left out.
    joint_scores = np.column_stack([scores[:, mixed], z])
    classes = int(np.clip(len(y) // hyper.rows_per_class, 1, hyper.max_classes))
    joint, converged = fit_mixture(
        joint_scores, classes, _apart(covariates[:, mixed])[: hyper.max_point_mass_classes], hyper, rng
    )
    mixture = joint.marginal(np.arange(len(mixed)))

    candidates = mixed[mixed < X.shape[1]]
    unaware = complete(mixture, scores[:, mixed], hyper.imputations, rng)[:, :, : len(candidates)]
    selection = select(
        [codings[j] for j in candidates],
        scores[:, candidates],
        unaware,
        (z, y.clip(*bulk(ordered(y)))),
        np.flatnonzero(np.isin(candidates, always)),
        int(np.sum(varied < X.shape[1])),
        options,
    )
    used = candidates[selection.chosen]
    completed = complete(joint, joint_scores, hyper.imputations, rng)[:, :, selection.chosen]
    form = FlexibleForm(
        tuple(codings), tuple(mixed.tolist()), _classes(mixture), mixture.runs, _short(quantiles)
    )
    form, settled = _with_outcome(form, used, completed, z, hyper, rng)
    errors = _slope_errors([codings[j] for j in used], unaware[:, :, selection.chosen], y)
    return FlexibleFit(
        _with_curves(form, completed, rng), selection, candidates, errors, converged and settled
    )


def _coding(column: Floats, hyper: Hyperparameters) -> ColumnCoding:
    """Between normal scores, which would hide how far out the sickest lie, and the values themselves.

    A shared lowest value far from the rest, such as a pulse of 0, is set further apart.
    """
    coding, spike = learn_coding(column, "normal"), _spike(column)
    knots, scores = np.array(coding.knots), np.array(coding.scores)
    if len(knots) == 2:
        return coding
    low, middle, high = np.interp([-1, 0, 1], scores, knots)
    scores += hyper.value_share * (
        hyper.log_scale_from * np.arcsinh((knots - middle) / ((high - low) / 2) / hyper.log_scale_from)
        - scores
    )
    coded = np.interp(ordered(column), knots, scores)
    scores = (scores - coded.mean()) / coded.std()
    if spike.any():
        above = knots > column[spike][0]
        knots, scores = (
            np.r_[column[spike][0], knots[above]],
            np.r_[scores[above][0] - hyper.point_mass_gap, scores[above]],
        )
    return ColumnCoding(tuple(knots.tolist()), tuple(scores.tolist()))


def _spike(column: Floats) -> Bools:
    values = ordered(column)
    if len(values) > _FEWEST_IN_SPIKE and values[0] == values[_FEWEST_IN_SPIKE - 1]:
        first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
        if median - values[0] > _FAR * (third - first) > 0:
            return np.asarray(column == values[0])
    return np.zeros(len(column), np.bool_)


def _apart(covariates: Floats) -> list[Bools]:
    """The patients on each spike, largest first, but for a spike that mostly repeats another."""
    groups: list[Bools] = []
    for spike in sorted(map(_spike, covariates.T), key=lambda rows: -rows.sum()):
        repeats = any((spike & other).sum() > other.sum() / 2 for other in groups)
        if spike.sum() >= FEWEST_IN_CLASS and not repeats:
            groups.append(spike)
    return groups


def _target_quantiles(y: Floats, hyper: Hyperparameters) -> Floats:
    """Smoothed, and carried on past the most extreme patients at the slope of their last stretch."""
    edge = -normal_score(min(2.5 / len(y), 0.2))
    scores = np.linspace(-4.5, 4.5, len(TARGET_SCORES) + 2 * _MARGIN)
    inside = scores.clip(-edge, edge)
    probes = np.concatenate([inside, [-edge, -edge / 1.3, edge / 1.3, edge]])
    *values, a, b, c, d = blurred_quantiles(ordered(y), normal_cdf(probes))
    line = values + (scores - inside) * np.where(scores < 0, b - a, d - c) / (edge - edge / 1.3)
    if y.min() >= 0:  # where the line would cross zero, a count is spread evenly down to it
        line = np.maximum(line, a * np.minimum(normal_cdf(scores) / normal_cdf(np.array(-edge)), 1))
    smooth = gaussian_filter1d(line, hyper.target_smoothing)[_MARGIN:-_MARGIN]
    rising: Floats = smooth + np.linspace(0, 1e-3 * y.std(), len(smooth))
    return rising


def _most_telling(scores: Floats, z: Floats, varied: Ints, always: Ints) -> Ints:
    """Of too many columns, those whose trend or bend goes most with the target."""
    if len(varied) <= MOST_MIXED:
        return varied
    told = np.zeros(len(varied))
    for power in (1, 2):
        terms = scores[:, varied] ** power
        terms = np.nan_to_num(terms - np.nanmean(terms, axis=0))
        told += ((z - z.mean()) @ terms) ** 2 / (np.vecdot(terms.T, terms.T) + 1e-9)
    told[np.isin(varied, always)] = np.inf
    return np.sort(varied[np.argsort(-told, kind="stable")[:MOST_MIXED]])


def _classes(mixture: Mixture) -> tuple[PatientClass, ...]:
    triangle = np.tril_indices(mixture.width)
    parts = zip(_short(mixture.weights), mixture.means, mixture.covariances, strict=True)
    return tuple(
        PatientClass(weight, _short(mean), _short(spread[triangle])) for weight, mean, spread in parts
    )


def _with_outcome(
    form: FlexibleForm,
    used: Ints,
    completed: Singles,
    z: Floats,
    hyper: Hyperparameters,
    rng: np.random.RandomState,
) -> tuple[FlexibleForm, bool]:
    terms = np.column_stack([np.ones(len(z)), completed[:, 0], np.abs(completed[:, 0])])
    noise = max(float(np.std(z - terms @ np.linalg.lstsq(terms, z)[0])), 0.1)
    # A bin must be narrower than the noise.
    centres = np.linspace(-2.6, 2.6, int(np.clip(np.ceil(6.5 / noise), 12, 48)))
    bins = Bins(np.array(form.quantiles), centres)
    if not len(used):
        flat = ((0.0,) * len(centres),)
        return replace(
            form,
            bins=_short(centres),
            offsets=(0.0,),
            loadings=flat,
            log_weights=_short(np.log(bins.population)),
            floor=flat[0],
        ), True
    fitted = fit_network([form.codings[j] for j in used], completed, z, noise, bins, hyper, rng)
    return replace(
        form,
        bins=_short(centres),
        shapes=tuple(
            Shape(j, tuple(map(_short, curves)), (0.0,) * len(curves), 0.0)
            for j, curves in zip(used.tolist(), fitted.curves, strict=True)
        ),
        linear_units=fitted.linear_units,
        offsets=_short(fitted.offsets),
        loadings=tuple(map(_short, fitted.loadings)),
        log_weights=_short(fitted.log_weights),
        floor=tuple(float(f"{weight:.6g}") for weight in fitted.floor),
    ), fitted.converged


def _with_curves(form: FlexibleForm, completed: Singles, rng: np.random.RandomState) -> FlexibleForm:
    """A variable's curve is the mean prediction with it set to each value, the others as they are."""
    network, means = (
        Network(form),
        Bins(np.array(form.quantiles), np.array(form.bins)).means * (1 - sum(form.floor)),
    )
    patients = completed[rng.permutation(len(completed))[:_CURVE_PATIENTS], 0].astype(np.float64)
    shapes = []
    for j, shape in enumerate(form.shapes):
        coding = form.codings[shape.column]
        scores = np.clip(
            patients,
            [form.codings[s.column].scores[0] for s in form.shapes],
            [form.codings[s.column].scores[-1] for s in form.shapes],
        )
        others, _ = network.of_known(scores, np.broadcast_to(np.arange(len(form.shapes)) == j, scores.shape))
        own = np.array(shape.units, np.float32)
        odds = network.odds(own, np.tile(others, (len(own), 1, 1)))
        curve = (means @ odds / odds.sum(axis=1)).mean(axis=1)
        values, effects = (
            np.interp(completed[:, 0, j], coding.scores, line) for line in (coding.knots, curve)
        )
        values -= values.mean()
        slope = float(values @ effects / (values @ values or 1.0))
        shapes.append(replace(shape, effects=_short(curve - effects.mean()), slope=slope))
    return replace(form, shapes=tuple(shapes))


def _slope_errors(codings: list[ColumnCoding], completed: Singles, y: Floats) -> Floats:
    """The sandwich standard errors of a straight line in the selected variables."""
    columns = [np.interp(completed[:, :, j], c.scores, c.knots).mean(axis=1) for j, c in enumerate(codings)]
    design = np.array(columns).reshape(-1, len(y)).T
    design -= design.mean(axis=0)
    scales = np.linalg.norm(design, axis=0) + 1e-300
    influence = np.linalg.pinv(design / scales) / scales[:, None]
    residuals = y - y.mean() - design @ (influence @ y)
    return np.asarray(np.linalg.norm(influence * residuals, axis=1))


def _short(values: Floats) -> tuple[float, ...]:
    """To a millionth of their span, which halves the file."""
    span = float(np.ptp(values) or np.abs(values).max() or 1.0) if len(values) else 1.0
    return tuple(values.round(_DIGITS + 1 - int(np.floor(np.log10(span)))).tolist())
