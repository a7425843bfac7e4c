"""A fit on wide tables with many gaps: its time beside LassoCV's in the same run, and its quality.

    python benchmarks/fit_wide.py [--design NAME]... [--columns P]... [--rows N]... [--runs N] [--table CSV]

Times are CPU seconds on one thread (Unix only). Only the public estimator is used, so PYTHONPATH can name
another release to compare with.
"""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV
from sklearn.preprocessing import StandardScaler

from abslope import ABSLOPE
from abslope.arrays import Floats
from abslope.blas import one_blas_thread

DESIGNS = ("registry", "dense", "sparse")
EFFECTS, MISSING, NEW_ROWS = 20, 0.4, 500
MOST_TIMES_LASSO, MOST_GROWTH, MOST_MEGABYTES = 10, 5, 1000


@dataclass(frozen=True)
class Table:
    x: Floats
    y: Floats
    beta: Floats | None = None
    new_x: Floats | None = None
    new_complete: Floats | None = None


def simulate(design: str, n: int, p: int, run: int) -> Table:
    """`dense` has 12 strong factors, and `sparse` is a chain with a correlation of 0.8.

    `registry` has weak factors; a fifth of its columns are skewed, and two fifths code labels of 8 levels.
    """
    rng, rows = np.random.default_rng([run, p]), n + NEW_ROWS
    beta = np.zeros(p)
    beta[rng.choice(p * 3 // 5, min(EFFECTS, p // 4), replace=False)] = 0.1
    beta *= rng.choice([-1, 1], p) * rng.uniform(0.5, 1.5, p)
    loadings = rng.standard_normal((12, p)) * {"registry": 0.25, "dense": 0.5, "sparse": 0}[design]
    x = rng.standard_normal((rows, p)) + rng.standard_normal((rows, 12)) @ loadings
    gaps = rng.random((rows, p)) < MISSING
    if design == "sparse":
        for j in range(1, p):
            x[:, j] = 0.8 * x[:, j - 1] + 0.6 * x[:, j]
    if design == "registry":
        x[:, : p // 5] = np.exp(x[:, : p // 5] / 2)
        for j in range(p * 3 // 5, p - 6, 7):
            x[:, j : j + 7] = np.digitize(x[:, [j]], [-2, -1.2, -0.6, 0, 0.6, 1.2, 2]) == np.arange(1, 8)
            gaps[:, j : j + 7] = gaps[:, [j]]
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    y, seen = x @ beta + rng.standard_normal(rows), np.where(gaps, np.nan, x)
    return Table(seen[:n], y[:n], beta, seen[n:], x[n:])


def read(path: str, n: int) -> Table:
    """The first column is the target."""
    frame = pd.read_csv(path, nrows=n)
    columns = [
        pd.get_dummies(column, drop_first=True, dtype=float).mask(column.isna())
        if column.dtype.kind not in "if"
        else column
        for _, column in frame.iloc[:, 1:].items()
    ]
    return Table(pd.concat(columns, axis=1).to_numpy(float), frame.iloc[:, 0].to_numpy(float))


def measure(table: Table, method: str) -> Iterator[float]:
    began = time.process_time()
    fit = ABSLOPE(method=method, random_state=0).fit(table.x, table.y)
    spent, began = time.process_time() - began, time.process_time()
    LassoCV().fit(StandardScaler().fit_transform(SimpleImputer().fit_transform(table.x)), table.y)
    yield from (spent, spent / (time.process_time() - began))
    if table.beta is None or table.new_x is None or table.new_complete is None:
        yield from [np.nan] * 4
        return
    real, completed = table.beta != 0, fit.impute(table.new_x)
    yield fit.support_[real].mean()
    yield fit.support_[~real].sum() / max(fit.support_.sum(), 1)
    yield np.sqrt(np.mean((completed - table.new_complete)[np.isnan(table.new_x)] ** 2))
    yield np.std(completed @ fit.coef_ - table.new_complete @ table.beta)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--design", choices=DESIGNS, action="append")
    parser.add_argument("--columns", type=int, action="append")
    parser.add_argument("--rows", type=int, action="append")
    parser.add_argument("--runs", type=int, default=2)
    parser.add_argument("--method", default="slobe")
    parser.add_argument("--table", help="a CSV file to time in place of the designs, with the target first")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for n, p in ((100, 40), (300, 20), (2500, 200)):  # loads the kernels
        list(measure(simulate("dense", n, p, 0), options.method))
    print("| design | table | seconds | × LassoCV | × a quarter of the rows ", end="")
    print("| power | FDR | imputation error | prediction error |\n" + "|---" * 9 + "|")
    designs, met = ["file"] if options.table else options.design or DESIGNS, True
    for design, p in product(designs, options.columns or ([0] if options.table else [100, 370])):
        times: dict[int, float] = {}
        for n in options.rows or (1875, 7500):
            runs = range(options.runs)
            tables = [read(options.table, n) if options.table else simulate(design, n, p, r) for r in runs]
            with one_blas_thread():
                times[n], ratio, *quality = np.mean([list(measure(t, options.method)) for t in tables], 0)
            growth = times[n] / times.get(n // 4, np.nan)
            met &= ratio <= MOST_TIMES_LASSO and not growth > MOST_GROWTH
            cells = [f"{times[n]:.2f}", f"{ratio:.1f}", f"{growth:.1f}", *(f"{q:.3f}" for q in quality)]
            line = f"| {design} | {n:,} × {tables[0].x.shape[1]} | {' | '.join(cells)} |"
            print(line.replace("nan", ""), flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"\nPeak memory of the process, the tables and LassoCV included: {peak:,.0f} MB")
    if not met or peak > MOST_MEGABYTES:
        sys.exit(
            f"Missed a target: {MOST_TIMES_LASSO} × LassoCV, {MOST_GROWTH} × the time for four times the "
            f"rows, {MOST_MEGABYTES:,} MB"
        )


if __name__ == "__main__":
    with one_blas_thread():
        main()
