"""The same readings give the same numbers as JSON, as a Bundle and in a hook call."""

from datetime import UTC, datetime, timedelta

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import abslope
from interop.builders import (
    CDS,
    FHIR,
    INSPECT,
    at,
    bundle,
    cards,
    encounter,
    extensions,
    hook_call,
    native,
    observation,
    pressure,
    valid,
)

COURSE = "/v1/course"
START = datetime.now(UTC).replace(microsecond=0) - timedelta(hours=8)
MINUTES = st.sampled_from([-361, -45, -20, -5, 0, 5, 5, 5.5, 20, 50, 400])
VALUES = {"HR": [70, 130, 155], "SBP": [55, 120], "DBP": [30, 70], "MBP": [45, 90], "Hb": [7, 12]}
VALUES |= {"Lactate": [1, 9], "Temp": [34, 37], "BP": ["60/35", "120/80", "120/60", "70/P"]}
READINGS = st.sampled_from(list(VALUES)).flatmap(
    lambda name: st.tuples(st.just(name), st.sampled_from(VALUES[name]), MINUTES)
)
COLLAPSE = [("HR", 92, 2), ("SBP", 125, 2), ("HR", 148, 42), ("SBP", 55, 42)]


def then(minutes):
    return at(minutes, START)


def as_json(readings, **more):
    listed = [{"name": name, "value": value, "time": then(minutes)} for name, value, minutes in readings]
    return {"arrival": then(0), "readings": listed} | more


def as_fhir(readings):
    return [
        pressure(*(None if half == "P" else int(half) for half in value.split("/")), then(minutes))
        if name == "BP"
        else observation(name, value, then(minutes))
        for name, value, minutes in readings
    ]


def as_call(readings, *more, **prefetch):
    return hook_call(*as_fhir(readings), *more, encounter=encounter(then(0)), **prefetch)


@settings(max_examples=40)
@given(st.lists(READINGS, max_size=10))
def test_each_door_gives_the_same_numbers(demo, demo_model, more):
    readings = [("HR", 90, 30), ("SBP", 110, 30), *more]
    course = demo.post(COURSE, json=as_json(readings)).json()
    local = abslope.predict_course(demo_model, **as_json(readings))
    assert course == msgspec.json.decode(msgspec.json.encode(local))
    (card,) = cards(demo, as_call(readings))
    assessment = demo.post(FHIR, json=bundle(encounter(then(0)), *as_fhir(readings))).json()
    on_card = card["extension"]["abslope-estimate"]
    (estimate,) = extensions(assessment, "estimate")
    for key, shown, (figures,) in (
        ("on_arrival", on_card, [estimate]),
        (
            "latest",
            card["extension"].get("abslope-latest", on_card),
            extensions(assessment, "latest") or [estimate],
        ),
    ):
        assert all(shown[name] == course[key][name] for name in ("prediction", "interval", "risk_below"))
        assert figures["prediction"]["value"] == course[key]["prediction"]
    assert (
        course["worsening"] == (card["indicator"] == "warning") == bool(extensions(assessment, "worsening"))
    )
    assert demo.post(INSPECT, json=as_call(readings)).json()["course"] == course["course"]


def test_a_worsening_leads_the_card_and_is_in_the_assessment(demo):
    (card,) = cards(demo, as_call(COLLAPSE))
    first, latest = native(demo, {"HR": 92, "SBP": 125}, {"HR": 148, "SBP": 55})
    assert card["indicator"] == "warning" and card["summary"].startswith(
        "SYNTHETIC MODEL: Worse than on arrival"
    )
    assert f"{latest['risk_below']['100']:.0%} if arriving now" in card["summary"]
    assert (
        card["detail"].startswith("**The readings are worse") and "SBP 55 mmHg (from 125)" in card["detail"]
    )
    assert "no forecast" in card["detail"] and "Skipped" not in card["detail"]
    assessment = valid(demo.post(FHIR, json=bundle(encounter(then(0)), *as_fhir(COLLAPSE))))
    assert "worse than on arrival" in assessment["note"][1]["text"]
    assert assessment["prediction"][1]["probabilityDecimal"] == 100 * first["risk_below"]["100"]
    assert extensions(assessment, "latest")[0]["percentBelow100"] == 100 * latest["risk_below"]["100"]


def test_a_measured_count_comes_before_a_worsening_and_each_kind_of_card_has_its_topic(demo):
    def card_of(readings, *counts):
        return cards(demo, as_call(readings, *(observation("Platelet", each, then(20)) for each in counts)))[
            0
        ]

    normal, low = card_of(COLLAPSE, 240), card_of(COLLAPSE, 31)
    assert (
        normal["summary"].startswith("Measured Platelet 240") and "worse than on arrival" in normal["summary"]
    )
    assert (normal["indicator"], low["indicator"]) == ("warning", "critical")
    others = (card_of(COLLAPSE[:2]), card_of(COLLAPSE[:1]), card_of(COLLAPSE[:2], 240), card_of([], 120))
    assert len({card["source"]["topic"]["code"] for card in (normal, low, *others)}) == 6


def test_a_worsening_is_told_without_figures_where_results_are_hidden(demo):
    failed = {"resourceType": "OperationOutcome", "issue": [{"severity": "error", "code": "timeout"}]}
    (card,) = cards(demo, as_call(COLLAPSE, laboratory=failed))
    assert card["indicator"] == "warning" and "Worse" in card["summary"] and "not be seen" in card["summary"]
    assert "%" not in card["summary"] + card["detail"] and "abslope-latest" not in card["extension"]


def test_a_later_reading_that_cannot_be_read_is_counted_in_the_summary(demo):
    (card,) = cards(demo, as_call(COLLAPSE[:2], observation("SBP", 55, then(40), "furlong")))
    assert card["summary"].endswith("1 value unread")


@pytest.mark.parametrize(
    ("body", "field", "record"),
    [
        ([], None, None),
        ({}, "readings", None),
        (as_json(COLLAPSE, ids=["a"]), "ids", None),
        (as_json(COLLAPSE, level=2), "level", None),
        (as_json(COLLAPSE, record=[]), None, None),
        (as_json([*COLLAPSE, ("HR", 900, 1)]), "readings[4].value", 4),
    ],
)
def test_a_bad_request_names_the_place(demo, body, field, record):
    reply = demo.post(COURSE, json=body)
    assert (reply.status_code, reply.json().get("field"), reply.json().get("record")) == (422, field, record)


def test_each_time_counts_against_the_limits_and_one_patient_for_the_drift(client_for):
    client = client_for(max_records=5)
    readings = [("HR", 80 + minute, minute) for minute in range(6)] + [("SBP", 120, 0)]
    refusal = client.post(COURSE, json=as_json(readings))
    assert (
        refusal.status_code == 422 and refusal.json()["field"] == "readings" and "limit of 5" in refusal.text
    )
    assert "course is left out" in client.post(INSPECT, json=as_call(readings)).text
    assert client.post(COURSE, json=as_json(COLLAPSE)).is_success
    assert client.post(CDS, json=as_call(COLLAPSE)).is_success
    assert client.get("/v1/drift").json()["records"] == 2
    assert client_for(api_keys=["k"]).post(COURSE, json=as_json(COLLAPSE)).status_code == 401


def test_the_examples_of_the_reference_give_a_course_and_a_card(demo):
    paths = demo.get("/openapi.json").json()["paths"]
    for path, key in ((COURSE, "course"), (CDS, "cards")):
        example = paths[path]["post"]["requestBody"]["content"]["application/json"]["example"]
        assert demo.post(path, json=example).json()[key]
