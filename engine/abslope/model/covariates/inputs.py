"""A model's covariates among its inputs: the columns of the schema, then the readings that training knew."""

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.model.covariates.coding import Coder
from abslope.model.document import ModelFile
from abslope.normal import normal_cdf
from abslope.schema.records import Encoded

_STEPS = np.linspace(0, 1, 49)


class CovariateInputs:
    def __init__(self, document: ModelFile) -> None:
        schema = document.schema
        names = [reading.name for reading in schema.readings]
        self._readings = [names.index(name) for name in document.readings]
        self.variables = [column.variable for column in schema.columns]
        self.variables += [schema.readings[position] for position in self._readings]
        self.profiles = (*document.profiles, *document.readings.values())
        self.low = np.array([profile.low for profile in self.profiles])
        self.high = np.array([profile.high for profile in self.profiles])

    def values(self, encoded: Encoded) -> Floats:
        if not self._readings:
            return encoded.values
        if encoded.readings is None:
            readings = np.full((len(encoded.values), len(self._readings)), np.nan)
        else:
            readings = encoded.readings.take(self._readings, axis=1)
        return np.concatenate([encoded.values, readings], axis=1)

    def names(self, covariates: Ints) -> frozenset[str]:
        """The inputs behind these covariates, but for any that never varied in training."""
        return frozenset(self.variables[j].name for j in covariates.tolist() if self.profiles[j].sd > 0)

    def scenarios(
        self, coder: Coder, gaps: Ints, weights: Floats, means: Floats, sds: Floats, count: int
    ) -> dict[str, Floats]:
        """`count` equally likely values of each input behind `gaps`, whose scores are a mixture of normals.

        A label is given as the position of its level.
        """
        shares = (np.arange(count) + 0.5) / count
        values: dict[str, Floats] = {}
        levels: dict[str, list[float]] = {}
        codings = [coder.codings[covariate] for covariate in gaps.tolist()]
        first, last = (np.array([coding.scores[end] for coding in codings])[:, None] for end in (0, -1))
        grids = first + _STEPS * (last - first)
        cumulative = normal_cdf((grids[:, :, None] - means.T[:, None]) / sds.T[:, None]) @ weights
        for covariate, coding, mean, scores, below in zip(
            gaps.tolist(), codings, means.T, grids, cumulative, strict=True
        ):
            variable = self.variables[covariate]
            if variable.kind == "number":
                value = np.interp(np.interp(shares, below, scores), coding.scores, coding.knots)
                values[variable.name] = value.clip(self.low[covariate], self.high[covariate])
            else:
                chance = float(np.interp(mean @ weights, coding.scores, coding.knots))
                levels.setdefault(variable.name, []).append(chance)
        for name, chances in levels.items():
            borders = np.cumsum([max(1 - sum(chances), 0.0), *chances])
            values[name] = (borders / borders[-1]).searchsorted(shares).astype(np.float64)
        return values
