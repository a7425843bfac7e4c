"""A seeded synthetic cohort with the TraumaBase registry's distributions, correlations and gaps.

Covariates come from a copula over three kinds of patient: stable, shocked, and in cardiac arrest.
The platelet count is the paper's formula plus skewed noise.
"""

from statistics import NormalDist

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.data import cohort_figures as figures
from abslope.data.dataset import Dataset
from abslope.data.traumabase import TRAUMABASE
from abslope.errors import InputError, LimitError

MAX_ROWS = 2_000_000
_NORMAL = NormalDist()
_GRID = np.linspace(-12.0, 12.0, 961)
_NORMAL_CDF = np.array([_NORMAL.cdf(point) for point in _GRID])
_NAMES = [variable.name for variable in TRAUMABASE.variables]
_ZERO_IN_ARREST = [_NAMES.index(name) for name in ("HR.max", "SBP.min", "DBP.min")]


def synthetic_cohort(rows: int = 6000, seed: int = 0) -> Dataset:
    """Simulated trauma patients with the TraumaBase variables. A model trained on them is marked synthetic.

    Parameters
    ----------
    rows : int
        How many patients to simulate.
    seed : int
        The same `rows` and `seed` always give the same patients.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> cohort = synthetic_cohort(rows=500)
    >>> cohort.X.shape, cohort.synthetic
    ((500, 15), True)
    """
    if not 1 <= rows <= MAX_ROWS:
        error = LimitError if rows > MAX_ROWS else InputError
        raise error(f"rows must be from 1 to {MAX_ROWS:,}", field="rows")
    if seed < 0:
        raise InputError("seed must not be negative", field="seed")
    random = np.random.default_rng(seed)
    X = _covariates(random, rows)
    y = _platelets(random, X)
    X[_gaps(random, rows)] = np.nan
    return Dataset(TRAUMABASE, X, y, np.arange(2, rows + 2), synthetic=True)


def _correlated_normals(random: np.random.Generator, rows: int, triangle: str) -> Floats:
    lower = np.zeros((len(_NAMES), len(_NAMES)))
    lower[np.tril_indices_from(lower, -1)] = np.array(triangle.split(), dtype=np.float64) / 1000
    factor = np.linalg.cholesky(lower + lower.T + np.eye(len(_NAMES)))
    return random.standard_normal((rows, len(_NAMES))) @ factor.T


def _covariates(random: np.random.Generator, rows: int) -> Floats:
    kinds = random.choice(len(figures.SHARES), size=rows, p=figures.SHARES)
    X = _correlated_normals(random, rows, figures.LATENT_CORRELATION)
    for column, name in enumerate(_NAMES):
        marginal = figures.MARGINALS[name]
        shifts = np.array([0.0, *figures.SHIFTS[name]])
        mixture_cdf = np.interp(_GRID[:, None] - shifts, _GRID, _NORMAL_CDF) @ figures.SHARES
        knots = np.interp(marginal.levels, mixture_cdf, _GRID)
        values = np.interp(X[:, column] + shifts[kinds], knots, marginal.quantiles)
        X[:, column] = np.round(np.round(values / marginal.step) * marginal.step, 3) + 0.0  # no -0.0
    X[np.ix_(kinds == figures.ARREST, _ZERO_IN_ARREST)] = 0.0
    _keep_in_order(X)
    return X


def _keep_in_order(X: Floats) -> None:
    systolic, diastolic = (X[:, _NAMES.index(name)] for name in ("SBP.min", "DBP.min"))
    np.minimum(diastolic, np.round(0.9 * systolic), out=diastolic)


def _platelets(random: np.random.Generator, X: Floats) -> Floats:
    expected = np.full(len(X), figures.PLATELET_MEAN)
    for name, (effect, mean, sd) in figures.FORMULA.items():
        expected += figures.STRENGTH * effect * (X[:, _NAMES.index(name)] - mean) / sd
    knots = [_NORMAL.inv_cdf(level) for level in figures.LEVELS]
    noise = np.interp(random.standard_normal(len(X)), knots, figures.NOISE_QUANTILES)
    spread = np.interp(expected, *figures.NOISE_SPREAD)
    counts: Floats = np.maximum(np.round(expected + spread * noise), figures.LOWEST_COUNT)
    return counts


def _gaps(random: np.random.Generator, rows: int) -> Bools:
    cuts = [_NORMAL.inv_cdf(figures.MARGINALS[name].missing) for name in _NAMES]
    gaps: Bools = _correlated_normals(random, rows, figures.GAP_CORRELATION) < cuts
    gaps[:, _NAMES.index("SI")] |= gaps[:, _NAMES.index("HR")] | gaps[:, _NAMES.index("MBP")]
    return gaps
