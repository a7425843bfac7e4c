"""Helpers shared by the tests."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
ABSLOPE = [sys.executable, "-m", "abslope_service"]


def unavailable(what):
    """Skip for want of a table, oracle or browser; in CI, fail."""
    if os.environ.get("CI"):
        pytest.fail(f"{what} is required in CI", pytrace=False)
    pytest.skip(f"{what} is not available", allow_module_level=True)


def oracle(module):
    try:
        return importlib.import_module(module)
    except ImportError:
        unavailable(f"the package {module}")


def data_file(name):
    """A real table or FHIR example from the folder that ABSLOPE_TEST_DATA names."""
    folder = os.environ.get("ABSLOPE_TEST_DATA")
    if not folder or not (Path(folder) / name).exists():
        unavailable(f"{name} in the folder ABSLOPE_TEST_DATA")
    return Path(folder) / name


def run_cli(*arguments, status=0, **options):
    """Run `abslope` as a process and check its exit status."""
    command = [*ABSLOPE, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done
