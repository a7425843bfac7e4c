import importlib.util
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from interop.builders import (
    CDS,
    FHIR,
    INFER,
    INSPECT,
    ago,
    bundle,
    concept,
    extensions,
    hook_call,
    native,
    observation,
    patient,
    tensor,
)
from interop.signing import ISSUER, PUBLIC_URL, bearer, token, write_jwks
from servers import clean_environment, serve, wait_for
from support import ABSLOPE, ROOT, oracle, run_cli, unavailable

KEY = "a-key-for-the-tests"
TRUST = {"ABSLOPE_CDS_ISSUERS": ISSUER, "ABSLOPE_PUBLIC_URL": PUBLIC_URL}


@pytest.fixture(scope="module")
def guarded(demo_model_file, tmp_path_factory):
    jwks = write_jwks(tmp_path_factory.mktemp("keys") / "jwks.json")
    environment = TRUST | {"ABSLOPE_API_KEYS": KEY, "ABSLOPE_CDS_JWKS": jwks}
    with serve("--model", demo_model_file, "--workers", 2, env=environment) as server:
        yield server


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def need_triton():
    if importlib.util.find_spec("tritonclient") is None:
        unavailable("the package tritonclient")


def test_the_real_triton_client(guarded, demo):
    need_triton()
    script = Path(__file__).with_name("triton_calls.py")
    report = json.loads(run(sys.executable, script, f"127.0.0.1:{guarded.port}", KEY))
    first, second = (
        each["prediction"] for each in native(demo, {"Age": 54, "SI": 1.3, "RBC": 1}, {"Age": 30})
    )
    assert report["probes"] == [True, True, True, False]
    assert report["extensions"] == ["binary_tensor_data"]
    assert report["answers"] == [{"prediction": [first, second], "synthetic": [True, True]}] * 4
    assert [each["prediction"] for each in report["compressed"]] == [[first] * 100 + [second] * 100] * 2
    assert [each["status"] for each in report["errors"]] == ["400", "404", "401"]
    assert "Lactate" in report["errors"][0]["message"]


def test_no_worker_accepts_a_token_that_another_has_used(guarded):
    credential, statuses = token(), []

    def both_workers_have_seen_it():
        with httpx.Client(headers=bearer(credential), verify=False) as new_connection:
            statuses.append(new_connection.get(f"{guarded.url}/cds-services").status_code)
        return (
            len({line["worker"] for line in guarded.events("request") if line["route"] == "/cds-services"})
            == 2
        )

    wait_for(both_workers_have_seen_it)
    assert statuses[0] == 200 and set(statuses[1:]) == {401}


def test_no_patient_value_token_or_comment_reaches_the_log_or_the_metrics(guarded):
    person = patient(id="secret-id", birthDate="1957-06-17")
    readings = [
        observation("HR", rate, ago(5), subject={"reference": "Patient/secret-id"})
        for rate in (117.7531, 977.7531)
    ]
    call = hook_call(*readings, patient=person) | {"context": {"patientId": "secret-id"}}
    outcome = {"card": "c", "outcome": "overridden", "outcomeTimestamp": ago(0)}
    good, bad = token(CDS), token(CDS, iss="secret-issuer")
    requests = [
        (FHIR, bundle(person, *readings), KEY, 200),
        (FHIR, bundle(person, patient()), KEY, 422),
        (CDS, call | {"fhirAuthorization": {"access_token": "secret-token"}}, good, 200),
        (CDS, call, bad, 401),
        (
            f"{CDS}/feedback",
            {"feedback": [outcome | {"overrideReason": {"userComment": "secret"}}]},
            KEY,
            200,
        ),
        (f"{CDS}/feedback", {"feedback": [outcome | {"outcome": "secret"}]}, KEY, 422),
        (INFER, {"id": "secret", "inputs": [tensor("HR", [977.7531])]}, KEY, 400),
        ("/v2/models/secret/infer", {}, KEY, 404),
    ]
    with httpx.Client(base_url=guarded.url, headers={"X-Request-ID": "private"}, timeout=60) as client:
        for path, body, credential, status in requests:
            assert client.post(path, json=body, headers=bearer(credential)).status_code == status
        wait_for(lambda: guarded.logs().count('"private"') >= len(requests))
        written = guarded.logs() + client.get("/metrics").text
    assert "InvalidIssuerError" in written
    for secret in ("secret", "1957-06", "117.7531", "977.7531", KEY, *good.split("."), *bad.split(".")):
        assert secret not in written


def test_a_bad_key_set_stops_the_start(demo_model_file, tmp_path):
    environment = clean_environment(**TRUST, ABSLOPE_CDS_JWKS=tmp_path / "absent.json", ABSLOPE_PORT=0)
    command = [*ABSLOPE, "serve", "--model", demo_model_file]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and "JWK Set" in done.stderr and "Traceback" not in done.stderr


def test_a_wrong_feed_map_stops_the_start_and_a_right_one_reaches_every_worker(demo_model_file, tmp_path):
    right = ROOT / "docs/examples/codes.toml"
    (wrong := tmp_path / "map.toml").write_text(right.read_text().replace('"HR"', '"Tempo"'))
    options = ("--model", demo_model_file, "--workers", 2, "--feed-map")
    done = run_cli("serve", *options, wrong, status=2, env=clean_environment(ABSLOPE_PORT=0))
    assert "code entry 2 (8)" in done.stderr and "Tempo" in done.stderr
    lactate = observation("Lactate", 7.5, code=concept("https://hospital.example.org/laboratory", "LAC"))
    with serve(*options, right) as server:
        assessment = httpx.post(server.url + FHIR, json=bundle(lactate), timeout=60).json()
    assert [each["name"] for each in extensions(assessment, "input")] == ["Lactate"]


def test_the_examples_of_the_feeds_page(demo_model_file, demo):
    if not shutil.which("curl"):
        unavailable("curl")
    page = (ROOT / "docs/feeds.md").read_text(encoding="utf-8")
    page = page.replace("\nabslope feed", f"\n{shlex.join(ABSLOPE)} feed --model {demo_model_file}")
    with serve("--model", demo_model_file) as server:
        blocks = re.findall(r"```(sh|python)\n(.*?)```", page.replace(":8000", f":{server.port}"), re.S)
        printed = [run(sys.executable if kind == "python" else kind, "-c", code) for kind, code in blocks]
    account, fhir, cds = printed
    assessment = json.loads(fhir)
    assert f"Used {len(assessment['basis'])} of 11 resources" in account
    assert len(assessment["basis"]) >= 8 and extensions(assessment, "skipped")
    (expected,) = native(demo, {"HR": 118, "Lactate": 4.2, "VE": 750, "RBC": 1})
    assert cds.startswith(f"SYNTHETIC MODEL: Predicted Platelet {expected['prediction']:.0f} ")


def test_the_example_bundle_is_valid_fhir():
    example = json.loads((ROOT / "docs/examples/admission.json").read_text(encoding="utf-8"))
    assert len(oracle("fhirclient.models.bundle").Bundle(example, strict=True).entry) == 11


@pytest.mark.parametrize("path", [FHIR, INSPECT, CDS, f"{CDS}/feedback", "/v2/models/{name}/infer"])
def test_the_openapi_examples_work_for_any_model(demo, own, path):
    for client in (demo, own):
        bodies = client.get("/openapi.json").json()["paths"][path]["post"]["requestBody"]["content"]
        reply = client.post(path.format(name="abslope"), json=bodies["application/json"]["example"])
        assert reply.status_code == 200, reply.text


def test_a_terminal_without_unicode_still_gets_the_answer(demo_model_file):
    arguments = ("feed", "--model", demo_model_file, ROOT / "docs/examples/admission.json")
    plain = clean_environment(PYTHONIOENCODING="ascii")
    assert re.search(r"\\xd710\^9/L .*; risk below 100: \d", run_cli(*arguments, env=plain).stdout)
    assert "×10^9/L" in json.loads(run_cli(*arguments, "--json", env=plain).stdout)["estimate"]
