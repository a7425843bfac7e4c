"""Along a declared direction a worse value never gets a milder answer, and released files keep their rule."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from scipy import special

import abslope
from abslope import ModelFileError
from abslope.model.direction import LARGEST_SHIFT, TAPER, damping, saturated, shifted
from abslope.model.file import encode_document
from abslope.model.options import PredictOptions
from abslope.schema.relations import Encoded
from abslope.training.direction import direction_warnings, guard

ROUGH = PredictOptions(samples=200)
SYSTOLIC = ("SBP", "SBP.amb", "SBP.min")
RESTS = st.fixed_dictionaries(
    {},
    optional=dict.fromkeys(("HR", "HR.amb", "HR.max", *SYSTOLIC), st.integers(0, 180))
    | dict.fromkeys(("DBP", "DBP.amb", "DBP.min", "MBP", "Age"), st.integers(0, 90))
    | {"Lactate": st.integers(1, 15), "SI": st.floats(0.3, 3), "RBC": st.booleans()},
)
SWEEPS = {
    "Lactate": (1, 2, 4, 7, 12, 25),
    "Temp": (36, 35, 34, 32, 29),
    "VE": (0, 500, 1000, 2000, 4000),
    "Delta.hemo": (0, -1, -3, -5, -9),
    **dict.fromkeys(("HR", "HR.amb", "HR.max"), (55, 40, 20, 5, 0)),
    "SBP": (100, 85, 70, 45, 20, 0),
    **dict.fromkeys(("SBP.amb", "SBP.min"), (100, 85, 70, 45, 20, 1)),
    **dict.fromkeys(("MBP", "MBP.amb"), (70, 60, 45, 20, 1)),
}
THE_CALL = {"Age": 67, "HR.amb": 130, "BP.amb": "70/40", "VE": 1500}


def rewritten(model, **fields):
    return abslope.Model(encode_document(replace(model.document, **fields)))


def falls(forecast, model, records, name):
    """Give the largest fall of the risk below 100 in each sweep, and whether it is a point and a tenth."""
    rows = records.repeat(len(SWEEPS[name]), axis=0)
    rows[:, model.schema.positions[name]] = np.tile(SWEEPS[name], len(records))
    risks = forecast(model.reader.relations.encode(rows), ROUGH).risks[:, 1].reshape(len(records), -1)
    peaks = np.maximum.accumulate(risks, axis=1)
    return (peaks - risks).max(axis=1), (peaks - risks >= np.maximum(0.01, peaks / 10)).any(axis=1)


@pytest.fixture(scope="module")
def others():
    return abslope.synthetic_cohort(3000, seed=5)


@pytest.fixture(scope="module")
def small_model():
    return abslope.train_model(abslope.synthetic_cohort(300, seed=3), form="flexible")


@pytest.fixture(scope="module")
def bowl_model():
    """Its target is lowest at a dose of 1 and at a pulse of 45, against the directions that it declares."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"dose": rng.normal(0, 1, 400), "pulse": rng.normal(60, 15, 400)})
    table["ward"] = rng.choice(["a", "b", "c"], 400)
    table["y"] = 50 + 8 * (table.dose - 1) ** 2 + (table.pulse - 45) ** 2 / 40 + rng.normal(0, 5, 400)
    dataset = abslope.load_dataset(table, target="y")
    declared = {"dose": {"worse_above": -1.0}, "pulse": {"worse_below": 70.0}}
    variables = tuple(replace(v, **declared.get(v.name, {})) for v in dataset.schema.variables)
    schema = replace(dataset.schema, variables=variables)
    return abslope.train_model(abslope.Dataset(schema, dataset.X, dataset.y, dataset.rows), interactions=True)


@pytest.mark.parametrize("name", ["demo_model", "linear_model", "small_model"])
def test_the_risk_does_not_fall_as_whole_records_with_gaps_worsen(request, name, others):
    model, rng = request.getfixturevalue(name), np.random.default_rng(0)
    X = others.X[np.argsort(others.y)[:300:5]]
    X = np.where(rng.random(X.shape) < rng.random((len(X), 1)), np.nan, X)
    records = model.reader.relations.adopt(Encoded(X)).given
    largest, marked = np.hstack([falls(model.forecast, model, records, each) for each in SWEEPS])
    assert largest.max() < 0.03
    assert marked.mean() <= 1 / 200
    if name == "demo_model":
        assert falls(model.marginalisation.forecast, model, records, "SBP.min")[0].max() > 0.1


def test_the_guard_keeps_close_to_the_fitted_model(demo_model, others):
    encoded = demo_model.reader.relations.adopt(Encoded(others.X))
    served, fitted = (each.forecast(encoded, ROUGH) for each in (demo_model, demo_model.marginalisation))
    sick = fitted.risks[:, 1] > 0.15
    assert served.risks[sick].mean(axis=0) == pytest.approx(fitted.risks[sick].mean(axis=0), rel=0.1)
    assert 0 < np.abs(served.risks - fitted.risks)[:, 1].mean() < 0.006
    assert np.std(served.prediction - fitted.prediction) < 5


@pytest.mark.parametrize(
    ("rest", "name", "values"),
    [
        (THE_CALL | {"HR": 130, "BP": "70/40"}, "HR.amb", (55, 40, 20, 0)),
        ({"Age": 45}, "SBP.min", (60, 30, 10)),
        (THE_CALL | {"Hb.amb": 13}, "Hb", (13, 10, 7, 4)),
    ],
)
def test_a_collapse_reads_as_worse_in_every_figure(new_model, rest, name, values):
    answers = new_model.predict([rest | {name: value} for value in values])
    figures = [(a.prediction, a.interval.lower, *(-risk for risk in a.risk_below.values())) for a in answers]
    assert (np.diff(figures, axis=0) <= 0).all()
    assert answers[-1].prediction < answers[0].prediction


@pytest.mark.parametrize("model", ["demo_model", "linear_model", "format_2_model"])
@settings(max_examples=40)
@given(rest=RESTS, name=st.sampled_from((*SYSTOLIC, "DBP", "DBP.amb")))
def test_no_value_below_its_critical_level_is_milder_than_the_level(request, model, rest, name):
    if model == "format_2_model" and name not in SYSTOLIC:
        name = name.replace("DBP", "SBP")  # Its rule tries no diastolic that a contradiction rules out.
    level = 60 if name in SYSTOLIC else 30
    records = [rest | {name: value} for value in (0, 1, 12, level - 1, level)]
    *lower, at_level = request.getfixturevalue(model).predict(records)
    for answer in lower:
        assert answer.prediction <= at_level.prediction
        assert all(answer.risk_below[key] >= value for key, value in at_level.risk_below.items())
        contributions = sum(variable.contribution for variable in answer.variables)
        assert answer.baseline + contributions == pytest.approx(answer.prediction)


@pytest.mark.parametrize("model", ["demo_model", "linear_model", "format_2_model"])
@settings(max_examples=25)
@given(rest=RESTS)
def test_on_arrival_a_pressure_is_no_milder_than_any_step_above_it(request, model, rest):
    answers = request.getfixturevalue(model).predict([rest | {"SBP": value} for value in (60, 50, 40, 30, 0)])
    assert (np.diff([(-a.prediction, *a.risk_below.values()) for a in answers], axis=0) >= 0).all()


def test_a_reversed_arrest_may_be_milder_than_a_pressure_of_30(demo_model):
    at_60, at_30, arrest = demo_model.predict([{"Age": 45, "SBP.min": value} for value in (60, 30, 0)])
    assert at_60.risk_below["100"] <= arrest.risk_below["100"] < at_30.risk_below["100"]


def test_a_reading_that_only_stands_in_gets_the_answer_of_its_extreme(new_model):
    records = [{"SBP.amb": 40}, {"SBP.min": 40}, {"SBP.amb": 40, "SBP.min": 90}]
    assert len({answer.prediction for answer in new_model.predict(records)}) == 1


@pytest.mark.parametrize(("pulse", "pressure"), [(140, 60), (120, 80), (90, 70)])
def test_a_shock_index_beside_its_readings_does_not_count_twice(new_model, pulse, pressure):
    readings = {"HR": pulse, "SBP": pressure}
    encoded = new_model.reader.read([readings, readings | {"SI": pulse / pressure}])
    served, fitted = (
        each.forecast(encoded, ROUGH).prediction for each in (new_model, new_model.marginalisation)
    )
    assert served == pytest.approx(fitted, abs=20)
    as_a_table = new_model.forecast(Encoded(encoded.values[:1], readings=encoded.readings[:1]), ROUGH)
    assert as_a_table.prediction[0] == served[0]


def test_an_extreme_that_its_reading_overrules_adds_no_risk(new_model):
    overruled, plain = new_model.predict([{"HR.amb": 130, "HR.max": 0}, {"HR.amb": 130}])
    assert overruled.risk_below == plain.risk_below


def test_a_held_answer_keeps_its_own_values_and_agrees_with_its_density(demo_model):
    answer = demo_model.predict({"Age": 45, "SBP.min": 30, "Lactate": 14}, distribution=True, level=0.8)
    assert {v.name: v.value for v in answer.variables if v.source == "observed"}["SBP.min"] == 30
    values, density = np.array(answer.distribution.values), np.array(answer.distribution.density)
    below = (np.cumsum(density) - density / 2) * (values[1] - values[0])
    found = np.interp([answer.interval.lower, answer.interval.upper, 50, 100, 150], values, below)
    assert found == pytest.approx([0.1, 0.9, *answer.risk_below.values()], abs=0.006)
    assert np.average(values, weights=density) == pytest.approx(answer.prediction, abs=1)


@pytest.mark.parametrize("name", ["demo_model", "linear_model", "format_2_model"])
@pytest.mark.parametrize("distribution", [False, True])
def test_many_arrests_get_the_answers_that_they_get_alone(request, name, distribution):
    model, zeros = request.getfixturevalue(name), dict.fromkeys((*SYSTOLIC, "DBP", "DBP.amb"), 0)
    records = [{"Age": 30}, *(zeros | {"HR": pulse, "HR.amb": 140 - pulse} for pulse in range(0, 140, 7))]
    together = model.predict(records, distribution=distribution)
    assert all(bool(answer.distribution) == distribution for answer in together)
    assert [replace(answer, distribution=None) for answer in together] == list(map(model.predict, records))


@pytest.mark.parametrize(("name", "most"), [("demo_model", 4), ("format_2_model", 81)])
def test_the_stated_work_covers_the_rows_that_are_answered(request, monkeypatch, name, most):
    model, rows = request.getfixturevalue(name), []
    forecast = model.marginalisation.forecast
    monkeypatch.setattr(
        model.marginalisation, "forecast", lambda e, *rest: rows.append(len(e.values)) or forecast(e, *rest)
    )
    records = [{"Age": 50}, {"BP": "20/10", "BP.amb": "25/10", "SBP.min": 15}]
    model.predict(records)
    assert 2 < sum(rows) <= model.work(model.reader.read(records)) == most


def test_a_model_that_turns_the_wrong_way_is_guarded_without_thresholds(bowl_model):
    for name, values in (("dose", np.linspace(-1, 4, 21)), ("pulse", np.linspace(70, 0, 21))):
        encoded = bowl_model.reader.read([{"ward": "b", name: value} for value in values])
        fitted = bowl_model.marginalisation.forecast(encoded, ROUGH).prediction
        served = bowl_model.forecast(encoded, ROUGH).prediction
        assert fitted[-1] > fitted.min() + 10
        assert np.diff(served).max() < 0.5
        assert served[-1] < served[0] - 5


def test_the_audit_warns_of_an_unguarded_model_and_not_of_a_guarded_one(bowl_model):
    found = direction_warnings(replace(bowl_model.document, directions=None))
    assert [(each.code, each.names) for each in found] == [
        ("direction_audit", (n,)) for n in ("dose", "pulse")
    ]
    assert direction_warnings(bowl_model.document) == []


def test_a_point_mass_where_a_direction_starts_adds_no_risk(demo_model):
    schema = demo_model.schema
    variables = tuple(replace(v, point_mass=0.0) if v.name == "VE" else v for v in schema.variables)
    directions = demo_model.document.directions
    holds = tuple(replace(hold, point_mass=1.0) for hold in directions.holds)
    assert "VE" in {hold.name for hold in holds}
    model = rewritten(
        demo_model, schema=replace(schema, variables=variables), directions=replace(directions, holds=holds)
    )
    none, some = model.predict([{"SBP": 50, "VE": fluid} for fluid in (0, 100)])
    assert some.risk_below["100"] > none.risk_below["100"] - 0.005


def test_a_schema_without_directions_gets_no_guard(chain_model):
    assert guard(chain_model.document) is chain_model.document


def test_no_shift_reverses_the_order_of_two_records():
    risks = special.expit(np.linspace(-6, 6, 200))[:, None]
    below = np.hstack([risks, risks, risks])
    factors = damping(np.tile([0.0, 1.0, 2.0], (200, 1)), below, 1.0)
    for severity in np.geomspace(0.01, 100, 40):
        assert (np.diff(shifted(risks, saturated(severity * factors))[:, 0]) > 0).all()
    assert LARGEST_SHIFT * TAPER < 4


def test_a_file_whose_guard_could_lower_a_risk_is_refused(linear_model):
    directions = linear_model.document.directions
    hold = replace(directions.holds[0], point_mass=-1.0)
    with pytest.raises(ModelFileError, match="do not fit together"):
        rewritten(linear_model, directions=replace(directions, holds=(hold,)))


def test_a_file_without_a_guard_gives_and_explains_the_answer_at_the_critical_level(liver_model):
    model = rewritten(liver_model, directions=None, format=2)
    low, at_level = model.predict([{"Glucose": value, "Fever": 39} for value in (30, 50)], explain=True)
    figures = ("prediction", "interval", "risk_below", "evidence", "next")
    assert [getattr(low, name) for name in figures] == [getattr(at_level, name) for name in figures]
    assert [v.value for v in low.variables if v.name == "Glucose"] == [30]
    assert ("critical_level", ["Glucose"]) in [(d.code, d.names) for d in low.warning_details]


def test_a_released_file_keeps_its_rules_for_an_arrest(format_2_model):
    arrest = {"Age": 45, "HR.max": 0, "SBP.min": 0, "DBP.min": 0}
    answer, contradictory = format_2_model.predict([arrest, arrest | {"SBP.min": 60}])
    assert answer.prediction == contradictory.prediction
    assert [(each.name, each.code) for each in contradictory.unused] == [("SBP.min", "zeroed")]
    for raised in format_2_model.forecast(
        format_2_model.reader.read([{"HR": 120, "BP": "20/0"}])
    ).raised.values():
        assert (
            raised[format_2_model.schema.positions["DBP"]] <= raised[format_2_model.schema.positions["SBP"]]
        )
