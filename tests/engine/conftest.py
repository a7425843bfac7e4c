"""Simulated tables for the engine's tests."""

import numpy as np
import pytest


@pytest.fixture(params=["slobe", "saem", "posterior"])
def method(request):
    return request.param


@pytest.fixture
def table():
    def make(n=200, p=8, k=3, rho=0.5, missing=0.15, seed=0):
        """X, y and the true coefficients: 1 for the first k columns; σ is 1 and the intercept 5."""
        rng = np.random.default_rng(seed)
        lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
        x = rng.standard_normal((n, p)) @ np.linalg.cholesky(rho**lags).T
        beta = 1.0 * (np.arange(p) < k)
        y = 5 + x @ beta + rng.standard_normal(n)
        x[rng.random((n, p)) < missing] = np.nan
        return x, y, beta

    return make
