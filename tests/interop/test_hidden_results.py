"""A search that failed, was withheld or was cut never passes for an empty one."""

from datetime import UTC, datetime

import pytest

from interop.builders import (
    FHIR,
    INSPECT,
    LOINC,
    at,
    bundle,
    cards,
    concept,
    during,
    encounter,
    extensions,
    fluid,
    hook_call,
    observation,
    pressure,
    valid,
)

START = datetime.now(UTC)
NEXT = {"relation": "next", "url": "https://ehr.test/page2"}


def ago(minutes):
    return at(-minutes, START)


def issue(code, severity="warning"):
    return {"resourceType": "OperationOutcome", "issue": [{"severity": severity, "code": code}]}


def search(*resources, own=None, more=False):
    links = [NEXT] * more + ([{"relation": "self", "url": f"https://ehr.test/{own}"}] if own else [])
    return bundle(*resources, type="searchset", **({"link": links} if links else {}))


ROOM = encounter(ago(60))
CALM = [observation("HR", 80, ago(55)), pressure(125, 75, ago(55))]
LACTATE = observation("Lactate", 1.2, ago(50))
OLD = [observation("Hb", 13, ago(days * 1440)) for days in (400, 200, 90)]


def call(*left_out, **prefetch):
    body = hook_call(*CALM, **{"encounter": ROOM} | prefetch)
    return body | {"prefetch": {key: each for key, each in body["prefetch"].items() if key not in left_out}}


@pytest.mark.parametrize(
    "body",
    [
        call("laboratory"),
        call("laboratory", observations=search(*CALM, own="Observation?patient=p&category=vital-signs")),
        call(laboratory=search(issue("suppressed"))),
        call(laboratory=search(LACTATE, issue("timeout"))),
        call(laboratory=issue("informational", "information")),
        call(laboratory=search(more=True)),
        call(laboratory=search(*OLD, more=True)),
        call(laboratory=search(OLD[1], LACTATE, OLD[0], more=True)),
        call(laboratory=search(OLD[0], more=True)),
        call(laboratory=search(*OLD[::-1], own="Observation?_sort=-_lastUpdated", more=True)),
        call(laboratory=search(*OLD, own="Observation?_sort=-date", more=True)),
        call(laboratory=bundle(*OLD[::-1], link=[NEXT | {"relation": "previous"}])),
        call(
            everything=search(
                {"resource": OLD[0], "search": {"mode": "include"}}, own="Patient?_id=p", more=True
            )
        ),
        call(haematology=issue("exception", "error")),
        call(haematology=search(issue("forbidden"))),
        call(batch=bundle(*OLD, {"resource": None, "response": {"status": "504"}}, type="batch-response")),
    ],
)
def test_hidden_results_are_named_and_no_low_risk_is_shown(demo, body):
    (card,) = cards(demo, body)
    assert "results could not be seen" in card["summary"] and "%" not in card["summary"] + card["detail"]
    assert "may already have been measured" in card["extension"]["abslope-insufficient"]
    found = demo.post(INSPECT, json=body).json()
    assert found["estimate"] is None and found["no_estimate_code"] and not found["course"]


@pytest.mark.parametrize(
    "body",
    [
        call(),
        call(laboratory=search(issue("not-found"), issue("processing"))),
        call("laboratory", observations=search(*CALM, LACTATE)),
        call("laboratory", results=search(OLD[0])),
        call("laboratory", results=search(observation("2951-2", 140, category=[concept("", "laboratory")]))),
        call("laboratory", observations=search(*CALM, own="Observation?patient=p")),
        call(laboratory=search(*OLD[::-1], more=True)),
        call(laboratory=search(OLD[0], own="Observation?_sort=-date", more=True)),
        call(allergies=search(issue("timeout"), own="AllergyIntolerance?patient=p")),
        call(procedures=issue("timeout", "error"), encounters=issue("timeout", "error")),
    ],
)
def test_what_hides_no_result_leaves_the_estimate(demo, body):
    (card,) = cards(demo, body)
    assert "Predicted" in card["summary"] and "abslope-insufficient" not in card["extension"]


def test_without_the_laboratory_key_the_figures_stay_and_a_high_risk_is_shown(demo):
    figures = [cards(demo, body)[0]["extension"]["abslope-estimate"] for body in (call("laboratory"), call())]
    assert figures[0] == figures[1]
    shock = search(observation("HR", 150, ago(55)), pressure(55, 30, ago(55)))
    assert cards(demo, call("laboratory", observations=shock))[0]["summary"].endswith("%; results not seen")


def test_a_failed_search_makes_a_card_even_where_an_empty_one_makes_none(demo):
    long_stay = {"encounter": encounter(ago(3000)), "observations": None}
    assert cards(demo, call(**long_stay)) == []
    for laboratory in (issue("timeout", "error"), search(*OLD, more=True)):
        assert "could not be seen" in cards(demo, call(**long_stay, laboratory=laboratory))[0]["summary"]


def test_a_bundle_with_a_withheld_search_has_no_prediction(demo):
    assessment = valid(demo.post(FHIR, json=bundle(ROOM, search(*CALM), search(issue("suppressed")))))
    assert "prediction" not in assessment and extensions(assessment, "insufficient")


def test_a_page_of_old_encounters_does_not_make_the_ambulance_the_arrival(demo):
    visits = [encounter(ago(days * 1440), "AMB", ago(days * 1440 - 20)) for days in range(400, 380, -1)]
    scene = during({"id": "mission"}, observation("HR", 90, ago(90)), pressure(130, 80, ago(90)))
    readings = search(*scene, *during(ROOM, *CALM))
    for page in (search(*visits, more=True), search(*visits[::-1], more=True), issue("timeout", "error")):
        (card,) = cards(demo, call(observations=readings, encounter=None, encounters=page))
        assert (
            "Encounters could not be seen" in card["summary"] and "abslope-estimate" not in card["extension"]
        )
    found = demo.post(INSPECT, json=call(observations=readings, encounters=search(*visits, more=True))).json()
    assert (found["record"]["HR"], found["record"]["HR.max"]) == (80, 90) and found["estimate"]
    assert any("one page of the Encounters" in warning for warning in found["warnings"])


@pytest.mark.parametrize(
    "doses",
    [
        search(fluid(5, ago(90_000)), fluid(1000, ago(50)), more=True),
        search(fluid(1000, ago(50)), issue("suppressed")),
    ],
)
def test_doses_that_may_be_missing_leave_the_fluid_unknown(demo, doses):
    found = demo.post(INSPECT, json=call(medications=doses)).json()
    assert "VE" not in found["record"] and any("VE is left unknown" in each for each in found["warnings"])


@pytest.mark.parametrize(
    ("code", "is_count"),
    [
        (concept(LOINC, "107193-5"), True),
        (concept(LOINC, "999999-9", text="Platelet count"), True),
        (concept("urn:lab", "P", text="Numération plaquettaire (G/L)"), True),
        (concept("urn:lab", "P", text="PLT, citrated blood [10*3/uL]"), True),
        (concept(LOINC, "13056-7", text="Platelet count"), False),
        (concept(LOINC, "26516-5"), False),
        (concept(LOINC, "32623-1", text="Platelets"), False),
        ({"coding": [{"code": "P", "display": "Platelets in rich plasma"}], "text": "Platelets"}, False),
    ],
)
def test_which_results_are_the_blood_count(demo, code, is_count):
    (card,) = cards(demo, call(laboratory=search(observation("Platelet", 31, ago(20), code=code))))
    assert card["summary"].startswith("Measured Platelet 31") == (card["indicator"] == "critical") == is_count


def test_a_masked_count_is_shown_as_withheld(demo):
    masked = {"valueQuantity": None, "dataAbsentReason": {"coding": [{"code": "masked"}]}}
    (card,) = cards(demo, call(laboratory=search(observation("Platelet", 0, ago(20), **masked))))
    assert "withheld" in card["summary"] and card["indicator"] == "warning"
