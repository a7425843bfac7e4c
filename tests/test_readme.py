"""The README's examples give what it says, and the documentation's links lead somewhere."""

import json
import re
import shlex

import httpx
import numpy as np
import pytest

from servers import serve
from support import ROOT

README = (ROOT / "README.md").read_text(encoding="utf-8")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def assert_shown(shown, real):
    """`shown` is `real` with its numbers rounded and some keys left out."""
    if isinstance(shown, dict):
        for key, value in shown.items():
            assert_shown(value, real[key])
    elif isinstance(shown, list):
        for pair in zip(shown, real, strict=True):
            assert_shown(*pair)
    elif isinstance(shown, int | float) and not isinstance(shown, bool):
        # Past the rounding, room for a rebuild of the demonstration model on another processor.
        assert shown == pytest.approx(real, abs=1.5 * 10 ** -len(repr(shown).partition(".")[2]), rel=0.03)
    else:
        assert shown == real


def test_the_first_call_gets_the_answer_shown():
    words = shlex.split(next(block for block in blocks(README, "sh") if block.startswith("curl")))
    shown = json.loads(blocks(README, "json")[0])
    with serve() as server:
        url = words[2].replace("http://127.0.0.1:8000", server.url)
        real = httpx.post(url, content=words[-1], trust_env=False).json()

    names = [variable["name"] for variable in shown["predictions"][0]["variables"]]
    [answer] = real["predictions"]
    answer["variables"] = [variable for variable in answer["variables"] if variable["name"] in names]
    assert_shown(shown, real)


def test_the_commands_are_those_of_a_tested_path():
    [block] = (block for block in blocks(README, "sh") if block.startswith("abslope"))
    path = (ROOT / "docs/own-registry.md").read_text(encoding="utf-8")
    assert set(block.splitlines()) <= set(path.splitlines())


def test_the_python_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for page in ("docs/method.md", "docs/training.md", "docs/prediction.md"):
        for block in blocks((ROOT / page).read_text(encoding="utf-8"), "python"):
            exec(block, names)

    assert capsys.readouterr().out.startswith("[0 1]\n")
    assert np.flatnonzero(names["selector"].get_support()).tolist() == [0, 1]
    assert names["answer"].interval.lower < names["answer"].prediction < names["answer"].interval.upper


def test_the_page_for_python_users_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("".join(blocks((ROOT / "docs/python.md").read_text(encoding="utf-8"), "python")), names)

    assert names["answers"]["risk_below_100"].idxmax() == "bed 1"
    assert (tmp_path / "report.html").is_file()
    assert (tmp_path / "store" / f"{names['model'].version}.json").is_file()


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^#)]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    assert {page.name for page in PAGES[1:]} == set(re.findall(r"\]\(docs/([\w-]+\.md)\)", README))


def test_the_tour_names_files_that_exist():
    tour = (ROOT / "docs/development.md").read_text(encoding="utf-8").partition("## Checks")[0]
    homes = [ROOT, ROOT / "engine/abslope", ROOT / "service/abslope_service"]
    paths = re.findall(r"`([\w/]+(?:/|\.py))`", tour)
    assert len(paths) > 40
    assert [path for path in paths if not any((home / path).exists() for home in homes)] == []
