"""How the page's files are served."""

import pytest
from fastapi.testclient import TestClient

from abslope_service.app import create_app
from abslope_service.settings import Settings


@pytest.fixture(scope="module")
def http(tmp_path_factory):
    """A service that has a key and no model: the page must load, to say so."""
    settings = Settings(store=tmp_path_factory.mktemp("store"), api_keys=["a-key-for-the-page-tests"])
    return TestClient(create_app(settings), base_url="http://127.0.0.1")


def test_the_policy_allows_only_the_pages_own_files(http):
    response = http.get("/")
    assert response.headers["Content-Type"] == "text/html; charset=utf-8"
    rules = dict(rule.split(" ", 1) for rule in response.headers["Content-Security-Policy"].split("; "))
    assert rules.pop("require-trusted-types-for") == "'script'"
    assert set(rules.values()) == {"'none'", "'self'"}
    assert {rules[name] for name in ("default-src", "base-uri", "form-action", "frame-ancestors")} == {
        "'none'"
    }


def test_a_file_is_revalidated_and_sent_only_when_it_differs(http):
    first = http.get("/page/main.js")
    assert first.headers["Cache-Control"] == "no-cache"
    unchanged = {"If-None-Match": first.headers["ETag"]}
    assert http.get("/page/main.js", headers=unchanged).status_code == 304
    assert http.get("/page/api.js", headers=unchanged).status_code == 200
    assert http.head("/").status_code == 200


@pytest.mark.parametrize("name", ["absent.js", "..%2Fsettings.py", "%00"])
def test_any_other_name_is_not_found(http, name):
    assert http.get(f"/page/{name}").json()["status"] == 404
