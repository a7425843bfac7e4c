"""`make install` where a pinned version has no wheel, what the locks hold, and what a model needs."""

import io
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile

import grimp
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
BUILD_SYSTEM = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'


def write_wheel(folder, name, version, requires=""):
    path = folder / f"{name}-{version}-py3-none-any.whl"
    with zipfile.ZipFile(path, "w") as wheel:
        info = f"{name}-{version}.dist-info"
        wheel.writestr(
            f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{requires}"
        )
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr(f"{info}/RECORD", "")
    return path


def test_make_falls_back_to_the_declared_range_and_never_builds_from_source(tmp_path):
    """Our Makefile, in a stand-in project whose one pin, solver 2, comes only as source."""
    index, compiled = tmp_path / "index", tmp_path / "compiled"
    index.mkdir()
    with tarfile.open(index / "solver-2.tar.gz", "w:gz") as source:
        for name, text in {
            "pyproject.toml": BUILD_SYSTEM,
            "backend.py": f"open({str(compiled)!r}, 'w')",
        }.items():
            member = tarfile.TarInfo(f"solver-2/{name}")
            member.size = len(text)
            source.addfile(member, io.BytesIO(text.encode()))
    own = write_wheel(tmp_path, "project", 1, "Requires-Dist: solver>=1\n")
    (tmp_path / "backend.py").write_text(
        f"import shutil\ndef build_editable(folder, *_, **__):\n"
        f"    shutil.copy({str(own)!r}, folder)\n    return {own.name!r}\n"
    )
    (tmp_path / "pyproject.toml").write_text(BUILD_SYSTEM)
    (tmp_path / "requirements.lock").write_text("solver==2\n")
    shutil.copy(ROOT / "Makefile", tmp_path)

    def make():
        offline = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(index), "MAKEFLAGS": ""}
        command = ["make", "install", f"PYTHON={sys.executable}"]
        return subprocess.run(command, cwd=tmp_path, env=os.environ | offline, capture_output=True, text=True)

    refused = make()
    assert refused.returncode != 0
    assert "make serve PYTHON=" in refused.stderr

    write_wheel(index, "solver", 1)
    installed = make()
    assert installed.returncode == 0, installed.stderr
    assert "pinned versions could not be installed" in installed.stderr
    assert list(tmp_path.glob(".venv/lib/*/site-packages/solver-1.dist-info"))
    assert not compiled.exists()


@pytest.mark.parametrize("lock", ["requirements.lock", "requirements-dev.lock"])
def test_a_lock_holds_only_pins_and_they_meet_what_is_declared(lock):
    lines = (ROOT / lock).read_text(encoding="utf-8").splitlines()
    pins = dict(re.fullmatch(r"([\w.-]+)==([\w.]+)(?: ; .+)?", line).groups() for line in lines)
    declared = list(PROJECT["project"]["dependencies"])
    if "dev" in lock:
        for group in (
            *PROJECT["project"]["optional-dependencies"].values(),
            PROJECT["dependency-groups"]["dev"],
        ):
            declared += group
    for needed in map(Requirement, declared):
        assert pins[canonicalize_name(needed.name)] in needed.specifier, needed


def test_a_trained_model_needs_only_numpy_and_msgspec():
    graph = grimp.build_graph(
        "abslope", include_external_packages=True, exclude_type_checking_imports=True, cache_dir=None
    )
    needed = graph.find_upstream_modules("abslope.model", as_package=True)
    packages = {module.partition(".")[0] for module in needed} - sys.stdlib_module_names
    assert packages == {"abslope", "msgspec", "numpy"}
