"""Cells as registries write them: codes, words, units, pairs, durations, labels and platelet scales."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abslope import InputError, load_dataset
from abslope.schema.cells import Field
from abslope.schema.variables import Variable
from data.exports import ROWS, column_of, draws, export, notice, trained, with_cells
from support import data_file

PRESSURES = draws().normal(120, 20, ROWS).round()
FLAGS = draws().integers(0, 2, ROWS)


def read(target="platelets", missing=(), **columns):
    return load_dataset(export(**columns), target=target, missing=missing)


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (PRESSURES, 999),
        (PRESSURES, -1),
        (PRESSURES, -9),
        (PRESSURES, 1000),
        (PRESSURES, 888),
        (PRESSURES - 122, -99),
        (PRESSURES / 100 + 35, 99.9),
        (draws().integers(3, 16, ROWS), 99),
        (draws().integers(0, 9, ROWS) * 500, 9999),
        (draws().poisson(2, ROWS), -1),
        (draws().integers(0, 7, ROWS), 9),
        (draws().choice([1, 4, 9, 16, 25, 34, 75], ROWS), 99),
        (PRESSURES - 40, 255),
        (np.array(["fall", "crash", "stab"])[np.arange(ROWS) % 3], 999),
        (FLAGS, 9),
        (FLAGS, 2),
        (FLAGS, -1),
        (FLAGS + 1, 9),
        (np.array(["no", "yes"])[FLAGS], 9),
    ],
)
def test_a_code_is_named_with_its_count_and_its_option(values, code):
    cells = with_cells(values, code, 7)
    (doubt,) = read(v=cells).doubts
    assert f"v has {code} in 7 rows" in doubt
    settled = read(v=cells, missing=doubt.partition("pass --missing ")[2])
    assert (settled.doubts, np.isnan(settled.X[:, -1]).sum()) == ((), 7)


def test_a_code_in_the_target_and_a_lone_run_of_nines():
    dataset = read(platelets=with_cells(export().platelets, 999, 5), v=with_cells(PRESSURES, 9999, 1))
    assert notice(dataset, "999 in 5 rows", "--missing platelets=999") in dataset.doubts
    assert notice(dataset, "9999 in 1 row", "--missing v=9999") in dataset.doubts


@pytest.mark.parametrize(
    "values",
    [
        with_cells(PRESSURES, 0, 12),
        np.minimum(draws().normal(98, 2, ROWS).round(), 100),
        draws().choice([1, 4, 9, 16, 25, 34, 75], ROWS),
        draws().poisson(0.6, ROWS),
        draws().choice([0, 1, 2], ROWS, p=[0.6, 0.3, 0.1]),
        draws().integers(-5, 3, ROWS),
        draws().normal(-2, 4, ROWS).round(),
        draws().lognormal(4, 1.2, ROWS).round(),
    ],
    ids=["arrest", "saturation", "severity", "units", "grade", "sedation", "base excess", "long tail"],
)
def test_a_real_spike_or_tail_raises_no_doubt(values):
    assert read(v=values).doubts == ()


@pytest.mark.parametrize(("name", "target"), [("pbc.csv", "platelet"), ("physionet2012.csv", "Platelet")])
def test_no_false_alarm_on_real_tables(name, target):
    assert load_dataset(data_file(name), target=target).doubts == ()


def test_the_model_remembers_a_code_for_its_own_column():
    excess = draws().normal(-2, 3, ROWS).round()
    frame = export(lactate=with_cells(export().lactate, -1, 20), excess=excess)
    model = trained(frame, missing="lactate=-1")
    coded, empty = model.predict([{"age": 50, "lactate": -1}, {"age": 50}])
    assert coded.prediction == empty.prediction
    assert [unused.name for unused in coded.unused] == ["lactate"]
    assert "code" not in " ".join(model.predict({"excess": -1}).warnings)
    answers = model.predict(pd.DataFrame({"age": 50, "lactate": ["-1,0", ""], "shock": None, "excess": None}))
    assert answers.prediction.tolist() == [empty.prediction] * 2
    later = load_dataset(frame, target="platelets", learnt=model.schema)
    assert np.isnan(column_of(later, "lactate")).sum() == 20
    assert notice(load_dataset(frame, target="platelets", missing=[-1]), "also erased", "excess")
    with pytest.raises(InputError, match='nearest is "lactate"'):
        load_dataset(frame, target="platelets", missing={"lactat": -1})


@pytest.mark.parametrize(
    "word",
    [
        "UNK",
        "NASK",
        "Not Known/Not Recorded",
        "not applicable",
        "#DIV/0!",
        "Inconnu",
        "Unknown (UNK)",
        "NOT_RECORDED",
        "UNK - Unknown",
        "Non renseigné(e)",
        "keine Angabe",
        "#¡REF!",
        "####",
    ],
)
def test_standard_words_are_missing_even_in_most_of_a_column(word):
    dataset = read(
        v=with_cells(PRESSURES, word, 100), w=with_cells(np.array(["No", "Yes"])[FLAGS], word, 100)
    )
    assert [(v.kind, v.levels) for v in dataset.schema.variables[-2:]] == [("number", ()), ("binary", ())]
    assert np.isnan(dataset.X[:, -2:]).sum(axis=0).tolist() == [100, 100]
    assert notice(dataset, "v: 100 values", word)


@pytest.mark.parametrize(
    ("spell", "unit"),
    [
        ("{} mmol/L".format, "mmol/L"),
        ("{}%".format, "%"),
        (lambda x: f"{x} %".replace(".", ","), "%"),
        (lambda x: f"{x}{' H' if x > 40 else ' (L)' if x < 30 else ''}", ""),
        (lambda x: f"{x} g/dL{'*' * (x > 40)}", "g/dL"),
        (lambda x: f"{x} g/dL" if x < 38 else f"{x * 10:.0f} g/L", "g/dL"),
        ("{} (mg/L)".format, "mg/L"),
        (lambda x: f"{x}{' HI' if x > 40 else ''} U/L", "U/L"),
        (lambda x: f"{'(!) ' * (x > 40)}{x}", ""),
        (lambda x: f"{x} {'Critical High' if x > 40 else 'N'}", ""),
        (lambda x: f"{x}{' H' * (x > 28)}", ""),
        ("{} (30-40)".format, ""),
        ('="{}"'.format, ""),
        ("{} C".format, "°C"),
        ("{} puffs".format, "puffs"),
    ],
)
def test_units_and_flags_after_a_number(spell, unit):
    values = draws().normal(35, 4, ROWS).round(1).tolist()
    dataset = read(v=list(map(spell, values)))
    assert (column_of(dataset, "v").tolist(), dataset.schema.variables[-1].unit) == (values, unit)


def test_a_title_with_a_unit_answers_without_it_and_converts_another():
    model = trained(export().rename(columns={"lactate": "Lactate (mmol/L)"}))
    given, *others = model.predict(
        [{name: 7} for name in ("Lactate (mmol/L)", "lactate", "Lactate [mmol/l]")]
    )
    assert [other.prediction for other in others] == [given.prediction] * 2
    with pytest.warns(UserWarning, match="Lactate|no column"):
        converted = model.predict(pd.DataFrame({"Lactate (mg/dL)": [7 / 0.111]}))
    assert converted["prediction"][0] == pytest.approx(given.prediction)
    assert read(**{"age (months)": PRESSURES}).schema.variables[-1].aliases == ()


def test_a_unit_that_needs_a_guess_is_refused():
    with pytest.raises(InputError, match=r'row 3.*"27 mg/dL" is not in mmol/L'):
        read(v=[f"{27 if row == 3 else row / 10} {'mg/dL' if row == 3 else 'mmol/L'}" for row in range(ROWS)])


@pytest.mark.parametrize("form", ["{}/{}", "{} / {} mmHg", "{}/{} (90)", "(!) {} over {}"])
def test_a_pressure_is_two_numbers_in_training_and_afterwards(form):
    high, low = PRESSURES.astype(int), (PRESSURES * 0.6 + FLAGS).astype(int)
    frame = export(bp=["80/P", *map(form.format, high[1:], low[1:])])
    frame["platelets"] += high
    dataset = load_dataset(frame, target="platelets")
    np.testing.assert_array_equal(dataset.X[:, -2:].T, [[80, *high[1:]], [np.nan, *low[1:]]])
    model = trained(frame)
    apart = model.predict({"bp systolic": 90, "bp diastolic": 50}).prediction
    with pytest.warns(UserWarning, match="no column"):
        assert model.predict(pd.DataFrame({"bp": [form.format(90, 50)]})).prediction[0] == apart
    assert apart < model.predict({}).prediction - 10


@given(
    st.integers(0, 600),
    st.sampled_from(
        [
            "{:02}:{:02}",
            "{}:{:02}:00",
            "{}h{:02}",
            "{} h {} min",
            "PT{}H{}M",
            "P0DT{}H{}M0S",
            "{} hours {} minutes",
        ]
    ),
)
def test_a_duration_in_any_spelling(minutes, form):
    cell = form.format(*divmod(minutes, 60))
    assert Field(Variable("t", "min")).read(cell).value == minutes
    assert Field(Variable("t", "h")).read(cell).value == pytest.approx(minutes / 60)


@pytest.mark.parametrize(
    ("title", "cell", "minutes"),
    [
        ("t", "45m", 45),
        ("t", "1d 2h", 1560),
        ("t", "-00:08", -8),
        ("t (mm:ss)", "07:30", 7.5),
        ("t (hh:mm)", "03:30", 210),
    ],
)
def test_a_duration_is_read_by_its_title(title, cell, minutes):
    assert Field(Variable(title, "min")).read(cell).value == minutes


def test_a_time_of_day_is_no_duration():
    short, clock = draws().integers(5, 150, ROWS), draws().integers(0, 1440, ROWS)
    cells = [[f"{m // 60:02}:{m % 60:02}" for m in minutes] for minutes in (short, clock)]
    dataset = read(transport=cells[0], arrived=cells[1])
    assert column_of(dataset, "transport").tolist() == short.tolist()
    assert notice(dataset, "Left out arrived: dates or times")
    with pytest.raises(InputError, match="times of day"):
        load_dataset(export(**{"Time.amb": cells[1]}), schema="traumabase")


@pytest.mark.parametrize(
    ("zeros", "ones"),
    [
        (["F", "female", "Femme"], ["M", "Male", "homme"]),
        (["No", "N", "non", "0"], ["YES", "y", "Oui", "1"]),
        (["Unchecked"], ["Checked"]),
        (["N"], ["J"]),
        (["nee"], ["ja"]),
        (["2, No"], ["1, Yes"]),
        (["Negative", "neg"], ["Positive", "pos."]),
        (["Not intubated"], ["Intubated"]),
        (["Blunt", "blunt"], ["Penetrating", "pen.", "pénétrant"]),
    ],
)
def test_spellings_of_one_label_are_one_level(zeros, ones):
    cells = [(ones if flag else zeros)[row % len(ones if flag else zeros)] for row, flag in enumerate(FLAGS)]
    dataset = read(v=cells)
    assert column_of(dataset, "v").tolist() == FLAGS.tolist()
    later = Field(dataset.schema.variables[-1])
    assert [later.read(cell).value for cell in cells] == FLAGS.tolist()


def test_a_word_is_no_abbreviation_and_joined_spellings_are_told():
    dataset = read(v=np.resize(["Car", "Cardiac", "Pedestrian", "Ped."], ROWS))
    assert set(dataset.schema.variables[-1].levels) == {"Car", "Cardiac", "Pedestrian"}
    assert notice(dataset, 'v reads "Ped." as "Pedestrian"')


def test_u_is_unknown_only_beside_two_opposites():
    dataset = read(v=np.resize(list("YNU"), ROWS), avpu=np.resize(list("AVPU"), ROWS))
    np.testing.assert_array_equal(column_of(dataset, "v")[:3], [1, 0, np.nan])
    assert Field(dataset.schema.variables[-2]).read("u").code == "coded"
    assert "U" in dataset.schema.variables[-1].levels


def test_a_callers_one_is_yes_and_a_bare_number_for_a_label_is_named():
    model = trained(
        export(shock=np.array(["Unchecked", "Checked"])[export().shock], sex=np.array(["f", "m"])[FLAGS])
    )
    checked, *others = model.predict([{"shock": value} for value in ("Checked", 1, True, "yes")])
    assert all(other == checked for other in others)
    assert checked.prediction < model.predict({"shock": 0}).prediction - 25
    assert any('1 was read as "m"' in warning for warning in model.predict({"sex": 1}).warnings)


@pytest.mark.parametrize(
    ("title", "factor"),
    [
        ("Platelet count", 1),
        ("PLT", 1000),
        ("Plaquettes (G/L)", 1),
        ("Thrombocytes [x10E9/L]", 1),
        ("plt_count", 1000),
        ("PlateletCount", 1e9),
        ("PLT (K/µL)", 1),
        ("admplt", 1),
        ("Thrombozyten [Tsd/µl]", 1),
        ("Platelets [#/volume] in Blood by Automated count", 1),
        ("pre-transfusion platelet count", 1000),
        ("PLT_10e4_ul", 0.1),
        ("血小板数 (万/μL)", 0.1),
        ("PLT (10^4/uL)", 0.1),
        ("Total platelet count (lakhs/cumm)", 0.01),
        ("Platelets (G/L)", np.where(np.arange(ROWS) % 3, 1000, 1)),
        ("Platelets", np.where(np.arange(ROWS) < 2, 1000, 1)),
    ],
)
def test_a_platelet_count_under_any_name_and_scale(title, factor):
    frame = export()
    counts = frame.pop("platelets")
    dataset = load_dataset(frame.assign(**{title: (counts * factor).round(2)}), target=title)
    np.testing.assert_allclose(dataset.y, counts)
    assert (dataset.schema.target.unit, dataset.schema.thresholds) == ("10^9/L", (50, 100, 150))
    assert any("two scales" in doubt for doubt in dataset.doubts) == bool(np.ndim(factor))


@pytest.mark.parametrize("cell", ["250K", "2,50,000", "2.5 lakh"])
def test_a_count_as_people_write_it(cell):
    assert set(read(platelets=[cell] * ROWS).y) == {250}


@pytest.mark.parametrize("title", ["thrombocytopenia", "plateletcrit", "antiplatelet", "PLT units"])
def test_what_only_sounds_like_a_count_gets_no_thresholds(title):
    assert read(title, **{title: PRESSURES}).schema.thresholds == ()


def test_the_one_platelet_count_is_the_target_whatever_it_is_called():
    frame = export().rename(columns={"platelets": "plt"})
    assert notice(load_dataset(frame, target="platelets"), "plt is the target")
    with pytest.raises(InputError, match="no column is named"):
        load_dataset(frame.rename(columns={"plt": "plt at 24 h"}), target="platelets")


def test_other_targets_are_told_what_they_lack():
    assert notice(read("Platelets transfused", **{"Platelets transfused": PRESSURES}), "thresholds = ")
    assert "measured quantity" in read("shock").doubts[0]


def test_fahrenheit_among_celsius_is_converted():
    celsius = draws().normal(36.8, 0.6, ROWS).round(1)
    dataset = read(temp=np.where(np.arange(ROWS) % 6, celsius, celsius * 1.8 + 32))
    np.testing.assert_allclose(column_of(dataset, "temp"), celsius, atol=0.01)
    assert notice(dataset, "temp holds two scales", "20 values") in dataset.doubts
    assert Field(dataset.schema.variables[-1]).read(98.6).code == "implausible"


def test_one_fahrenheit_is_enough_where_no_unit_is_declared():
    dataset = read(temp=with_cells(draws().normal(36.8, 0.6, ROWS).round(1), 104.0, 1))
    assert column_of(dataset, "temp").max() == 40


def test_scales_that_overlap_are_named_where_the_limit_is_known():
    values = draws().lognormal(1, 0.7, ROWS).round(1)
    assert "two scales" in read(lactate=values * np.where(np.arange(ROWS) % 3, 1, 9)).doubts[0]
    assert read(lactate=values * 9).doubts == ()


@pytest.mark.parametrize(
    ("spread", "factor"), [(0.12, 10), (0.35, 88.4), (0.3, 18), (0.06, 0.01), (0.1, 2.2)]
)
def test_two_scales_that_cannot_be_converted_are_named(spread, factor):
    values = (draws().lognormal(2.5, spread, ROWS) * np.where(np.arange(ROWS) % 4, 1, factor)).round(3)
    dataset = read(v=values)
    assert "v seems to hold two scales" in dataset.doubts[0]
    assert column_of(dataset, "v").tolist() == values.tolist()
