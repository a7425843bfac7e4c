"""What a column's cells mean, and the account that training gives of them."""

import msgspec
import numpy as np
import pandas as pd
import pytest

from abslope import InputError
from abslope.data.loading import load_dataset
from abslope.data.table import MAX_CHUNK_ROWS
from support import data_file


def last_column(dataset):
    return [None if np.isnan(value) else value for value in dataset.X[:, -1]]


def says(dataset, *words):
    return any(all(word in notice for word in words) for notice in dataset.notices)


def test_missing_codes_are_counted(load_columns):
    codes = ["", "NA", "N/A", "#N/A", "NaN", "null", ".", "?", "ND", "NR", "NF", "IMP", " nd "]
    dataset = load_columns({"a": ["2,5", *codes]})
    assert last_column(dataset) == [2.5] + [None] * 13
    assert says(dataset, "13 cells treated as missing", "a 13")


def test_a_users_code_matches_however_it_is_spelt(load_columns):
    cells = ["-999", "-999.0", "−999,00", "-9.99e2", "Refused", "-99", "999"]
    dataset = load_columns({"a": cells}, missing=["-999,0", "refused"])
    assert last_column(dataset) == [None] * 5 + [-99, 999]


@pytest.mark.parametrize("word", ["haemolysed", "inf", "1_0", "(2.5)", "#1"])
def test_another_word_among_numbers_is_reported_with_its_place(load_columns, word):
    with pytest.raises(InputError, match=r'row 4, column "a".*(must be a number).*--missing') as caught:
        load_columns({"a": ["1.5", "2.5", word, "4"]})
    assert word in str(caught.value)


def test_a_frequent_word_does_not_turn_a_measurement_into_a_category(load_columns):
    with pytest.raises(InputError, match="pending"):
        load_columns({"a": [i / 7 for i in range(20)] + ["pending"] * 30})


def test_bounds_are_read_and_counted(load_columns):
    dataset = load_columns({"a": ["<0.5", "< 0,5", "3", ">20"]})
    assert last_column(dataset) == [0.5, 0.5, 3, 20]
    assert says(dataset, "a: 3 values", "bound", "Rows 2, 3, 5")


@pytest.mark.parametrize(
    ("columns", "expected", "noticed"),
    [
        ({"a": ["1,250", "2,4"]}, [1.25, 2.4], False),
        ({"a": ["1.250", "500"]}, [1.25, 500], False),
        ({"a": ["1.250", "2,4", "0.5"]}, [1.25, 2.4, 0.5], False),
        ({"a": ["1,250", "980.5"]}, [1250, 980.5], True),
        ({"a": ["1,250", "1,250,000"]}, [1250, 1_250_000], True),
        ({"a": ["1.250", "980,5"]}, [1250, 980.5], True),
        ({"b": ["2,4", "1"], "a": ["1,250", "3"]}, [1.25, 3], True),
        ({"b": ["2.4", "1"], "a": ["1,250", "3"]}, [1250, 3], True),
    ],
)
def test_numbers_that_could_be_read_two_ways(load_columns, columns, expected, noticed):
    dataset = load_columns(columns)
    assert last_column(dataset) == expected
    assert says(dataset, "a", "two ways") == noticed


def test_without_evidence_a_comma_is_not_guessed(load_columns):
    with pytest.raises(InputError, match=r'row 2, column "dose".*could be 1.25 or 1250'):
        load_columns({"dose": ["1,250", "500"]})


def test_evidence_in_a_later_chunk_counts(load_columns):
    assert last_column(load_columns({"a": ["1,250"] * (MAX_CHUNK_ROWS + 5) + ["2,4"]}))[0] == 1.25


@pytest.mark.parametrize("mark", ".,")
def test_a_long_column_that_never_repeats(load_columns, monkeypatch, mark):
    monkeypatch.setattr("abslope.data.columns.values._REMEMBERED_CELLS", 300)
    values = np.random.default_rng(0).normal(size=3 * MAX_CHUNK_ROWS).tolist()
    cells = [repr(value).replace(".", mark) for value in values]
    for row, cell, value in [(600, "NA", None), (601, "1e99", None), (1100, "<5", 5), (1101, ".", None)]:
        cells[row], values[row] = cell, value
    dataset = load_columns({"a": cells})
    assert last_column(dataset) == values
    assert says(dataset, "plausible range", "Row 603")
    cells[700] = "1_0"
    with pytest.raises(InputError, match="row 702"):
        load_columns({"a": cells})


@pytest.mark.parametrize(
    ("no", "yes", "levels"),
    [("no", "Yes", ()), ("NON", "oui", ()), ("False", "TRUE", ()), ("0", "1", ()), ("f", "m", ("f", "m"))],
)
def test_two_valued_columns(load_columns, no, yes, levels):
    dataset = load_columns({"a": [yes, yes, no, "", yes]})
    variable = dataset.schema.variables[-1]
    assert (variable.kind, variable.levels) == ("binary", levels)
    assert last_column(dataset) == [1, 1, 0, None, 1]


def test_a_stray_word_among_yes_and_no_is_missing_and_reported(load_columns):
    dataset = load_columns({"a": ["yes", "no"] * 20 + ["maybe"]})
    assert last_column(dataset)[-3:] == [1, 0, None]
    assert any("Row 42" in notice and "maybe" in notice for notice in dataset.notices)


def test_text_with_few_levels_is_dummy_coded(load_columns):
    dataset = load_columns({"ward": ["ICU", "Ward", "Theatre", "ward ", "NA"] * 5 + ["Ward"]})
    assert [column.name for column in dataset.schema.columns] == ["x", "ward=ICU", "ward=Theatre"]
    np.testing.assert_array_equal(dataset.X[:5, 1:], [[1, 0], [0, 0], [0, 1], [0, 0], [np.nan, np.nan]])


def test_bands_are_levels(load_columns):
    assert load_columns({"band": ["<40", "40-60", ">60"] * 6}).schema.variables[-1].kind == "category"


def test_a_rare_label_stays_out_of_the_schema_and_the_audit(load_columns):
    dataset = load_columns({"cause": ["fall", "crash"] * 10 + ["gored by Dupont's bull"]})
    assert dataset.schema.variables[-1].levels == ("crash", "fall", "other")
    assert dataset.X[-1, 1:].tolist() == [0, 1]
    assert "Dupont" not in msgspec.json.encode([dataset.schema, dataset.audit]).decode()
    assert says(dataset, "cause", "rare label", "Row 22")


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("id", [i * 37 % 101 for i in range(30)]),
        ("RecordID", [i * 37 % 101 for i in range(30)]),
        ("Unnamed: 0", range(30)),
        ("serial", range(1, 31)),
        ("key", [80_000_000 + i * 7919 for i in range(30)]),
        ("code", [f"P{i:03d}" for i in range(30)]),
        ("story", [f"fell from {i} m" for i in range(30)]),
        ("Nom", ["Dupont", "Durand"] * 15),
        ("seen", ["2024-03-01", "2024-03-02"] * 15),
        ("seen", ["01/03/2024 10:15", "2 mars 2024"] * 15),
        ("seen", [20240301, 20241231] * 15),
        ("seen", [45352, 45400.5] * 15),
        ("birth date", [31000, 28500] * 15),
    ],
)
def test_identifiers_dates_and_free_text_are_left_out_by_name(load_columns, title, cells):
    dataset = load_columns({title: cells})
    assert [variable.name for variable in dataset.schema.variables] == ["x"]
    assert dataset.X.shape == (30, 1)
    assert says(dataset, f"Left out {title}:")


def test_ignoring_a_column(load_columns):
    assert load_columns({"Bad": ["1", "2", "oops"]}, ignore=["bad"]).X.shape == (3, 1)
    with pytest.raises(InputError, match='nearest is "leak"'):
        load_columns({"leak": [1, 2]}, ignore=["leek"])
    with pytest.raises(InputError, match="is the target"):
        load_columns({"a": [1, 2]}, ignore=["y"])


def test_rows_without_the_target_are_left_out_and_counted(load_columns):
    dataset = load_columns({"y": ["1", "NA", "3", ""], "a": ["5", "oops", "7", "8"]})
    assert (dataset.y.tolist(), dataset.rows.tolist()) == ([1, 3], [2, 4])
    assert says(dataset, "2 rows without y", "Rows 3, 5")
    with pytest.raises(InputError, match='row 3, column "y"'):
        load_columns({"y": ["1", "clotted", "3"]})


@pytest.mark.parametrize("name", ["platelet", "PLATELETS"])
def test_a_platelet_target_gets_its_unit_thresholds_and_conversion(load_columns, name):
    dataset = load_columns({name: [221_300, 150_000, 48_000, 221, -5000, 90_000]}, target=name.title())
    assert dataset.y.tolist() == [221.3, 150, 48, 90]
    assert dataset.schema.thresholds == (50, 100, 150)
    assert (dataset.schema.target.unit, dataset.schema.target.minimum) == ("10^9/L", 0)
    assert says(dataset, "per mm³")
    assert says(dataset, "2 rows with an implausible", "Rows 5, 6")


def test_another_target_is_left_as_it_is(load_columns):
    dataset = load_columns({"y": [221_300, -150_000]})
    assert (dataset.y.tolist(), dataset.schema.thresholds) == ([221_300, -150_000], ())


@pytest.mark.parametrize(
    ("name", "target", "dropped"), [("pbc.csv", "platelet", ["id"]), ("physionet2012.csv", "Platelet", [])]
)
def test_real_tables_read_as_pandas_reads_them(name, target, dropped):
    frame = pd.read_csv(data_file(name)).dropna(subset=target)
    if "sex" in frame:
        frame["sex"] = frame["sex"] == "m"
    covariates = frame.drop(columns=[target, *dropped])
    dataset = load_dataset(data_file(name), target=target)
    assert [column.name for column in dataset.schema.columns] == list(covariates)
    np.testing.assert_array_equal(dataset.X, covariates.to_numpy(float))
    np.testing.assert_array_equal(dataset.y, frame[target])
    assert not dataset.synthetic
    assert not dataset.schema.name
