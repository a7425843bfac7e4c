"""The manual's paths work from start to end.

The path for the statistician is run in engine/test_uncertainty.py.
"""

import csv
import json
import os
import re
import shlex
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest

from abslope import load_model
from servers import serve, wait_for
from support import ROOT, unavailable

ADDRESS = "http://127.0.0.1:8000"
# Added to the commands as they are written, to save time. The last of a repeated option wins.
QUICKER = {
    "cohort": ["--rows", "100"],
    "evaluate": ["--splits", "1", "--competitors", "none", "--no-compare-interactions"],
}


def commands(text):
    """The commands of a page's shell blocks; a quoted argument may span lines."""
    for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL):
        yield from re.findall(r"(?:[^'\n]|'[^']*')+", block.replace("\\\n", ""))


class Reader:
    """Types a page's commands. Only the server is a process of its own, since each start costs seconds."""

    def __init__(self, abslope_command, monkeypatch, stack):
        self.abslope, self.monkeypatch, self.stack = abslope_command, monkeypatch, stack
        self.server = None
        self.printed = {}

    def follow(self, page):
        text = (ROOT / "docs" / page).read_text(encoding="utf-8")
        for name, content in re.findall(r"Save this as `(.+?)`:\n\n```\w+\n(.*?)```", text, re.DOTALL):
            Path(name).write_text(content, encoding="utf-8")
        for command in commands(text):
            self.printed[command] = self.run(os.path.expandvars(command))

    def output(self, words):
        """What the one command with these words printed."""
        [output] = (output for command, output in self.printed.items() if words in command)
        return output

    def run(self, command):
        if assignment := re.fullmatch(r"(\w+)=\$\((.+)\)", command):
            return self.monkeypatch.setenv(assignment[1], self.run(assignment[2]).strip())
        match shlex.split(command.removesuffix("2> service.log &")):
            case ["export", *pairs]:
                for pair in pairs:
                    self.monkeypatch.setenv(*pair.split("="))
            case ["cp", source, copy]:
                shutil.copy(ROOT / source, copy)
            case ["abslope", "serve", *options]:
                settings = {name: value for name, value in os.environ.items() if name.startswith("ABSLOPE_")}
                self.server = self.stack.enter_context(serve(*options, env=settings))
            case ["abslope", name, *words]:
                return self.abslope(name, *map(self.filled_in, words), *QUICKER.get(name, [])).out
            case ["curl", *words]:
                call = ["curl", "--fail", "--noproxy", "*", *map(self.filled_in, words)]
                reply = json.loads(subprocess.run(call, capture_output=True, check=True).stdout)
                if "ABSLOPE_LEDGER" in os.environ:  # a person is slower than the ledger's queue
                    wait_for(lambda: 'fate="written"} 1' in self.call("GET", "/metrics").text)
                return reply
            case _:
                pytest.fail(f"unknown command: {command}")
        return None

    def filled_in(self, word):
        if word == "VERSION":
            return re.search(r"([0-9a-f]{12}) +held", self.output("models list"))[1]
        if word.startswith(ADDRESS):
            return word.replace(ADDRESS, self.server.url)
        return ROOT / word if word.startswith("docs/") else word

    def call(self, method, path, **options):
        return httpx.request(method, self.server.url + path, trust_env=False, **options)


@pytest.fixture
def reader(abslope_command, tmp_path, monkeypatch):
    if not shutil.which("curl"):
        unavailable("curl")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # starting workers would take longer than the work
    for name in [name for name in os.environ if name.startswith("ABSLOPE_")]:
        monkeypatch.delenv(name)
    with ExitStack() as stack:
        yield Reader(abslope_command, monkeypatch, stack)


def test_put_risks_on_a_dashboard(reader):
    reader.follow("dashboard.md")

    board, course = reader.output("/v1/predict"), reader.output("/v1/course")
    shocked, refused = board["predictions"]
    assert shocked["risk_below"]["100"] > 2 * reader.output("/v1/model")["rates"]["100"]
    assert {"interval", "warnings", "warning_details", "unused", "evidence"} <= set(shocked)
    assert board["model"]["synthetic"]
    assert (refused["id"], refused["error"]["field"]) == ("stay-2", "Temp")
    assert reader.call("POST", "/v1/predict", json={"records": [{"Temp": "98.6 °F"}]}).status_code == 200
    assert course["worsening"] is True
    assert course["latest"]["risk_below"]["100"] > course["on_arrival"]["risk_below"]["100"]
    assert "used" in reader.output("abslope feed")


def test_get_a_model_for_your_hospital(reader, demo_model):
    reader.follow("own-registry.md")

    model = load_model("model.json")
    assert [source.version for source in model.describe().sources] == [demo_model.version]
    assert not load_model("alone.json").describe().sources
    for report in ("validation.html", "report.html"):
        assert demo_model.version in Path(report).read_text(encoding="utf-8")
    rows = list(csv.DictReader(Path("predictions.csv").read_text(encoding="utf-8").splitlines()))
    assert [(row["case"], row["error"]) for row in rows] == [("A1", ""), ("A2", ""), ("A3", "")]
    [served] = reader.call("POST", "/v1/predict", json={"records": [{"Age": 71}]}).json()["predictions"]
    assert served["prediction"] == float(rows[2]["prediction"])


def test_run_it_and_keep_it_right(reader, demo_model):
    reader.follow("running.md")

    performance = reader.output("/v1/performance")
    assert (performance["status"], performance["rows"]) == ("too_few", 1)
    assert reader.call("GET", "/v1/performance").status_code == 401
    store = json.loads(Path("store/store.json").read_text(encoding="utf-8"))
    assert store["live"] == demo_model.version
    assert store["sources"] == [demo_model.version]
    assert Path("backup.db").is_file()
    assert Path("ledger.db.key").is_file()
