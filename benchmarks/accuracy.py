"""Out-of-fold error and calibration of `abslope train`, beside gradient boosting, and what training costs.

    python benchmarks/accuracy.py physionet2012.csv --target Platelet
    python benchmarks/accuracy.py            # the synthetic cohort

Five folds by row number modulo 5. "Hidden" blanks a further 40% of the test cells at random.
"""

import argparse
import time
from collections import defaultdict

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from abslope import ABSLOPE
from abslope.data.cohort import synthetic_cohort
from abslope.data.loading import load_dataset
from abslope.evaluation.metrics import coverage, risk_ratio, rmse
from abslope.model.options import PredictOptions
from abslope.schema.records import Encoded
from abslope.training.options import TrainOptions
from abslope.training.train import train_model

LEVELS = (0.5, 0.8, 0.9, 0.95)
FOLDS = 5


def folds(dataset):
    fold = np.arange(len(dataset.y)) % FOLDS
    return [fold == k for k in range(FOLDS)]


def versions(dataset):
    hidden = np.random.default_rng(0).random(dataset.X.shape) < 0.4
    return {"as is": dataset.X, "hidden": np.where(hidden, np.nan, dataset.X)}


def report_model(dataset, options):
    y = np.concatenate([dataset.y[test] for test in folds(dataset)])
    forecasts, transforms = defaultdict(list), []
    for test in folds(dataset):
        model = train_model(dataset.take(~test), options)
        transforms.append(f"{model.summary.transform} ({len(model.selected_variables)} terms)")
        for name, X in versions(dataset).items():
            for level in LEVELS:
                forecasts[name, level].append(model.forecast(Encoded(X[test]), PredictOptions(level=level)))

    def joined(name, level, field):
        return np.concatenate([getattr(forecast, field) for forecast in forecasts[name, level]])

    print(f"ABSLOPE, interactions {options.interactions}: {', '.join(transforms)}")
    for name in versions(dataset):
        prediction, risks = joined(name, 0.9, "prediction"), joined(name, 0.9, "risks")
        bounds = {level: (joined(name, level, "lower"), joined(name, level, "upper")) for level in LEVELS}
        lowest = prediction <= np.quantile(prediction, 0.1)
        ratios = [risk_ratio(y < t, risk) for t, risk in zip(dataset.schema.thresholds, risks.T, strict=True)]
        print(
            f"  {name:6}  RMSE {rmse(y, prediction):6.2f}",
            "coverage " + " ".join(f"{coverage(y, *bounds[level]):.3f}" for level in LEVELS),
            f"lowest tenth {coverage(y[lowest], *(bound[lowest] for bound in bounds[0.9])):.3f}",
            "risk / rate " + " ".join("-" if ratio is None else f"{ratio:.2f}" for ratio in ratios),
            sep="  ",
        )


def report_boosting(dataset):
    predictions = {name: np.empty(len(dataset.y)) for name in versions(dataset)}
    for test in folds(dataset):
        peer = HistGradientBoostingRegressor(random_state=0).fit(dataset.X[~test], dataset.y[~test])
        for name, X in versions(dataset).items():
            predictions[name][test] = peer.predict(X[test])
    print("Histogram gradient boosting")
    for name, prediction in predictions.items():
        print(f"  {name:6}  RMSE {rmse(dataset.y, prediction):6.2f}")


def report_cost(dataset):
    jobs = {
        "plain fit": lambda: ABSLOPE(random_state=0).fit(dataset.X, dataset.y),
        "train": lambda: train_model(dataset),
        "train --jobs 1": lambda: train_model(dataset, n_jobs=1),
        "train --interactions": lambda: train_model(dataset, TrainOptions(interactions=True)),
    }
    seconds = defaultdict(list)
    for _ in range(5):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - start)
    for name, times in seconds.items():
        median = np.median(times)
        print(f"{name:22}{median:6.2f} s  {median / np.median(seconds['plain fit']):5.1f} × the plain fit")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", nargs="?")
    parser.add_argument("--target")
    arguments = parser.parse_args()
    dataset = (
        load_dataset(arguments.table, target=arguments.target) if arguments.table else synthetic_cohort()
    )
    for interactions in (False, True):
        report_model(dataset, TrainOptions(interactions=interactions))
    report_boosting(dataset)
    report_cost(dataset)


if __name__ == "__main__":
    main()
