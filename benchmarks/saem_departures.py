"""What each of our departures from the paper's SAEM is worth, by undoing them on the same tables.

python benchmarks/saem_departures.py [--runs 20]
"""

import argparse
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
from sklearn.covariance import ledoit_wolf_shrinkage

from abslope import ABSLOPE
from abslope.fit import covariates, saem
from abslope.fit.covariates import shrunk_precision
from abslope.fit.prior import Latent
from abslope.fit.standardise import standardise
from abslope.study.generator import Sample, simulate
from abslope.study.presets import make_plan
from abslope.study.trial import Score, score_fit

GRID = {"k": (10,), "signal": (2, 3), "missing": (0.2,)}
VARIANTS = {
    "as shipped": (False, "conditional"),
    "Ledoit-Wolf": (True, "conditional"),
    "Ledoit-Wolf, mean start": (True, "mean"),
}


def fit_variant(sample: Sample, ledoit_wolf: bool, start: str) -> tuple[Score, Score]:
    """The scores when selecting by the mean of the draws of γ, and by the last draw."""
    draws = []

    def recording(*arguments: Any) -> Any:
        draws.append(Latent(*arguments))
        return draws[-1]

    with ExitStack() as undo:
        undo.enter_context(patch.object(saem, "Latent", recording))
        if ledoit_wolf:
            filled = np.nan_to_num(sample.X - np.nanmean(sample.X, axis=0))
            intensity = ledoit_wolf_shrinkage(filled / filled.std(axis=0))
            undo.enter_context(
                patch.object(covariates, "sparse_precision", lambda s, n: shrunk_precision(s, intensity))
            )
        fit = ABSLOPE(method="saem", start=start, random_state=sample.fit_seed)
        by_mean = score_fit(fit.fit(sample.X, sample.y, warn=False), sample)
    scaling = standardise(sample.X, sample.y, [""] * len(sample.beta)).scaling
    fit.support_ = scaling.spread(draws[-1].gamma) == 1
    return by_mean, score_fit(fit, sample)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    runs = parser.parse_args().runs
    for rho in (0, 0.5, 0.9):
        settings = make_plan("custom", {**GRID, "rho": (rho,)}).settings
        samples = [simulate(setting, replication) for setting in settings for replication in range(runs)]
        for name, variant in VARIANTS.items():
            scores = [fit_variant(sample, *variant) for sample in samples]
            for rule, column in zip(("mean γ", "last γ"), zip(*scores, strict=True), strict=True):
                values = np.array([(score.power, score.fdr) for score in column])
                (power, fdr), errors = values.mean(axis=0), values.std(axis=0, ddof=1) / len(values) ** 0.5
                figures = f"power {power:.3f} ({errors[0]:.3f})  FDR {fdr:.3f} ({errors[1]:.3f})"
                print(f"ρ = {rho:<4} {name:<24} {rule}  {figures}", flush=True)


if __name__ == "__main__":
    main()
