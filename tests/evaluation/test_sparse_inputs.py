"""Views with few variables known, and the audit of lone readings."""

from dataclasses import replace

import numpy as np
import pytest

import abslope
from abslope.evaluation.sparse_inputs import plan_views
from abslope.evaluation.verdict import judge
from abslope.schema.records import Encoded

PLAIN = abslope.TrainOptions(transform="none")


def pulses(seed, rows=2000, collapse=120):
    """The count falls with the lactate, and collapses at the lowest pulses, which no line can follow."""
    rng = np.random.default_rng(seed)
    X = rng.normal([90, 5], [20, 1], (rows, 2))
    y = 200 - 50 * (X[:, 1] - 5) - collapse * (X[:, 0] < 53) + rng.normal(0, 40, rows)
    variables = (abslope.Variable("pulse"), abslope.Variable("lactate"))
    schema = abslope.Schema(abslope.Variable("count"), variables, thresholds=(50.0, 100.0, 150.0))
    return abslope.Dataset(schema, X, y, np.arange(rows))


def little_known(verdict):
    return next(finding for finding in verdict.findings if finding.topic == "Little known")


def test_the_audit_equals_asking_about_each_patient_in_turn():
    model, table = abslope.train_model(pulses(0), PLAIN), pulses(1)
    groups = abslope.validate(model, table).details.lone_readings.groups
    assert len(groups) == 4
    for group in groups:
        values = table.X[:, ["pulse", "lactate"].index(group.variable)]
        rows = np.argsort(values if group.end == "lowest" else -values)[:60]
        answers = model.predict([{group.variable: value} for value in values[rows]])
        assert (group.patients, group.observed) == (60, np.sum(table.y[rows] < 100))
        assert group.expected == pytest.approx(sum(each.risk_below["100"] for each in answers), rel=0.05)
        assert group.limit == pytest.approx(values[rows[-1]], rel=0.005)


def test_false_reassurance_is_named_and_a_sound_model_is_not_accused(evaluate):
    result = evaluate(pulses(0), competitors=(), splits=10)
    worst = result.lone_readings.failing[0]
    assert (worst.variable, worst.end, worst.patients) == ("pulse", "lowest", 60)
    assert worst.observed == np.sum(pulses(0).y[pulses(0).X[:, 0].argsort()[:60]] < 100)
    finding = little_known(judge(result))
    assert finding.caution
    assert f"falsely reassuring for pulse of {worst.limit:g} or less (it said" in finding.text
    assert not little_known(judge(evaluate(pulses(0, collapse=0), competitors=()))).caution


def test_a_view_is_answered_as_a_caller_with_those_readings_would_be(linear_model, cohort):
    table = cohort.take(~np.isnan(cohort.X).any(axis=1)).take(np.arange(40))
    names = [column.name for column in table.schema.columns]
    pulse, index = (table.X[:, names.index(name)] for name in ("HR", "SI"))
    told = plan_views(table.schema, ["HR", "SBP"])[-1].of(table, linear_model, [0])
    assert told.X[:, names.index("SI")] == pytest.approx(index)
    answers = linear_model.predict([{"HR": a, "SBP": a / b} for a, b in zip(pulse, index, strict=True)])
    found = linear_model.forecast(Encoded(told.X, readings=told.readings)).prediction
    assert found == pytest.approx([each.prediction for each in answers])


def test_variables_at_random_are_among_those_recorded():
    table = pulses(0, 200)
    model, X = abslope.train_model(table, PLAIN), table.X.copy()
    X[:100, 0] = np.nan
    nothing, one = (view.of(replace(table, X=X), model, [0]).X for view in plan_views(table.schema, ()))
    assert np.isnan(nothing).all()
    assert (np.sum(one == X, axis=1) == 1).all()
    assert 30 < np.isnan(one[100:, 0]).sum() < 70
