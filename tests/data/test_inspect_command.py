"""`abslope inspect`, and the schema files that it writes."""

import json
import re

import numpy as np
import pytest

from abslope import LimitError, load_dataset
from abslope.data.schema_file import read_schema_file
from abslope.schema.traumabase import TRAUMABASE
from data.exports import ROWS, assert_same, draws, export, with_cells


@pytest.fixture
def table(write):
    high = draws().integers(90, 160, ROWS)
    frame = export(
        lactate=with_cells([f"{value} mmol/L" for value in export().lactate], "999", 8),
        id=range(ROWS),
        bp=[f"{value}/{value - 40 - row % 7}" for row, value in enumerate(high)],
        transport=[f"00:{row % 50 + 5:02}" for row in range(ROWS)],
        mpv=with_cells(high / 10, "", 9),
        **{'the "ward" \\ é': np.resize(["ICU", "Theatre", "thea.", "Ward"], ROWS)},
    )
    return write(frame.to_csv(index=False))


def test_each_column_is_shown_with_the_option_that_settles_its_doubt(table, abslope_command):
    shown = abslope_command("inspect", table, "--target", "platelets").out
    assert re.search(r"lactate +variable +number +mmol/L +0 +1\b", shown)
    assert re.search(r"mpv +variable +number +9\b", shown)
    assert re.search(r"id +left out +an identifier", shown)
    option = re.search(r"doubt 1: .* pass (--missing .*)", shown)[1].split()
    found = json.loads(abslope_command("inspect", table, "--json", *option).out)
    columns = {column["name"]: column for column in found["columns"]}
    assert (found["doubts"], found["rows"], columns["platelets"]["role"]) == ([], ROWS, "target")
    assert (columns["lactate"]["gaps"], columns["lactate"]["codes"]) == (8, ["999"])
    assert columns["bp systolic"]["column"] == "bp"


def test_what_stops_training_is_only_a_doubt_and_no_target_is_needed(write, abslope_command):
    path = write("a,b\n1,2\n3,clotted\n,\n5,6\n7,8\n")
    shown = abslope_command("inspect", path).out
    assert shown.startswith("4 rows")
    assert re.search(r"doubt 1: b: 1 cell could not be read.*row 3.*clotted", shown)
    assert "--target" in abslope_command("inspect", path, "--write-schema", f"{path}.toml", status=2).err


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_the_written_schema_reads_the_table_without_the_options(table, tmp_path, abslope_command, suffix):
    schema = tmp_path / f"schema{suffix}"
    options = ("--target", "platelets", "--missing", "lactate=999", "--gap-is-signal", "mpv")
    abslope_command("inspect", table, *options, "--write-schema", schema)
    expected = load_dataset(table, target="platelets", missing={"lactate": 999}, gap_is_signal="mpv")
    assert_same(load_dataset(table, schema=schema), expected)
    assert "--force" in abslope_command("inspect", table, "--write-schema", schema, status=2).err


def test_the_registrys_own_schema_can_be_written(rows, write, tmp_path, abslope_command):
    abslope_command("inspect", write(rows), "--write-schema", tmp_path / "s.toml")
    assert load_dataset(write(rows), schema=tmp_path / "s.toml").schema == TRAUMABASE


def test_own_relations_add_to_the_inherited_ones(write):
    declared = read_schema_file(
        write('extends = "traumabase"\n[[orderings]]\nlower = "HR"\nupper = "HR.max"', ".toml")
    )
    assert declared.orderings[:-1] == TRAUMABASE.orderings


@pytest.mark.parametrize(
    "text",
    [
        "a" + ".a" * 40_000 + " = 1",
        "[" + '"a" . ' * 40_000 + "a]",
        "a = " + "[" * 40_000,
        "a = " + "{b = " * 40_000,
        '{"a": ' * 40_000,
        "variables = [" + '"v",' * 20_001 + "]",
    ],
    ids=["key", "section", "list", "table", "JSON", "variables"],
)
def test_a_schema_past_the_limits_is_refused(write, text):
    with pytest.raises(LimitError, match=r"12 levels|at most 20,000"):
        read_schema_file(write(text, ".schema"))


def test_points_and_brackets_in_text_are_no_depth(write):
    noise = "[.{" * 30
    text = f'name = "{noise}\\"{noise}" # {noise}\nthresholds = [{"1.5, " * 15}]\n'
    text += f'variables = ["""a{noise}""", \'b{noise}\']'
    assert len(read_schema_file(write(text, ".toml")).variables) == 2
