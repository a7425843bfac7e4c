"""How the time and memory of a fit grow with the table. Each table gets a process of its own (Unix only).

python benchmarks/fit_scaling.py [--method M] [--shape ROWS COLUMNS]...
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from abslope import ABSLOPE
from abslope.study.generator import simulate
from abslope.study.settings import Setting

SHAPES = [(6000, 15), (60_000, 15), (600_000, 15), (200, 5000)]
MAX_MEGABYTES = 4000


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(method: str, n: int, p: int) -> tuple[float, float, float, int]:
    """CPU seconds, the peak of the process, its growth since before the table was made, and signals found."""
    estimator = ABSLOPE(method=method, random_state=0)
    for rows in (50, 200):  # loads the kernels for both covariate models
        small = simulate(Setting(n=rows, p=15, k=8, signal=3, rho=0.5, missing=0.1))
        estimator.fit(small.X, small.y, warn=False)
    idle = peak_megabytes()
    sample = simulate(Setting(n=n, p=p, k=8, signal=3, rho=0.5, missing=0.1))
    began = time.process_time()
    estimator.fit(sample.X, sample.y)
    found = int(estimator.support_[sample.beta != 0].sum())
    return time.process_time() - began, peak_megabytes(), peak_megabytes() - idle, found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--method", default="slobe")
    parser.add_argument("--shape", type=int, nargs=2, action="append", metavar=("ROWS", "COLUMNS"))
    options = parser.parse_args()
    print("| table | seconds | µs a row | peak MB | MB above idle | found of 8 |\n|---|---|---|---|---|---|")
    worst = 0.0
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for n, p in options.shape or SHAPES:
            spent, peak, growth, found = pool.submit(measure, options.method, n, p).result()
            worst = max(worst, peak)
            figures = f"{spent:.3g} | {spent / n * 1e6:,.1f} | {peak:,.0f} | {growth:,.0f} | {found}"
            print(f"| {n:,} × {p:,} | {figures} |", flush=True)
    if worst > MAX_MEGABYTES:
        sys.exit(f"Missed the target of {MAX_MEGABYTES:,} MB")


if __name__ == "__main__":
    main()
