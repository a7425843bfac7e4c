"""The linear form's answers: the moments of its regression function, with the residuals around them."""

from functools import partial
from math import prod

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.errors import InputError
from abslope.model.covariates.gaussian import GaussianCovariates
from abslope.model.document import Document
from abslope.model.marginalisation.forecast import Effect, Forecast, risk_names
from abslope.model.marginalisation.moments import Integrator, Moments, Sampling
from abslope.model.options import PredictOptions
from abslope.model.outcome.linear import Polynomial, Residuals, Spread, term_name
from abslope.model.results import Distribution, Source, VariableEstimate
from abslope.schema.records import Encoded

HELD_UP = "The record is extreme: its prediction is held at the lowest level that the training data support."
# Past this share of the noise variance, products of missing values visibly skew the answer.
_SKEWING_SHARE = 0.05
_SOURCES: tuple[Source, ...] = ("observed", "derived", "imputed")
_SOURCE_NAMES = np.array(_SOURCES, dtype=object)
_DERIVED, _IMPUTED = 1, 2


class LinearMarginalisation:
    def __init__(self, document: Document) -> None:
        regression, schema = document.regression, document.schema
        covariates = GaussianCovariates(regression.codings, regression.precision)
        self._polynomial = Polynomial(regression.terms)
        self._residuals = Residuals(document.noise, schema.thresholds)
        self._integrator = Integrator(covariates, self._polynomial)
        self.coder, self.used, self.baseline = covariates.coder, self._polynomial.used, regression.baseline

        columns = [column.name for column in schema.columns]
        self.names = [term_name(term.factors, columns) for term in self._polynomial.terms]
        self._risk_names = risk_names(schema.thresholds)
        self._low = np.array([profile.low for profile in document.profiles])
        self._high = np.array([profile.high for profile in document.profiles])

    def effects(self) -> list[Effect]:
        return [
            Effect(
                per_unit=term.coefficient * prod(map(self.coder.slope, term.factors)),
                per_sd=term.coefficient * term.sd,
                probability=term.probability,
            )
            for term in self._polynomial.terms
        ]

    def forecast(self, encoded: Encoded, options: PredictOptions) -> Forecast:
        sampling = self._sampling(options)
        missing = np.isnan(encoded.values)
        moments = self._integrator.moments(encoded.values, missing, sampling)
        warnings: dict[int, list[str]] = {}
        total = np.add.reduce(moments.contributions, axis=1) + self.baseline
        mean = self._bounded_mean(total, moments, warnings)
        # Calibration has its own account of overshoot, and still tells the lowest records apart.
        centre = np.maximum(total, self._residuals.lowest_centre)
        spread = self._residuals.spread(centre, moments.variance, options.level)
        distributions = None
        if options.distribution or self._polynomial.has_pairs:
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
            risk_names=self._risk_names,
            level=float(options.level),
            baseline=self.baseline,
            warnings=warnings,
            distributions=distributions,
            estimates=partial(self._estimates, encoded, missing, moments),
        )

    def _sampling(self, options: PredictOptions) -> Sampling:
        if options.method == "monte_carlo":
            return options.seed, options.samples
        if self._polynomial.has_pairs:
            raise InputError(
                'a model with second-order terms has no closed form: use the method "monte_carlo"',
                field="method",
            )
        return None

    def _bounded_mean(self, total: Floats, moments: Moments, warnings: dict[int, list[str]]) -> Floats:
        """Where the mean is held up, the contributions shrink so that they still add up to it."""
        lowest = self._residuals.lowest_mean
        for row in (total < lowest).nonzero()[0].tolist():
            moments.contributions[row] *= (self.baseline - lowest) / (self.baseline - total[row])
            warnings.setdefault(row, []).append(HELD_UP)
        return np.maximum(total, lowest)

    def _refine(
        self, spread: Spread, mean: Floats, moments: Moments, missing: Bools, options: PredictOptions
    ) -> list[Distribution] | None:
        """Mix the noise over the draws one by one where they are skewed, and give densities if asked."""
        residuals, distributions = self._residuals, []
        skewed = moments.curved_variance > _SKEWING_SHARE * residuals.variance
        for row in (skewed | options.distribution).nonzero()[0].tolist():
            if skewed[row]:
                sampling = (options.seed, options.samples)
                deviations = self._integrator.deviations(moments.mean[row], missing[row], sampling)
                outcomes = residuals.mixed_outcomes(mean[row], deviations)
                spread.landmarks[row], spread.risks[row] = residuals.spread_of(outcomes, options.level)
            else:
                outcomes = residuals.outcomes(mean[row], moments.variance[row])
            if options.distribution:
                distributions.append(residuals.distribution(outcomes))
        return distributions or None

    def _estimates(self, encoded: Encoded, missing: Bools, moments: Moments) -> list[VariableEstimate]:
        """One estimate for each term of each record, record after record."""
        used = self._polynomial.used
        value, unknown = encoded.values.take(used, axis=1), missing.take(used, axis=1)
        sd, source = np.zeros(value.shape), unknown * _IMPUTED
        if encoded.derived is not None:
            source += encoded.derived.take(used, axis=1)
        columns = used[unknown.nonzero()[1]]
        if len(columns):
            imputed, sd[unknown] = self.coder.in_units(columns, moments.mean[unknown], moments.sd[unknown])
            # The Gaussian model knows no bounds, and would otherwise show a negative lactate.
            value[unknown] = np.minimum(np.maximum(imputed, self._low[columns]), self._high[columns])
        if self._polynomial.has_pairs:
            value, sd, source = self._with_products(value, sd, source, moments)
        return list(
            map(
                VariableEstimate,
                self.names * len(value),
                value.ravel().tolist(),
                _SOURCE_NAMES[source.ravel()].tolist(),
                sd.ravel().tolist(),
                moments.contributions.ravel().tolist(),
            )
        )

    def _with_products(
        self, value: Floats, sd: Floats, source: Ints, moments: Moments
    ) -> tuple[Floats, Floats, Ints]:
        """From the used columns to the terms. A product has the mean and SD of one of two joint normals."""
        singles, left, right = self._polynomial.singles, self._polynomial.left, self._polynomial.right
        a, b, sd_a, sd_b = value.take(left, 1), value.take(right, 1), sd.take(left, 1), sd.take(right, 1)
        score_sds = moments.sd.take(left, 1) * moments.sd.take(right, 1)
        both = sd_a * sd_b
        covariance = moments.pair_covariance / np.maximum(score_sds, 1e-300) * both
        variance = (a * sd_b) ** 2 + (b * sd_a) ** 2 + both**2 + covariance * (covariance + 2 * a * b)
        pair_source = np.maximum(np.maximum(source.take(left, 1), source.take(right, 1)), _DERIVED)
        return (
            np.concatenate([value.take(singles, 1), a * b + covariance], axis=1),
            np.concatenate([sd.take(singles, 1), np.sqrt(np.abs(variance))], axis=1),
            np.concatenate([source.take(singles, 1), pair_source], axis=1),
        )
