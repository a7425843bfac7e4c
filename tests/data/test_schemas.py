"""Tables under the TraumaBase schema, and under a schema that a user wrote."""

import json
import pickle
import tomllib

import msgspec
import numpy as np
import pytest

from abslope import InputError
from abslope.data.loading import load_dataset
from abslope.schema.records import RecordReader
from abslope.schema.traumabase import TRAUMABASE
from abslope.schema.variables import Derivation, Variable

SCHEMA = """
format = 1
name = "liver"
thresholds = [120, 80]
missing = [-99]

[target]
name = "Fibrinogen"
unit = "mg/dL"
aliases = "Fg"
minimum = 0

[[variables]]
name = "Bilirubin"
unit = "µmol/L"
aliases = ["bili"]
minimum = 0
maximum = 900
loinc = "14631-6"
missing = [0]

[[variables]]
name = "Stage"
levels = [1, 2, 3]

[[variables]]
name = "Ratio"

[[readings]]
name = "AST"

[[readings]]
name = "ALT"

[[derivations]]
name = "Ratio"
formula = "ratio"
inputs = ["AST", "ALT"]
tolerance = 0.1
"""
TABLE = "ALT,AST,stage,BILI,fg,site\n20,30,1,17,210,3\n-99,30,3.0,0,90,4\n10,40,2,1200,150,5\n"


def without(rows, *names):
    kept = [position for position, name in enumerate(rows[0]) if name not in names]
    return [[row[position] for position in kept] for row in rows]


def names_of(dataset):
    return [variable.name for variable in dataset.schema.variables]


def says(dataset, *words):
    return any(all(word in notice for word in words) for notice in dataset.notices)


def test_an_implausible_value_is_missing_and_reported_by_row(rows, write):
    rows[4][7] = "98.6"
    dataset = load_dataset(write(rows))
    assert np.isnan(dataset.X[3, 6])
    assert says(dataset, "Temp", "Row 5", "98.6", "10 to 46 °C")
    assert "Temp: 1 value outside the plausible range treated as missing." in dataset.audit


def test_the_synthetic_mark(rows, write):
    assert not load_dataset(write(without(rows, "synthetic"))).synthetic
    for row in rows[1:]:
        row[-1] = "0"
    assert not load_dataset(write(rows)).synthetic
    rows[9][-1] = "TRUE"
    assert load_dataset(write(rows), ignore=["synthetic"]).synthetic
    other_target = load_dataset(write(rows), target="Lactate")
    assert other_target.synthetic
    assert "synthetic" not in names_of(other_target)


def test_a_table_may_lack_variables(rows, write):
    dataset = load_dataset(write(without(rows, "HR", "MBP", "VE")))
    assert len(names_of(dataset)) == 12
    assert says(dataset, "no column for MBP, HR, VE")
    assert RecordReader(dataset.schema).read([{"HR": 90, "SBP": 60}]).values[0, 1] == 1.5


def test_extra_columns_are_used_only_when_the_target_is_named(rows, write):
    path = write([[*row, number % 7 + 2 if number else "ISS"] for number, row in enumerate(rows)])
    assert load_dataset(path).schema == TRAUMABASE
    assert says(load_dataset(path), "Left out ISS", "--target")
    assert load_dataset(path, target="platelet", schema="traumabase").schema == TRAUMABASE
    assert load_dataset(path, target="platelet").schema.variables == (*TRAUMABASE.variables, Variable("ISS"))


def test_a_few_shared_names_do_not_make_a_traumabase_table(write):
    path = write("Platelet,Age,HR,Temp,Lactate,pH\n200,50,80,98.6,1,7.4\n")
    assert load_dataset(path, target="Platelet").X[0, 2] == 98.6
    with pytest.raises(InputError, match="--target"):
        load_dataset(path)


@pytest.mark.parametrize("title", ["Lactat", "Lacatte", "Lactate (arterial)"])
def test_a_misspelt_column_stops_training(rows, write, title):
    rows[0][6] = title
    with pytest.raises(InputError, match='looks like "Lactate"'):
        load_dataset(write(rows))
    assert "Lactate" not in names_of(load_dataset(write(rows), ignore=[title]))


def test_one_variable_under_two_names(rows, write):
    path = write([[*row, "70" if number else "FC"] for number, row in enumerate(rows)])
    with pytest.raises(InputError, match="name the same variable"):
        load_dataset(path)
    assert set(load_dataset(path, ignore=["HR"]).X[:, 7]) == {70}


def test_a_training_table_of_readings(write):
    path = write("Platelet,HR,SBP,DBP,MBP\n200,120,80,50,\n150,0,0,0,\n180,60,120,90,40\n")
    dataset = load_dataset(path)
    assert names_of(dataset) == ["SI", "MBP", "HR", "SBP", "DBP"]
    np.testing.assert_array_equal(dataset.X[:, :3], [[1.5, 60, 120], [np.nan, 0, 0], [0.5, 40, 60]])
    assert says(dataset, "SI: 2 values derived")
    assert says(dataset, "SI", "Row 3", "SBP is zero")
    assert says(dataset, "MBP", "at odds", "Row 4")
    assert names_of(load_dataset(path, ignore=["SI"])) == ["MBP", "HR", "SBP", "DBP"]


@pytest.mark.parametrize(
    ("text", "suffix", "encoding"),
    [
        (SCHEMA, ".toml", "utf-8-sig"),
        (SCHEMA, ".txt", "cp1252"),
        (json.dumps(tomllib.loads(SCHEMA)), "", "utf-16"),
    ],
    ids=["toml", "windows", "json"],
)
def test_a_schema_file(write, text, suffix, encoding):
    dataset = load_dataset(write(TABLE), schema=write(text, suffix, encoding))
    schema = dataset.schema
    assert (schema.name, schema.thresholds, schema.target.name) == ("liver", (80, 120), "Fibrinogen")
    assert (schema.variables[0].unit, schema.variables[0].loinc) == ("µmol/L", "14631-6")
    assert schema.derivations == (Derivation("Ratio", "ratio", ("AST", "ALT"), 0.1),)
    np.testing.assert_array_equal(dataset.X, [[17, 0, 0, 1.5], [np.nan, 0, 1, np.nan], [np.nan, 1, 0, 4]])
    assert says(dataset, "Left out site")
    assert np.isnan(RecordReader(schema).read([{"bili": -99, "Stage": -99}]).values).all()


def test_the_schema_of_a_model_is_a_schema_file(rows, write):
    assert (
        load_dataset(write(rows), schema=write(msgspec.json.encode(TRAUMABASE), ".json")).schema == TRAUMABASE
    )
    assert load_dataset(write(rows), schema=TRAUMABASE).schema == TRAUMABASE


def test_a_schema_encodes_alike_after_pickling():
    assert msgspec.json.encode(pickle.loads(pickle.dumps(TRAUMABASE))) == msgspec.json.encode(TRAUMABASE)


def test_a_schema_may_leave_columns_levels_and_target_to_the_table(write):
    dataset = load_dataset(write(TABLE), schema=write("thresholds = [100]", ".toml"), target="FG")
    assert (names_of(dataset), dataset.schema.thresholds) == (["ALT", "AST", "stage", "BILI", "site"], (100,))
    partial = 'target = "fg"\nunlisted = "use"\n[[variables]]\nname = "stage"\nkind = "category"'
    dataset = load_dataset(write(TABLE), schema=write(partial, ".toml"))
    assert names_of(dataset) == ["stage", "ALT", "AST", "BILI", "site"]
    assert dataset.schema.variables[0].levels == ("1", "2", "3")


def test_extending_traumabase(rows, write):
    rows[0][6] = "Lac"
    text = 'extends = "traumabase"\nvariables = [{name = "Lactate", aliases = ["Lac"]}, {name = "ISS"}]'
    table = write([[*row, 9 if number else "ISS"] for number, row in enumerate(rows)])
    variables = load_dataset(table, schema=write(text, ".toml")).schema.variables
    assert (variables[5].aliases, variables[5].unit, variables[15].name) == (("Lac",), "mmol/L", "ISS")


def test_platelets_declared_per_cubic_millimetre_stay_so(write):
    schema = write('target = {name = "Platelets", unit = "/mm³"}', ".toml")
    dataset = load_dataset(write("Platelets,x\n221000,2\n90000,3\n"), schema=schema)
    assert (dataset.y.tolist(), dataset.schema.thresholds) == ([221_000, 90_000], (50_000, 100_000, 150_000))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("maximum", "maximun", 'entry 1 of variables (Bilirubin) has an unknown key "maximun"; the nearest'),
        ("900", '"900"', "(Bilirubin): maximum: Expected float"),
        ("900", "-1", "must be below the maximum"),
        ("900", "nan", "must be finite"),
        ("900", "", "line 18"),
        ('["bili"]', '["ast"]', 'used by both "Bilirubin" and "AST"'),
        ("[1, 2, 3]", '["a", "A", "b"]', "levels must differ"),
        ("[1, 2, 3]", "[1]", "at least two levels"),
        ('["AST", "ALT"]', '["AST", "ALTT"]', 'the nearest is "ALT"'),
        ('"ratio"', '"product"', "formula"),
        ("[120, 80]", "[inf]", "thresholds"),
        ("format = 1", "format = 2", "format 1 only"),
        ("format = 1", 'extends = "other"', "extends must be"),
        ("tolerance = 0.1", "tolerance = 0.1\nthresholds = [1]", "above the first [section]"),
        ('aliases = "Fg"', 'kind = "binary"', "the target must be a number"),
        (SCHEMA, '{"name": "a", "name": "b"}', "given twice"),
        (SCHEMA, '{"target": "\\ud800"}', "not valid JSON"),
        (SCHEMA, '{"name":' + "[" * 100_000, "nested too deeply"),
        (SCHEMA, "[variables.age]", "[[variables]]"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_in_a_schema_file_are_named(write, old, new, words):
    path = write(SCHEMA.replace(old, new), ".schema")
    with pytest.raises(InputError) as caught:
        load_dataset(write(TABLE), schema=path)
    assert str(caught.value).startswith(str(path))
    assert words in str(caught.value)


def test_options_that_do_not_fit_the_schema(rows, write):
    with pytest.raises(InputError, match="no such schema file"):
        load_dataset(write(rows), schema="traumbase")
    with pytest.raises(InputError, match='target is "Platelet", not "Age"'):
        load_dataset(write(rows), schema="traumabase", target="Age")
    with pytest.raises(InputError, match='no column is named "Platelet"'):
        load_dataset(write(without(rows, "Platelet")))
