"""`abslope feed` and `POST /v1/fhir/inspect`."""

import json

import pytest

from interop.builders import (
    INSPECT,
    at,
    bundle,
    encounter,
    hook_call,
    observation,
    patient,
    pressure,
    transfusion,
)

RESOURCES = [
    patient(),
    encounter(id="ed"),
    observation("HR", 118, id="pulse"),
    pressure(90, 900, id="cuff"),
    observation("Lactate", 4, unit="kg\x1b[2J", id="wrong"),
    observation("Platelet", 38, 30, id="count"),
    observation("Temp", 39.25, id="theirs", subject={"reference": "Patient/q"}),
]


@pytest.fixture
def feed(abslope_command, demo_model_file, tmp_path):
    def run(body, *options, encoding="utf-8", status=0):
        (path := tmp_path / "feed.json").write_text(
            body if isinstance(body, str) else json.dumps(body), encoding
        )
        return abslope_command("feed", path, "--model", demo_model_file, *options, status=status)

    return run


def test_each_resource_is_used_or_has_its_reason(demo):
    found = demo.post(INSPECT, json=bundle(*RESOURCES)).json()
    person, visit, pulse, cuff, wrong, count, theirs = found["resources"]
    assert found["record"] == {"Age": 54, "HR": 118, "SBP": 90} and at(0) in found["placement"]
    assert pulse["used"] == [{"name": "HR", "value": 118, "unit": "/min"}] and "118 /min" in pulse["label"]
    assert person["role"] and visit["role"] and count["role"] and "38" in found["measured"]
    assert cuff["used"] and cuff["reason"].startswith("DBP")
    assert not wrong["used"] and "cannot be converted" in wrong["reason"]
    assert theirs["label"] == "" and "another patient" in theirs["reason"]


def test_a_saved_call_is_stale_unless_it_is_replayed(demo):
    call = hook_call(*RESOURCES)
    assert demo.post(INSPECT, json=call).json()["no_estimate"]
    replayed = demo.post(INSPECT, json=call, params={"replay": "true"}).json()
    assert replayed["record"]["HR"] == 118 and replayed["estimate"] and replayed["as_of"] == at(31)
    assert demo.post(INSPECT, json=call, params={"replay": "maybe"}).status_code == 422


def test_the_route_needs_a_key(client_for):
    assert client_for(api_keys=["k"]).post(INSPECT, json=bundle(*RESOURCES)).status_code == 401


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_command_gives_what_the_route_gives(feed, demo, encoding):
    call = hook_call(*RESOURCES)
    printed = json.loads(feed(call, "--json", encoding=encoding).out)
    assert printed == demo.post(INSPECT, json=call, params={"replay": "true"}).json()


def test_the_command_prints_a_line_for_each_resource(feed):
    out = feed(bundle(*RESOURCES)).out
    assert out.startswith("SYNTHETIC") and "Used 5 of 7" in out and "\x1b" not in out
    for line in (
        "used     Observation/pulse",
        "HR = 118 /min",
        "in part  Observation/cuff",
        "skipped  Observation/wrong",
    ):
        assert line in out
    assert "No estimate" in feed(hook_call(*RESOURCES), "--now").out


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("{", "line 1"),
        ("", "empty"),
        (patient(), "neither a Bundle"),
        (hook_call() | {"prefetch": {}}, "absent"),
    ],
)
def test_the_command_names_what_is_wrong_with_a_file(feed, body, cause):
    error = feed(body, status=2).err
    assert "feed.json" in error and cause in error


def test_a_replay_keeps_what_follows_the_last_reading_and_passes_over_a_wrong_year(demo):
    later = [transfusion(150), observation("HR", 80, "2204-03-09T14:00:00Z")]
    found = demo.post(INSPECT, json=hook_call(*RESOURCES, *later), params={"replay": "true"}).json()
    assert found["as_of"] == at(151) and found["record"] == {"Age": 54, "HR": 118, "SBP": 90, "RBC": 1}
