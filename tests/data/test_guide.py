"""The documentation's commands run, and its table of variables is the schema."""

import csv
import json
import re
import shlex
import shutil
import subprocess

import pytest
from typer.testing import CliRunner

from abslope import load_model
from abslope.data.schema_file import read_schema_file
from abslope.schema.traumabase import TRAUMABASE
from abslope_service.cli.main import app
from servers import serve
from support import ROOT, unavailable

GUIDE = (ROOT / "docs" / "own-registry.md").read_text(encoding="utf-8")
REFERENCE = (ROOT / "docs" / "tables.md").read_text(encoding="utf-8")


def test_the_guide_from_export_to_service(tmp_path, monkeypatch):
    if not shutil.which("curl"):
        unavailable("curl")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # starting workers would take longer than the work
    for name, content in re.findall(r"Save this as `(.+?)`:\n\n```\w+\n(.*?)```", GUIDE, re.DOTALL):
        (tmp_path / name).write_text(content, encoding="utf-8")
    blocks = re.findall(r"```sh\n(.*?)```", GUIDE, re.DOTALL)
    *steps, serving, call = (shlex.split(block.replace("\\\n", "")) for block in blocks)
    for step in steps:
        result = CliRunner().invoke(app, step[1:], catch_exceptions=False)
        assert (step[0], result.exit_code) == ("abslope", 0), result.output
    with serve(*serving[2:]) as server:
        command = [word.replace("http://127.0.0.1:8000", server.url) for word in call]
        reply = json.loads(
            subprocess.run([*command, "--noproxy", "*"], capture_output=True, check=True).stdout
        )

    rows = list(csv.DictReader((tmp_path / "predictions.csv").read_text().splitlines()))
    assert [(row["case"], row["error"]) for row in rows] == [("A1", ""), ("A2", ""), ("A3", "")]
    assert reply["predictions"][0]["prediction"] == float(rows[0]["prediction"])
    assert list(reply["predictions"][0]["risk_below"]) == ["100", "150"]
    assert reply["model"]["synthetic"]
    assert load_model("model.json").schema.name == "regional-trauma"
    assert "Lowest systolic" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "example", re.findall(r"```toml\n(.*?)```", REFERENCE, re.DOTALL), ids=lambda text: text[:12]
)
def test_the_references_schema_files_are_valid(write, example):
    assert read_schema_file(write(example, ".toml")).variables


def test_the_reference_lists_the_traumabase_schema():
    for variable in (TRAUMABASE.target, *TRAUMABASE.inputs):
        aliases, span = ", ".join(variable.aliases), f"{variable.minimum:g} to {variable.maximum:g}"
        assert f"| `{variable.name}` | {aliases} | {variable.unit} | {span} |" in REFERENCE
