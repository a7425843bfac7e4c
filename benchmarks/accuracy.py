"""The risks of `abslope train` out of fold, beside a boosting peer on the same folds, and their cost.

    python benchmarks/accuracy.py                                  # the synthetic cohort
    python benchmarks/accuracy.py physionet2012.csv --target Platelet --folds 2 \\
        --peer benchmarks/boosting.py --early \\
        Age Gender Height Weight HR Temp RespRate GCS NISysABP NIDiasABP NIMAP

Folds are by row number modulo 5. "Hidden" blanks a further 40% of the test cells, and "early" keeps only the
variables that are known first. The audit trains on each half of the rows and tells the model one extreme
reading of each patient in the other. The peer's file has `fit(X, y, thresholds)`, which returns a function
from rows to their means and risks.
"""

import argparse
import resource
import runpy
import time

import numpy as np

import abslope
from abslope.model.options import PredictOptions
from abslope.schema.records import Encoded
from abslope.scoring import lone_readings
from abslope.scoring.metrics import skill

LEVELS = (0.5, 0.8, 0.9, 0.95)
AMBULANCE = ["Age", "VE", "Time.amb", "SI.amb", "MBP.amb", "HR.max", "SBP.min", "DBP.min"]


class Ours:
    def __init__(self, dataset, form):
        self.model = abslope.train_model(dataset, form=form, n_jobs=1)

    def __call__(self, X):
        forecast = self.model.forecast(Encoded(X))
        return forecast.prediction, forecast.risks

    def covers(self, X, y):
        forecasts = (self.model.forecast(Encoded(X), PredictOptions(level=level)) for level in LEVELS)
        return np.column_stack([(each.lower <= y) & (y <= each.upper) for each in forecasts])


def views(dataset, early):
    names = [column.variable.name for column in dataset.schema.columns]
    hidden = np.random.default_rng(0).random(dataset.X.shape) < 0.4
    return {
        "as is": dataset.X,
        "hidden": np.where(hidden, np.nan, dataset.X),
        "early": np.where(np.isin(names, early), dataset.X, np.nan),
        "empty": dataset.X * np.nan,
    }


def cross_validate(fit, dataset, early, folds):
    """Prints the figures of each view; returns the skills, the RMSE as is and the processor time of a fit."""
    tests, start = [np.arange(len(dataset.y)) % 5 == fold for fold in range(folds)], time.process_time()
    models = [fit(dataset.take(~test)) for test in tests]
    seconds = (time.process_time() - start) / folds
    y = np.concatenate([dataset.y[test] for test in tests])
    events, skills, errors = y[:, None] < dataset.schema.thresholds, [], []
    for name, X in views(dataset, early).items():
        answers = [model(X[test]) for model, test in zip(models, tests, strict=True)]
        means, risks = map(np.concatenate, zip(*answers, strict=True))
        skills.append(np.nanmean(skill(risks, events)))
        errors.append(np.sqrt(np.mean((y - means) ** 2)))
        line = f"  {name:7} skill {skills[-1]:5.2f}  RMSE {errors[-1]:6.2f}"
        line += f"  risk / rate {np.round(risks.mean(axis=0) / events.mean(axis=0), 2)}"
        if isinstance(models[0], Ours):
            covered = [m.covers(X[test], dataset.y[test]) for m, test in zip(models, tests, strict=True)]
            line += f"  coverage {np.concatenate(covered).mean(axis=0).round(3)}"
        print(line)
    if isinstance(models[0], Ours):
        print("  forms:", *(f"{m.model.summary.form} ({len(m.model.selected_variables)})" for m in models))
    return np.array(skills), errors[0], seconds


def audit(fit, dataset):
    X, position = dataset.X, lone_readings.audited_threshold(dataset.schema.thresholds)
    groups, expected = list(lone_readings.lone_groups(X)), 0
    for half in (np.arange(len(X)) % 2 == 0, np.arange(len(X)) % 2 == 1):
        model = fit(dataset.take(~half))
        expected += lone_readings.expected_alone(
            lambda rows, m=model: m(rows)[1][:, position], X, groups, half, 40
        )
    observed = np.array([np.sum(dataset.y[g.rows] < dataset.schema.thresholds[position]) for g in groups])
    failing = np.flatnonzero(lone_readings.audit_fails(expected, observed))
    print(f"  lone readings: {len(failing)} of {len(groups)} groups fail")
    for g in failing:
        name = dataset.schema.columns[groups[g].column].name
        print(f"    {groups[g].end} {name}: {expected[g]:.0f} expected, {observed[g]} seen")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", nargs="?")
    parser.add_argument("--target")
    parser.add_argument("--early", nargs="+", default=AMBULANCE)
    parser.add_argument("--folds", type=int, default=5, help="how many of the five to run")
    parser.add_argument("--forms", nargs="+", default=["auto", "linear"])
    parser.add_argument("--peer", help="a Python file")
    arguments = parser.parse_args()
    if arguments.table:
        dataset = abslope.load_dataset(arguments.table, target=arguments.target)
    else:
        dataset = abslope.synthetic_cohort()
    abslope.train_model(abslope.synthetic_cohort(600))  # compiles, which is not what is timed

    fits = {form: lambda part, form=form: Ours(part, form) for form in arguments.forms}
    if arguments.peer:
        peer = runpy.run_path(arguments.peer)["fit"]
        fits["peer"] = lambda part: peer(part.X, part.y, part.schema.thresholds)
    results = {}
    for name, fit in fits.items():
        print(name)
        results[name] = cross_validate(fit, dataset, arguments.early, arguments.folds)
        audit(fit, dataset)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"  one training: {results[name][2]:.1f} s of processor time; peak so far {peak:.0f} MB")
    if arguments.peer:
        peer_skills, peer_rmse, peer_seconds = results.pop("peer")
        for name, (skills, rmse, seconds) in results.items():
            print(
                f"{name} against the peer: skill as is {skills[0] / peer_skills[0]:.3f} ×,",
                f"hidden {skills[1] / peer_skills[1]:.3f} ×, early {skills[2] - peer_skills[2]:+.2f},",
                f"RMSE {rmse / peer_rmse:.3f} ×, time {seconds / peer_seconds:.1f} ×",
            )


if __name__ == "__main__":
    main()
