"""The source models in one set of terms: shared codings, one mixture, and each source's network.

Simulated patients serve to translate a file, and nothing else. No local row enters here, so all folds share
the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import replace as with_fields

import numpy as np
from msgspec.structs import replace
from scipy.linalg import qr

from abslope.arrays import Floats, Ints
from abslope.data.compatibility import as_read_by
from abslope.data.dataset import Dataset
from abslope.errors import LimitError
from abslope.model.covariates.coding import Coder
from abslope.model.covariates.mixture import Mixture, mixture_of
from abslope.model.document import ColumnCoding, FlexibleForm
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.model.outcome.flexible import TARGET_SCORES, Bins, Network, Singles, tabulate
from abslope.normal import generator
from abslope.schema.relations import Encoded
from abslope.schema.variables import Schema
from abslope.training.flexible import MOST_MIXED, at_point_masses, fit_hidden, learn_codings, with_outcome
from abslope.training.hyperparameters import DEFAULT
from abslope.training.mixture import complete, fit_mixture
from abslope.training.network import directions_of
from abslope.training.sample import TrainingTable
from abslope.training.selection import steps_of
from abslope.training.simulation import draw_patients
from abslope.training.target import target_quantiles

LINEAR_UNITS = 4
_SIMULATED = 6000
_TO_IMITATE = 8000
_MOST_HIDDEN = 30
_MOST_USED = 100
_FLAT = 0.1
_HETEROGENEITY = 1500
"""Past this many patients, a source errs more by being another hospital than by chance."""


@dataclass(frozen=True)
class SourceNetwork:
    """A source's outcome over the pool's columns. Its bins are matched to the pool's by rank."""

    curves: list[Floats]
    """For each of the pool's columns, knots × units, the linear units first."""
    offsets: Floats
    outputs: Floats
    """Units × linear units: what each unit, after its ReLU if it has one, adds to the linear units."""
    centres: Floats
    biases: Floats
    floor: Floats
    """The biases and the floor are relative to each bin's share of all patients."""
    quantiles: Floats

    def units(self, codings: Sequence[ColumnCoding], scores: Singles) -> Floats:
        """Give rows × units, before the ReLU."""
        total = np.tile(self.offsets, (len(scores), 1))
        for j, (coding, curves) in enumerate(zip(codings, self.curves, strict=True)):
            if curves.any():
                total += tabulate(coding, curves)[1][steps_of([coding], scores[:, j, None])[:, 0]]
        return total

    def effects(self, codings: Sequence[ColumnCoding], scores: Singles) -> Floats:
        units = self.units(codings, scores)
        units[:, LINEAR_UNITS:] = units[:, LINEAR_UNITS:].clip(0)
        return units @ self.outputs


class SourcePool:
    """`known` lists the covariates of the mixture, and `columns` those of them that are no reading."""

    def __init__(self, sources: Sequence[Model], schema: Schema, sample: TrainingTable) -> None:
        self.sources, self._schema, self._rng = sources, schema, generator(0)
        self.patients = np.array([patients_behind(source) for source in sources])
        credit = self.patients / (self.patients + _HETEROGENEITY)
        self.shares: Floats = credit / credit.sum()
        self._readings = [schema.readings.index(reading) for reading in sample.reading_variables]
        simulated = [
            self._simulate(s, 500 + int(_SIMULATED * w)) for s, w in zip(sources, self.shares, strict=True)
        ]
        self.saw = np.array([np.fmax.reduce(rows) > np.fmin.reduce(rows) for rows in simulated])
        """Sources × covariates: whether the source knows the covariate."""
        covariates, forms = np.vstack(simulated), [_flexible_form(source) for source in sources]
        self.codings = learn_codings(covariates, sample.variables, DEFAULT)
        if len(sources) == 1 and sources[0].document.flexible:
            self.known, self.mixture = self._own_covariates(sources[0], forms[0], sample.names)
        curves = [self._curves(source, form) for source, form in zip(sources, forms, strict=True)]
        if len(sources) > 1 or not sources[0].document.flexible:
            used = np.flatnonzero([any(each[j].any() for each in curves) for j in range(sample.X.shape[1])])
            self.known, self.mixture = self._pooled_covariates(covariates, used, forms)
        self.columns: Ints = self.known[self.known < sample.X.shape[1]]
        scores = Coder(self.codings).scores(self._rng.permutation(covariates)[:3000])[:, self.known]
        self.scores = complete(self.mixture, scores, 2, self._rng)[:, 0, : len(self.columns)]
        """Simulated patients, in the `columns`."""
        self.networks = [self._network(form, each) for form, each in zip(forms, curves, strict=True)]
        codings = [self.codings[j] for j in self.columns]
        spreads = np.array([each.effects(codings, self.scores).std(axis=0).sum() for each in self.networks])
        self.informs = (spreads > _FLAT) & list(map(_beats_the_mean, sources))
        """Whether each source tells patients apart. Local patients could hardly refute one that does not."""
        credit *= self.informs + 1e-6
        self.shares = credit / credit.sum()

    def _simulate(self, source: Model, count: int) -> Floats:
        table = as_read_by(self._schema, _simulated(source, count, self._rng))
        readings = np.full((count, len(self._schema.readings)), np.nan)
        return np.hstack(
            [table.X, (readings if table.readings is None else table.readings)[:, self._readings]]
        )

    def _own_covariates(self, source: Model, form: FlexibleForm, names: list[str]) -> tuple[Ints, Mixture]:
        """A lone source keeps its own codings and mixture, so that its answers are kept exactly."""
        own = [*(column.name for column in source.schema.columns), *source.document.readings]
        pairs = sorted((names.index(own[j]), place) for place, j in enumerate(form.mixed) if own[j] in names)
        known, places = np.array(pairs, np.int64).reshape(-1, 2).T
        for j, place in pairs:
            self.codings[j] = form.codings[form.mixed[place]]
        return known, mixture_of(form).marginal(places)

    def _pooled_covariates(
        self, covariates: Floats, used: Ints, forms: list[FlexibleForm]
    ) -> tuple[Ints, Mixture]:
        if len(used) > _MOST_USED:
            message = f"the sources use {len(used)} columns together, and can be pooled over {_MOST_USED}"
            raise LimitError(message, field="sources")
        others = np.setdiff1d(np.flatnonzero([np.ptp(coding.scores) for coding in self.codings]), used)
        known = np.sort(np.r_[used, others[: max(MOST_MIXED - len(used), 0)]])
        scores = Coder(self.codings).scores(covariates)[:, known]
        apart = at_point_masses([self.codings[j] for j in known], scores, DEFAULT)
        classes = min(sum(max(form.runs) for form in forms), DEFAULT.max_classes)
        hyper = with_fields(DEFAULT.for_folds(), sickest_shares=(), tie_ridge=0.2)
        return known, fit_mixture(scores, classes, apart, hyper, self._rng)[0]

    def _curves(self, source: Model, form: FlexibleForm) -> list[Floats]:
        """Ask the source what each knot of each column adds to its units, whatever it calls that column."""
        network, used, curves = Network(form), [shape.column for shape in form.shapes], []
        owners = np.array([column.variable.name for column in self._schema.columns])
        knots = [np.array(coding.knots) for coding in self.codings[: len(owners)]]
        column = np.repeat(np.arange(len(owners)), list(map(len, knots)))
        X = np.where(owners[column, None] == owners, 0.0, np.nan)
        X[np.arange(len(X)), column] = np.concatenate(knots)
        probes = as_read_by(source.schema, Dataset(self._schema, X, np.zeros(len(X)), np.arange(len(X)))).X
        scores = Coder(form.codings[: probes.shape[1]]).scores(probes)[:, used]
        units = network.of_known(scores, np.isnan(scores))[0] - np.array(form.offsets, np.float32)
        for j in range(len(owners)):
            # The first column of a category carries what its reference level adds.
            later = j > 0 and owners[j] == owners[j - 1]
            curves.append(units[column == j].astype(np.float64) - later * units[column == j][0])
        return curves

    def _network(self, form: FlexibleForm, curves: list[Floats]) -> SourceNetwork:
        bins, linear = Bins(np.array(form.quantiles), np.array(form.bins)), form.linear_units
        # Every unit of a fitted network acts on the bins through the four directions.
        ways = np.vstack([directions_of(bins), np.ones(len(form.bins))])
        outputs = np.linalg.lstsq(ways.T, np.array(form.loadings).T)[0].T[:, :-1]
        hidden = len(form.offsets) - linear
        mix = np.zeros((len(form.offsets), LINEAR_UNITS + hidden))
        mix[:linear, :LINEAR_UNITS], mix[linear:, LINEAR_UNITS:] = outputs[:linear], np.eye(hidden)
        network = SourceNetwork(
            [curves[j] @ mix for j in self.columns],
            np.array(form.offsets) @ mix,
            np.vstack([np.eye(LINEAR_UNITS), outputs[linear:]]),
            bins.centres,
            form.log_weights - np.log(bins.population),
            form.floor / bins.population,
            np.array(form.quantiles),
        )
        most = max(_MOST_HIDDEN // len(self.sources), 2)
        return network if hidden <= most else self._pruned(network, most)

    def _pruned(self, network: SourceNetwork, most: int) -> SourceNetwork:
        """Keep the hidden units that bend most. They and the linear units stand in for the others."""
        units = network.units([self.codings[j] for j in self.columns], self.scores)[:, LINEAR_UNITS:]
        straight, bent = np.column_stack([units, np.ones(len(units))]), units.clip(0)
        outputs = network.outputs[LINEAR_UNITS:]
        bends = (bent - straight @ np.linalg.lstsq(straight, bent)[0]) * np.linalg.norm(outputs, axis=1)
        kept = np.sort(qr(bends, mode="r", pivoting=True)[1][:most])
        fitted = np.linalg.lstsq(np.hstack([bent[:, kept], straight]), bent @ outputs, rcond=1e-3)[0]
        mix = np.eye(len(network.offsets))[:, np.r_[:LINEAR_UNITS, LINEAR_UNITS + kept]]
        mix[LINEAR_UNITS:, :LINEAR_UNITS] = fitted[most:-1]
        return with_fields(
            network,
            curves=[curves @ mix for curves in network.curves],
            offsets=network.offsets @ mix + np.pad(fitted[-1], (0, most)),
            outputs=np.vstack([np.eye(LINEAR_UNITS), fitted[:most]]),
        )


def patients_behind(model: Model) -> int:
    inherited = sum(source.patients for source in model.document.sources if source.weight > 0)
    return (model.summary.patients or model.summary.rows) + inherited


def _beats_the_mean(source: Model) -> bool:
    """Go by the source's own folds, unless those hold only the few patients who updated another model."""
    own = source.summary.validation
    if not own or any(each.weight for each in source.document.sources):
        return True
    return own.rmse < 0.995 * own.rmse_of_mean or sum(own.skill.values()) > 2 * len(own.skill)


def _simulated(source: Model, count: int, rng: np.random.RandomState) -> Dataset:
    X, readings = draw_patients(source.document, source.schema, count, rng)
    return Dataset(source.schema, X, np.zeros(count), np.arange(count), readings=readings)


def _flexible_form(source: Model) -> FlexibleForm:
    """Give a source's flexible form. For a linear source, that is one fitted to its answers."""
    if source.document.flexible:
        return source.document.flexible
    rng, model = generator(0), source.marginalisation
    X, hyper = _simulated(source, _TO_IMITATE, rng).X, DEFAULT.for_folds()
    y = np.empty(len(X))
    for start in range(0, len(X), 1000):
        answers = model.forecast(Encoded(X[start : start + 1000]), PredictOptions(distribution=True))
        for row, shape in enumerate(answers.distributions or (), start):
            below = np.cumsum(shape.density) - np.array(shape.density) / 2
            y[row] = np.interp(rng.random_sample() * np.sum(shape.density), below, shape.values)
    codings = learn_codings(X, [column.variable for column in source.schema.columns], hyper)
    quantiles, used = target_quantiles(y, hyper), np.unique(model.used).astype(np.int64)
    form = FlexibleForm(tuple(codings), (), (), (1,), tuple(quantiles.tolist()))
    used = used[[np.ptp(codings[j].scores) > 0 for j in used]] if len(used) else used
    if not len(used):
        bins = Bins(quantiles, np.linspace(-2.6, 2.6, 12))
        flat, biases = (0.0,) * 12, tuple(np.log(bins.population))
        return replace(
            form, bins=tuple(bins.centres), offsets=(0.0,), loadings=(flat,), log_weights=biases, floor=flat
        )
    hyper = with_fields(hyper, hidden_units=8 * source.summary.interactions)
    scores, z = Coder(codings).scores(X)[:, None, used], np.interp(y, quantiles, TARGET_SCORES)
    return with_outcome(
        form, used, *fit_hidden(form, used, scores.astype(np.float32), z, len(y), hyper, rng), {}
    )
