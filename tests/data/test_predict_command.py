"""`abslope predict`."""

import csv
import io
import json
import subprocess
import time
import tracemalloc

import httpx
import msgspec
import pytest
from typer.testing import CliRunner

from abslope import InputError
from abslope.data import table as tables
from abslope.data.loading import load_dataset
from abslope.training.train import train_model
from abslope_service.cli.main import app
from servers import serve
from support import ABSLOPE, run_cli


@pytest.fixture
def invoke(linear_model_file):
    def run(path, *options, model=linear_model_file):
        return CliRunner().invoke(
            app, ["predict", *map(str, (model, path, *options))], catch_exceptions=False
        )

    return run


@pytest.fixture
def predict(invoke):
    return lambda *arguments, **model: list(csv.DictReader(io.StringIO(invoke(*arguments, **model).stdout)))


def numbers(answers):
    return [float(answer["prediction"]) if answer["prediction"] else None for answer in answers]


def expected(model, records):
    return [prediction.prediction for prediction in model.predict(records)]


def test_the_numbers_are_those_of_the_http_service(rows, write, linear_model_file, invoke, predict):
    table = [[*row, "95" if number else "SBP"] for number, row in enumerate(rows)]
    table[1][6] = "<0,5"
    table[2][2] = ""
    records = [dict(zip([*table[0][1:-2], "SBP"], row[1:-2] + row[-1:], strict=True)) for row in table[1:]]
    with serve("--model", linear_model_file) as server:
        body = {"records": records, "level": 0.8, "seed": 7, "samples": 500}
        reply = httpx.post(f"{server.url}/v1/predict", json=body, timeout=60, trust_env=False).json()
    arguments = (write(table), "--level", 0.8, "--seed", 7, "--samples", 500)
    for row, answer in zip(predict(*arguments), reply["predictions"], strict=True):
        figures = {name: answer[name] for name in ("prediction", "mode", "mc_error")}
        figures |= {name: answer["interval"][name] for name in ("lower", "upper")}
        figures |= {f"risk_below_{name}": risk for name, risk in answer["risk_below"].items()}
        assert {name: float(row[name]) for name in figures} == figures
        assert row["warnings"] == " | ".join(answer["warnings"])
        assert (row["model_version"], row["synthetic"]) == (reply["model"]["version"], "true")
    document = json.loads(invoke(*arguments, "--json").stdout)
    assert [(answer.pop("row"), answer.pop("kept")) for answer in document["predictions"]][-1] == (121, {})
    assert document == reply


def test_unreadable_rows_keep_their_place(write, predict, invoke, linear_model):
    path = write('id,Age,Temp\na,54,36\nb,old,98.6\nc,3\nd,"40,35\n\n,,\nf,20,\n')
    answers = predict(path, "--keep", "ID")
    first, blank, last = expected(linear_model, [{"Age": 54, "Temp": 36}, {}, {"Age": 20}])
    assert numbers(answers) == [first, None, None, None, blank, last]
    assert [answer["id"] for answer in answers] == ["a", "b", "c", "d", "", "f"]
    assert 'Age must be a number, not "old"; Temp: 98.6 is outside' in answers[1]["error"]
    assert "2 cells" in answers[2]["error"]
    assert "quote" in answers[3]["error"]
    assert not any(answers[1][name] for name in ("lower", "risk_below_50", "warnings"))
    result = invoke(path, "--json")
    assert json.loads(result.stdout)["predictions"][2] == {
        "row": 4,
        "kept": {},
        "prediction": None,
        "error": answers[2]["error"],
    }
    assert "3 rows could not be read. The first is row 3" in result.stderr


def test_a_blank_line_is_a_row_in_a_table_of_one_column(write, predict, linear_model):
    records = [{"Lactate": 2.4}, {}, {"Lactate": 7}]
    assert numbers(predict(write("Lactate\n2,4\n\n7\n"))) == expected(linear_model, records)


def test_a_header_alone_gives_a_header(write, invoke):
    assert invoke(write("Age\n")).stdout.startswith("prediction,lower,upper,risk_below_50,")
    assert json.loads(invoke(write("Age\n"), "--json").stdout)["predictions"] == []


def test_kept_text_stays_text_and_numbers_stay_numbers(write, predict):
    cells = ["=1+1", " @SUM(A1)", "+cmd", "-2+3", "\tx", "-5", "-0,5", "007", '<b>"x"</b>,\né']
    answers = predict(write([["=note", "Age"], *([cell, 40] for cell in cells)]), "--keep", "=note")
    assert [answer["'=note"] for answer in answers] == [f"'{cell}" for cell in cells[:5]] + cells[5:]


def test_a_kept_column_cannot_pose_as_an_answer(write, predict):
    (answer,) = predict(write("Age,prediction,FC\n40,1,80\n"), "--keep", "prediction", "--keep", "HR")
    assert (answer["input_prediction"], answer["FC"]) == ("1", "80")
    assert float(answer["prediction"]) > 100


def test_extra_and_absent_columns_are_named_and_the_target_is_passed_over(write, invoke):
    result = invoke(write("id,ward,Platelet,Age\n1,A,clotted,40\n"))
    assert "Left out id, ward" in result.stderr
    assert "no column for SI, MBP" in result.stderr
    assert "SYNTHETIC" in result.stderr
    assert result.stdout == invoke(write("Age\n40\n")).stdout


@pytest.mark.parametrize(
    ("header", "options", "words"),
    [
        ("Age,Lactat", [], 'looks like "Lactate"'),
        ("HR,SPB", [], 'looks like "SBP"'),
        ("HR,FC", [], "name the same variable"),
        ("foo,bar", [], "no column is an input"),
        ("Age,id", ["--keep", "idd"], 'nearest is "id"'),
        ("Age,id", ["--level", "90"], "level must be"),
    ],
)
def test_refusals_write_nothing(write, invoke, tmp_path, header, options, words):
    with pytest.raises(InputError, match=words):
        invoke(write(f"{header}\n40,2\n"), "--out", tmp_path / "out.csv", *options)
    assert not (tmp_path / "out.csv").exists()


def test_ignore_and_missing(write, predict, linear_model):
    answers = predict(
        write("Age,Lactat,Temp,HR\n40,2,-99.0,80\n"),
        *["--ignore", "Lactat", "--ignore", "FC", "--missing", "-99"],
    )
    assert numbers(answers) == expected(linear_model, [{"Age": 40}])


def test_the_input_is_never_overwritten(write, invoke, linear_model_file):
    path = write("Age\n40\n")
    for out in (path, linear_model_file):
        with pytest.raises(InputError, match="would replace the input"):
            invoke(path, "--out", out)
    assert path.read_text() == "Age\n40\n"


def test_answers_do_not_depend_on_the_chunks(write, invoke, predict, linear_model, monkeypatch):
    path = write("Age;SI\n" + "40;1,250\n" * 7 + "x;\n50;0,8\n")
    whole = [invoke(path, *option).stdout for option in ([], ["--json"])]
    monkeypatch.setattr(tables, "MAX_CHUNK_ROWS", 3)
    assert [invoke(path, *option).stdout for option in ([], ["--json"])] == whole
    assert numbers(predict(path))[:1] == expected(linear_model, [{"Age": 40, "SI": 1.25}])


def test_memory_does_not_grow_with_the_table(write, invoke, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_CHUNK_ROWS", 200)
    monkeypatch.setattr("abslope.data.formats.text._BLOCK", 4096)
    peaks = []
    for length in (1000, 8000):
        path = write("id,Age\n" + "".join(f"{'p' * 200}{i},{20 + i / 1000}\n" for i in range(length)))
        tracemalloc.start()
        invoke(path, "--keep", "id", "--out", tmp_path / "out.csv")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 500_000


def test_labels_work_in_a_workbook_to_predict(write, workbook, predict, tmp_path):
    wards = ["ICU", "Ward", "Theatre"]
    table = [[10 * (i % 3) + 5 * (i % 2) + i % 7 / 7, wards[i % 3], "fm"[i % 2]] for i in range(90)]
    model = train_model(load_dataset(write([["y", "ward", "sex"], *table]), target="y"))
    model.save(tmp_path / "model.json")
    path = workbook(S=[["sex", "ward"], ["M", "theatre"], [], ["f", "Attic"]])
    answers = predict(path, model=tmp_path / "model.json")
    assert numbers(answers) == [*expected(model, [{"sex": "m", "ward": "Theatre"}, {}]), None]
    assert numbers(answers)[0] == pytest.approx(25.4, abs=0.5)
    assert answers[0]["synthetic"] == "false"


def test_as_a_process_from_a_pipe_and_with_a_bad_file(linear_model_file, linear_model, tmp_path):
    done = run_cli("predict", linear_model_file, "/dev/stdin", input="Age\n40\n")
    assert numbers(csv.DictReader(io.StringIO(done.stdout))) == expected(linear_model, [{"Age": 40}])
    assert "absent.csv" in run_cli("predict", linear_model_file, tmp_path / "absent.csv", status=2).stderr


def test_ids_unused_values_and_explanations_are_those_of_records(write, predict, invoke, linear_model):
    records = [{"Age": 60, "Hb": 5}, {"Age": "old"}, {"HR": 120, "SBP": 70, "Lactate": 6}]
    path = write("case,bed,Age,Hb,HR,SBP,Lactate\na,1,60,5,,,\nb,2,old,,,,\nc,3,,,120,70,6\n")
    options = ("--ids", "case", "--explain", "--ignore", "bed", "--ignore", "ward")
    answers = linear_model.predict(records, ids=["a", "b", "c"], explain=True, on_error="record")
    document = json.loads(invoke(path, *options, "--json").stdout)["predictions"]
    for row in (0, 2):
        assert document[row] == {"row": row + 2, "kept": {}, **json.loads(msgspec.json.encode(answers[row]))}
    assert (document[1]["id"], document[1]["error"]) == ("b", answers[1].error.detail)
    assert "could not count, and their rows say why: Hb in 1 row" in invoke(path).stderr
    first, bad, last = predict(path, *options)
    assert (first["id"], first["unused"], bad["id"], bad["evidence"], bad["next"]) == ("a", "Hb", "b", "", "")
    assert (
        f"Lactate: {next(e.effect for e in answers[2].evidence if e.names == ['Lactate']):+.4g}"
        in last["evidence"]
    )
    assert last["next"].startswith(f"{answers[2].next[0].name}: ")


def test_on_error_refuse_writes_nothing(write, linear_model_file, abslope_command, monkeypatch):
    monkeypatch.setattr(tables, "MAX_CHUNK_ROWS", 2)
    path = write("Age\n40\n41\n42\nold\n")
    printed = abslope_command("predict", linear_model_file, path, "--on-error", "refuse", status=2)
    assert printed.out == ""
    assert 'row 5, column "Age"' in printed.err


def test_a_misspelt_name_to_ignore_does_not_let_the_input_count(write, invoke):
    with pytest.raises(InputError, match='nearest is "Lactate"'):
        invoke(write("Age,Lactate\n40,9\n"), "--ignore", "Lactat")


def test_several_sheets(workbook, invoke):
    path = workbook(A=[["Age"], [40]], B=[["Age"], [50], [60]])
    answers = json.loads(invoke(path, "--sheet", "B", "--sheet", "A", "--json").stdout)["predictions"]
    assert [(answer["sheet"], answer["row"]) for answer in answers] == [("B", 2), ("B", 3), ("A", 2)]


def test_sigterm_leaves_no_file_of_predictions(write, linear_model_file, tmp_path):
    folder = tmp_path / "answers"
    folder.mkdir()
    table = write("Age,Lactate\n" + "40,2\n" * 50_000)
    command = [*ABSLOPE, "predict", linear_model_file, table, "--explain", "--out", folder / "out.csv"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(folder.iterdir()):
            time.sleep(0.02)
        process.terminate()
    assert (process.returncode, list(folder.iterdir())) == (143, [])


def test_a_cohort_replaces_no_real_export(write, abslope_command):
    path = write("")
    for rows in (20, 10):
        abslope_command("cohort", "--out", path, "--rows", rows)
    cohort = path.read_bytes()
    assert cohort.count(b"\n") == 11
    for export in (b"Platelet,Age\n221,1\n", cohort + b"221,40" + b"," * 15 + b"\n", b"PK\x03\x04"):
        path.write_bytes(export)
        assert "--force" in abslope_command("cohort", "--out", path, status=2).err
        assert path.read_bytes() == export
    assert "--force" in run_cli("cohort", "--out", path, status=2).stderr
    abslope_command("cohort", "--out", path, "--rows", 10, "--force")
    assert path.read_bytes() == cohort
