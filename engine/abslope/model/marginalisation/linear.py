"""The selected terms of each record in the user's units: known values as given, the others imputed."""

from collections.abc import Sequence

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.model.document import Profile
from abslope.model.marginalisation.moments import Marginaliser, Moments
from abslope.model.results import Source, VariableEstimate
from abslope.schema.records import Encoded

_SOURCES: tuple[Source, ...] = ("observed", "derived", "imputed")
_SOURCE_NAMES = np.array(_SOURCES, dtype=object)
_DERIVED, _IMPUTED = 1, 2


def term_name(factors: Sequence[int], columns: Sequence[str]) -> str:
    if len(factors) == 2 and factors[0] == factors[1]:
        return f"{columns[factors[0]]}²"
    return " × ".join(columns[j] for j in factors)


class Explainer:
    def __init__(
        self, marginaliser: Marginaliser, columns: Sequence[str], profiles: Sequence[Profile]
    ) -> None:
        self._marginaliser = marginaliser
        self.names = [term_name(term.factors, columns) for term in marginaliser.terms]
        self._low = np.array([profile.low for profile in profiles])
        self._high = np.array([profile.high for profile in profiles])

    def estimates(self, encoded: Encoded, missing: Bools, moments: Moments) -> list[VariableEstimate]:
        """One estimate for each term of each record, record after record."""
        used = self._marginaliser.used
        value, unknown = encoded.values.take(used, axis=1), missing.take(used, axis=1)
        sd, source = np.zeros(value.shape), unknown * _IMPUTED
        if encoded.derived is not None:
            source += encoded.derived.take(used, axis=1)
        columns = used[unknown.nonzero()[1]]
        if len(columns):
            imputed, sd[unknown] = self._marginaliser.coder.in_units(
                columns, moments.mean[unknown], moments.sd[unknown]
            )
            # The Gaussian model knows no bounds, and would otherwise show a negative lactate.
            value[unknown] = np.minimum(np.maximum(imputed, self._low[columns]), self._high[columns])
        if self._marginaliser.has_pairs:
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
        singles, left, right = self._marginaliser.singles, self._marginaliser.left, self._marginaliser.right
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
