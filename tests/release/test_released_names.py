"""A program written against release 0.1.0 keeps working. The fixtures were written by that release."""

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

from abslope import released
from support import ROOT

RELEASE = ROOT / "tests/fixtures/release-0.1.0"
NAMES = [line.split() for line in (RELEASE / "names.txt").read_text().splitlines()]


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


@pytest.mark.parametrize("line", (RELEASE / "flags.txt").read_text().splitlines())
def test_a_command_keeps_its_flags(line):
    from abslope_service.cli.main import app

    words, flags = line.split(":")
    command = reduce(lambda group, word: group.commands[word], words.split()[1:], typer.main.get_command(app))
    offered = {flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts)}
    assert set(flags.split()) <= offered


def test_the_service_keeps_its_routes_and_settings():
    from abslope_service.app import create_app
    from abslope_service.settings import Settings

    assert set((RELEASE / "settings.txt").read_text().split()) <= set(Settings.model_fields)
    with TestClient(create_app(Settings(), joblib.load(RELEASE / "saved.joblib")["model"])) as client:
        paths = client.get("/openapi.json").json()["paths"]
    offered = {f"{method.upper()} {path}" for path, methods in paths.items() for method in methods}
    assert set((RELEASE / "routes.txt").read_text().splitlines()) <= offered


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_estimators_and_a_model_saved_with_joblib_load_and_answer_alike():
    saved = joblib.load(RELEASE / "saved.joblib")
    for method, fit in saved["fits"].items():
        np.testing.assert_allclose(fit.predict(saved["X"]), saved["predictions"][method], rtol=1e-9)
        assert clone(fit).fit(saved["X"], saved["y"]).support_.tolist() == fit.support_.tolist()
    assert saved["fits"]["saem"].trace_.beta.shape[1] == 5
    assert saved["fits"]["posterior"].diagnostics_.chains > 1
    assert saved["model"].predict([{}])[0].prediction == pytest.approx(saved["model_prediction"], rel=1e-12)


@pytest.mark.parametrize("path", sorted({*released.MOVED, *released.RENAMED}))
def test_every_old_path_and_former_name_leads_somewhere(path):
    module = importlib.import_module(path)
    for former, name in released.RENAMED.get(path, {}).items():
        assert getattr(module, former).__name__ == name
