"""`abslope evaluate` as its user meets it."""

import base64
import errno
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

from abslope_service.cli.main import app
from servers import wait_for
from support import ABSLOPE, data_file

QUICK = ("--splits", 2, "--jobs", 1, "--transform", "none")


def test_a_real_table_with_every_default_competitor(abslope_command, tmp_path):
    report = tmp_path / "report.html"
    options = ("--target", "platelet", "--splits", 1, "--jobs", 1, "--report", report)
    printed = abslope_command("evaluate", data_file("pbc.csv"), *options)
    assert printed.out.startswith("The model")
    for text in ("Lasso + interactions", "Random forest", "The mean", "Relative error", "stage", "Brier"):
        assert text in printed.out
    assert "16 of 16 fits done" in printed.err
    assert "11 rows without platelet" in report.read_text(encoding="utf-8")


def test_json_carries_the_options_and_the_synthetic_mark(abslope_command, tmp_path):
    abslope_command("cohort", "--rows", 150, "--out", tmp_path / "cohort.csv")
    options = (
        "--competitors",
        "BIC,none",
        "--q",
        0.2,
        "--seed",
        3,
        "--ignore",
        "Temp",
        "--subgroup",
        "CGR.dechoc",
        "--subgroup",
        "Temp",
    )
    printed = abslope_command(
        "evaluate", tmp_path / "cohort.csv", *QUICK, *options, "--interactions", "--json"
    )
    result = json.loads(printed.out)
    assert result["synthetic"] is True
    assert "SYNTHETIC" in printed.err
    methods = [(each["name"], each["interactions"]) for each in result["methods"]]
    assert methods == [("slobe", True), ("slobe", False), ("bic", False), ("bic", True), ("mean", False)]
    assert (result["model"]["training"]["q"], result["model"]["training"]["seed"]) == (0.2, 3)
    assert "Temp" not in result["table"]["columns"]
    assert [each["by"] for each in result["subgroups"]] == ["RBC", "Temp", "Prediction"]
    assert result["verdict"]["headline"].startswith("The model")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--report", "absent/report.html"), "does not exist"),
        (("--report", "."), "it is a folder"),
        (("--report", "ward.csv"), "would replace the input"),
        (("--report", "ward.toml"), "would replace the input"),
        (("--splits", 0), "from 1 to 200"),
        (("--splits", 201), "from 1 to 200"),
        (("--competitors", "laso"), "unknown competitor 'laso'"),
        (("--split-by", "site", "--split-by", "sex"), "takes one column"),
        (("--subgroup", "sitte"), 'nearest known name is "site"'),
    ],
)
def test_bad_options_are_refused_before_any_fit(abslope_command, ward, monkeypatch, options, message):
    monkeypatch.chdir(ward.table.parent)
    printed = abslope_command("evaluate", "ward.csv", "--schema", "ward.toml", *options, status=2)
    assert message in printed.err
    assert "Evaluating" not in printed.err


def test_too_few_rows(abslope_command, tmp_path):
    (tmp_path / "few.csv").write_text("x,y\n" + "".join(f"{row % 5},{row * row}\n" for row in range(12)))
    assert "needs 13" in abslope_command("evaluate", tmp_path / "few.csv", "--target", "y", status=2).err


def test_a_full_disk_does_not_cost_the_results(abslope_command, ward, monkeypatch, tmp_path):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fail)
    options = ("--schema", ward.schema, "--competitors", "none", "--no-compare-interactions")
    printed = abslope_command(
        "evaluate", ward.table, *QUICK, *options, "--report", tmp_path / "report.html", status=2
    )
    assert "No space left" in printed.err
    assert "Left out: The models with interactions" in printed.out
    assert list(tmp_path.iterdir()) == []


def running_in_session(leader):
    """The processes that `leader` started, even once they are orphans."""
    found = []
    for file in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, _, _, session, *_ = file.read_text().rpartition(")")[2].split()
            if int(session) == leader and state != "Z":
                found.append((file.parent / "cmdline").read_text())
    return found


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_sigterm_leaves_no_worker_and_no_file(ward, tmp_path):
    options = (
        "--schema",
        ward.schema,
        "--splits",
        "200",
        "--jobs",
        "2",
        "--report",
        tmp_path / "report.html",
    )
    command = [*ABSLOPE, "evaluate", ward.table, *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            wait_for(lambda: sum("LokyProcess" in each for each in running_in_session(process.pid)) == 2, 120)
            process.terminate()
            assert process.wait(60) == 128 + signal.SIGTERM
            wait_for(lambda: not running_in_session(process.pid))
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        assert "Traceback" not in process.stderr.read()
    assert list(tmp_path.iterdir()) == []


@pytest.fixture
def visits(tmp_path):
    """Thirty patients with twelve rows each, in three years."""
    rng, who = np.random.default_rng(0), np.arange(360) // 12
    lactate = rng.gamma(3, 1, 360).round(2)
    columns = {
        "Full name of patient": [f"Zebedee Quill{chr(97 + each % 26)}{chr(97 + each // 26)}" for each in who],
        "NHS number": 9434765000 + 37 * who,
        "seen by": np.array(["Dr Ximenes", "Dr Yardley"])[who % 2],
        "comment": [f"Zebedee's neighbour rang on day {each} about the dog" for each in who],
        "admitted": [f"{2021 + each % 3}-03-{each % 28 + 1:02d}" for each in who],
        "lactate": lactate,
        "platelets": (260 - 18 * lactate + rng.normal(0, 20, 360)).round(),
    }
    pd.DataFrame(columns).to_csv(tmp_path / "visits.csv", index=False)
    return tmp_path / "visits.csv"


def test_both_reports_go_by_year_count_patients_and_name_nobody(abslope_command, visits, tmp_path):
    model, page = tmp_path / "model.json", tmp_path / "page.html"
    training = (visits, "--target", "platelets", "--transform", "none", "--jobs", 1)
    abslope_command("train", *training, "--out", model)
    for command in (
        ("evaluate", *training, "--competitors", "none", "--no-compare-interactions", "--split-by"),
        ("validate", model, visits, "--by"),
    ):
        out = abslope_command(*command, "admitted", "--report", page, "--json").out
        found, text = json.loads(out), page.read_text("utf-8")
        groups = found.get("details", found)["split_by"]["groups"]
        assert [(each["label"], each["patients"]) for each in groups] == [(f"202{k}", 10) for k in (1, 2, 3)]
        assert "360 rows of 30 patients" in text
        figures = (base64.b64decode(each).decode() for each in re.findall(r'base64,([^"]*)', text))
        assert not re.search(
            "Zebedee|Quill|9434765|Ximenes|-03-", out + re.sub(r'src="[^"]*"', "", text) + "".join(figures)
        )
        for column in ("Full name of patient", "NHS number", "comment"):
            assert column in abslope_command(*command, column, status=2).err.splitlines()[-1]


def test_evaluate_and_retrain_take_every_option_of_train():
    commands = typer.main.get_command(app).commands
    train, *others = (
        {flag for each in commands[name].params for flag in each.opts if flag.startswith("--")}
        for name in ("train", "evaluate", "retrain")
    )
    assert {"--form", "--always", "--patient"} <= train
    assert [train - other for other in others] == [{"--out"}] * 2
