"""Tables with one row for each test."""

import csv
import shlex

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from abslope import InputError, load_dataset
from abslope.data.rows import blocks
from data.exports import ROWS, assert_same, column_of, draws, export, notice

LONG = "test,value,unit,time"


def results(*rows, columns="patient_id,test,value,unit,time"):
    return pd.DataFrame([row.split(",") for row in rows], columns=columns.split(","))


def read(table, **options):
    return load_dataset(table, **{"target": "Platelets", "long": LONG} | options)


def melted(**names):
    wide = export(patient_id=range(700, 700 + ROWS), sodium=draws().integers(130, 150, ROWS))
    long = wide.melt(["patient_id", "age", "shock"], var_name="test").sort_values("patient_id")
    return long.assign(
        unit=long.test.map({"platelets": "10^9/L"}).fillna("mmol/L"), test=long.test.replace(names)
    )


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_pivot_is_that_of_pandas_in_any_order_of_rows(seed):
    random, size = draws(seed), 150
    long = pd.DataFrame(
        {
            "patient_id": random.integers(0, 15, size),
            "test": random.choice(["Platelets", "a", "b"], size),
            "value": random.integers(60, 400, size) + 0.5,
            "time": random.permutation(size) - 50,
            "status": random.choice(["final", "cancelled"], size, p=[0.8, 0.2]),
        }
    )
    valid = long[long.status == "final"].sort_values("time")
    measured = valid.patient_id.map(valid[valid.test == "Platelets"].groupby("patient_id").time.first())
    wide = valid[valid.time <= measured].pivot_table("value", "patient_id", "test", aggfunc="first")
    dataset = read(long, long="test,value,,time")
    order = np.argsort(long.patient_id[dataset.rows].to_numpy())
    np.testing.assert_array_equal(
        np.column_stack([dataset.y, dataset.X])[order], wide[["Platelets", "a", "b"]]
    )
    assert notice(
        dataset, f"{((valid.time > measured) & (valid.test != 'Platelets')).sum()} results", "would leak"
    )


@pytest.mark.parametrize(
    ("dialect", "spoil"),
    [
        ({}, str),
        ({"sep": ";", "decimal": ",", "lineterminator": "\r\n"}, lambda text: "Export\r\n" + text),
        ({"quoting": csv.QUOTE_NONNUMERIC}, str),
        ({}, lambda text: text.replace("\n760,", "\n" + text.partition("\n")[0] + "\n\n760,", 1)),
        ({}, lambda text: text.replace("mmol/L", '"mmol/L" ', 200).replace('"mmol/L" ', "mmol/L", 199)),
    ],
    ids=["plain", "French", "quoted", "repeated header", "stray quote"],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "windows-1252"])
def test_a_file_read_in_blocks_is_that_read_by_rows(write, monkeypatch, dialect, spoil, encoding):
    long = melted(sodium="Sodium, sérum veineux").assign(
        site=lambda frame: np.where(frame.age > 30, "é", "b")
    )
    long["time"] = pd.Timestamp("2026-03-01") + pd.to_timedelta(draws().integers(0, 9000, len(long)), "s")
    path = write(spoil(long.to_csv(index=False, **dialect)), encoding=encoding)
    expected, split = read(path, where="site=é"), []
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 900)
    monkeypatch.setattr(blocks, "Block", lambda *parts, kind=blocks.Block: split.append(1) or kind(*parts))
    assert_same(dataset := read(path, where="site=é"), expected)
    assert (dataset.rows.tolist(), dataset.notices) == (expected.rows.tolist(), expected.notices)
    assert len(split) > 5


def test_codes_names_and_units_meet_the_schema_and_constant_columns_come_along():
    dataset = read(
        results(
            "1,777-3,90000,/uL,10:30,50,a", "1,Lactates,4,mmol/L,10:00,,b", "1,718-7,120,g/L,10:00,50,c",
            "2,PLT,250,G/L,08:00,30,d", "2,32693-4,10,mg/dL,08:00,30,e", "2,Temp,98.6,[degF],07:00,30,f",
            columns="patient_id,test,value,unit,time,Age,tube",
        ),
        target=None,
        schema="traumabase",
    )  # fmt: skip
    assert dataset.y.tolist() == [90, 250]
    for name, values in {"Age": [50, 30], "Lactate": [4, 1.11], "Temp": [np.nan, 37]}.items():
        np.testing.assert_allclose(column_of(dataset, name), values)
    assert notice(dataset, "tube", "not constant")
    assert all(not unit for variable in dataset.schema.inputs for _, unit in variable.titles)


def test_a_correction_wins_and_a_cancellation_retracts_its_result():
    dataset = read(
        results(
            "1,Platelets,18,,5,P", "1,Platelets,181,,5,C", "1,Platelets,170,,5,F",
            "1,x,9,,1,F", "1,x,9,,1,X", "1,x,3,,2,F",
            "2,Platelets,200,,5,F", "2,x,Cancelled,,1,F", "2,x,4,,3,F", "2,x,7,,,F",
            columns="patient_id,test,value,unit,time,result_status",
        )
    )  # fmt: skip
    assert (dataset.y.tolist(), dataset.X[:, 0].tolist()) == ([181, 200], [3, 4])
    assert notice(dataset, "3 results", "cancelled")
    assert notice(dataset, "1 result", "without a time")


@pytest.mark.parametrize(
    ("early", "late"),
    [
        ("2026-03-01T11:00+02:00", "2026-03-01T10:00Z"),
        ("28/02/2026 23:00", "01/03/2026 01:00"),
        ("-30", "5"),
        ("9:30", "10:00"),
    ],
)
def test_times_are_compared_as_times(early, late):
    dataset = read(
        results(f"1,Platelets,100,,{late}", f"1,Platelets,200,,{early}", f"1,x,1,,{late}", f"1,y,2,,{early}")
    )
    np.testing.assert_array_equal([*dataset.y, *dataset.X[0]], [200, np.nan, 2])


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ("1,x,1,,03/04/2026 09:00", {}, "day and month"),
        ("1,x,1,,13/04/2026 09:00\n1,y,1,,noon", {}, 'row 2, column "time": "noon" is not a time'),
        ("1,x,1,g/L,\n2,x,1,mmHg,\n3,x,2,g/L,\n2,Platelets,9,,13/04/2026 09:00", {}, "is not in g/L"),
        ("1,x,1,,", {"long": "test"}, "NAME,VALUE"),
        ("1,x,1,,", {"long": "test,valeu"}, 'the nearest is "value"'),
        ("1,x,1,,", {"long": "test,value", "rename": "z=y"}, "given to --rename"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(second, options, message):
    with pytest.raises(InputError, match=message):
        read(results("1,Platelets,100,,01/02/2026 10:00", *second.split("\n")), **options)


def test_repeats_without_a_time_are_a_doubt():
    dataset = read(results("1,Platelets,100,,", "1,x,5,,", "1,x,2,,"), long="test,value")
    assert column_of(dataset, "x")[0] == 5
    assert "fourth column of --long" in dataset.doubts[0]


@pytest.mark.parametrize(
    ("extra", "cells", "time", "expected", "doubt"),
    [
        ("is_cancelled", "0 1 0", "1", 5, "--where is_cancelled=VALUE"),
        ("state", "seen Cancelled seen", "1", 5, "--where state=VALUE"),
        ("status", "final X Final", "1", 7, ""),
        ("tube", "a b c", "2026-03-01", 2, "without a clock"),
    ],
)
def test_an_unclear_status_or_time_is_a_doubt(extra, cells, time, expected, doubt):
    table = results(f"1,Platelets,100,,{time}", f"1,x,5,,{time}", f"1,x,{2 if expected == 2 else 7},,{time}")
    dataset = read(table.assign(**{extra: cells.split()}))
    assert column_of(dataset, "x")[0] == expected
    assert doubt in dataset.doubts[0] if doubt else not dataset.doubts


def test_a_later_count_as_target_is_not_joined_to_the_first():
    dataset = read(results("1,Platelets,200,,0", "1,Platelets at 24 h,90,,24"), target="Platelets at 24 h")
    assert (dataset.y[0], column_of(dataset, "Platelets")[0]) == (90, 200)


def test_patients_whose_target_is_not_yet_known_are_predicted(write, linear_model_file, abslope_command):
    path = write(
        results("7,2524-7,18,mg/dL,0", "8,Lactate,2,mmol/L,0", "8,Lactate,9,mmol/L,5").to_csv(index=False)
    )
    printed = abslope_command("predict", linear_model_file, path, "--long", LONG, "--method", "exact")
    first, second = (float(row["prediction"]) for row in csv.DictReader(printed.out.splitlines()))
    assert first == pytest.approx(second, abs=0.05)
    assert "No test is the target" in printed.err


def test_stays_of_one_patient_count_as_one():
    long = melted().rename(columns={"patient_id": "stay"}).assign(subject_id=lambda frame: frame.stay // 2)
    dataset = read(long, long="test,value", patient="stay")
    assert (len(dataset.y), len(set(dataset.patients))) == (ROWS, ROWS // 2)
    assert "stay" not in dataset.schema.positions


@pytest.mark.parametrize("names", [{}, {"platelets": 4401, "lactate": 4402, "sodium": 4403}])
@pytest.mark.parametrize("target", [[], ["--target", "value"]])
def test_inspect_gives_the_option_that_reads_a_long_table(write, abslope_command, names, target):
    shown = abslope_command("inspect", write(melted(**names).to_csv(index=False)), *target).out
    assert "pass --long test,value,unit," in shown


def test_a_long_table_is_recognised_without_a_titled_id_and_not_once_one_test_is_chosen():
    long = melted().rename(columns={"patient_id": "stay"})
    assert "--long test,value,unit" in load_dataset(long, target="value").doubts[0]
    assert not load_dataset(long, target="value", where="test=platelets").doubts


def test_serial_draws_in_columns_are_no_long_table():
    frame = export(patient_id=np.arange(ROWS) // 4, hour=np.resize([0, 6, 12, 24], ROWS))
    assert not load_dataset(frame, target="platelets").doubts


def test_a_model_remembers_the_names_of_tests(write, tmp_path, abslope_command):
    long, model = write(melted(platelets=4401, lactate=4402).to_csv(index=False)), tmp_path / "model.json"
    options = (
        "--long test,value --rename 4401=platelets --rename 4402=lactate --target platelets --form linear"
    )
    abslope_command("train", long, *shlex.split(options), "--transform", "none", "--jobs", 1, "--out", model)
    wide = write(export(sodium=draws().integers(130, 150, ROWS)).to_csv(index=False))
    answers = abslope_command("predict", model, long, "--long", "test,value", "--ids", "patient_id").out
    expected = csv.DictReader(abslope_command("predict", model, wide).out.splitlines())
    assert [(row["id"], row["prediction"]) for row in csv.DictReader(answers.splitlines())] == [
        (str(700 + number), row["prediction"]) for number, row in enumerate(expected)
    ]
