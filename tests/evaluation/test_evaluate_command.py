"""`abslope evaluate` as its user meets it."""

import errno
import json

import pytest

from support import data_file

QUICK = ("--splits", 2, "--jobs", 1, "--transform", "none")


def test_a_real_table_with_every_default_competitor(abslope_command, tmp_path):
    report = tmp_path / "report.html"
    options = ("--target", "platelet", "--splits", 1, "--jobs", 1, "--report", report)
    printed = abslope_command("evaluate", data_file("pbc.csv"), *options)
    assert printed.out.startswith("The model ")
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
    assert result["subgroups"][0]["by"] == "RBC"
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
