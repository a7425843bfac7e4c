"""The analysis against the same splits worked by hand, and on tables at the edges."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import brier_score_loss, roc_auc_score, root_mean_squared_error

from abslope.data.dataset import Dataset
from abslope.errors import InputError, LimitError
from abslope.evaluation.groups import variable_values
from abslope.evaluation.plan import Contender, EvaluationOptions, Splitter, make_plan
from abslope.evaluation.report.page import render_report
from abslope.evaluation.results import GroupScore, SelectionCount
from abslope.evaluation.split_fits import Split, fit_model, fit_rival, hide
from abslope.evaluation.verdict import judge
from abslope.model.options import PredictOptions
from abslope.schema.records import Encoded
from abslope.schema.variables import Schema, Variable
from abslope.scoring.folds import canonical_order, patient_folds
from abslope.training.options import TrainOptions
from abslope.training.train import train_model

PLAIN = TrainOptions(transform="none")


def table(rows, columns, signal=0.0, thresholds=()):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    schema = Schema(Variable("y"), tuple(Variable(f"v{j}") for j in range(columns)), thresholds=thresholds)
    return Dataset(schema, X, signal * X[:, 0] + rng.normal(size=rows), np.arange(rows))


def held_out(dataset, split):
    return patient_folds(dataset, repeat=split // 5) == split % 5


def method(result, name, interactions=False):
    return next(each for each in result.methods if (each.name, each.interactions) == (name, interactions))


@given(st.integers(13, 300), st.integers(0, 2**32 - 1))
def test_each_run_of_five_splits_tests_every_row_once(rows, seed):
    splitter = make_plan(table(rows, 1), replace(PLAIN, seed=seed), EvaluationOptions()).splitter
    tests = np.array([splitter.tested(split) for split in range(10)])
    assert (tests[:5].sum(axis=0) == 1).all()
    assert (tests[5:].sum(axis=0) == 1).all()
    assert (np.abs(tests.sum(axis=1) - rows / 5) < 1).all()
    assert (tests[:5] != tests[5:]).any()


def test_hiding_takes_a_whole_variable_and_more_at_a_larger_share(ward):
    less, more = (hide(ward.dataset, share, 0, 0).X for share in (0.2, 0.6))
    assert np.isnan(more[np.isnan(less)]).all()
    assert (np.isnan(more[:, -1]) == np.isnan(more[:, -2])).all()
    assert np.isnan(more[~np.isnan(ward.dataset.X)]).mean() == pytest.approx(0.6, abs=0.03)


def test_scores_equal_those_of_the_splits_worked_by_hand(ward):
    dataset, result, rows, aucs, pairs = ward.dataset, ward.result, [], [], []
    ordered = dataset.take(canonical_order(dataset))
    for split in range(10):
        tested = held_out(ordered, split)
        train, test = ordered.take(~tested), ordered.take(tested)
        answer = train_model(train, PLAIN, n_jobs=1).forecast(Encoded(test.X), PredictOptions(level=0.8))
        inside, events = (answer.lower <= test.y) & (test.y <= answer.upper), test.y < 150
        means = np.full((len(test.y), 2), [train.y.mean(), np.mean(train.y < 150)])
        rows.append(
            np.column_stack([test.y, answer.prediction, inside, answer.risks[:, 1], means, test.X[:, 4]])
        )
        aucs.append(roc_auc_score(events, answer.risks[:, 1]))
        pairs.append(events.sum() * (~events).sum())
        assert result.methods[0].rmse_by_split[split] == pytest.approx(
            root_mean_squared_error(*rows[-1].T[:2])
        )
    y, prediction, inside, risk, mean, base_rate, male = np.concatenate(rows).T
    error, error_of_mean = (root_mean_squared_error(y, each) for each in (prediction, mean))
    assert result.methods[0].rmse.value == pytest.approx(error)
    assert result.methods[0].relative_error == pytest.approx(np.sum((y - prediction) ** 2) / np.sum(y**2))
    assert result.methods[-1].rmse_difference.value == pytest.approx(error_of_mean - error)
    assert result.explained.value == pytest.approx(1 - (error / error_of_mean) ** 2)
    assert result.coverage[1].observed.value == pytest.approx(inside.mean())
    below = result.risks[1]
    assert below.events == np.sum(dataset.y < 150)
    assert below.auc.value == pytest.approx(np.average(aucs, weights=pairs))
    assert below.brier.value == pytest.approx(brier_score_loss(y < 150, risk))
    assert below.brier_of_base_rate == pytest.approx(brier_score_loss(y < 150, base_rate))
    men = result.subgroups[1].groups[1]
    assert (men.label, men.patients) == ("m", male.sum() / 2)
    assert men.bias.value == pytest.approx(np.mean((prediction - y)[male == 1]))
    assert result.model.version == train_model(dataset, PLAIN).version


def test_true_terms_are_found_with_their_signs(ward):
    for name in ("slobe", "bic", "slope"):
        main, second = method(ward.result, name), method(ward.result, name, True)
        assert main.selection["age"] == SelectionCount(10, 0, 10)
        assert main.selection["<b>x</b>"] == second.selection["age × <b>x</b>"] == SelectionCount(10, 10, 0)
        assert "once" not in main.selection
    assert method(ward.result, "slobe", True).rmse_difference.upper < 0


def test_error_grows_with_what_is_missing_and_the_interval_keeps_up(ward):
    model = ward.result.methods[0]
    assert (np.diff([model.rmse.value, *model.rmse_hidden]) > 0).all()
    assert ward.result.coverage_hidden == pytest.approx([0.9] * 4, abs=0.04)
    assert [group.label for group in ward.result.by_missing] == ["0 to 1", "2 to 3"]
    assert sum(group.patients for group in ward.result.by_missing) == 499


def test_a_small_group_is_counted_and_not_described(evaluate):
    dataset = table(60, 2, signal=1)
    dataset.X[:9, 1] = np.nan
    result = evaluate(dataset, subgroups=("v1",))
    assert result.subgroups[0].groups[-1] == GroupScore("not recorded", 9)
    assert result.by_missing[1] == GroupScore("1", 9)
    assert result.by_missing[0].rmse is not None


def test_a_category_is_read_back_from_its_columns(ward):
    levels = ward.dataset.schema.variables[-1].levels
    found = [levels[int(code)] for code in variable_values(ward.dataset)[:, -1]]
    assert found == [ward.columns["site"][row - 2] for row in ward.dataset.rows]


def test_nothing_is_learnt_from_test_rows(ward):
    dataset = ward.dataset
    tested = held_out(dataset, 0)
    others = tested.copy()
    others[tested.argmax()] = False
    spoilt = replace(
        dataset, X=np.where(others[:, None], 5 * dataset.X, dataset.X), y=dataset.y + 99 * tested
    )
    for attempt in (
        lambda split: fit_model(split, TrainOptions()),
        lambda split: fit_rival(split, Contender("bic", True), PLAIN),
        lambda split: fit_rival(split, Contender("mean"), PLAIN),
    ):
        before, after = (
            attempt(Split(each, Splitter(np.arange(len(tested)), 0, [1 - tested]), 0))
            for each in (dataset, spoilt)
        )
        assert before.effects == after.effects
        assert before.prediction[0] == pytest.approx(after.prediction[0], rel=1e-12)


def test_the_result_does_not_depend_on_the_workers(ward, evaluate):
    alone, shared = (evaluate(ward.dataset, n_jobs=jobs, splits=2) for jobs in (1, 2))
    assert msgspec.json.encode(alone) == msgspec.json.encode(shared)


@pytest.mark.parametrize(
    ("dataset", "options", "phrase"),
    [
        (table(13, 2, thresholds=(0.0,)), {"competitors": None, "splits": 1}, "only 3 patients tested"),
        (table(40, 80, signal=4), {"competitors": ("slope",)}, "explains most"),
        (table(300, 1), {"compare_interactions": True}, "no better than the mean"),
        (table(300, 1), {"competitors": ()}, "selects no variable"),
        (table(30, 2).take(np.arange(60) // 2), {"splits": 1}, "repeats 30 rows exactly"),
        (table(60, 2, signal=1e9, thresholds=(1e12,)), {}, "at least 99%"),
    ],
    ids=["tiny", "wide", "noise", "empty selection", "doubled", "exact"],
)
def test_tables_at_the_edges(evaluate, dataset, options, phrase):
    result = evaluate(dataset, **options)
    assert phrase in render_report(result, dataset.schema, "table.csv")
    assert not [sentence for sentence in result.left_out if "split" in sentence]
    # A NaN would be encoded as null, and refused where a number is due.
    assert msgspec.json.decode(msgspec.json.encode(result), type=type(result)) == result


def test_a_threshold_with_no_events_is_not_judged(ward):
    risk = ward.result.risks[0]
    assert (risk.events, risk.auc, risk.risk_ratio, risk.curve) == (0, None, None, [])
    assert risk.observed_rate.upper == pytest.approx(3.84 / 499, rel=0.02)
    assert any("Too few events to judge: 0 of 499" in finding.text for finding in judge(ward.result).findings)


def test_one_wild_target_does_not_become_the_score(evaluate):
    dataset = table(100, 2, signal=1)
    dataset.y[77] = 1e6
    result = evaluate(dataset, TrainOptions(transform="clip"))
    assert result.methods[0].rmse.value < 1.3
    assert result.left_out[0].startswith("1 row whose y is far from all others")
    page = render_report(result, dataset.schema, "table.csv")
    assert "y is far from all other values in 1 of the rows:" in page
    assert "row 77" not in page
    assert result.model.version == train_model(dataset, TrainOptions(transform="clip")).version


def test_a_competitor_that_fails_is_left_out_by_name(evaluate):
    dataset = table(100, 2, signal=1)
    dataset.X[7, 1] = 1e200
    result = evaluate(dataset, TrainOptions(transform="clip"))
    assert [each.name for each in result.methods] == ["slobe", "mean"]
    assert result.left_out[-1].startswith("Stepwise BIC: in split")


def test_a_split_that_cannot_be_trained_on_is_named(evaluate):
    dataset = replace(table(15, 2), y=np.eye(15)[0])
    with pytest.raises(InputError, match=r"in split \d, with 12 training rows, the target y is constant"):
        evaluate(dataset)


def test_what_is_too_slow_runs_only_on_request():
    large = table(30_000, 40)
    plan = make_plan(large, PLAIN, EvaluationOptions())
    assert not any(rival.interactions or rival.name == "forest" for rival in plan.rivals)
    assert "Random forest: too slow" in plan.left_out[0]
    assert "--compare-interactions" in plan.left_out[1]
    asked = make_plan(large, PLAIN, EvaluationOptions(competitors=("forest",), compare_interactions=True))
    assert asked.rivals == [Contender("slobe", True), Contender("forest"), Contender("mean")]
    with pytest.raises(LimitError, match="interactions take at most"):
        make_plan(table(20, 300), PLAIN, EvaluationOptions(compare_interactions=True))
