"""The posterior over the paper's 144 settings at n = p = 100: selection, calibration and credible sets.

    python benchmarks/fit_posterior.py [--runs N] [--seed S] [--method M] [--preset NAME]

With another --method, that one selects and the probabilities are those of its `posterior()`. PYTHONPATH can
name an earlier release, of which only the selection and the time are reported.
"""

import argparse
import time
from dataclasses import dataclass

import numpy as np

from abslope import ABSLOPE
from abslope.arrays import Bools, Floats
from abslope.study.generator import simulate
from abslope.study.presets import make_plan
from abslope.study.settings import Setting

Q = 0.1
BANDS = (0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1.01)


@dataclass(frozen=True)
class Trial:
    real: Bools
    selected: Bools
    converged: bool
    seconds: float
    probability: Floats | None
    sets: list[list[int]]

    def scores(self) -> tuple[float, ...]:
        hits = sum(self.real[columns].any() for columns in self.sets)
        in_a_set = sum(self.real[columns].sum() for columns in self.sets)
        return (
            self.selected[self.real].mean(),
            self.selected[~self.real].sum() / max(self.selected.sum(), 1),
            not self.converged,
            1000 * self.seconds,
            hits / self.real.sum(),
            in_a_set / self.real.sum(),
            hits,
            len(self.sets),
            sum(map(len, self.sets)),
        )


def trial(setting: Setting, run: int, seed: int, method: str) -> Trial:
    sample = simulate(setting, run, seed)
    began = time.process_time()
    fit = ABSLOPE(q=Q, method=method, random_state=sample.fit_seed).fit(sample.X, sample.y, warn=False)
    facts = sample.beta != 0, fit.support_, fit.converged_, time.process_time() - began
    if not hasattr(fit, "posterior"):
        return Trial(*facts, None, [])
    posterior = fit.posterior()
    return Trial(
        *facts, posterior.inclusion_probability, [list(s.columns) for s in posterior.credible_sets()]
    )


def report_selection(settings: tuple[Setting, ...], scores: Floats) -> None:
    """`scores` is settings × runs × criteria."""
    rhos, fdr = np.array([setting.rho for setting in settings]), scores[..., 1]
    above = fdr.mean(axis=1) - 2 * fdr.std(axis=1, ddof=1) / np.sqrt(fdr.shape[1]) > Q
    print("| ρ | power | FDR | worst FDR | above q | unconverged | ms a fit ", end="")
    print(
        "| power of sets | effects in a set | sets that hold an effect | columns a set |\n"
        + "|---" * 11
        + "|"
    )
    for name, rows in [("all", rhos == rhos), *((f"{rho:g}", rhos == rho) for rho in np.unique(rhos))]:
        power, mean_fdr, unconverged, spent, found, inside, hits, sets, size = scores[rows].mean(axis=(0, 1))
        line = f"| {name} | {power:.3f} | {mean_fdr:.3f} | {fdr[rows].mean(axis=1).max():.2f} "
        line += f"| {above[rows].sum()} | {unconverged:.1%} | {spent:.0f} |"
        print(
            line + (f" {found:.3f} | {inside:.3f} | {hits / sets:.3f} | {size / sets:.2f} |" if sets else "")
        )
    worst = np.argsort(-fdr.mean(axis=1))[:3]
    print("\nThe highest FDRs:", *(f"{fdr[i].mean():.3f} with {settings[i]}" for i in worst), sep="\n  ")


def report_calibration(probability: Floats, real: Bools) -> None:
    print("\n| probability | columns | its mean | share with an effect |\n|---|---|---|---|")
    band = np.digitize(probability, BANDS) - 1
    for index in np.unique(band):
        inside, name = band == index, f"{BANDS[index]:g} to {min(BANDS[index + 1], 1):g}"
        print(f"| {name} | {inside.sum():,} | {probability[inside].mean():.3f} | {real[inside].mean():.3f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="posterior")
    parser.add_argument("--preset", default="scenario1", help="one of `abslope study --list`")
    options = parser.parse_args()
    settings = make_plan(options.preset).settings
    trial(settings[0], 0, options.seed, options.method)  # loads the kernels
    trials = [trial(s, run, options.seed, options.method) for s in settings for run in range(options.runs)]
    report_selection(settings, np.reshape([t.scores() for t in trials], (len(settings), options.runs, -1)))
    if probabilities := [t.probability for t in trials if t.probability is not None]:
        report_calibration(np.concatenate(probabilities), np.concatenate([t.real for t in trials]))


if __name__ == "__main__":
    main()
