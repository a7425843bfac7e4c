"""What an explanation costs, and whether its first choice of a missing input is worth more than a random one.

    python benchmarks/explain.py [--model FILE] [--patients 3000]

The model is the demonstration model unless one is given. The patients are new ones from the synthetic cohort.
"""

import argparse
import time

import numpy as np

import abslope

MOST_MS = 50
SHOWN_SHARE = 0.2
# The most groups, with every systolic pressure below its critical level and a selected variable missing.
HARDEST = {"Age": 50, "HR": 130, "SBP": 55, "DBP": 35, "Temp": 35, "VE": 1500, "RBC": 1, "Time.amb": 60}
HARDEST |= {"Hb": 9, "Hb.amb": 12, "HR.amb": 120, "SBP.amb": 50, "DBP.amb": 30, "SBP.min": 40}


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


if __name__ == "__main__":
    main()
