"""What an explanation costs, what its first choice of a missing input is worth, and what critical levels do.

    python benchmarks/explain.py [--model FILE] [--patients 3000]

The model is the demonstration model unless one is given. The patients are new ones from the synthetic cohort.
"""

import argparse
import time

import numpy as np

import abslope
from abslope.model.options import PredictOptions

MOST_MS = 50
SHOWN_SHARE = 0.2
# Many groups, with every pressure below its critical level and a selected variable missing.
HARDEST = {"Age": 50, "HR": 130, "SBP": 0, "DBP": 0, "Temp": 35, "VE": 1500, "RBC": 1, "Time.amb": 60}
HARDEST |= {"Hb": 9, "Hb.amb": 12, "HR.amb": 120, "SBP.amb": 0, "DBP.amb": 0, "SBP.min": 0}
AMBULANCE = ("Age", "HR.max", "SBP.min", "DBP.min")


def milliseconds(model, record, **options):
    start = time.process_time()
    model.predict(record, **options)
    return (time.process_time() - start) * 1000


def log_losses(answers, count, thresholds):
    risks = np.array([list(answer.risk_below.values()) for answer in answers])
    return -np.log(np.where(count < np.array(thresholds), risks, 1 - risks)).mean(axis=1)


def report_times(model, patients):
    model.predict({}, explain=True)
    hardest = milliseconds(model, HARDEST, explain=True)
    plain = np.median([milliseconds(model, record) for record in patients])
    times = [milliseconds(model, record, explain=True) for record in patients]
    median, p99 = np.percentile(times, [50, 99])
    print(f"explained, ms of CPU: median {median:.1f} ({median / plain:.0f} × plain), p99 {p99:.1f}")
    print(f"the hardest record, first call: {hardest:.1f} (target: at most {MOST_MS})")


def report_worth(model, patients, counts):
    rng, falls = np.random.default_rng(0), []
    for measured, count in zip(patients, counts, strict=True):
        record = {name: value for name, value in measured.items() if rng.random() < SHOWN_SHARE}
        answer = model.predict(record, explain=True)
        if ranked := [one for one in answer.next if one.name in measured]:
            revealed = model.predict([record | {one.name: measured[one.name]} for one in ranked])
            before, *after = log_losses([answer, *revealed], count, model.schema.thresholds)
            first, random = before - after[0], before - np.mean(after)
            falls.append((ranked[0].gain, first, random, first - random))
    errors = np.std(falls, axis=0) / np.sqrt(len(falls))
    titles = ("first choice, as promised", "first choice", "random input", "difference")
    for title, mean, error in zip(titles, np.mean(falls, axis=0), errors, strict=True):
        print(f"fall in log loss, {title}: {mean:.4f} ± {error:.4f}")


def report_critical(model):
    for record in ({}, {"SBP": 55}, {"HR": 0, "SBP": 0}, {"HR": 120, "SBP": 0}, {"HR": 120, "SBP": 60}):
        print(record, model.predict(record))
    cohort = abslope.synthetic_cohort(30_000, seed=3)
    names = [variable.name for variable in cohort.schema.variables]
    arrests = cohort.X[:, names.index("SBP.min")] == 0
    observed, column = np.mean(cohort.y[arrests] < 100), model.risk_names.index("100")
    print(f"{arrests.sum():,} patients with SBP.min of 0, of whom {observed:.1%} are below 100")
    for title, shown in (("whole records", names), ("the ambulance's readings", AMBULANCE)):
        rows = (zip(names, row, strict=True) for row in cohort.X[arrests].tolist())
        encoded = model.reader.read([{name: x for name, x in row if name in shown} for row in rows])
        unguarded = model.marginalisation.forecast(encoded, PredictOptions()).risks[:, column].mean()
        guarded = model.forecast(encoded).risks[:, column].mean()
        print(f"mean risk from {title}: {guarded:.1%}, and {unguarded:.1%} without critical levels")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model")
    parser.add_argument("--patients", type=int, default=3000)
    options = parser.parse_args()
    model = (
        abslope.load_model(options.model)
        if options.model
        else abslope.train_model(abslope.synthetic_cohort())
    )
    cohort = abslope.synthetic_cohort(options.patients, seed=2)
    names = [variable.name for variable in cohort.schema.variables]
    patients = [{n: x for n, x in zip(names, row, strict=True) if x == x} for row in cohort.X.tolist()]
    print(f"{model.summary.form} form, {len(patients):,} patients")
    report_times(model, patients[:500])
    report_worth(model, patients, cohort.y)
    report_critical(model)


if __name__ == "__main__":
    main()
