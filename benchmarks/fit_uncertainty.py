"""Intervals, probabilities and credible sets against effects planted among a table's real covariates.

    python benchmarks/fit_uncertainty.py CSV --target NAME [--runs N] [--seed S] [--method M]

The covariates are the table's complete rows, wild values and all, once its emptiest columns are dropped. The
gaps are the table's own patterns, and the noise is its own residuals. An effect's size is in units of
σ / √rows for one standard deviation of its column.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from fit_posterior import report_calibration
from scipy.special import expit
from scipy.stats import skew

from abslope import ABSLOPE
from abslope.arrays import Bools, Floats

SIZES = {"none": 0, "weak": 2, "moderate": 6, "strong": 15}
FEWEST_COMPLETE, NEW_ROWS = 2500, 300
LEAST_COVERAGE = 0.92


class Design(NamedTuple):
    rows: int
    gaps: str
    """Which rows get a pattern: none, any alike, or mostly those with a low target."""
    effects: tuple[str, ...]


MIXED = ("weak", "weak", "moderate", "moderate", "moderate", "strong")
DESIGNS = (
    Design(1000, "none", MIXED),
    Design(200, "any", MIXED),
    Design(1000, "any", MIXED),
    Design(1000, "low target", MIXED),
    Design(1000, "any", ("moderate",) * 5),
)


@dataclass(frozen=True)
class Source:
    x: Floats
    noise: Floats
    patterns: Bools

    def draw(self, design: Design, rng: np.random.Generator) -> tuple[Floats, Floats, Floats, Floats]:
        """The covariates, the target, the effects and their sizes. The last `NEW_ROWS` are to predict."""
        n, p = design.rows + NEW_ROWS, self.x.shape[1]
        x, sizes = self.x[rng.choice(len(self.x), n)], np.zeros(p)
        sizes[rng.choice(p, len(design.effects), replace=False)] = [SIZES[name] for name in design.effects]
        beta = sizes * rng.choice([-1, 1], p) / np.sqrt(design.rows) / x[: design.rows].std(axis=0)
        y = x @ beta + rng.choice(self.noise, n)
        gaps = self.patterns[rng.choice(len(self.patterns), n)]
        gaps = gaps[:, rng.choice(gaps.shape[1], p, replace=False)]
        chance = {"none": 0, "any": 1, "low target": expit(1 - 2 * (y - y.mean()) / y.std())}[design.gaps]
        return np.where(gaps & (rng.random(n) < chance)[:, None], np.nan, x), y, beta, sizes


class Trial(NamedTuple):
    sizes: Floats
    covered: Bools
    probability: Floats
    sets: list[bool]
    predicted: float


def read(path: str, target: str) -> Source:
    frame = pd.read_csv(path).select_dtypes("number").dropna(subset=target)
    y, patterns = frame.pop(target), frame.isna().to_numpy()
    while len(frame.dropna()) < min(FEWEST_COMPLETE, len(frame) // 2):
        frame = frame.drop(columns=frame.isna().mean().idxmax())
    x = frame.dropna()
    residuals = sm.OLS(y[x.index], sm.add_constant(x)).fit().resid.to_numpy()
    return Source(x.to_numpy(float), residuals / residuals.std(), patterns)


def trials(source: Source, design: Design, method: str, runs: int, seed: int) -> Iterator[Trial]:
    for run in range(runs):
        x, y, beta, sizes = source.draw(design, np.random.default_rng([seed, run]))
        fit = ABSLOPE(method=method, random_state=run).fit(x[:-NEW_ROWS], y[:-NEW_ROWS], warn=False)
        (lower, upper), (least, most) = fit.coef_interval().T, fit.predict_interval(x[-NEW_ROWS:]).T
        yield Trial(
            sizes,
            (lower <= beta) & (beta <= upper),
            fit.posterior().inclusion_probability,
            [bool(sizes[list(found.columns)].any()) for found in fit.posterior().credible_sets()],
            float(np.mean((least <= y[-NEW_ROWS:]) & (y[-NEW_ROWS:] <= most))),
        )


def compare_with_statsmodels(source: Source, method: str, runs: int, seed: int) -> None:
    """On complete tables with strong effects, against least squares on the true columns."""
    shifts, ratios = [], []
    for run in range(runs):
        x, y, beta, _ = source.draw(Design(1000, "none", ("strong",) * 5), np.random.default_rng([seed, run]))
        fit = ABSLOPE(method=method, random_state=run).fit(x, y, warn=False)
        real = beta != 0
        ols = sm.OLS(y, sm.add_constant(x[:, real])).fit()
        shifts.extend(np.abs(fit.coef_interval()[real] - ols.conf_int()[1:]).max(axis=1) / ols.bse[1:])
        ratios.extend(fit.posterior().std_error[real] / ols.bse[1:])
    print("\n| against statsmodels | median | 95th percentile |\n|---|---|---|")
    for name, values in (
        ("Shift of an interval's ends, in errors", shifts),
        ("Ratio of errors", ratios),
    ):
        print(f"| {name} | {np.median(values):.3f} | {np.quantile(values, 0.95):.3f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table")
    parser.add_argument("--target", required=True)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="slobe")
    options = parser.parse_args()
    source, met, by_effects = read(options.table, options.target), True, dict[tuple[str, ...], list[Trial]]()
    print(
        f"{len(source.x):,} rows of {source.x.shape[1]} columns; {source.patterns.mean():.0%} missing;",
        end="",
    )
    print(f" the noise has a skewness of {skew(source.noise):.1f}\n")
    print(
        f"| rows | rows with gaps | {' | '.join(SIZES)} | 90% sets | 90% predictions |\n" + "|---" * 8 + "|"
    )
    for design in DESIGNS:
        done = list(trials(source, design, options.method, options.runs, options.seed))
        by_effects.setdefault(design.effects, []).extend(done)
        sizes, covered = np.array([t.sizes for t in done]), np.array([t.covered for t in done])
        shares = [covered[sizes == size].mean() if size in sizes else np.nan for size in SIZES.values()]
        shares += [np.mean([held for t in done for held in t.sets]), np.mean([t.predicted for t in done])]
        cells = " | ".join(f"{100 * share:.1f}" for share in shares).replace("nan", "")
        print(f"| {design.rows:,} | {design.gaps} | {cells} |", flush=True)
        met &= bool(covered[sizes == SIZES["moderate"]].mean() >= LEAST_COVERAGE)
    for effects, done in by_effects.items():
        print(f"\nWith the effects {', '.join(effects)}:")
        report_calibration(np.ravel([t.probability for t in done]), np.ravel([t.sizes for t in done]) > 0)
    compare_with_statsmodels(source, options.method, options.runs // 4, options.seed)
    if not met:
        sys.exit(f"Missed the target: intervals should cover {LEAST_COVERAGE:.0%} of moderate effects")


if __name__ == "__main__":
    main()
