"""Every method of the paper's comparisons, as scikit-learn regressors that accept NaN."""

from typing import TYPE_CHECKING, Any

from abslope.errors import InputError

if TYPE_CHECKING:
    from abslope.arrays import Floats

__all__ = ["METHOD_LABELS", "OWN_METHODS", "check_method", "fit_quietly", "make_method"]

OWN_METHODS = ("posterior", "slobe", "saem")
METHOD_LABELS = {
    "posterior": "ABSLOPE (posterior)",
    "slobe": "ABSLOPE (SLOBE)",
    "saem": "ABSLOPE (SAEM)",
    "slope": "SLOPE + OLS",
    "lasso": "Lasso",
    "adaptive_lasso": "Adaptive lasso",
    "ssl": "Spike-and-slab lasso",
    "bic": "Stepwise BIC",
    "nclasso": "Non-convex lasso",
    "forest": "Random forest",
    "boosting": "Gradient boosting",
}


def check_method(name: str) -> None:
    if name not in METHOD_LABELS:
        raise InputError(f"unknown method {name!r}; choose from {', '.join(METHOD_LABELS)}", field="method")


def make_method(
    name: str, *, q: float = 0.1, seed: int = 0, sigma: float | None = None, radius: float | None = None
) -> Any:
    """An unfitted regressor. All but `forest` and `boosting` gain coef_, intercept_ and support_.

    As in the paper, a simulation may tell `slope` the true `sigma`, and `nclasso` the true l1 `radius`.
    Otherwise they estimate them.
    """
    check_method(name)
    if name in OWN_METHODS:
        from abslope.estimator import ABSLOPE

        return ABSLOPE(q=q, method=name, random_state=seed)
    from abslope.competitors import lasso, refitted, spike_slab, trees

    return {
        "slope": refitted.SlopeOLS(q=q, sigma=sigma),
        "lasso": lasso.Lasso(random_state=seed),
        "adaptive_lasso": lasso.AdaptiveLasso(random_state=seed),
        "ssl": spike_slab.SpikeSlabLasso(),
        "bic": refitted.StepwiseBIC(),
        "nclasso": lasso.NonConvexLasso(radius=radius, random_state=seed),
        "forest": trees.random_forest(seed),
        "boosting": trees.gradient_boosting(seed),
    }[name]


def fit_quietly(name: str, X: "Floats", y: "Floats", **options: Any) -> Any:
    """Make and fit a method without raising warnings. ABSLOPE keeps its own in `notices_`."""
    method = make_method(name, **options)
    return method.fit(X, y, warn=False) if name in OWN_METHODS else method.fit(X, y)
