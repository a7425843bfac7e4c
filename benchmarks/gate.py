"""How often the retraining gate refuses sound exports, and how often spoilt ones.

    python benchmarks/gate.py [--runs 10] [--rows 2000] [--only sound] [--form linear] [--jobs 2]
                              [--table FILE --target NAME] [--data-only] [--verbose] [--cache DIR]
    python benchmarks/gate.py --table FILE --target NAME --from MODEL --rows 100 [--rename COLUMN=NAME]...

Each run draws a live model's rows and a new export from the synthetic cohort, or from a table of your own.
`--data-only` skips the candidate's training, and asks only whether the live model accepts the data.
With `--from`, the source is live at first, and the export grows by `--rows` in each of four quarters.
"""

import argparse
import re
import tempfile
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from abslope.data.cohort import synthetic_cohort
from abslope.data.loading import load_dataset
from abslope.model.model import load_model
from abslope.parallel import run_tasks
from abslope.retraining.job import retrain
from abslope.retraining.model_checks import data_shifts
from abslope.retraining.row_checks import doubled_rows
from abslope.schema.variables import Variable
from abslope.store import Store
from abslope.training.options import TrainOptions
from abslope.training.train import train_model


def strongest_measurement(model):
    effects, columns = model.describe().standardised_effects, model.schema.columns
    numbers = [j for j, column in enumerate(columns) if column.variable.kind == "number"]
    return max(numbers, key=lambda j: abs(effects.get(columns[j].name, 0)))


def changed(table, column, change, rows=slice(None)):
    X = table.X.copy()
    X[rows, column] = change(X[rows, column])
    return replace(table, X=X)


def widened(table, values, kind="number"):
    variables = (*table.schema.variables, Variable("new", kind=kind))
    schema = msgspec.structs.replace(table.schema, variables=variables)
    return replace(table, schema=schema, X=np.column_stack([table.X, values]))


def exports(pool, order, rows, column, rng):
    """By name. The live model was trained on the first `rows` of `order`."""
    fresh = pool.take(order[-rows:])
    y, noise, centre = fresh.y, rng.normal(size=rows), np.nanmean(fresh.X[:, column])
    others = pool.take(order[-2 * rows :][:rows])
    twice = fresh.take(np.arange(2 * rows) % rows)
    newest, half = slice(int(0.7 * rows), None), rows // 2
    return {
        "sound: new patients": fresh,
        "sound: 5% more rows": pool.take(order[: rows + rows // 20]),
        "sound: 50% more rows": pool.take(order[: rows + half]),
        "sound: a new column": widened(others, others.y + 4 * y.std() * noise),
        "linear: 5% more rows": pool.take(order[: rows + rows // 20]),
        "spoilt: shuffled target": replace(fresh, y=rng.permutation(y)),
        "spoilt: half shuffled": replace(fresh, y=np.r_[y[:half], rng.permutation(y[half:])]),
        "spoilt: target + 0.3 SD": replace(fresh, y=y + 0.3 * y.std()),
        "spoilt: target × 1.3": replace(fresh, y=y * 1.3),
        "spoilt: 5% of targets 0": replace(fresh, y=np.where(rng.random(rows) < 0.05, 0, y)),
        "spoilt: newest targets + 1.5 SD": replace(
            fresh, y=y + 1.5 * y.std() * (np.arange(rows) > 0.85 * rows)
        ),
        "spoilt: target capped": replace(fresh, y=np.minimum(y, np.quantile(y, 0.85))),
        "spoilt: a column × 2": changed(fresh, column, lambda x: 2 * x),
        "spoilt: a column mirrored": changed(fresh, column, lambda x: 2 * centre - x),
        "spoilt: gaps as 0": replace(fresh, X=np.nan_to_num(fresh.X)),
        "spoilt: a column empty": changed(fresh, column, lambda x: np.nan),
        "spoilt: a noisy leak": widened(fresh, y + 0.8 * y.std() * noise),
        "spoilt: a leaking flag": widened(fresh, y < np.quantile(y, 0.04), "binary"),
        "spoilt: first half": fresh.take(np.arange(half)),
        "spoilt: every row twice": twice,
        "spoilt: doubled by a join": widened(twice, rng.normal(size=2 * rows)),
        "doubtful: newest 30% × 10": changed(fresh, column, lambda x: 10 * x, newest),
    }


def whole_gate(live, table, options):
    """The reasons to refuse, and the warnings."""
    with tempfile.TemporaryDirectory() as folder:
        store = Store(folder)
        store.publish(live)
        decision = retrain(table, options, store, n_jobs=1)
    return [reason.message for reason in decision.reasons], decision.warnings


def data_checks(live, table, options):
    """Run the tests of the data alone, as if the candidate scored as the live model did on its own table."""
    own = live.summary.validation
    found = [doubled_rows(table), *data_shifts(live, live, table, 1 - (own.rmse / own.rmse_of_mean) ** 2)]
    return [[each.message for each in found if each and each.blocking == state] for state in (True, False)]


def one_run(given, pool, rows, run):
    """The live model's form, and by case the reasons and the warnings."""
    options, judge = TrainOptions(form=given.form), data_checks if given.data_only else whole_gate
    rng = np.random.default_rng([rows, run])
    order = rng.permutation(len(pool.y))
    cached = given.cache and given.cache / f"live-{given.form}-{rows}-{run}.json"
    if cached and cached.exists():
        live = load_model(cached)
    else:
        live = train_model(pool.take(order[:rows]), options, n_jobs=1)
        if cached:
            live.save(cached)
    cases = exports(pool, order, rows, strongest_measurement(live), rng).items()
    return live.summary.form, {
        name: judge(live, table, TrainOptions(form="linear") if name.startswith("linear") else options)
        for name, table in cases
        if re.search(given.only, name)
    }


def quarters(given, pool, rows, run):
    order, cases = np.random.default_rng([rows, run]).permutation(len(pool.y)), {}
    with tempfile.TemporaryDirectory() as folder:
        store, source = Store(folder), load_model(given.source)
        store.publish(source)
        store.set_sources([source])
        for quarter in range(1, 5):
            decision = retrain(pool.take(order[: quarter * rows]), store=store, n_jobs=1)
            reasons = [reason.message for reason in decision.reasons]
            cases[f"sound: quarter {quarter}"] = reasons, decision.warnings
    return source.summary.form, cases


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--rows", type=int, nargs="+", default=[2000])
    parser.add_argument("--only", default="", help="a pattern in the names of the cases, such as sound")
    parser.add_argument("--form", default="auto")
    parser.add_argument("--data-only", action="store_true")
    parser.add_argument("--verbose", action="store_true", help="print every reason and warning")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the live models of one table")
    parser.add_argument("--table")
    parser.add_argument("--target")
    parser.add_argument("--from", dest="source", type=Path)
    parser.add_argument("--rename", action="append", default=[])
    given = parser.parse_args()
    reading = {"rename": given.rename, "sources": [load_model(given.source)] if given.source else []}
    pool = (
        load_dataset(given.table, target=given.target, **reading) if given.table else synthetic_cohort(60_000)
    )
    for rows in given.rows:
        refused, warned, forms = Counter(), Counter(), Counter()
        for run, (form, cases) in run_tasks(
            partial(quarters if given.source else one_run, given, pool, rows),
            range(given.runs),
            n_jobs=given.jobs,
        ):
            forms[form] += 1
            for name, (reasons, warnings) in cases.items():
                refused[name] += bool(reasons)
                warned[name] += bool(warnings) and not reasons
                if given.verbose and (reasons or warnings):
                    print(f"run {run}, {name}: refused {reasons}, warned {warnings}", flush=True)
        print(f"{rows:>6} rows  live models: {dict(forms)}")
        for name, count in refused.items():
            print(f"{rows:>6} rows  {name:<32} refused {count}, only warned {warned[name]}, of {given.runs}")


if __name__ == "__main__":
    main()
