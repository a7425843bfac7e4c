"""How often the retraining gate refuses sound tables, and how often spoilt ones.

    python benchmarks/gate.py [--runs 40] [--rows 300 1000 3000] [--table FILE --target NAME]

Each run draws a live model's rows and a new export from the synthetic cohort, or from a table of your own.
"""

import argparse
import tempfile
from collections import Counter
from dataclasses import replace

import numpy as np

from abslope.data.cohort import synthetic_cohort
from abslope.data.loading import load_dataset
from abslope.retraining.job import retrain
from abslope.store import Store
from abslope.training.options import TrainOptions
from abslope.training.train import train_model


def strongest(model):
    """The columns of the model's effects, largest first."""
    effects = model.describe().standardised_effects
    names = [column.name for column in model.schema.columns]
    return [names.index(name) for name in sorted(effects, key=lambda name: -abs(effects[name]))] or [0]


def scaled(table, column, factor):
    X = table.X.copy()
    X[:, column] *= factor
    return replace(table, X=X)


def cases(pool, rows, rng):
    """Each is a name, the live model or None, and the new export."""
    order = rng.permutation(len(pool.y))
    old, fresh = pool.take(order[:rows]), pool.take(order[-rows:])
    live = train_model(old)
    measured = next((j for j in strongest(live) if pool.schema.columns[j].variable.kind == "number"), 0)
    yield "sound: first model", None, fresh
    yield "sound: new patients", live, fresh
    yield "sound: 5% more rows", live, pool.take(order[: rows + rows // 20])
    yield "spoilt: shuffled target", None, replace(fresh, y=rng.permutation(fresh.y))
    mixed = np.concatenate([fresh.y[: rows // 2], rng.permutation(fresh.y[rows // 2 :])])
    yield "spoilt: half shuffled", live, replace(fresh, y=mixed)
    yield "spoilt: target × 10", live, replace(fresh, y=fresh.y * 10)
    yield "spoilt: a column × 10", live, scaled(fresh, measured, 10)
    yield "spoilt: a column empty", live, scaled(fresh, measured, np.nan)


def refusals(live, table):
    with tempfile.TemporaryDirectory() as folder:
        store = Store(folder)
        if live:
            store.publish(live)
        return {reason.check for reason in retrain(table, TrainOptions(), store, n_jobs=1).reasons}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--rows", type=int, nargs="+", default=[300, 1000, 3000])
    parser.add_argument("--only", default="", help="the cases whose name has this text, such as sound")
    parser.add_argument("--table")
    parser.add_argument("--target")
    given = parser.parse_args()
    pool = load_dataset(given.table, target=given.target) if given.table else synthetic_cohort(60_000)
    for rows in given.rows:
        results = {}
        for run in range(given.runs):
            for name, live, table in cases(pool, rows, np.random.default_rng([rows, run])):
                if given.only in name:
                    results.setdefault(name, []).append(refusals(live, table))
        for name, runs in results.items():
            checks = dict(Counter(check for run in runs for check in run))
            print(
                f"{rows:>6} rows  {name:<24} refused {sum(map(bool, runs))}/{len(runs)} {checks}", flush=True
            )


if __name__ == "__main__":
    main()
