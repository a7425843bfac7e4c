"""Exports of an odd structure are read rightly, or get a doubt with the option that settles it."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from abslope import InputError, load_dataset
from abslope.data.choices import ReadingChoices
from abslope.data.inspection import inspect_table
from abslope.data.schema_file import read_schema_file
from data.exports import ROWS, assert_same, column_of, draws, export, notice, with_cells
from support import data_file


def read(table, **options):
    return load_dataset(table, **{"target": "platelets"} | options)


def gappy():
    frame = export(sodium=draws().integers(130, 150, ROWS), route=np.resize(["air", "road", "walk"], ROWS))
    return frame.mask(draws(5).random(frame.shape) < np.linspace(0.02, 0.15, frame.shape[1]))


@pytest.mark.parametrize(
    "figure",
    [
        lambda frame: frame.isna().sum(),
        lambda frame: frame.count(),
        lambda frame: frame.isna().mean(),
        lambda frame: (100 * frame.notna().mean()).round(1),
    ],
    ids=["gaps", "values", "share of gaps", "percent filled"],
)
def test_an_unlabelled_row_of_counts_is_no_patient(write, figure):
    text = gappy().to_csv(index=False)
    dataset = read(write(text + ",,,,,\n" + ",".join(map(str, figure(gappy()))) + "\n"))
    assert_same(dataset, read(write(text)))
    assert notice(dataset, "1 row of totals", f"Row {ROWS + 3}")


def test_a_row_of_counts_below_a_long_table_is_at_least_named(write):
    frame = export(10_600).mask(draws().random((10_600, 4)) < [0.02, 0.1, 0.05, 0.03])
    dataset = read(write(frame.to_csv(index=False) + ",".join(map(str, frame.isna().sum()))))
    assert notice(dataset, "may be statistics", "10602")


def test_a_row_of_numbers_under_columns_of_text_is_no_patient(write):
    text = export(route=np.resize(["air", "road", "walk"], ROWS), sex=np.resize(["f", "m"], ROWS)).to_csv(
        index=False
    )
    assert_same(read(write(text + "60,3.5,1,210,3,2\n")), read(write(text)))
    assert len(read(write(text + "60,3.5,1,210,99,99\n")).y) == ROWS + 1


def test_two_columns_of_one_name_that_are_left_out_stop_nothing(write):
    stories = [
        [f"seen by team {row} on the ward at {hour}" for row in range(ROWS)] for hour in ("noon", "night")
    ]
    text = export(story=stories[0], other=stories[1]).to_csv(index=False).replace("other", "story", 1)
    assert_same(read(write(text)), read(export()))


def test_a_last_patient_with_small_numbers_stays(write):
    counts = gappy().isna().sum().tolist()
    assert (
        len(read(write(gappy().to_csv(index=False) + f"{counts[0]},2.5,1,40,140,air\n")).y)
        == len(read(gappy()).y) + 1
    )


@pytest.mark.parametrize("copies", [2, 10])
def test_stacked_imputations_are_named_and_where_takes_one(copies):
    table = export(60, **{f"m{i}": draws(i).normal(50, 9, 60).round(1) for i in range(6)})
    gaps = draws(9).random((60, 6)) < 0.25
    stack = [table.assign(copy=number) for number in range(copies)]
    for number, each in enumerate(stack):
        each.iloc[:, 4:10] = each.iloc[:, 4:10].mask(gaps, draws(20 + number).normal(50, 9, (60, 6)).round(1))
    stacked = pd.concat(stack, ignore_index=True)
    assert "repeat another" in " ".join(read(stacked).doubts)
    assert not read(stacked, where={"copy": 1}).doubts


def test_lists_with_commas_are_in_doubt_until_a_unit_is_stated(write):
    path = write(export(ais=with_cells(draws().integers(1, 6, ROWS), "3,1", 30)).to_csv(index=False))
    (doubt,) = read(path).doubts
    assert doubt.startswith("ais has cells like")
    assert not read(path, unit="ais=cm").doubts
    assert not read(write(export().to_csv(index=False, sep=";", decimal=","))).doubts


@pytest.mark.parametrize(
    "rescale",
    [lambda y: (y - y.mean()) / y.std(), lambda y: y - y.median(), lambda y: (y - y.min()) / np.ptp(y)],
)
def test_a_rescaled_count_is_named_keeps_its_rows_and_gives_no_risks(rescale):
    dataset = read(export(platelets=lambda frame: rescale(frame.platelets).round(3)))
    (doubt,) = dataset.doubts
    assert "looks standardised" in doubt
    assert (len(dataset.y), dataset.schema.thresholds, dataset.schema.target.unit) == (ROWS, (), "")


def test_twins_that_agree_are_joined_and_all_that_differ_are_named_at_once(write):
    whole = export()
    first, second = whole.astype(object), whole[["age", "lactate"]].astype(float).astype(object)
    first.iloc[:10, :2], second.iloc[10:30] = "", "NA"
    dataset = read(write(pd.concat([first, second], axis=1).to_csv(index=False)))
    assert_same(dataset, read(whole))
    assert notice(dataset, "Joined", "age, lactate")
    second.iloc[50] = 1
    with pytest.raises(InputError, match=r'\("age"\) name the same variable.*The same holds for "lactate"'):
        read(write(pd.concat([first, second], axis=1).to_csv(index=False)))


def test_twins_that_are_never_filled_together_may_be_two_measurements(write):
    early, late = export().lactate.iloc[:60], export().lactate.iloc[60:]
    with pytest.raises(InputError, match="name the same variable"):
        read(write(pd.concat([export(lactate=early), late], axis=1).to_csv(index=False)))


@pytest.mark.parametrize("name", ["{}", "{}7", '"{}"', '"case-{}"'])
def test_row_names_without_a_title_are_passed_over(write, name):
    header, *lines = export().to_csv(index=False).splitlines()
    text = "\n".join([header, *(f"{name.format(row)},{line}" for row, line in enumerate(lines, 1))])
    assert_same(read(write(text)), read(export()))


def test_a_bare_decimal_comma_does_not_pass_for_row_names(write):
    with pytest.raises(InputError, match="4 cells where the header has 3"):
        read(
            write(
                "nr,lactate,platelets\n" + "".join(f"{row},2,{row % 9},{200 + row}\n" for row in range(1, 40))
            )
        )


@pytest.mark.parametrize("rows", [ROWS, 1500])
def test_prose_with_a_number_for_none_is_left_out_unquoted(rows):
    stories = [f"nail to the femur on day {row} by team 2" if row % 4 == 0 else "0" for row in range(rows)]
    dataset = read(export(rows, operation=stories))
    assert_same(dataset, read(export(rows)))
    assert notice(dataset, "operation", "free text")
    assert not notice(dataset, "femur")


def test_a_fault_in_a_column_that_is_left_out_stops_nothing():
    phones = with_cells(5550100000 + draws().integers(0, 99999, ROWS), "5550100011/5550100012", 2)
    serial = draws().permutation(81000 + np.cumsum(draws().integers(1, 7, ROWS)))
    assert_same(read(export(phone=phones, SEQN=serial)), read(export()))
    with pytest.raises(InputError, match='column "lactate"'):
        read(export(phone=phones, lactate=with_cells(export().lactate, "clotted", 1)))


def test_small_rising_numbers_are_a_doubt_and_a_wide_measurement_is_none():
    dataset = read(
        export(nr2=np.cumsum(draws().integers(1, 4, ROWS)), grams=draws().permutation(2000)[:ROWS] + 2300)
    )
    (doubt,) = dataset.doubts
    assert doubt.endswith("--ignore nr2")
    assert column_of(dataset, "grams").min() >= 2300


def test_a_tests_code_is_not_taken_for_the_patient():
    person, code = np.repeat(np.arange(12), 70), draws().integers(0, 30, 840)
    value = (1.3**code * draws().lognormal(0, 0.05, 840)).round(2)
    frame = pd.DataFrame(
        {"person_id": person, "concept_id": 4100000 + 37 * code, "v": value, "raw": value * 2}
    )
    np.testing.assert_array_equal(read(frame, target="v").patients, person)


@pytest.mark.parametrize("target", [None, "after"])
def test_the_patients_sheet_is_told_from_its_codebook(workbook, target):
    frame = export().set_axis(["years", "acid", "cold", "after"], axis=1)
    key = [["column", "meaning", "type", "source", "owner", "note"], *([title, *"abcde"] for title in frame)]
    path = workbook(Key=key, Patients=[list(frame), *frame.to_numpy().tolist()])
    assert inspect_table(path, None, ReadingChoices(target)).rows == ROWS


def test_the_zero_of_a_sas_file_is_zero(write):
    frame = export(shock=lambda frame: frame.shock.replace(0, 16.0**-65))
    for table in (
        frame,
        write(frame.to_csv(index=False)),
        write(frame.to_csv(index=False, float_format="%.7g")),
    ):
        assert_same(read(table), read(export()))


def test_parquet_with_nanoseconds_is_read_without_pandas(tmp_path):
    late = pd.to_timedelta(np.arange(ROWS) * 420_000_000_001, "ns")
    export(seen=pd.Timestamp("2026-01-01", tz="UTC").as_unit("ns") + late, delay=late).to_parquet(
        tmp_path / "t"
    )
    code = (
        "import sys, abslope\n"
        "class Absent:\n"
        "    def find_spec(self, name, *_):\n"
        "        if name == 'pandas': raise ModuleNotFoundError(name)\n"
        "sys.meta_path.insert(0, Absent())\n"
        "print(abslope.load_dataset(sys.argv[1], target='platelets').X[2, -1].round(3))"
    )
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "t"], capture_output=True, text=True)
    assert done.stdout == "14.0\n", done.stderr


@pytest.mark.parametrize(("target", "derived"), [("Lactate", True), ("lactates", True), ("HR", False)])
def test_a_schema_may_extend_the_registry_with_one_of_its_inputs_as_target(write, rows, target, derived):
    rows[0][rows[0].index("Temp")] = "Temperature"
    dataset = load_dataset(write(rows), schema=write(f'extends = "traumabase"\ntarget = "{target}"', ".toml"))
    schema, names = dataset.schema, dataset.schema.positions
    assert (schema.thresholds, schema.inputs[names["Temp"]].loinc) == ((), "8310-5")
    assert schema.target.unit == ("mmol/L" if derived else "/min")
    assert ("SI" in [derivation.name for derivation in schema.derivations]) == derived
    assert len(schema.variables) == 14


def test_a_schema_file_states_directions_and_a_point_mass(write):
    text = (
        'target = "platelets"\n[[variables]]\nname = "lactate"\nworse_above = 4\npoint_mass = 0\nminimum = 0'
    )
    (lactate,) = read(export(), schema=write(text, ".toml")).schema.variables
    assert (lactate.directions, lactate.point_mass) == ([(4, 1)], 0)
    with pytest.raises(InputError, match="worse_above"):
        read_schema_file(write(text + "\nworse_below = 6", ".toml"))


def test_every_stored_label_is_shown_and_levels_keeps_a_column_that_was_left_out():
    names = ["Smith", "Kocher", "Watson", "Jones"]
    frame = export(
        approach=np.resize(names, ROWS),
        **{f"v{i}": draws(i).choice([f"low{i}", "mid", "high"], ROWS) for i in range(12)},
    )
    dataset = read(frame)
    assert all(notice(dataset, f"v{i} ", f'"low{i}"') for i in range(12))
    assert notice(dataset, "will store", "--ignore")
    assert notice(dataset, "To keep", "--levels")
    assert "approach" not in dataset.schema.positions
    np.testing.assert_array_equal(
        column_of(read(frame, levels={"approach": names}), "approach=Watson")[:4], [0, 0, 1, 0]
    )


def test_a_centres_long_name_is_cut_and_a_column_aside_is_no_variable():
    centres = np.resize(
        ["North", "The University Teaching Hospital of the Southern Region and its Islands"], ROWS
    )
    dataset = read(export(centre=centres), ignore="centre", aside=["centre", "age", "sex"])
    assert {label[:14] for label in dataset.aside["centre"]} == {"North", "The University"}
    assert list(dataset.take(np.arange(3)).aside) == ["centre"]
    assert len(dataset.take(np.arange(3)).aside["centre"]) == 3


@pytest.mark.parametrize(("name", "target"), [("pbc.csv", "platelet"), ("physionet2012.csv", "Platelet")])
def test_real_tables_raise_no_doubt(name, target):
    assert not load_dataset(data_file(name), target=target).doubts
