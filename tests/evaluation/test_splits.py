"""Splits by patient and by centre, and the form of model that they test."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abslope import Dataset, InputError, Schema, TrainOptions, Variable, train_model
from abslope.data.loading import load_dataset
from abslope.evaluation import split_fits
from abslope.evaluation.plan import EvaluationOptions, Splitter, make_plan
from abslope.evaluation.report.page import render_report
from abslope.evaluation.verdict import judge
from abslope.schema.records import Encoded
from evaluation import hospital

PLAIN = TrainOptions(transform="none")


def table(X, y, thresholds=(), **more):
    variables = tuple(Variable(f"v{j}") for j in range(X.shape[1]))
    return Dataset(Schema(Variable("y"), variables, thresholds=thresholds), X, y, np.arange(len(y)), **more)


def centres(sizes):
    """The target runs 3 higher in "site 10"."""
    rng, groups = np.random.default_rng(0), np.repeat(list(sizes), list(sizes.values()))
    X = rng.normal(size=(len(groups), 2))
    return table(X, 2 * X[:, 0] + 3 * (groups == "site 10") + rng.normal(size=len(X)), groups=groups)


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 2)), min_size=1), st.booleans())
def test_no_patient_is_on_both_sides(rows, by_centre):
    patients, groups = np.array(rows).T
    splitter = Splitter(patients, 0, [groups if by_centre else patients % 5])
    splits = range(splitter.partitions[0].max() + 1)
    assert (np.sum([splitter.tested(split) for split in splits], axis=0) == 1).all()
    for split in splits:
        tested, trained = (set(patients[side(split)]) for side in (splitter.tested, splitter.trained))
        assert trained == set(patients) - tested


def test_repeated_patients_do_not_turn_noise_into_skill(evaluate):
    rng, patients = np.random.default_rng(0), np.arange(240) // 6
    noise = rng.normal(size=(40, 16))[patients] + rng.normal(0, 0.1, (240, 16))
    by_row = table(noise[:, 1:], noise[:, 0])
    _, boosting, mean = evaluate(by_row, competitors=("boosting",)).methods
    assert boosting.rmse.value < 0.7 * mean.rmse.value
    result = evaluate(replace(by_row, patients=patients), competitors=("boosting",))
    assert (result.tested, result.table.patients) == (40, 40)
    assert min(each.rmse.value for each in result.methods) > 0.95 * result.rmse_of_mean
    assert "240 rows of 40 patients" in render_report(result, by_row.schema, "table.csv")


def test_each_centre_is_predicted_by_a_model_of_the_others(evaluate):
    dataset = centres({"site 10": 40, "site 2": 150, "site 1": 150, "Dr Rare": 4, "Dr Seldom": 7, "": 12})
    result = evaluate(dataset, split_by="centre")
    groups = {group.label: group for group in result.split_by.groups}
    assert list(groups) == ["site 1", "site 2", "site 10", "(smaller groups)", "(not recorded)"]
    inside = dataset.groups == "site 10"
    answers = train_model(dataset.take(~inside), PLAIN).forecast(Encoded(dataset.X[inside]))
    assert groups["site 10"].bias.value == pytest.approx(np.mean(answers.prediction - dataset.y[inside]))
    page = render_report(result, dataset.schema, "table.csv")
    assert re.search(r"Where centre is site 10, predictions ran [23]\.\d+ too low", page)
    assert "internal-external, by centre" in page
    assert "The 5 random splits: --split-by makes" in page
    assert "Dr " not in page


@pytest.mark.parametrize(
    ("sizes", "message"), [({"one": 60}, "needs two groups"), ({"one": 60, "two": 4}, "only 4 rows")]
)
def test_centres_that_cannot_be_left_out_are_refused(sizes, message):
    with pytest.raises(InputError, match=message):
        make_plan(centres(sizes), PLAIN, EvaluationOptions(split_by="centre"))


def test_the_form_is_chosen_once_and_the_line_stands_beside_it(evaluate, monkeypatch):
    rng, forms, train = np.random.default_rng(0), [], split_fits.train_stand_in
    X = rng.normal(size=(600, 2))
    dataset = table(X, 3 * np.abs(X[:, 0]) + X[:, 1] + rng.normal(size=600), thresholds=(1.0,))
    monkeypatch.setattr(
        split_fits,
        "train_stand_in",
        lambda rows, options, **k: forms.append(options.form) or train(rows, options, **k),
    )
    result = evaluate(dataset, TrainOptions(), splits=2)
    assert forms == ["flexible", "linear"] * 2
    assert [each.label for each in result.methods[:2]] == ["ABSLOPE (SLOBE), flexible", "ABSLOPE (SLOBE)"]
    assert any(
        "As a straight line" in each.text and "worse by" in each.text for each in judge(result).findings
    )
    page = render_report(result, dataset.schema, "table.csv")
    assert "Chose the flexible form" in page
    assert "is the posterior probability" in page


def test_a_variable_that_must_stay_does_so_in_every_split(evaluate):
    result = evaluate(centres({"one": 100}), replace(PLAIN, always=("v1",)))
    assert result.methods[0].selection["v1"].selected == 5


def test_each_split_starts_from_the_source_and_is_scored_on_local_patients(model, evaluate):
    frame = hospital.patients(3, 150).drop(columns="lactate")
    local = load_dataset(frame.assign(count=frame["count"] + 40), target="count", sources=[model])
    result = evaluate(local, TrainOptions(sources=model), splits=2, known=("age",), competitors=())
    assert (result.tested, [each.version for each in result.model.sources]) == (60, [model.version])
    assert "lactate" in result.model.inherited_variables
    # The source as it is would be 40 too low.
    assert abs(next(check.gap for check in result.checks if check.kind == "bias")) < 15
    assert result.few_known[-1].rmse.value < result.few_known[0].rmse.value
    assert f"started from model {model.version} (2,000 patients" in judge(result).summary[0].text
