"""What each hyperparameter of the flexible form is worth: the change in held-out scores without it.

    python benchmarks/ablation.py                                      # the synthetic cohort
    python benchmarks/ablation.py physionet2012.csv --target Platelet

Each variant is fitted once, on half of a table's rows or on 6,000 simulated patients, and judged on the
others: as they are, with 40% of the cells hidden, and by the lone-reading audit. The first rows differ only
in their seed, which shows the noise.
"""

import argparse
from dataclasses import replace

import msgspec
import numpy as np

import abslope
from abslope.model.marginalisation.forms import marginalisation_of
from abslope.model.options import PredictOptions
from abslope.schema.records import Encoded
from abslope.scoring import lone_readings
from abslope.scoring.metrics import skill
from abslope.training.flexible import fit_flexible
from abslope.training.hyperparameters import DEFAULT
from abslope.training.robust import screen
from abslope.training.sample import sample_of
from abslope.training.train import _blank

WITHOUT = {
    "value_share": 0.0,
    "log_scale_from": 1e3,
    "target_smoothing": 0.01,
    "max_classes": 1,
    "max_point_mass_classes": 0,
    "sickest_shares": (),
    "tie_ridge": 0.0,
    "em_starts": 1,
    "hidden_units": 0,
    "dropout": 0.0,
    "spline_knots": (-1.3, 0.0, 1.3),
    "linear_sds": (0.04,) * 4,
    "relevance_steps": 0,
    "relevance_power": 1.0,
    "floor_log_odds": (-4.0, 0.0, 0.0),
    "warm_up": 1,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", nargs="?")
    parser.add_argument("--target")
    arguments = parser.parse_args()
    if arguments.table:
        whole = abslope.load_dataset(arguments.table, target=arguments.target)
        train, test = (whole.take(np.arange(len(whole.y)) % 2 == half) for half in (0, 1))
    else:
        train, test = abslope.synthetic_cohort(6000), abslope.synthetic_cohort(20_000, seed=1)
    train, events = screen(train), test.y[:, None] < test.schema.thresholds
    hidden = np.where(np.random.default_rng(0).random(test.X.shape) < 0.4, np.nan, test.X)
    groups = list(lone_readings.lone_groups(test.X))
    observed = np.array([events[group.rows, 1].sum() for group in groups])
    variants = [(f"seed {seed}", DEFAULT, seed) for seed in range(3)]
    variants += [(name, replace(DEFAULT, **{name: value}), 0) for name, value in WITHOUT.items()]
    for name, hyper, seed in variants:
        options = abslope.TrainOptions(seed=seed)
        sample = sample_of(train, options)
        form = fit_flexible(sample, options, hyper).form
        model = marginalisation_of(msgspec.structs.replace(_blank(train, sample, options, ""), flexible=form))

        def risks(X, model=model):
            return model.forecast(Encoded(X), PredictOptions(samples=100)).risks

        skills = [np.nanmean(skill(risks(X), events)) for X in (test.X, hidden)]
        expected = lone_readings.expected_alone(
            lambda X: risks(X)[:, 1], test.X, groups, np.ones(len(events), bool)
        )
        deviance = np.mean((expected - observed) ** 2 / expected)
        print(
            f"{name:24} skill {skills[0]:5.2f}  hidden {skills[1]:5.2f}  lone readings χ² {deviance:5.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
