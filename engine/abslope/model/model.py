"""A trained model, and the one prediction call behind every way in."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.errors import InputError, ModelFileError
from abslope.files import write_atomically
from abslope.model.card import InputCard, ModelCard
from abslope.model.covariates.coding import Coder
from abslope.model.document import Document, Profile
from abslope.model.file import MAX_BYTES, decode_document
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.marginalisation.linear import Explainer, term_name
from abslope.model.marginalisation.moments import Marginaliser, Moments, Sampling
from abslope.model.options import PredictOptions
from abslope.model.outcome.linear import Predictive, Spread
from abslope.model.results import Distribution, ModelLabel, Prediction
from abslope.schema.records import Encoded, RecordReader
from abslope.schema.variables import Column, Variable

NOTHING_OBSERVED = "No variable is observed, so this is the answer for the training population."
HELD_UP = "The record is extreme: its prediction is held at the lowest level that the training data support."


class Cautions:
    def __init__(self, columns: Sequence[Column], profiles: Sequence[Profile], coder: Coder) -> None:
        self._columns, self._coder = columns, coder
        self._low = np.array([p.low if p.missing_rate < 1 else -np.inf for p in profiles])
        self._high = np.array([p.high if p.missing_rate < 1 else np.inf for p in profiles])

    def for_records(self, encoded: Encoded, missing: Bools) -> dict[int, list[str]]:
        warnings = {row: list(texts) for row, texts in encoded.warnings.items()}
        for row in np.logical_and.reduce(missing, axis=1).nonzero()[0].tolist():
            warnings.setdefault(row, []).append(NOTHING_OBSERVED)
        rows, columns = ((encoded.values < self._low) | (encoded.values > self._high)).nonzero()
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
            warnings.setdefault(row, []).append(self._outside(column, encoded.values[row, column]))
        return warnings

    def _outside(self, index: int, value: float) -> str:
        column = self._columns[index]
        span = f"{self._low[index]:g} to {self._high[index]:g} {column.variable.unit}".rstrip()
        held = min(max(value, self._coder.low[index]), self._coder.high[index])
        effect = "the answer is an extrapolation" if held == value else f"the model reads it as {held:.4g}"
        return f"{column.name} is outside the training range ({span}); {effect}."


def describe(document: Document, version: str, marginaliser: Marginaliser) -> ModelCard:
    schema, regression = document.schema, document.regression
    columns = schema.columns
    names = [column.name for column in columns]
    terms = {term_name(term.factors, names): term for term in marginaliser.terms}
    selected = {columns[j].variable.name for j in marginaliser.used}
    profiles = {c.variable.name: profile for c, profile in zip(columns, document.profiles, strict=True)}
    return ModelCard(
        version=version,
        target=schema.target.name,
        unit=schema.target.unit,
        synthetic=document.synthetic,
        thresholds=schema.thresholds,
        selected_variables=list(terms),
        baseline=regression.baseline,
        coefficients={
            name: term.coefficient * prod(map(marginaliser.coder.slope, term.factors))
            for name, term in terms.items()
        },
        standardised_effects={name: term.coefficient * term.sd for name, term in terms.items()},
        inclusion_probabilities=dict(zip(names, regression.probabilities, strict=True))
        | {name: term.probability for name, term in terms.items()},
        inputs=[_input_card(v, profiles.get(v.name), v.name in selected) for v in schema.inputs],
        derivations=schema.derivations,
        training=document.training,
    )


def _input_card(variable: Variable, profile: Profile | None, selected: bool) -> InputCard:
    measured = profile if profile and profile.missing_rate < 1 and variable.kind != "category" else None
    return InputCard(
        name=variable.name,
        unit=variable.unit,
        description=variable.description,
        aliases=variable.aliases,
        kind=variable.kind,
        levels=variable.levels,
        minimum=variable.minimum,
        maximum=variable.maximum,
        training_range=(measured.low, measured.high) if measured else None,
        mean=measured.mean if measured else None,
        sd=measured.sd if measured else None,
        missing_rate=profile.missing_rate if profile else None,
        selected=selected,
        reading=profile is None,
    )


_DEFAULTS = PredictOptions()
_VERSION_LENGTH = 12
# Past this share of the noise variance, products of missing values visibly skew the answer.
_SKEWING_SHARE = 0.05


class Model:
    """Always made from the bytes of its file, so a saved model predicts exactly as a fresh one."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self.document, checksum = decode_document(content)
        self.version = checksum[:_VERSION_LENGTH]
        self.schema, self.synthetic = self.document.schema, self.document.synthetic
        self.summary, self.profiles = self.document.training, self.document.profiles
        self.label = ModelLabel(
            self.version, self.schema.target.name, self.schema.target.unit, self.synthetic
        )
        self.reader = RecordReader(self.schema)

        columns = self.schema.columns
        self._baseline = self.document.regression.baseline
        self._marginaliser = Marginaliser(self.document.regression)
        self._predictive = Predictive(self.document.noise, self.schema.thresholds)
        self._explainer = Explainer(self._marginaliser, [column.name for column in columns], self.profiles)
        self._cautions = Cautions(columns, self.profiles, self._marginaliser.coder)
        self.risk_names = [np.format_float_positional(t, trim="-") for t in self.schema.thresholds]
        self.selected_variables = list(self._explainer.names)

    def predict(
        self,
        records: Sequence[Mapping[str, object]],
        *,
        method: str = _DEFAULTS.method,
        samples: int = _DEFAULTS.samples,
        seed: int = _DEFAULTS.seed,
        level: float = _DEFAULTS.level,
        distribution: bool = _DEFAULTS.distribution,
    ) -> list[Prediction]:
        """One answer per record. An absent key, None and NaN all mean missing."""
        if isinstance(records, Mapping | str) or hasattr(records, "columns"):
            raise InputError(
                'records must be a list of mappings, such as [{"Age": 54}] or frame.to_dict("records")',
                field="records",
            )
        options = PredictOptions(method, samples, seed, level, distribution)
        return self.forecast(self.reader.read(records), options).predictions()

    def forecast(self, encoded: Encoded, options: PredictOptions = _DEFAULTS) -> Forecast:
        """The same answers as arrays, for records that are already read."""
        sampling = self._sampling(options)
        missing = np.isnan(encoded.values)
        moments = self._marginaliser.moments(encoded.values, missing, sampling)
        warnings = self._cautions.for_records(encoded, missing)
        total = np.add.reduce(moments.contributions, axis=1) + self._baseline
        mean = self._bounded_mean(total, moments, warnings)
        # Calibration has its own account of overshoot, and still tells the lowest records apart.
        centre = np.maximum(total, self._predictive.lowest_centre)
        spread = self._predictive.spread(centre, moments.variance, options.level)
        distributions = None
        if options.distribution or self._marginaliser.has_pairs:
            distributions = self._refine(spread, centre, moments, missing, options)
        lower, upper, mode = spread.landmarks.T
        # `variance` divides by the number of samples; this is the usual standard error of their mean.
        mc_error = np.sqrt(moments.variance / (options.samples - 1)) if sampling else np.zeros(len(mean))
        return Forecast(
            prediction=mean,
            mode=mode,
            mc_error=mc_error,
            lower=lower,
            upper=upper,
            risks=spread.risks,
            risk_names=self.risk_names,
            level=float(options.level),
            baseline=self._baseline,
            warnings=warnings,
            distributions=distributions,
            estimates=partial(self._explainer.estimates, encoded, missing, moments),
        )

    def describe(self) -> ModelCard:
        return describe(self.document, self.version, self._marginaliser)

    def to_bytes(self) -> bytes:
        return self._content

    def save(self, path: str | os.PathLike[str]) -> None:
        write_atomically(path, self._content)

    def __reduce__(self) -> tuple[Callable[[bytes], "Model"], tuple[bytes]]:
        return Model, (self._content,)

    def __repr__(self) -> str:
        return f"<Model {self.version} of {self.label.target}{', synthetic' if self.synthetic else ''}>"

    def _sampling(self, options: PredictOptions) -> Sampling:
        if options.method == "monte_carlo":
            return options.seed, options.samples
        if self._marginaliser.has_pairs:
            raise InputError(
                'a model with second-order terms has no closed form: use the method "monte_carlo"',
                field="method",
            )
        return None

    def _bounded_mean(self, total: Floats, moments: Moments, warnings: dict[int, list[str]]) -> Floats:
        """Where the mean is held up, the contributions shrink so that they still add up to it."""
        lowest = self._predictive.lowest_mean
        for row in (total < lowest).nonzero()[0].tolist():
            moments.contributions[row] *= (self._baseline - lowest) / (self._baseline - total[row])
            warnings.setdefault(row, []).append(HELD_UP)
        return np.maximum(total, lowest)

    def _refine(
        self, spread: Spread, mean: Floats, moments: Moments, missing: Bools, options: PredictOptions
    ) -> list[Distribution] | None:
        """Mix the noise over the draws one by one where they are skewed, and give densities if asked."""
        predictive, distributions = self._predictive, []
        skewed = moments.curved_variance > _SKEWING_SHARE * predictive.variance
        for row in (skewed | options.distribution).nonzero()[0].tolist():
            if skewed[row]:
                sampling = (options.seed, options.samples)
                deviations = self._marginaliser.deviations(moments.mean[row], missing[row], sampling)
                outcomes = predictive.mixed_outcomes(mean[row], deviations)
                spread.landmarks[row], spread.risks[row] = predictive.spread_of(outcomes, options.level)
            else:
                outcomes = predictive.outcomes(mean[row], moments.variance[row])
            if options.distribution:
                distributions.append(predictive.distribution(outcomes))
        return distributions or None


def parse_model(content: bytes) -> Model:
    return Model(content)


def load_model(path: str | os.PathLike[str]) -> Model:
    try:
        with Path(path).open("rb") as stream:
            return Model(stream.read(MAX_BYTES + 1))
    except OSError as error:
        raise ModelFileError(f"cannot read the model file {path}: {error.strerror}") from None
    except ModelFileError as error:
        raise type(error)(f"{path}: {error}") from None
