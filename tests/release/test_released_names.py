"""A program written against a release keeps working. Each release wrote its own fixtures."""

import importlib
import inspect
import subprocess
import sys
from functools import reduce

import joblib
import numpy as np
import pytest
import typer
from sklearn.base import clone
from starlette.testclient import TestClient

import abslope
from abslope import released
from support import ROOT

RELEASES = sorted((ROOT / "tests/fixtures").glob("release-*"))


def released_lines(name):
    return sorted({line for release in RELEASES for line in (release / name).read_text().splitlines()})


NAMES = [line.split() for line in released_lines("names.txt")]


@pytest.mark.parametrize(
    ("path", "parameters"), [(path, rest) for path, *rest in NAMES], ids=[n[0] for n in NAMES]
)
def test_a_name_imports_from_its_old_path_and_takes_its_old_parameters(path, parameters):
    """In `names.txt`, * marks a keyword-only parameter and = one with a default."""
    module, name = path.split(":")
    found = reduce(getattr, name.split("."), importlib.import_module(module))
    if not parameters:
        return
    signature = inspect.signature(found)
    positional = [name.rstrip("=") for name in parameters if not name.startswith("*")]
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **{name.strip("*="): 0 for name in parameters if name.startswith("*")})
    signature.bind(**{name.strip("*"): 0 for name in parameters if not name.endswith("=")})


def test_old_paths_work_as_the_first_import_of_a_process():
    modules = sorted({path.split(":")[0] for path, *_ in NAMES}, key=len, reverse=True)
    program = "\n".join(f"import {module}; {module}.__name__" for module in modules)
    subprocess.run([sys.executable, "-W", "error::ImportWarning", "-c", program], check=True)


@pytest.mark.parametrize("line", released_lines("flags.txt"))
def test_a_command_keeps_its_flags(line):
    from abslope_service.cli.main import app

    words, flags = line.split(":")
    command = reduce(lambda group, word: group.commands[word], words.split()[1:], typer.main.get_command(app))
    offered = {flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts)}
    assert set(flags.split()) <= offered


def test_the_service_keeps_its_routes_and_settings():
    from abslope_service.app import create_app
    from abslope_service.settings import Settings

    assert set(released_lines("settings.txt")) <= set(Settings.model_fields)
    with TestClient(create_app(Settings(), joblib.load(RELEASES[0] / "saved.joblib")["model"])) as client:
        paths = client.get("/openapi.json").json()["paths"]
    offered = {f"{method.upper()} {path}" for path, methods in paths.items() for method in methods}
    assert set(released_lines("routes.txt")) <= offered


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_estimators_and_a_model_saved_with_joblib_load_and_answer_alike(release):
    saved = joblib.load(release / "saved.joblib")
    for method, fit in saved["fits"].items():
        np.testing.assert_allclose(fit.predict(saved["X"]), saved["predictions"][method], rtol=1e-9)
        assert clone(fit).fit(saved["X"], saved["y"]).support_.tolist() == fit.support_.tolist()
    assert saved["fits"]["saem"].trace_.beta.shape[1] == 5
    assert saved["fits"]["posterior"].diagnostics_.chains > 1
    # The flexible form adds up in single precision, so the order of its sums shows in the last digits.
    assert saved["model"].predict([{}])[0].prediction == pytest.approx(saved["model_prediction"], rel=1e-7)


def test_results_and_options_saved_with_joblib_load_and_still_work(tmp_path):
    saved = joblib.load(ROOT / "tests/fixtures/release-0.2.0/results.joblib")
    model = abslope.train_model(saved["dataset"], saved["train_options"])
    assert model.selected_variables == saved["card"].selected_variables == ["lactate"]
    assert model.forecast(model.reader.read([{}]), saved["predict_options"]).prediction > 0
    assert saved["prediction"].interval.lower < saved["prediction"].prediction
    assert (saved["decision"].status, saved["schema"].target.name) == ("promoted", "Platelet")
    assert len(saved["summary"].to_frame()) == len(saved["posterior"].interval()) == 5
    for name in ("evaluation", "validation"):
        abslope.write_report(saved[name], tmp_path / "report.html")
        assert "platelets" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("path", sorted({*released.MOVED, *released.RENAMED}))
def test_every_old_path_and_former_name_leads_somewhere(path):
    module = importlib.import_module(path)
    for former, name in released.RENAMED.get(path, {}).items():
        assert getattr(module, former).__name__ == name.rpartition(":")[2]
