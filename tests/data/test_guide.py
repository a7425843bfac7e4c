"""The examples of the page on tables are valid, and its table of variables is the schema."""

import re

import pytest

from abslope.data.schema_file import read_schema_file
from abslope.schema.traumabase import TRAUMABASE
from support import ROOT

REFERENCE = (ROOT / "docs" / "tables.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "example", re.findall(r"```toml\n(.*?)```", REFERENCE, re.DOTALL), ids=lambda text: text[:12]
)
def test_the_references_schema_files_are_valid(write, example):
    assert read_schema_file(write(example, ".toml")).variables


def test_the_reference_lists_the_traumabase_schema():
    for variable in (TRAUMABASE.target, *TRAUMABASE.inputs):
        aliases, span = ", ".join(variable.aliases), f"{variable.minimum:g} to {variable.maximum:g}"
        assert f"| `{variable.name}` | {aliases} | {variable.unit} | {span} |" in REFERENCE
