"""One fit of the flexible form: scores, the mixture, the selection, the outcome, and its curves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Bools, Floats, Ints
from abslope.model.covariates.coding import Coder
from abslope.model.covariates.mixture import Mixture
from abslope.model.document import ColumnCoding, FlexibleForm, PatientClass, Shape
from abslope.model.outcome.flexible import TARGET_SCORES, Bins, Network, Singles
from abslope.normal import generator
from abslope.schema.variables import Variable
from abslope.training.additive import AdditiveDesign, imputations_for
from abslope.training.columns import learn_coding
from abslope.training.hyperparameters import Hyperparameters
from abslope.training.mixture import FEWEST_IN_CLASS, complete, fit_mixture
from abslope.training.network import FittedNetwork, fit_network, floor_odds, likelihoods_of
from abslope.training.options import TrainOptions
from abslope.training.robust import bulk, ordered
from abslope.training.sample import TrainingTable
from abslope.training.selection import POINT_MASS_GAP, Selection, select, slope_errors
from abslope.training.target import target_quantiles, unrounded

MOST_MIXED = 64
"""The most columns in the mixture, whose cost grows with their square."""
MOST_ROWS = 50_000
UNPENALISED = 1.0
"""The prior variance of a trend that `always` keeps, which is too wide to shrink it."""
_FAR = 2.2  # interquartile ranges
_FEWEST_AT_POINT_MASS = 5
_CURVE_PATIENTS = 400
_DIGITS = 6


@dataclass(frozen=True)
class FlexibleFit:
    form: FlexibleForm
    selection: Selection | None
    """None in the folds of an additive outcome, whose answers hardly depend on it."""
    candidates: Ints
    """The column behind each variable of the selection."""
    slope_errors: dict[int, float]
    """The standard error of the slope of each selected column."""
    converged: bool


def fit_flexible(
    sample: TrainingTable, options: TrainOptions, hyper: Hyperparameters, *, final: bool = True
) -> FlexibleFit:
    rng = generator(options.seed)
    sample = sample.take(np.sort(rng.permutation(len(sample.y))[:MOST_ROWS]))
    y, once, width = unrounded(sample.y, sample.step, rng), sample.one_of_each, sample.X.shape[1]
    codings = learn_codings(sample.covariates[once], sample.variables, hyper)
    scores, quantiles = Coder(codings).scores(sample.covariates), target_quantiles(y[once], hyper)
    z = np.interp(y, quantiles, TARGET_SCORES)

    varied = np.flatnonzero([np.ptp(coding.scores) > 0 for coding in codings])
    # A mixture needs a column, even where none varies.
    mixed = most_telling(scores, z, varied, sample.always) if len(varied) else np.zeros(1, np.int64)
    # The target helps to find the classes and to complete the training rows, and is then left out.
    joint_scores = np.column_stack([scores[:, mixed], z])
    classes = int(np.clip(len(once) // hyper.rows_per_class, 1, hyper.max_classes))
    apart = at_point_masses([codings[j] for j in mixed], joint_scores[once], hyper)
    joint, converged = fit_mixture(joint_scores[once], classes, apart, hyper, rng)
    mixture = joint.marginal(np.arange(len(mixed)))
    form = form_of(codings, mixed, mixture, quantiles)

    candidates, competitors = np.intersect1d(mixed, varied[varied < width]), int(np.sum(varied < width))
    draws = imputations_for(len(y), hyper) if hyper.additive else hyper.imputations
    unaware = complete(mixture, scores[:, mixed], draws, rng)[:, :, : len(candidates)]
    selection, errors = None, dict[int, float]()
    if final or not hyper.additive:
        targets = (z, y.clip(*bulk(ordered(y))))
        selection, errors = discover(sample, codings, candidates, unaware, targets, [], competitors, options)
    used = np.isin(candidates, [*errors, *sample.always])
    if hyper.additive or not used.any():
        tried, share = used | hyper.additive, hyper.trend_variance / max(competitors, 1)
        design = AdditiveDesign(
            [codings[j] for j in candidates[tried]], unaware[:, :, tried], len(once), hyper
        )
        shrinkage = design.shrinkage(
            z, np.where(np.isin(candidates, sample.always), UNPENALISED, share)[tried]
        )
        used[tried] |= shrinkage.log_bayes_factors > hyper.drop_below
        bins, completed = bins_for(quantiles, shrinkage.noise), unaware[:, :, used]
        odds = floor_odds(bins, hyper)
        floor = odds / (1 + odds.sum())
        likelihoods = likelihoods_of(z, bins)
        fitted = design.fit(used[tried], shrinkage, bins, likelihoods, floor, bins.population - floor)[0]
    else:
        completed = complete(joint, joint_scores, hyper.imputations, rng)[:, :, np.flatnonzero(used)]
        fitted, bins = fit_hidden(form, candidates[used], completed, z, len(once), hyper, rng)
    form = with_outcome(form, candidates[used], fitted, bins, dict.fromkeys(errors, "selected"))
    form = with_curves(form, completed, rng) if final else form
    return FlexibleFit(form, selection, candidates, errors, converged and fitted.converged)


def discover(
    sample: TrainingTable,
    codings: Sequence[ColumnCoding],
    candidates: Ints,
    completed: Singles,
    targets: Sequence[Floats],
    exempt: Sequence[int],
    competitors: int,
    options: TrainOptions,
) -> tuple[Selection | None, dict[int, float]]:
    """Select among the candidate columns, and give their slopes' errors. The last target is in its units."""
    if not len(candidates):
        return None, {}
    codings = [codings[j] for j in candidates]
    always, spared = (np.flatnonzero(np.isin(candidates, columns)) for columns in (sample.always, exempt))
    scores, free = Coder(codings).scores(sample.X[:, candidates]), competitors - len({*always, *spared})
    selection = select(codings, scores, completed, targets, sample, always, spared, max(free, 1), options)
    values = [np.interp(completed[:, :, j], codings[j].scores, codings[j].knots) for j in selection.chosen]
    design = np.array([each.mean(axis=1) for each in values]).reshape(-1, len(scores)).T
    errors = slope_errors(design, targets[-1], sample.patients)
    return selection, dict(zip(candidates[selection.chosen].tolist(), errors.tolist(), strict=True))


def learn_codings(
    covariates: Floats, variables: Sequence[Variable], hyper: Hyperparameters
) -> list[ColumnCoding]:
    return [_coding(column, v.point_mass, hyper) for column, v in zip(covariates.T, variables, strict=True)]


def _coding(column: Floats, point_mass: float | None, hyper: Hyperparameters) -> ColumnCoding:
    """Code between normal scores, which would hide how far out the sickest lie, and the values themselves.

    A point mass at the lowest value, such as a pulse of 0, is set further apart.
    """
    coding, values = learn_coding(column, "normal"), ordered(column)
    knots, scores = np.array(coding.knots), np.array(coding.scores)
    if len(knots) == 2:
        return coding
    low, middle, high = np.interp([-1, 0, 1], scores, knots)
    scores += hyper.value_share * (
        hyper.log_scale_from * np.arcsinh((knots - middle) / ((high - low) / 2) / hyper.log_scale_from)
        - scores
    )
    coded = np.interp(values, knots, scores)
    scores = (scores - coded.mean()) / coded.std()
    first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
    # Where none is declared, a lowest value that several patients share, far from the rest, is taken for one.
    shared = len(values) > _FEWEST_AT_POINT_MASS and values[0] == values[_FEWEST_AT_POINT_MASS - 1]
    if values[0] == point_mass or (shared and median - values[0] > _FAR * (third - first) > 0):
        above = knots > values[0]
        knots, scores = (
            np.r_[values[0], knots[above]],
            np.r_[scores[above][0] - POINT_MASS_GAP, scores[above]],
        )
    return ColumnCoding(tuple(knots.tolist()), tuple(scores.tolist()))


def at_point_masses(codings: Sequence[ColumnCoding], scores: Floats, hyper: Hyperparameters) -> list[Bools]:
    """Find the patients at each point mass, largest first, but for one that mostly repeats another."""
    masses = [
        column <= coding.scores[0] + 1e-6
        for coding, column in zip(codings, scores.T, strict=False)
        if len(coding.scores) > 2 and np.isclose(coding.scores[1] - coding.scores[0], POINT_MASS_GAP)
    ]
    groups: list[Bools] = []
    for mass in sorted(masses, key=lambda rows: -rows.sum()):
        repeats = any((mass & other).sum() > other.sum() / 2 for other in groups)
        if mass.sum() >= FEWEST_IN_CLASS and not repeats:
            groups.append(mass)
    return groups[: hyper.max_point_mass_classes]


def most_telling(scores: Floats, z: Floats, varied: Ints, always: Ints, most: int = MOST_MIXED) -> Ints:
    """Of too many columns, keep those whose trend or bend goes most with the target."""
    if len(varied) <= most:
        return varied
    told = np.zeros(len(varied))
    for power in (1, 2):
        terms = scores[:, varied] ** power
        terms = np.nan_to_num(terms - np.nanmean(terms, axis=0))
        told += ((z - z.mean()) @ terms) ** 2 / (np.vecdot(terms.T, terms.T) + 1e-9)
    told[np.isin(varied, always)] = np.inf
    return np.sort(varied[np.argsort(-told, kind="stable")[:most]])


def form_of(
    codings: Sequence[ColumnCoding], mixed: Ints, mixture: Mixture, quantiles: Floats
) -> FlexibleForm:
    """Make a flexible form that has no outcome yet."""
    triangle = np.tril_indices(mixture.width)
    parts = zip(_short(mixture.weights), mixture.means, mixture.covariances, strict=True)
    classes = tuple(PatientClass(weight, _short(mean), _short(cov[triangle])) for weight, mean, cov in parts)
    return FlexibleForm(tuple(codings), tuple(mixed.tolist()), classes, mixture.runs, _short(quantiles))


def bins_for(quantiles: Floats, noise: float, fewest: int = 12) -> Bins:
    """A bin must be narrower than the noise."""
    return Bins(quantiles, np.linspace(-2.6, 2.6, int(np.clip(np.ceil(6.5 / noise), fewest, 48))))


def fit_hidden(
    form: FlexibleForm,
    used: Ints,
    completed: Singles,
    z: Floats,
    patients: int,
    hyper: Hyperparameters,
    rng: np.random.RandomState,
) -> tuple[FittedNetwork, Bins]:
    terms = np.column_stack([np.ones(len(z)), completed[:, 0], np.abs(completed[:, 0])])
    noise = max(float(np.std(z - terms @ np.linalg.lstsq(terms, z)[0])), 0.1)
    bins = bins_for(np.array(form.quantiles), noise)
    return fit_network([form.codings[j] for j in used], completed, z, patients, noise, bins, hyper, rng), bins


def with_outcome(
    form: FlexibleForm, used: Ints, fitted: FittedNetwork, bins: Bins, evidence: Mapping[int, Any]
) -> FlexibleForm:
    """A column that has no `evidence` is a minor variable."""
    return replace(
        form,
        bins=_short(bins.centres),
        shapes=tuple(
            Shape(j, tuple(map(_short, curves)), (0.0,) * len(curves), 0.0, evidence.get(j, "minor"))
            for j, curves in zip(used.tolist(), fitted.curves, strict=True)
        ),
        linear_units=fitted.linear_units,
        offsets=_short(fitted.offsets),
        loadings=tuple(map(_short, fitted.loadings)),
        log_weights=_short(fitted.log_weights),
        floor=tuple(float(f"{weight:.6g}") for weight in fitted.floor),
    )


def with_curves(form: FlexibleForm, completed: Singles, rng: np.random.RandomState) -> FlexibleForm:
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


def _short(values: Floats) -> tuple[float, ...]:
    """To a millionth of their span, which halves the file."""
    span = float(np.ptp(values) or np.abs(values).max() or 1.0) if len(values) else 1.0
    return tuple(values.round(_DIGITS + 1 - int(np.floor(np.log10(span)))).tolist())
