"""The time of a fit and of the SLOPE solver, each as a ratio to peers in the same run, on one thread.

    python benchmarks/fit.py [--runs N] [--peer FILE] [--no-imputers]

Times are CPU seconds, start values included and compilation excluded. Each run is a new table, and
a ratio is the median over the runs.
"""

import argparse
import importlib.util
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.linear_model import LassoCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sortedl1 import Slope

from abslope import ABSLOPE
from abslope.arrays import Floats
from abslope.blas import one_blas_thread
from abslope.slope import bh_sequence, solve_slope
from abslope.slope.penalty import sorted_l1
from abslope.study.generator import Sample, simulate
from abslope.study.settings import Setting

Fit = Callable[[Floats, Floats], object]

FIT_SHAPES = [(100, 100, 10), (500, 500, 20), (6000, 15, 8)]
SOLVER_SHAPES = [(100, 100, 10, 0.5), (500, 500, 20, 0.9), (200, 5000, 10, 0.5), (6000, 15, 8, 0.5)]
TARGETS = {"posterior": 10, "saem": 30}
ITERATIVE = "IterativeImputer + LassoCV"
ITERATIVE_MAX_COLUMNS = 100
"""Past this it takes minutes."""


def table(n: int, p: int, k: int, run: int, rho: float = 0.5) -> Sample:
    return simulate(Setting(n=n, p=p, k=k, signal=3, rho=rho, missing=0.1), run)


def seconds(function: Callable[..., object], *arguments: object) -> float:
    began = time.process_time()
    function(*arguments)
    return time.process_time() - began


def contenders(peer: Path | None, imputers: bool) -> dict[str, Fit]:
    fits: dict[str, Fit] = {name: ABSLOPE(method=name, random_state=0).fit for name in ("slobe", *TARGETS)}
    if imputers:
        for name, imputer in (
            ("mean + LassoCV", SimpleImputer()),
            (ITERATIVE, IterativeImputer(random_state=0)),
        ):
            fits[name] = make_pipeline(imputer, StandardScaler(), LassoCV()).fit
    if peer:
        specification = importlib.util.spec_from_file_location(peer.stem, peer)
        if not specification or not specification.loader:
            sys.exit(f"{peer} is not a Python file")
        module = sys.modules[peer.stem] = importlib.util.module_from_spec(specification)
        specification.loader.exec_module(module)
        fits[peer.stem] = module.fit
    return fits


def compare_fits(fits: dict[str, Fit], runs: int) -> bool:
    """Print the table; say whether the targets were met."""
    met = True
    print("| table | method | seconds | × SLOBE |\n|---|---|---|---|")
    for n, p, k in FIT_SHAPES:
        samples = [table(n, p, k, run) for run in range(runs)]
        entered = {name: fit for name, fit in fits.items() if name != ITERATIVE or p <= ITERATIVE_MAX_COLUMNS}
        for name in entered.keys() - {ITERATIVE}:
            entered[name](samples[0].X, samples[0].y)
        times = np.array(
            [[seconds(fit, sample.X, sample.y) for fit in entered.values()] for sample in samples]
        )
        for name, column in zip(entered, times.T, strict=True):
            ratio = np.median(column / times[:, 0])
            met &= bool(ratio <= TARGETS.get(name, np.inf))
            print(f"| {n:,} × {p:,} | {name} | {np.median(column):.3g} | {ratio:.1f} |", flush=True)
    return met


def objective(x: Floats, y: Floats, lam: Floats, coef: Floats) -> float:
    return float(np.sum((y - x @ coef) ** 2)) / 2 + sorted_l1(coef, lam)


def compare_solvers(runs: int) -> None:
    print("\n| design | ρ | solve_slope, ms | sortedl1, ms | × solve_slope | objectives differ by |")
    print("|---|---|---|---|---|---|")
    for n, p, k, rho in SOLVER_SHAPES:
        lam, rows = bh_sequence(p, 0.1), []
        ours = partial(solve_slope, lam=lam, tol=1e-6)
        theirs = Slope(lam=lam, alpha=1 / n, fit_intercept=False, tol=1e-6)
        for run in range(runs):
            sample = table(n, p, k, run, rho)
            x, y = np.asfortranarray(sample.complete), sample.y
            values = [objective(x, y, lam, np.ravel(c)) for c in (ours(x, y).coef, theirs.fit(x, y).coef_)]
            rows.append((seconds(ours, x, y), seconds(theirs.fit, x, y), abs(values[0] / values[1] - 1)))
        own, peer, difference = np.transpose(rows)
        print(
            f"| {n:,} × {p:,} | {rho} | {np.median(own) * 1e3:.2g} | {np.median(peer) * 1e3:.3g} "
            f"| {np.median(peer / own):.1f} | {difference.max():.0e} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--peer", type=Path, help="a Python file whose fit(X, y) joins the comparison")
    parser.add_argument("--no-imputers", action="store_true", help="leave out the slow scikit-learn peers")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with one_blas_thread():
        met = compare_fits(contenders(options.peer, not options.no_imputers), options.runs)
        compare_solvers(options.runs)
    if not met:
        sys.exit(f"Missed a target; the most allowed, as multiples of SLOBE's time: {TARGETS}")


if __name__ == "__main__":
    main()
