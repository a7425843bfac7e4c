"""The OpenAPI document and its page."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from servers import serve
from support import oracle


@pytest.mark.parametrize("name", ["demo_model", "other_registry"])
def test_every_example_works_for_the_model_being_served(connect, request, name):
    model = request.getfixturevalue(name)
    client = connect(model, api_keys=["key"])
    authorised = {"Authorization": "Bearer key"}
    named = set()
    for headers in ({}, authorised):
        operation = client.get("/openapi.json", headers=headers).json()["paths"]["/v1/predict"]["post"]
        for example in operation["requestBody"]["content"]["application/json"]["examples"].values():
            response = client.post("/v1/predict", json=example["value"], headers=authorised)
            assert response.status_code == 200, response.text
            named.update(*example["value"]["records"])
    assert len(named) >= 4


def test_the_examples_of_all_routes_give_real_results_in_their_order(connect, tmp_path):
    client, answers = connect(ledger=tmp_path / "ledger.db"), {}
    for path, operations in client.get("/openapi.json").json()["paths"].items():
        for method, operation in operations.items():
            names = {p["name"]: p["example"] for p in operation.get("parameters", ()) if p["in"] == "path"}
            body = operation.get("requestBody", {}).get("content", {}).get("application/json", {})
            example = body["examples"]["partial"]["value"] if "examples" in body else body.get("example")
            answers[path] = client.request(method, path.format(**names), json=example)
            assert answers[path].status_code == 200, (path, answers[path].text)
    receipt = answers["/v1/outcomes"].json()
    assert receipt["stored"] == 1 and answers["/v1/performance"].json()["rows"] == 1, receipt
    assert answers["/cds-services/platelet-risk"].json()["cards"]
    assert len(answers["/v1/course"].json()["course"]) > 1


def test_the_page_loads_all_its_assets_from_the_service(client):
    page = client.get("/docs")
    assert "default-src 'self'" in page.headers["content-security-policy"]
    assets = re.findall(r'(?:src|href)="(.*?)"', page.text)
    assert len(assets) == 4 and "//" not in page.text
    assert all(client.get(f"/{asset}").status_code == 200 for asset in assets)
    assert client.get("/docs/..%2Fdocs.py").status_code == 404


def test_schemathesis_finds_no_failure_and_no_reply_outside_its_schema(demo_model_file, tmp_path):
    oracle("schemathesis")
    checks = (
        "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance,"
        "response_headers_conformance,ignored_auth"
    )
    with serve("--model", demo_model_file, env={"ABSLOPE_API_KEYS": "key"}) as server:
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
        options = ["--checks", checks, "--header", "Authorization: Bearer key", "--max-examples", "25"]
        options += ["--seed", "0", "--suppress-health-check", "all", "--request-timeout", "60", "--no-color"]
        done = subprocess.run([*command, *options], cwd=tmp_path, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stdout[-8000:]
        statuses = [line["status"] for line in server.events("request") if line["route"] == "/v1/predict"]
        assert statuses.count(200) > 25 and statuses.count(422) > 25 and not server.events("failure")


def test_behind_a_proxy_the_examples_are_sent_under_its_prefix(connect):
    document = connect(public_url="https://hospital.example.org/abslope/").get("/openapi.json").json()
    assert document["servers"] == [{"url": "/abslope"}]
