"""`abslope train` as a user runs it, through to a real server."""

import csv
import json
import subprocess
import sys

import httpx
import numpy as np
import pytest

from abslope import load_dataset, load_model, train_model
from servers import serve
from support import data_file, run_cli


def test_real_patients_are_trained_on_and_served(tmp_path):
    header, *rows = data_file("physionet2012.csv").read_text().splitlines()
    (tmp_path / "train.csv").write_text("\n".join([header, *(r for i, r in enumerate(rows) if i % 5)]))
    run_cli("train", tmp_path / "train.csv", "--target", "Platelet", "--out", tmp_path / "model.json")
    records = [
        {k: float(v) if v else None for k, v in r.items()} for r in csv.DictReader([header, *rows[::5]])
    ]
    y = np.array([record.pop("Platelet") for record in records])

    with serve("--model", tmp_path / "model.json") as server:
        replies = [
            httpx.post(f"{server.url}/v1/predict", json={"records": records[i : i + 500]}, timeout=60).json()
            for i in range(0, len(records), 500)
        ]
    assert replies[0]["model"]["synthetic"] is False
    answers = [answer for reply in replies for answer in reply["predictions"]]
    assert np.sqrt(np.mean((y - [answer["prediction"] for answer in answers]) ** 2)) < 0.9 * y.std()
    intervals = np.array([[answer["interval"][end] for answer in answers] for end in ("lower", "upper")])
    assert ((intervals[0] <= y) & (y <= intervals[1])).mean() == pytest.approx(0.9, abs=0.025)


def test_the_cohort_keeps_its_synthetic_mark_through_a_file(tmp_path):
    run_cli("cohort", "--out", tmp_path / "cohort.csv", "--rows", 3000)
    done = run_cli("train", tmp_path / "cohort.csv", "--out", tmp_path / "model.json")
    model = load_model(tmp_path / "model.json")
    assert model.synthetic
    assert "Cross-validating the linear form" in done.stderr
    for text in ("SYNTHETIC", "Inclusion probability", "Missing", model.version, *model.selected_variables):
        assert text in done.stdout


def test_json_output_describes_the_saved_model(tmp_path):
    options = ("--target", "platelet", "--out", tmp_path / "model.json", "--json")
    card = json.loads(run_cli("train", data_file("pbc.csv"), *options).stdout)
    assert card["version"] == load_model(tmp_path / "model.json").version
    assert (card["training"]["rows"], card["thresholds"]) == (407, [50, 100, 150])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--out", "table.csv"), "would replace the input"),
        (("--out", "absent/model.json"), "does not exist"),
        (("--out", "model.json", "--method", "lasso"), "slobe, saem, posterior"),
        (("--out", "model.json", "--q", "10"), "between 0 and 1"),
        (("--out", "model.json"), "too few rows"),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_loses_nothing(tmp_path, options, cause):
    content = "y,x\n1,2.5\n2,3.1\n4,1.7\n"
    (tmp_path / "table.csv").write_text(content)
    assert cause in run_cli("train", "table.csv", "--target", "y", *options, status=2, cwd=tmp_path).stderr
    assert [file.read_text() for file in tmp_path.iterdir()] == [content]


def test_help_imports_no_numerical_or_web_library():
    code = "import sys, abslope_service.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "fastapi", "pydantic", "joblib"} & set(loaded)


def test_every_training_flag_reaches_the_model(tmp_path, abslope_command):
    abslope_command("cohort", "--out", tmp_path / "cohort.csv", "--rows", 300)
    flags = ("--q", 0.3, "--method", "saem", "--seed", 5, "--transform", "clip", "--max-iter", 40)
    abslope_command("train", tmp_path / "cohort.csv", "--out", tmp_path / "model.json", *flags)
    asked = {"q": 0.3, "method": "saem", "seed": 5, "transform": "clip", "max_iter": 40}
    summary = load_model(tmp_path / "model.json").summary
    assert (summary.q, summary.method, summary.seed, summary.transform) == (0.3, "saem", 5, "clip")
    assert summary == train_model(load_dataset(tmp_path / "cohort.csv"), **asked).summary
