"""Intervals and risks on rows that the model never saw."""

import numpy as np
import pytest

from abslope.data.cohort import synthetic_cohort
from abslope.data.loading import load_dataset
from abslope.model.options import PredictOptions
from abslope.schema.records import Encoded
from abslope.training.calibration import noise_sd
from abslope.training.options import TrainOptions
from abslope.training.train import train_model, train_stand_in
from support import data_file
from toys import correlated, dataset_of, with_holes


def out_of_fold(dataset, options):
    """A function from the table's cells and a level to each row's answer from the fold that left it out."""
    fold = np.arange(len(dataset.y)) % 5
    models = [train_stand_in(dataset.take(fold != k), options) for k in range(5)]
    back = np.argsort(np.argsort(fold, kind="stable"))

    def answers(X, level):
        parts = [m.forecast(Encoded(X[fold == k]), PredictOptions(level=level)) for k, m in enumerate(models)]
        fields = ("prediction", "lower", "upper", "risks")
        return [np.concatenate([getattr(part, field) for part in parts])[back] for field in fields]

    return answers


def check_calibration(dataset, answers):
    """Returns the RMSE as is and with 40% of cells hidden."""
    y = dataset.y
    for level in (0.5, 0.8, 0.95, 0.9):
        prediction, lower, upper, risks = answers(dataset.X, level)
        covered = (lower <= y) & (y <= upper)
        assert covered.mean() == pytest.approx(level, abs=0.015)
        assert lower.min() >= 0
    assert covered[prediction < np.quantile(prediction, 0.1)].mean() == pytest.approx(0.9, abs=0.03)
    assert abs((prediction - y)[prediction < np.quantile(prediction, 0.025)].mean()) < 12
    assert risks.mean(axis=0) == pytest.approx((y[:, None] < [50, 100, 150]).mean(axis=0), rel=0.2)
    hidden, lower, upper, _ = answers(with_holes(np.random.default_rng(0), dataset.X, 0.4), 0.9)
    assert ((lower <= y) & (y <= upper)).mean() == pytest.approx(0.9, abs=0.03)
    return [np.sqrt(np.mean((y - answer) ** 2)) for answer in (prediction, hidden)]


@pytest.mark.parametrize("form", ["linear", "flexible"])
def test_the_synthetic_cohort_is_calibrated(cohort, form):
    """On new patients, enough of whom are among the sickest tenth to judge its coverage to 0.007."""
    model, new = train_stand_in(cohort, TrainOptions(form=form)), synthetic_cohort(20_000, seed=1)

    def answers(X, level):
        forecast = model.forecast(Encoded(X), PredictOptions(level=level, samples=250))
        return forecast.prediction, forecast.lower, forecast.upper, forecast.risks

    as_is, hidden = check_calibration(new, answers)
    assert as_is < hidden < new.y.std()


@pytest.mark.parametrize(
    ("options", "bounds"),
    [
        (TrainOptions(transform="normal"), (100.0, 104.5)),
        (TrainOptions(interactions=True, transform="normal"), (98.6, 103.5)),
    ],
    ids=["main effects", "interactions"],
)
def test_real_patients_are_predicted_well_and_calibrated(options, bounds):
    dataset = load_dataset(data_file("physionet2012.csv"), target="Platelet")
    assert np.less_equal(check_calibration(dataset, out_of_fold(dataset, options)), bounds).all()


def test_intervals_follow_the_level_and_the_skew_and_agree_with_the_risks():
    rng = np.random.default_rng(0)
    X = rng.uniform(1, 10, (8000, 2))
    model = train_model(
        dataset_of(X, 10 * X[:, 0] * rng.gamma(4, 0.25, 8000), thresholds=(20.0,)), form="linear"
    )
    low, high, unknown = model.predict([{"a": 2}, {"a": 9}, {}])
    # The 5% and 95% points of the gamma factor are 0.342 and 1.938, and its mode is 0.75.
    for answer, level in ((low, 20), (high, 90)):
        ends = (answer.interval.lower, answer.interval.upper)
        assert ends == pytest.approx((0.342 * level, 1.938 * level), abs=0.12 * level)
        assert answer.mode == pytest.approx(0.75 * level, abs=0.15 * level)
    [agreeing] = model.predict([{}], level=1 - 2 * unknown.risk_below["20"])
    assert agreeing.interval.lower == pytest.approx(20)


@pytest.mark.parametrize("bends", [False, True])
def test_the_lowest_predictions_of_a_line_are_corrected_only_where_they_overshoot(bends):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((6000, 1))
    y = 100 + 20 * (np.maximum(X[:, 0], -1.5) if bends else X[:, 0]) + rng.normal(0, 5, 6000)
    model = train_model(dataset_of(X, y), TrainOptions(transform="none"))
    low, lower = model.predict([{"a": -2.5}, {"a": -3}])
    if bends:
        assert (low.prediction, lower.prediction) == pytest.approx((70, 70), abs=4)
        assert lower.baseline + lower.variables[0].contribution == pytest.approx(lower.prediction)
        [lowest] = model.predict([{"a": -9}])
        assert lowest.interval.lower < lowest.prediction < lowest.interval.upper
    else:
        assert (low.prediction, lower.prediction) == pytest.approx((50, 40), abs=1)


def test_intervals_widen_with_what_is_missing_and_keep_their_coverage():
    rng = np.random.default_rng(0)
    X = correlated(rng, 6000, 4)
    y = X @ [4, 0, 3, 0] + rng.standard_normal(6000)
    model = train_model(dataset_of(with_holes(rng, X[:3000], 0.2), y[:3000]), form="linear")
    widths = []
    for gaps in ([], [2], [0, 2], [0, 1, 2, 3]):
        answer = model.forecast(Encoded(np.where(np.isin(range(4), gaps), np.nan, X[3000:])))
        assert ((answer.lower <= y[3000:]) & (y[3000:] <= answer.upper)).mean() == pytest.approx(
            0.9, abs=0.03
        )
        widths.append((answer.upper - answer.lower).mean())
    assert widths == sorted(widths)


@pytest.mark.parametrize("rows", [12, 150])
def test_a_small_table_falls_back_to_the_gaussian_form_and_says_so(rows):
    rng = np.random.default_rng(0)
    X = correlated(rng, rows, 2)
    model = train_model(dataset_of(X, 3 * X[:, 0] + rng.standard_normal(rows)))
    [answer] = model.predict([{"a": 1}])
    assert not model.summary.calibrated
    assert "Gaussian" in model.summary.notices[-1]
    assert answer.interval.lower + answer.interval.upper == pytest.approx(2 * answer.prediction)


def test_the_noise_sd_is_told_apart_from_the_missing_values_share():
    rng = np.random.default_rng(0)
    added = rng.choice([0.0, 25.0], 20_000)
    assert noise_sd(rng.normal(0, np.sqrt(4 + added)), added) == pytest.approx(2, rel=0.02)
