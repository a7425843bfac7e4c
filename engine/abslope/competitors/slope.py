"""Plain SLOPE followed by least squares (Bogdan, van den Berg, Sabatti, Su and Candès, 2015)."""

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.competitors.linear import ImputedRegressor, least_squares
from abslope.slope import bh_sequence, solve_slope

MAX_ROUNDS = 30


class SlopeOLS(ImputedRegressor):
    """Mean imputation, SLOPE with the BH sequence at level q, then least squares on what it selected.

    Without `sigma`, the selection and the residual deviation of its fit are updated in turn.
    """

    def __init__(self, q: float = 0.1, sigma: float | None = None) -> None:
        self.q = q
        self.sigma = sigma

    def _solve(self, x: Floats, y: Floats, observed: Bools, y_scale: float) -> Floats:
        n, p = x.shape
        sequence = bh_sequence(p, self.q)
        if self.sigma is not None:
            return least_squares(x, y, solve_slope(x, y, self.sigma / y_scale * sequence).coef != 0)
        coef, seen = np.zeros(p), set()
        for _ in range(MAX_ROUNDS):
            sigma = np.linalg.norm(y - x @ coef) / np.sqrt(n - np.count_nonzero(coef) - 1)
            chosen = solve_slope(x, y, max(sigma, 1e-6) * sequence).coef != 0
            if chosen.tobytes() in seen or chosen.sum() >= n - 1:
                break
            seen.add(chosen.tobytes())
            coef = least_squares(x, y, chosen)
        return coef
