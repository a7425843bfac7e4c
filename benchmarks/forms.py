"""What the flexible form selects, and what `auto` loses where the truth is a straight line.

    python benchmarks/forms.py --runs 40 [--table physionet2012.csv --target Platelet]

Effects are planted among the covariates of the table, or of the synthetic cohort, whose gaps are kept.
"""

import argparse
from dataclasses import replace

import numpy as np
from scipy.stats import norm, rankdata

import abslope
from abslope.data.dataset import Dataset
from abslope.schema.records import Encoded
from abslope.schema.variables import Schema, Variable
from abslope.training.train import train_stand_in

ROWS = 1500
SHAPES = (lambda z: z, lambda z: -z, np.abs, lambda z: np.maximum(z - 1, 0), lambda z: np.minimum(z + 0.5, 0))


def table_of(X, y):
    variables = tuple(Variable(f"x{j}") for j in range(X.shape[1]))
    return Dataset(Schema(Variable("y"), variables), X, y, np.arange(len(y)) + 2)


def train(table, form):
    return train_stand_in(table, abslope.TrainOptions(form=form), n_jobs=1)


def planted(covariates, effects, rng):
    """A gap adds nothing to the target, so no neighbour of a true variable is true in its place."""
    X = covariates[rng.permutation(len(covariates))[:ROWS]]
    seen = np.mean(~np.isnan(X), axis=0)
    true = rng.choice(np.flatnonzero((seen > 0.8) & [len(np.unique(x)) > 30 for x in X.T]), effects, False)
    y = rng.gamma(6, size=ROWS) / np.sqrt(6)
    for j, shape in zip(true, SHAPES, strict=False):
        curve = shape(norm.ppf(rankdata(X[:, j], nan_policy="omit") / (seen[j] * ROWS + 1)))
        y += 0.2 * np.nan_to_num(curve - np.nanmean(curve)) / np.nanstd(curve)
    return table_of(X, y), {f"x{j}" for j in true}


def mean_and_error(values):
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def selection(covariates, runs):
    for form in ("flexible", "linear"):
        false, found, silent = [], [], []
        for run in range(runs):
            rng = np.random.default_rng(run)
            table, true = planted(covariates, len(SHAPES), rng)
            chosen = set(train(table, form).selected_variables)
            false.append(len(chosen - true) / max(len(chosen), 1))
            found.append(len(chosen & true) / len(true))
            silent.append(not train(replace(table, y=rng.permutation(table.y)), form).selected_variables)
        print(
            f"{form:8} FDR {mean_and_error(false)}, power {mean_and_error(found)};",
            f"noise selects nothing in {sum(silent)} of {runs}",
        )


def straight_lines(runs):
    """The paper's design, with enough rows for `auto` to try both forms."""
    columns, ratios, flexible = 20, [], 0
    root = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(*[np.arange(columns)] * 2)))
    for run in range(runs):
        rng = np.random.default_rng(run)
        X = rng.standard_normal((3000, columns)) @ root.T
        y = X[:, rng.choice(columns, 5, False)].sum(axis=1) * (0.2, 0.6)[run % 2] + rng.standard_normal(3000)
        X[rng.random(X.shape) < 0.1] = np.nan
        auto, line = (train(table_of(X[:1000], y[:1000]), form) for form in ("auto", "linear"))
        errors = [np.linalg.norm(m.forecast(Encoded(X[1000:])).prediction - y[1000:]) for m in (auto, line)]
        ratios.append(errors[0] / errors[1])
        flexible += auto.summary.form == "flexible"
    print(f"straight lines: auto is flexible in {flexible} of {runs}; RMSE × linear {mean_and_error(ratios)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--table")
    parser.add_argument("--target")
    parser.add_argument("--runs", type=int, default=40)
    arguments = parser.parse_args()
    if arguments.table:
        dataset = abslope.load_dataset(arguments.table, target=arguments.target)
    else:
        dataset = abslope.synthetic_cohort()
    selection(dataset.X, arguments.runs)
    straight_lines(arguments.runs // 2)


if __name__ == "__main__":
    main()
