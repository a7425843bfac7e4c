"""Second-order terms for the competitors, as in the paper: a product is missing if either factor is."""

import numpy as np

from abslope.arrays import Floats
from abslope.data.dataset import Dataset
from abslope.model.marginalisation.linear import term_name
from abslope.training.linear import candidate_pairs


class Products:
    """The pairs that ABSLOPE may choose from, with the factors centred on their training means."""

    def __init__(self, train: Dataset, interactions: bool) -> None:
        columns = train.schema.columns
        pairs = candidate_pairs(train.X, columns) if interactions else []
        names = [column.name for column in columns]
        self.names = names + [term_name(pair, names) for pair in pairs]
        self._left, self._right = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        self._centres = np.nansum(train.X, axis=0) / np.maximum(np.sum(~np.isnan(train.X), axis=0), 1)

    def expand(self, X: Floats) -> Floats:
        centred = X - self._centres
        return np.hstack([X, centred[:, self._left] * centred[:, self._right]])
