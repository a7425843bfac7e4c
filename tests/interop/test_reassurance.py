"""A measured count comes first, and a part of the record never passes for the whole."""

import re
from datetime import UTC, datetime
from html import unescape

import pytest
from markdown_it import MarkdownIt

from interop.builders import (
    CDS,
    FHIR,
    INSPECT,
    at,
    bundle,
    cards,
    concept,
    during,
    encounter,
    extensions,
    hook_call,
    native,
    observation,
    patient,
    pressure,
    valid,
)

MORE = [{"relation": "next", "url": "https://ehr.test/page2"}]
FAILED = {"resourceType": "OperationOutcome", "issue": [{"severity": "error", "code": "timeout"}]}


START = datetime.now(UTC)


def ago(minutes):
    """From one moment for all, since parameters are made long before their test runs."""
    return at(-minutes, START)


def vitals(minutes_ago=55, rate=124, systolic=80):
    return [observation("HR", rate, ago(minutes_ago)), pressure(systolic, 45, ago(minutes_ago))]


def count(value, minutes_ago=20, unit="K/uL", **changes):
    quantity = {"valueQuantity": {"value": value, "unit": unit}}
    return observation("Platelet", None, ago(minutes_ago), **quantity | changes)


def card_for(client, *observations, arrived=60, **prefetch):
    (card,) = cards(client, hook_call(*observations, **{"encounter": encounter(ago(arrived))} | prefetch))
    return card


def text_of(card):
    return unescape(MarkdownIt("commonmark").render(card["detail"]))


def notes(client, *resources):
    return " ".join(note["text"] for note in valid(client.post(FHIR, json=bundle(*resources)))["note"])


@pytest.mark.parametrize(
    ("result", "shown", "indicator"),
    [
        (count(38), "38 ×10^9/L, ", "critical"),
        (count(120_000, unit="/mm3"), "120 ×10^9/L", "warning"),
        (count(240), "240 ×10^9/L", "info"),
        (count(38, 8 * 60), "38 ×10^9/L, 8 hours ago", "critical"),
        (count(38, effectiveDateTime=None), "38 ×10^9/L, time unknown", "critical"),
        (count(38, effectiveDateTime="14:05"), "38 ×10^9/L, time unknown", "critical"),
        (count(38, -300), "38 ×10^9/L, dated in the future", "critical"),
        (count(38, code=concept("http://lab.test", "1", text="Platelet Count")), "38 ×10^9/L", "critical"),
        (count(0, valueQuantity={"value": 50, "comparator": "<", "unit": "G/L"}), "<50 ×10^9/L", "critical"),
        (count(38, unit="per field"), '"38 per field" as reported', "warning"),
        (count(38, unit="/uL"), '"38 /uL" as reported', "warning"),
        (count(0, valueQuantity=None, valueString="clumped"), '"clumped" as reported', "warning"),
    ],
)
def test_a_measured_count_leads_the_card_and_sets_its_indicator(demo, result, shown, indicator):
    card = card_for(demo, *vitals(), result)
    assert card["summary"].startswith(f"Measured Platelet {shown}") and len(card["summary"]) < 140
    assert card["indicator"] == indicator and "SYNTHETIC" in card["summary"]
    assert "Predicted" not in card["summary"] and "Predicted" in card["detail"]


def test_the_latest_count_leads_and_the_lowest_is_kept_in_sight(demo):
    card = card_for(demo, count(38, 50), count(160, 5), count(90, 30))
    assert re.match(r"Measured Platelet 160 .*lowest 38 ", card["summary"]) and card["indicator"] == "info"
    unread = card_for(demo, count(38, 50), count(0, 5, valueQuantity=None, valueString="see note"))
    assert "38" in unread["summary"] and unread["indicator"] == "critical"


def test_a_count_makes_a_card_for_as_long_as_the_stay_goes_on(demo):
    day = 24 * 60
    assert "38 ×10^9/L, 2 days ago" in card_for(demo, count(38, 2 * day), arrived=3 * day)["summary"]
    over = encounter(ago(9 * day), end=ago(7 * day))
    assert cards(demo, hook_call(count(38, 8 * day), encounter=over)) == []


@pytest.mark.parametrize(
    "result",
    [
        count(38, 90 * 24 * 60),
        count(38, status="entered-in-error"),
        count(38, subject={"reference": "Patient/q"}),
    ],
)
def test_a_count_that_is_not_of_this_stay_does_not_lead(demo, result):
    card = card_for(demo, *vitals(), result)
    assert "Measured" not in card["summary"] and card["indicator"] == "info"


def test_the_assessment_notes_the_count(demo):
    resources = [patient(), encounter(ago(600)), *vitals(595)]
    resources.append(count(38, effectiveDateTime=at(-20.1, datetime.now(UTC))))
    assert "Platelet has been measured: 38 ×10^9/L, 20 min ago" in notes(demo, *resources)
    assert "38 ×10^9/L, 20 min ago" in card_for(demo, resources[-1])["summary"]
    (found,) = extensions(demo.post(FHIR, json=bundle(*resources)).json(), "measured")
    assert found["value"]["value"] == 38


def monitored(start, end=0):
    return [observation("HR", 85, ago(minutes)) for minutes in range(start, end, -5)]


@pytest.mark.parametrize("cut", [{"link": MORE}, {"total": 500}])
@pytest.mark.parametrize("visit", [encounter(ago(240)), None])
def test_a_page_that_is_cut_before_the_arrival_gives_no_estimate(demo, cut, visit):
    page = bundle(*monitored(160), *vitals(150, 85, 125), type="searchset", **cut)
    card = card_for(demo, observations=page, encounter=visit, laboratory=None)
    assert "No estimate" in card["summary"] and "one page" in card["detail"]
    assert "%" not in card["summary"] + card["detail"] and "abslope-estimate" not in card["extension"]
    assessment = valid(demo.post(FHIR, json=bundle(patient(), page, *filter(None, [visit]))))
    assert "prediction" not in assessment and not extensions(assessment, "estimate")
    assert "one page" in extensions(assessment, "insufficient")[0]["reason"]


def test_a_cut_page_on_the_ward_does_not_reach_the_emergency_room(demo):
    page = bundle(*during({"id": "ed"}, *vitals(100)), *vitals(110), link=MORE)
    assert "No estimate" in card_for(demo, observations=page, encounter=encounter(ago(60), "IMP"))["summary"]


def test_pages_that_reach_the_arrival_give_the_whole_answer(demo):
    whole = card_for(demo, *vitals())["extension"]
    older = observation("HR", 70, ago(90 * 24 * 60))
    assert card_for(demo, observations=bundle(*vitals(), older, link=MORE))["extension"] == whole
    second = bundle(*vitals(), link=[MORE[0] | {"relation": "self"}])
    joined = card_for(demo, observations=bundle(bundle(*monitored(30), link=MORE), second))
    assert joined["extension"]["abslope-estimate"] == whole["abslope-estimate"]


def test_a_count_leads_even_where_vitals_are_cut_or_lost(demo):
    for lost in (bundle(*monitored(30), link=MORE), FAILED):
        card = card_for(demo, observations=lost, laboratory=bundle(count(38)))
        assert card["indicator"] == "critical" and "No estimate is given" in card["detail"]


def test_separate_prefetches_give_what_one_does_and_a_lost_one_gives_no_estimate(demo):
    lactate = observation("Lactate", 7, ago(50))
    together = card_for(demo, *vitals(), lactate)
    assert card_for(demo, *vitals(), laboratory=bundle(lactate))["extension"] == together["extension"]
    assert "No estimate" in card_for(demo, *vitals(), laboratory=FAILED)["summary"]


@pytest.mark.parametrize(
    "reading",
    [
        observation("Temp", 36.8, ago(50)),
        observation("HR", 80, ago(50)),
        observation("Hb", 5, ago(50)),
        observation("Lactate", 9, ago(50), "mmol/kg"),
        observation("x", 9, ago(50), code=concept("http://lab.test", "LAC")),
    ],
)
def test_too_little_is_said_in_place_of_a_low_risk(demo, reading):
    card = card_for(demo, reading, patient=patient())
    assert "too little to go on" in card["summary"] and not re.search(
        r"\d%", card["summary"] + card["detail"]
    )
    assert "too little to go on" in notes(demo, patient(), reading)


def test_a_high_risk_is_shown_however_little_it_rests_on_and_a_low_one_on_enough(demo):
    assert re.search(r"\d%; few readings", card_for(demo, observation("Lactate", 15, ago(50)))["summary"])
    assert card_for(demo, *vitals(55, 75, 130))["summary"].endswith("%")


def test_a_card_names_what_it_skipped_however_much_routine_there_is(demo):
    wrong = observation("Lactate", 9.5, ago(50), "mmol/kg")
    unknown = observation(
        "x", 62, ago(50), "mmHg", code=concept("http://lab.test", "ART", text="Line systolic")
    )
    routine = [{"resourceType": f"Kind{letter}"} for letter in "abcdefghijklmnopqrstuvwxyz"]
    theirs = observation("Temp", 39.25, ago(5), subject={"reference": "Patient/q"})
    card = card_for(demo, *routine, *monitored(50), *vitals(), wrong, unknown, theirs)
    assert card["summary"].endswith("1 value unread")
    for expected in (
        'Lactate: the unit "mmol/kg"',
        wrong["id"],
        "Line systolic (ART) 62 mmHg",
        "HR: 124 /min",
    ):
        assert expected in text_of(card)
    assert "another patient" in card["detail"] and "39.25" not in card["detail"]


def test_a_value_that_the_model_cannot_use_is_skipped_with_its_reason(demo):
    lone = observation("Hb", 5, ago(50))
    (expected,) = native(demo, {"HR": 124, "SBP": 80, "DBP": 45, "Hb": 5})
    (unused,) = expected["unused"]
    used, skipped = text_of(card_for(demo, *vitals(), lone)).split("Notes")
    assert "Hb: 5" not in used and unused["reason"] in skipped and lone["id"] in skipped
    assessment = valid(demo.post(FHIR, json=bundle(encounter(ago(60)), *vitals(), lone)))
    assert [each["reason"] + "." for each in extensions(assessment, "skipped")] == [unused["reason"]]
    assert {"reference": f"Observation/{lone['id']}"} not in assessment["basis"]
    read = {each["name"]: each.get("unused") for each in extensions(assessment, "input")}
    assert read == {"HR": None, "SBP": None, "DBP": None, "Hb": unused["reason"].removesuffix(".")}


def test_the_models_warnings_reach_cards_and_assessments(demo):
    (expected,) = native(demo, {"HR": 80, "SBP": 12, "DBP": 8})
    readings = [observation("HR", 80, ago(9)), pressure(12, 8, ago(9))]
    slip = next(warning for warning in expected["warnings"] if "cmHg" in warning)
    assert slip in text_of(card_for(demo, *readings)) and "cmHg" in notes(demo, *readings)


def test_text_from_a_feed_stays_text(demo):
    attack = "<img src=x> [a](http://x.test) **b**\n# c"
    readings = [
        count(0, valueQuantity=None, valueString=attack),
        observation("Lactate", 2, ago(9), attack),
        observation("x", 2, ago(9), id="_a_", code={"text": attack}),
    ]
    card = card_for(demo, *vitals(), *readings)
    assert set(re.findall(r"<(\w+)", MarkdownIt().render(card["detail"]))) == {"p", "strong", "ul", "li"}
    assert "<img src=x> [a](http://x.test)" in text_of(card) and card["summary"].isprintable()


def test_ids_as_long_as_vendors_make_them(demo):
    long = "eX9-a.Qz" * 11 + "3"
    about = {"subject": {"reference": f"Patient/{long}"}}
    readings = [each | about | {"id": f"{long}{index}"} for index, each in enumerate(vitals())]
    call = hook_call(*readings, patient=patient(id=long)) | {"context": {"patientId": long}}
    assert cards(demo, call)[0]["extension"] == card_for(demo, *vitals(), patient=patient())["extension"]
    assert len(valid(demo.post(FHIR, json=bundle(patient(id=long), *readings)))["basis"]) == 3


def test_trials_and_inspections_stay_out_of_the_drift(client_for):
    client = client_for()
    bodies = {FHIR: bundle(*vitals()), CDS: hook_call(*vitals())}
    for path, body in bodies.items():
        assert client.post(path, json=body, headers={"Abslope-Drift": "skip"}).status_code == 200
        assert client.post(INSPECT, json=body).status_code == 200
    assert client.get("/v1/drift").json()["records"] == 0
    for path, body in bodies.items():
        client.post(path, json=body)
    assert client.get("/v1/drift").json()["records"] == 2


@pytest.mark.parametrize(
    ("changes", "shown", "indicator"),
    [
        ({"valueQuantity": {"value": "38", "unit": "K/uL"}}, "38 ×10^9/L", "critical"),
        ({"valueQuantity": {"value": "<10", "unit": "K/uL"}}, "<10 ×10^9/L", "critical"),
        ({"status": None}, "38 ×10^9/L", "critical"),
        ({"component": {}, "issued": 20240309}, "38 ×10^9/L", "critical"),
        ({"valueQuantity": None, "valueString": "38,000 /uL"}, "38 ×10^9/L", "critical"),
        ({"valueQuantity": None, "valueString": "38 K/uL (LL)"}, "38 ×10^9/L", "critical"),
        (
            {
                "valueQuantity": None,
                "valueRange": {"low": {"value": 20}, "high": {"value": 40, "unit": "G/L"}},
            },
            '"20 to 40 G/L" as reported',
            "warning",
        ),
        ({"code": {"text": "PLATELET COUNT, AUTOMATED (PLT)"}}, "38 ×10^9/L", "critical"),
        ({"code": {"text": "Platelets [#/volume] in Blood by Automated count"}}, "38 ×10^9/L", "critical"),
    ],
)
def test_a_count_is_shown_however_it_is_written(demo, changes, shown, indicator):
    card = card_for(demo, *vitals(), count(38, **changes))
    assert card["summary"].startswith(f"Measured Platelet {shown}") and card["indicator"] == indicator


@pytest.mark.parametrize(
    "changes",
    [
        {"code": {"text": "Mean platelet volume"}},
        {"code": {"text": "Immature platelet count"}},
        {"component": {}, "subject": "Patient/q"},
        {"component": {}, "focus": {"reference": "Patient/donor"}},
        {"component": {}, "status": "entered-in-error"},
    ],
)
def test_what_may_not_be_this_patients_count_is_not_shown(demo, changes):
    assert "Measured" not in card_for(demo, *vitals(), count(38, **changes))["summary"]


def test_a_count_of_a_stay_that_has_only_a_date(demo):
    stay = encounter(ago(4 * 1440)[:10], "IMP")
    assert "38 ×10^9/L, 2 days ago" in card_for(demo, count(38, 2 * 1440), encounter=stay)["summary"]
    assert cards(demo, hook_call(count(38, 9 * 1440), encounter=stay)) == []


def test_a_lone_fast_pulse_gives_no_modest_risk(demo):
    card = card_for(demo, observation("HR", 128, ago(50)), patient=patient())
    assert "too little to go on" in card["summary"]


def test_many_readings_of_one_unknown_code_do_not_hide_another(demo):
    def local(code, name):
        return observation("x", 9, ago(50), id=name, code=concept("http://lab.test", code))

    card = card_for(demo, *vitals(), *(local("RR", f"a{n}") for n in range(30)), local("LAC", "z"))
    assert "LAC" in card["detail"]


@pytest.mark.parametrize(
    "sign",
    [
        {
            "resource": {
                "resourceType": "OperationOutcome",
                "issue": [{"severity": "warning", "code": "incomplete"}],
            }
        },
        {"resource": None, "response": {"status": "403 Forbidden"}},
    ],
)
def test_a_search_that_says_it_is_not_whole(demo, sign):
    assert "could not be fetched" in notes(demo, patient(), *vitals(), sign)
