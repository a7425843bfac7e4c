"""The examples in the source run, and the Python reference has something to say of every public name."""

import doctest
import inspect
import re
from importlib import import_module

import pytest

import abslope
from abslope_service import client
from support import ROOT

WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT / folder).with_suffix("").parts).removesuffix(".__init__")
    for folder in ("engine", "service")
    for path in sorted((ROOT / folder).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
PUBLIC = [(package, name) for package in (abslope, client) for name in package.__all__]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.testmod(import_module(module), optionflags=flags, verbose=False)
    assert attempted
    assert not failed


@pytest.mark.parametrize(("package", "name"), PUBLIC, ids=[name for _, name in PUBLIC])
def test_a_public_name_has_a_docstring_that_names_its_parameters(package, name):
    value = getattr(package, name)
    assert value.__doc__
    if inspect.isfunction(value):
        assert set(inspect.signature(value).parameters) <= set(re.findall(r"\w+", value.__doc__))
