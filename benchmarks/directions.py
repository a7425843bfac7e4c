"""Whether worse ever reads as better, and what the guard costs in skill and in work.

    python benchmarks/directions.py [--form flexible] [--rows 6000] [--sweeps 1000] [--from MODEL]
                                    [--physionet FILE]

Without --physionet the model is trained on the synthetic cohort. Sweeps start from whole held-out records
with further gaps, in finer steps than training tries. "Unguarded" is the same model without its guard.
"""

import argparse
import time
from functools import partial

import numpy as np
from msgspec.structs import replace

import abslope
from abslope.demo import demo_model
from abslope.model.options import PredictOptions
from abslope.schema.relations import Encoded

STEPS = 12
ROUGH = PredictOptions(samples=500)
HIDDEN_SHARES = (0.0, 0.4, 0.8)
PHYSIONET_DIRECTIONS = {
    "Lactate": {"worse_above": 2.0},
    "Bilirubin": {"worse_above": 1.2},
    "Temp": {"worse_below": 36.0},
    "MAP": {"worse_below": 65.0},
    "HR": {"worse_below": 55.0},
    "HCT": {"worse_below": 30.0},
    "pH": {"worse_below": 7.35},
}
MILD = {
    "Age": 50,
    "HR": 90,
    "SBP": 120,
    "DBP": 70,
    "HR.amb": 90,
    "SBP.amb": 120,
    "DBP.amb": 70,
    "SBP.min": 110,
}
CRITICAL = MILD | {"SBP": 28, "DBP": 15, "SBP.amb": 30, "DBP.amb": 15, "SBP.min": 26}


def physionet(path):
    """Return the table with directions declared, as two thirds to train on and one to test on."""
    table = abslope.load_dataset(path, target="Platelet")
    variables = tuple(replace(v, **PHYSIONET_DIRECTIONS.get(v.name, {})) for v in table.schema.variables)
    table = abslope.Dataset(replace(table.schema, variables=variables), table.X, table.y, table.rows)
    tested = np.arange(len(table.y)) % 3 == 0
    return table.take(~tested), table.take(tested)


def bedside_records(model, test, count, rng):
    """Return one column per input. Half of the records give readings in the place of derived values."""
    schema, at = model.schema, model.schema.positions
    encoded = model.reader.relations.adopt(Encoded(test.X[rng.integers(len(test.y), size=count)]))
    records, as_readings = encoded.given.copy(), rng.random(count) < 0.5
    if schema.readings:
        for extreme in schema.extremes:
            records[:, at[extreme.reading]] = np.where(as_readings, records[:, at[extreme.name]], np.nan)
            records[as_readings & (rng.random(count) < 0.5), at[extreme.name]] = np.nan
        readings = slice(len(schema.variables), None)
        records[as_readings, readings] = np.fmax(records, encoded.inputs)[as_readings, readings]
        records[as_readings, at["Hb.amb"]] = 13.0
        records[:, at["Hb"]] = records[:, at["Hb.amb"]] + records[:, at["Delta.hemo"]]
        for derivation in schema.derivations:
            records[as_readings, at[derivation.name]] = np.nan
    records[rng.random(records.shape) < rng.choice(HIDDEN_SHARES, (count, 1))] = np.nan
    return records


def falls(answer, model, records, position, steps):
    """Return the share of sweeps that fall by both a point and a tenth, and the largest fall in points."""
    rows = records.repeat(len(steps), axis=0)
    rows[:, position] = np.tile(steps, len(records))
    risks = answer(model.reader.relations.encode(rows)).risks[:, model.risk_names.index("100")]
    risks = risks.reshape(len(records), -1)
    peaks = np.maximum.accumulate(risks, axis=1)
    return np.mean((peaks - risks >= np.maximum(0.01, peaks / 10)).any(axis=1)), 100 * (peaks - risks).max()


def report_sweeps(model, answers, test, count, rng):
    holds = {hold.name: hold.knots[0] for hold in model.document.directions.holds}
    print(f"{'input':12}{'from':>6}{'to':>9}{'held at':>9}   falling, largest: guarded; unguarded")
    for position, variable in enumerate(model.schema.inputs):
        for level, side in variable.directions:
            seen = test.X[:, position] if position < test.X.shape[1] else np.zeros(1)
            end = side * np.nanmax(side * seen) if variable.point_mass is None else variable.point_mass
            if variable.minimum is None and level > 0:
                end = max(end, 0.0)  # PhysioNet's entry errors include negative temperatures.
            steps = level + (end - level) * np.linspace(0, 1, STEPS) ** 1.3
            steps[-1] += variable.reversible  # A reversed arrest is the stated exception.
            records = bedside_records(model, test, count, rng)
            found = [falls(answer, model, records, position, steps) for answer in answers]
            figures = "; ".join(f"{share:5.1%} {largest:4.1f}" for share, largest in found)
            held = holds.get(variable.name, np.nan)
            print(f"{variable.name:12}{level:6g}{steps[-1]:9.4g}{held:9g}   {figures}")


def report_skill(model, answers, test, rng):
    below = test.y[:, None] < np.array(model.schema.thresholds)
    of_rate = np.log(np.where(below, below.mean(axis=0), 1 - below.mean(axis=0))).mean(axis=0)
    for hidden in HIDDEN_SHARES:
        X = np.where(rng.random(test.X.shape) < hidden, np.nan, test.X)
        risks = [answer(model.reader.relations.adopt(Encoded(X))).risks for answer in answers]
        skills = [100 * np.mean(1 - np.log(np.where(below, r, 1 - r)).mean(axis=0) / of_rate) for r in risks]
        gains = np.log(np.where(below, risks[0], 1 - risks[0]) / np.where(below, risks[1], 1 - risks[1]))
        error = 100 * (gains / of_rate).mean(axis=1).std() / np.sqrt(len(X))
        print(
            f"skill with {hidden:.0%} hidden: {skills[0]:.2f} guarded, {skills[1]:.2f} unguarded; "
            f"the difference has a standard error of {error:.2f}"
        )


def report_work(model):
    for batch, repeats in ((1, 100), (200, 1)):
        times = np.full(2, np.inf)
        for _ in range(7):
            for kind, record in enumerate((MILD, CRITICAL)):
                start = time.process_time()
                for _ in range(repeats):
                    model.predict([record] * batch)
                times[kind] = min(times[kind], (time.process_time() - start) / (batch * repeats))
        print(f"five critical pressures, in batches of {batch}: {times[1] / times[0]:.1f} × a mild record")


def report(model, test, sweeps):
    rng = np.random.default_rng(0)
    answers = [partial(each.forecast, options=ROUGH) for each in (model, model.marginalisation)]
    print(f"{model.summary.form} form, trained on {model.summary.rows:,} and tested on {len(test.y):,}")
    report_sweeps(model, answers, test, sweeps, rng)
    report_skill(model, answers, test, rng)
    if model.schema.readings:
        report_work(model)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--form", default="flexible")
    parser.add_argument("--rows", type=int, default=6000)
    parser.add_argument("--sweeps", type=int, default=1000, help="for each input")
    parser.add_argument("--physionet")
    parser.add_argument("--from", dest="source", help="a model file to borrow from, or demo")
    options = parser.parse_args()
    if options.physionet:
        train, test = physionet(options.physionet)
    else:
        train, test = abslope.synthetic_cohort(options.rows, seed=1), abslope.synthetic_cohort(20_000, seed=2)
    sources = []
    if options.source:
        sources = [demo_model() if options.source == "demo" else abslope.load_model(options.source)]
    report(abslope.train_model(train, form=options.form, sources=sources), test, options.sweeps)


if __name__ == "__main__":
    main()
