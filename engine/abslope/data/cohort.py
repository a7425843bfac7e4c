"""A seeded synthetic cohort with the TraumaBase registry's distributions, correlations and gaps.

Covariates come from a copula over seven kinds of patient, from stable to in cardiac arrest. The platelet
count follows the paper's variables, falls faster where they are worst, and has skewed noise.
"""

from statistics import NormalDist

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.data import cohort_figures as figures
from abslope.data.dataset import Dataset
from abslope.errors import InputError, LimitError
from abslope.schema.traumabase import TRAUMABASE

MAX_ROWS = 2_000_000
_NORMAL = NormalDist()
_GRID = np.linspace(-12.0, 12.0, 961)
_NORMAL_CDF = np.array([_NORMAL.cdf(point) for point in _GRID])
_NAMES = [variable.name for variable in TRAUMABASE.variables]
_SI, _MBP, _HR = (_NAMES.index(name) for name in ("SI", "MBP", "HR"))
_SHARES = tuple(figures.KINDS.values())
_HIGHEST_SHOCK_INDEX = 4.0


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
    kinds = random.choice(len(_SHARES), size=rows, p=_SHARES)
    X = _covariates(random, kinds)
    y = _platelets(random, X)
    X[_gaps(random, kinds)] = np.nan
    X[~(X[:, _HR] * X[:, _MBP] > 0), _SI] = np.nan  # it needs both, and a divisor
    return Dataset(TRAUMABASE, X, y, np.arange(2, rows + 2), synthetic=True)


def _correlated_normals(random: np.random.Generator, rows: int, triangle: str) -> Floats:
    lower = np.zeros((len(_NAMES), len(_NAMES)))
    lower[np.tril_indices_from(lower, -1)] = np.array(triangle.split(), dtype=np.float64) / 1000
    factor = np.linalg.cholesky(lower + lower.T + np.eye(len(_NAMES)))
    return random.standard_normal((rows, len(_NAMES))) @ factor.T


def _covariates(random: np.random.Generator, kinds: Ints) -> Floats:
    X = _correlated_normals(random, len(kinds), figures.LATENT_CORRELATION)
    for column, name in enumerate(_NAMES):
        marginal = figures.MARGINALS[name]
        shifts = np.array([0.0, *figures.SHIFTS[name]])
        mixture_cdf = np.interp(_GRID[:, None] - shifts, _GRID, _NORMAL_CDF) @ _SHARES
        knots = np.interp(marginal.levels, mixture_cdf, _GRID)
        values = np.interp(X[:, column] + shifts[kinds], knots, marginal.quantiles)
        values[shifts[kinds] == figures.ZERO] = 0.0
        X[:, column] = np.round(np.round(values / marginal.step) * marginal.step, 3) + 0.0  # no -0.0
    on_arrival = np.maximum(np.round(X[:, _MBP] * X[:, _SI]), 1.0)
    X[:, _SI] = np.round(np.minimum(X[:, _HR] / on_arrival, _HIGHEST_SHOCK_INDEX), 3)
    systolic, diastolic = (X[:, _NAMES.index(name)] for name in ("SBP.min", "DBP.min"))
    np.minimum(diastolic, np.round(0.9 * systolic), out=diastolic)
    return X


def _platelets(random: np.random.Generator, X: Floats) -> Floats:
    expected = np.full(len(X), figures.INTERCEPT)
    for name, slope in figures.SLOPES.items():
        expected += slope * X[:, _NAMES.index(name)]
    for name, (start, end, fall) in figures.FALLS.items():
        expected -= fall * np.clip((X[:, _NAMES.index(name)] - start) / (end - start), 0, 1)
    knots = [_NORMAL.inv_cdf(level) for level in figures.LEVELS]
    noise = np.interp(random.standard_normal(len(X)), knots, figures.NOISE_QUANTILES)
    spread = np.interp(expected, *figures.NOISE_SPREAD)
    counts: Floats = figures.LOWEST_COUNT + np.abs(np.round(expected + spread * noise) - figures.LOWEST_COUNT)
    return counts


def _gaps(random: np.random.Generator, kinds: Ints) -> Bools:
    rates = np.column_stack([np.broadcast_to(figures.MARGINALS[n].missing, len(_SHARES)) for n in _NAMES])
    cuts = np.interp(rates, _NORMAL_CDF, _GRID)
    gaps: Bools = _correlated_normals(random, len(kinds), figures.GAP_CORRELATION) < cuts[kinds]
    return gaps
