import csv
import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

import abslope
from abslope.study.presets import PRESETS, make_plan
from dask_cluster import wait_for
from support import ABSLOPE

SMALL = [
    "study",
    "--n",
    "40",
    "--p",
    "12",
    "--k",
    "2,4",
    "--method",
    "slobe,bic",
    "--no-figures",
    "--jobs",
    "1",
]


def rows_of(path):
    with path.open(newline="") as stream:
        return list(csv.DictReader(stream))


def results(folder):
    return [(folder / name).read_bytes() for name in ("summary.csv", "runs.csv")]


def journal_lines(folder):
    path = folder / "journal.jsonl"
    return path.read_bytes().splitlines(keepends=True) if path.exists() else []


def test_the_summary_and_the_json_follow_from_the_runs(abslope_command, tmp_path):
    printed = abslope_command(*SMALL, "--runs", 6, "--out", tmp_path, "--json")
    runs, summary, document = (
        *map(rows_of, (tmp_path / "runs.csv", tmp_path / "summary.csv")),
        json.loads(printed.out),
    )
    assert (len(runs), len(summary)) == (24, 4)
    assert "24 of 24 fits done" in printed.err
    for row, entry in zip(summary, document["settings"], strict=True):
        for criterion in ("power", "fdr", "beta_error", "prediction_error"):
            values = [
                float(run[criterion])
                for run in runs
                if (run["method"], run["k"]) == (row["method"], row["k"])
            ]
            expected = pytest.approx([np.mean(values), stats.sem(values)], abs=1e-4)
            assert [float(row[criterion]), float(row[f"{criterion}_se"])] == expected
            assert [entry[criterion], entry[f"{criterion}_se"]] == expected
    assert [entry["method"] for entry in document["overall"]] == ["slobe", "bic"]
    assert document["overall"][0]["power"] > 0.8


def test_a_run_is_the_same_in_any_grid(abslope_command, tmp_path):
    abslope_command(*SMALL, "--runs", 3, "--out", tmp_path / "wide", "--rho", "0,0.5")
    abslope_command(*SMALL, "--runs", 2, "--out", tmp_path / "narrow", "--rho", "-0", "--signal", "3.00")
    wide, narrow = (rows_of(tmp_path / name / "runs.csv") for name in ("wide", "narrow"))
    assert narrow == [row for row in wide if row["rho"] == "0" and row["replication"] != "2"]


@pytest.mark.parametrize("cut", [0, 1, 40, -1])
def test_a_torn_or_spoilt_line_costs_only_its_own_fit(abslope_command, tmp_path, cut):
    options = (*SMALL, "--runs", 3, "--out", tmp_path)
    abslope_command(*options)
    expected, lines = results(tmp_path), journal_lines(tmp_path)
    (tmp_path / "journal.jsonl").write_bytes(b"".join([*lines[:3], b"\0\xff\n", *lines[4:7], lines[7][:cut]]))
    assert f"Resuming: {6 if cut == -1 else 5} of 12" in abslope_command(*options).err
    assert results(tmp_path) == expected
    assert "Resuming: 12 of 12" in abslope_command(*options).err


def test_two_workers_killed_and_resumed_give_what_one_gives(abslope_command, tmp_path):
    options = [*SMALL, "--runs", "40"]
    abslope_command(*options, "--out", tmp_path / "alone")
    folder = tmp_path / "killed"
    command = [*ABSLOPE, *options, "--runs", "20000", "--jobs", "2", "--out", folder]
    with subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: len(journal_lines(folder)) > 60, "some fits")
            assert "another study is running" in abslope_command(*options, "--out", folder, status=2).err
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    assert "Resuming" in abslope_command(*options, "--out", folder).err
    assert results(folder) == results(tmp_path / "alone")


def test_sigterm_stops_as_ctrl_c_does_and_keeps_the_finished_fits(abslope_command, tmp_path, monkeypatch):
    from abslope.study import runner

    def interrupt(run, trial=runner.run_trial, **options):
        if run.replication == 1:
            signal.raise_signal(signal.SIGTERM)
        return trial(run, **options)

    with monkeypatch.context() as patch:
        patch.setattr(runner, "run_trial", interrupt)
        assert "repeat the command" in abslope_command(*SMALL, "--out", tmp_path, status=130).err
    assert "Resuming: 4 of 8" in abslope_command(*SMALL, "--runs", 2, "--out", tmp_path).err


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (("--seed", 1), "seed 0 there, 1 here"),
        (("--q", 0.2), "q 0.1 there, 0.2 here"),
        (("--method", "lasso"), "methods"),
        (
            ("--k", 5),
            "k = 5, mechanism = mcar, structure = toeplitz, effects = equal, tails = normal only here",
        ),
        ((), f"version {abslope.__version__} there, 99 here"),
    ],
)
def test_runs_made_with_other_options_are_not_mixed_in(abslope_command, tmp_path, monkeypatch, change, named):
    abslope_command(*SMALL, "--runs", 1, "--out", tmp_path)
    before = journal_lines(tmp_path), results(tmp_path)
    if not change:
        monkeypatch.setattr(abslope, "__version__", "99")
    assert named in abslope_command(*SMALL, *change, "--out", tmp_path, status=2).err
    assert (journal_lines(tmp_path), results(tmp_path)) == before


def test_a_journal_of_format_1_is_still_read(abslope_command, tmp_path, monkeypatch):
    shutil.copy(Path(__file__).with_name("journal-format-1.jsonl"), tmp_path / "journal.jsonl")
    monkeypatch.setattr(abslope, "__version__", "0.1.0")
    assert "Resuming: 4 of 4" in abslope_command(*SMALL, "--runs", 1, "--out", tmp_path).err


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("journal.jsonl", '{"format": 2}\n', "has format 2"),
        ("journal.jsonl", "Dear diary\n", "not the journal of a study"),
        ("summary.csv", "someone,else\n", "would be overwritten"),
    ],
)
def test_files_that_are_not_ours_are_left_alone(abslope_command, tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    assert message in abslope_command(*SMALL, "--out", tmp_path, status=2).err
    assert "is a file" in abslope_command(*SMALL, "--out", tmp_path / name, status=2).err
    assert (tmp_path / name).read_text() == content


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--preset paper", "unknown preset 'paper'; choose from quick"),
        ("--method ridge", "unknown method 'ridge'"),
        ("--k five", "--k takes whole numbers"),
        ("--k 101", "k must be from 0 to p = 100"),
        ("--missing 10", "missing must be a share"),
        ("--rho 1", "rho must be above -1 and below 1"),
        ("--signal nan", "signal must be"),
        ("--rho -0.5 --structure block", "at least 0 in blocks"),
        ("--mechanism mnar", "mcar or mar"),
        ("--runs 0", "runs must be at least 1"),
        ("--q 1", "q must be"),
        ("--seed -1", "seed must be"),
        ("--n 1000000000", "past the limits"),
        ("--runs 1000000000", "past the limit"),
        ("--compare absent.csv", "absent.csv: No such file"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(abslope_command, tmp_path, options, message):
    assert message in abslope_command("study", *options.split(), "--out", tmp_path / "out", status=2).err
    assert not (tmp_path / "out").exists()


def test_comparison_and_every_kind_of_figure(abslope_command, tmp_path):
    theirs = tmp_path / "theirs.csv"
    theirs.write_text(
        "method,n,p,missing,rho,signal,k,power,fdr\n"
        "=$\\oops{$,40,12,0.1,0.5,3,2,0.875,0.25\n=$\\oops{$,40,12,0.1,0.5,3,9,0.5,0.5\n"
    )
    grid = ("--n", 40, "--p", 12, "--k", "0,2", "--runs", 2, "--method", "saem", "--jobs", 1)
    printed = abslope_command("study", *grid, "--compare", theirs, "--out", tmp_path)
    (line,) = [line for line in printed.out.splitlines() if line.startswith("=$")]
    assert line.split()[2:5] == ["1", "0.875", "0.250"]
    (row,) = rows_of(tmp_path / "comparison.csv")
    assert (row["k"], row["published_power"], row["published_method"]) == ("2", "0.875", "'=$\\oops{$")
    pictures = {path.name: imread(path) for path in tmp_path.glob("*.png")}
    assert pictures.keys() == {"overview.png", "saem-traces.png", "tiles.png", "curves-saem.png"}
    for picture in pictures.values():
        assert (picture[..., 2] - picture[..., 0] > 0.3).sum() > 100  # blue: the data, not only the frame


def test_a_summary_can_be_compared_with_but_not_overwritten(abslope_command, tmp_path):
    options = (*SMALL, "--runs", 2, "--compare", tmp_path / "first" / "summary.csv")
    abslope_command(*options[:-2], "--out", tmp_path / "first")
    abslope_command(*options, "--out", tmp_path / "second")
    same = [
        r for r in rows_of(tmp_path / "second" / "comparison.csv") if r["method"] == r["published_method"]
    ]
    assert len(same) == 4
    assert all(row["beta_error"] == row["published_beta_error"] for row in same)
    assert "would overwrite it" in abslope_command(*options, "--out", tmp_path / "first", status=2).err
    assert "none of this study's" in abslope_command(*options, "--rho", 0, "--out", tmp_path / "third").err


def test_every_preset_is_listed_and_every_figure_of_it_has_its_own_name(abslope_command):
    from abslope.study.figures import plan_figures
    from abslope.study.summary import SettingSummary

    listing = abslope_command("study", "--list").out
    for name in PRESETS:
        plan = make_plan(name)
        rows = [
            SettingSummary(method, setting, 1, {}) for method in plan.methods for setting in plan.settings
        ]
        names = [file for file, _ in plan_figures(plan, rows)]
        assert name in listing
        assert 2 <= len(names) == len(set(names))
