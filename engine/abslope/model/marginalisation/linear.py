"""The linear form's answers: the moments of its regression function, with the residuals around them."""

from functools import partial
from math import prod

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.checkpoint import checkpoint
from abslope.errors import InputError
from abslope.model.covariates.gaussian import GaussianCovariates
from abslope.model.covariates.inputs import CovariateInputs
from abslope.model.document import ModelFile, Noise, Regression
from abslope.model.marginalisation.forecast import Forecast, risk_names
from abslope.model.marginalisation.moments import Integrator, Moments, Sampling
from abslope.model.marginalisation.terms import DERIVED, Effect, sources
from abslope.model.options import PredictOptions
from abslope.model.outcome.linear import Polynomial, Residuals, Spread, term_name
from abslope.model.results import Distribution
from abslope.schema.records import Encoded
from abslope.schema.warning_codes import CodedWarning

HELD_UP = "The record is extreme: its prediction is held at the lowest level that the training data support."
# Past this share of the noise variance, products of missing values visibly skew the answer.
_SKEWING_SHARE = 0.05


class LinearMarginalisation:
    def __init__(self, document: ModelFile, regression: Regression, noise: Noise) -> None:
        schema, self._inputs = document.schema, CovariateInputs(document)
        self._covariates = GaussianCovariates(regression.codings, regression.precision)
        self._polynomial = Polynomial(regression.terms)
        self._residuals = Residuals(noise, document.cutoffs)
        self._integrator = Integrator(self._covariates, self._polynomial)
        self.coder, self.used = self._covariates.coder, self._polynomial.used
        self.informative = self._inputs.names(self._covariates.tied_to(self.used))
        columns = [column.name for column in schema.columns]
        self.names = [term_name(term.factors, columns) for term in self._polynomial.terms]
        self._risk_names = risk_names(schema.thresholds)

        self._intercept = self.baseline = regression.baseline
        self._is_format_1 = document.format == 1
        if not self._is_format_1:
            nothing = np.full((1, self._covariates.width), np.nan)
            variance = self._integrator.moments(nothing, np.isnan(nothing), None).variance
            self._whole_variance = max(float(variance[0]), 1e-300)
            self.baseline = float(self._residuals.mean(np.array([self._intercept]), variance)[0])

    def effects(self) -> list[Effect]:
        return [
            Effect(
                per_unit=term.coefficient * prod(map(self.coder.slope, term.factors)),
                per_sd=term.coefficient * term.sd,
            )
            for term in self._polynomial.terms
        ]

    def curves(self) -> list[tuple[Floats, Floats]]:
        terms = [term for term in self._polynomial.terms if len(term.factors) == 1]
        squares = {t.factors[0]: t for t in self._polynomial.terms if t.factors == t.factors[:1] * 2}
        curves = []
        for term in terms:
            [column] = term.factors
            coding, ends = self.coder.codings[column], (self._inputs.low[column], self._inputs.high[column])
            values = np.unique(
                np.clip([*coding.knots, *np.linspace(*ends, 12 if column in squares else 2)], *ends)
            )
            scores = np.interp(values, coding.knots, coding.scores)
            effects = term.coefficient * scores
            if square := squares.get(column):
                effects += square.coefficient * (scores**2 - square.centre)
            curves.append((values, effects))
        return curves

    def draws(self, options: PredictOptions) -> int:
        return 0 if options.method == "exact" else options.samples

    def scenarios(self, encoded: Encoded, count: int) -> dict[str, Floats]:
        [scores] = self.coder.scores(self._inputs.values(encoded))
        missing = np.isnan(scores)
        gaps = np.array(
            [j for j in missing.nonzero()[0] if self._inputs.variables[j].name in self.informative], np.int64
        )
        gain, root = self._covariates.given(missing, gaps)
        means, sds = gain @ np.nan_to_num(scores), np.linalg.norm(root, axis=1)
        return self._inputs.scenarios(self.coder, gaps, np.ones(1), means[None], sds[None], count)

    def forecast(self, encoded: Encoded, options: PredictOptions, answered: int | None = None) -> Forecast:
        sampling, values = self._sampling(options), self._inputs.values(encoded)
        missing = np.isnan(values)
        moments = of_all = self._integrator.moments(values, missing, sampling)
        if answered is not None:
            moments = Moments(*[part[:answered] for part in of_all])
        warnings: dict[int, list[str]] = {}
        total = np.add.reduce(moments.contributions, axis=1) + self._intercept
        if self._is_format_1:
            mean = self._bounded_mean(total, moments, warnings)
            centre = np.maximum(total, self._residuals.lowest_centre)
        else:
            # The bias was measured on well-filled records, so its correction fades to 0 for an empty one.
            known = np.maximum(1 - moments.variance / self._whole_variance, 0.0)
            centre = total + known * self._residuals.bias(total)
            mean = self._residuals.mean(centre, moments.variance)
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
            terms=self.names,
            estimates=partial(self._estimates, encoded, missing, of_all),
            cumulative=lambda rows: self._residuals.cumulative(centre[rows], moments.variance[rows]),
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
        """Floor the mean as model format 1 does, and shrink the contributions so that they add up to it."""
        lowest = self._residuals.lowest_mean
        for row in (total < lowest).nonzero()[0].tolist():
            moments.contributions[row] *= (self.baseline - lowest) / (self.baseline - total[row])
            warnings.setdefault(row, []).append(CodedWarning(HELD_UP, "held_up"))
        return np.maximum(total, lowest)

    def _refine(
        self, spread: Spread, mean: Floats, moments: Moments, missing: Bools, options: PredictOptions
    ) -> list[Distribution] | None:
        """Mix the noise over the draws one by one where they are skewed, and give densities if asked."""
        residuals, distributions = self._residuals, []
        skewed = moments.curved_variance > _SKEWING_SHARE * residuals.variance
        for row in (skewed | options.distribution).nonzero()[0].tolist():
            checkpoint()
            if skewed[row]:
                sampling = (options.seed, options.samples)
                deviations = self._integrator.deviations(moments.mean[row], missing[row], sampling)
                outcomes = residuals.mixed_outcomes(mean[row], deviations)
                spread.landmarks[row], spread.risks[row] = residuals.spread_of(outcomes, options.level)
            else:
                outcomes = residuals.outcomes(mean[row], moments.variance[row])
            if options.distribution:
                shown = residuals.distribution if self._is_format_1 else residuals.whole_distribution
                distributions.append(shown(outcomes))
        return distributions or None

    def _estimates(self, encoded: Encoded, missing: Bools, moments: Moments) -> Floats:
        used = self._polynomial.used
        value, unknown = encoded.values.take(used, axis=1), missing.take(used, axis=1)
        sd, source = np.zeros(value.shape), sources(encoded, used, unknown)
        columns = used[unknown.nonzero()[1]]
        if len(columns):
            imputed, sd[unknown] = self.coder.in_units(columns, moments.mean[unknown], moments.sd[unknown])
            # The Gaussian model knows no bounds, and would otherwise show a negative lactate.
            value[unknown] = np.minimum(
                np.maximum(imputed, self._inputs.low[columns]), self._inputs.high[columns]
            )
        if self._polynomial.has_pairs:
            value, sd, source = self._with_products(value, sd, source, moments)
        return np.array([value, source, sd, moments.contributions], np.float64)

    def _with_products(
        self, value: Floats, sd: Floats, source: Ints, moments: Moments
    ) -> tuple[Floats, Floats, Ints]:
        """Turn the columns' estimates into the terms', taking the factors of a product as jointly normal."""
        singles, left, right = self._polynomial.singles, self._polynomial.left, self._polynomial.right
        a, b, sd_a, sd_b = value.take(left, 1), value.take(right, 1), sd.take(left, 1), sd.take(right, 1)
        score_sds = moments.sd.take(left, 1) * moments.sd.take(right, 1)
        both = sd_a * sd_b
        covariance = moments.pair_covariance / np.maximum(score_sds, 1e-300) * both
        variance = (a * sd_b) ** 2 + (b * sd_a) ** 2 + both**2 + covariance * (covariance + 2 * a * b)
        pair_source = np.maximum(np.maximum(source.take(left, 1), source.take(right, 1)), DERIVED)
        return (
            np.concatenate([value.take(singles, 1), a * b + covariance], axis=1),
            np.concatenate([sd.take(singles, 1), np.sqrt(np.abs(variance))], axis=1),
            np.concatenate([source.take(singles, 1), pair_source], axis=1),
        )
