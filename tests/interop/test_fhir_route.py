import gzip
import json
import sys

import pytest

from abslope_service.protocols.fhir.answer import conclude
from abslope_service.protocols.fhir.assessment import risk_assessment
from abslope_service.protocols.fhir.bundle import read_bundle
from abslope_service.protocols.fhir.case import read_case
from interop.builders import (
    ARRIVAL,
    FHIR,
    admission,
    at,
    bundle,
    during,
    encounter,
    extensions,
    fluid,
    measured,
    native,
    observation,
    parameters,
    patient,
    pressure,
    valid,
)


def test_the_numbers_are_those_of_the_native_route(demo):
    resources, record = admission()
    direct = parameters(VE={"valueDecimal": 750}, RBC={"valueBoolean": True}, Time_amb={"valueInteger": 45})
    assessment = valid(demo.post(FHIR, json=bundle(patient(), direct, *resources)))
    (expected,) = native(demo, record | {"Age": 54, "VE": 750, "RBC": 1, "Time.amb": 45})
    (estimate,) = extensions(assessment, "estimate")
    assert estimate["prediction"]["value"] == expected["prediction"]
    assert estimate["prediction"]["code"] == "10*9/L"
    interval = {
        "level": estimate["level"],
        "lower": estimate["lower"]["value"],
        "upper": estimate["upper"]["value"],
    }
    assert interval == expected["interval"]
    risks = {each["outcome"]["text"]: each["probabilityDecimal"] for each in assessment["prediction"]}
    assert risks == {
        f"Platelet below {at} ×10^9/L": 100 * risk for at, risk in expected["risk_below"].items()
    }
    unused = {each["name"] for each in expected["unused"]}
    inputs = extensions(assessment, "input")
    assert {each["name"]: each["value"]["value"] for each in inputs} == record
    assert {each["name"] for each in inputs if "unused" in each} == unused & record.keys() != set()
    assert assessment["subject"] == {"reference": "Patient/p"}
    assert assessment["encounter"] == {"reference": f"Encounter/{resources[0]['id']}"}


def test_every_resource_is_either_used_or_skipped_with_a_reason(demo):
    body = bundle(
        {"fullUrl": "urn:uuid:1f", "resource": patient(id=None)},
        observation("HR", 9000, id="wild", subject={"reference": "urn:uuid:1f"}),
        pressure(90, 900, id="half", subject={"reference": "urn:uuid:1f"}),
        observation("Temp", 39.25, id="theirs"),
        {"resourceType": "Condition", "id": "not an id"},
    )
    assessment = valid(demo.post(FHIR, json=body))
    assert assessment["basis"] == [{"reference": "urn:uuid:1f"}, {"reference": "Observation/half"}]
    skipped = {
        next(iter(each["resource"].values())): each["reason"] for each in extensions(assessment, "skipped")
    }
    assert list(skipped) == ["Observation/wild", "Observation/theirs", "Bundle.entry[4].resource"]
    assert "plausible range" in skipped["Observation/wild"]
    assert any("Observation/half is used only in part" in note["text"] for note in assessment["note"])
    assert "39.25" not in json.dumps(assessment)


def test_a_patient_alone_gets_an_answer_that_says_so(demo):
    notes = valid(demo.post(FHIR, json=bundle(patient())))["note"]
    assert any("No usable reading" in note["text"] for note in notes)


def test_only_a_synthetic_model_is_marked(demo, own):
    body = bundle(observation("Temp", 37, subject=None))
    marked, plain = valid(demo.post(FHIR, json=body)), valid(own.post(FHIR, json=body))
    assert marked["meta"]["tag"][0]["code"] == "synthetic"
    assert marked["note"][0]["text"].startswith("SYNTHETIC")
    assert [extensions(each, "model")[0]["synthetic"] for each in (marked, plain)] == [True, False]
    assert "meta" not in plain and "SYNTHETIC" not in json.dumps(plain)


def test_a_users_own_schema_gets_its_own_units(own):
    body = bundle(
        patient(birthDate="2023-03-09"),
        observation("Temp", 37),
        observation("2518-9", 2.22, unit="mmol/L"),
        observation("2524-7", 9, unit="mmol/L"),
        observation("9269-2", 7, unit="{score}"),
        parameters(ward={"valueString": "é"}),
    )
    (estimate,) = extensions(valid(own.post(FHIR, json=body)), "estimate")
    record = {"fever_F_": 98.6, "arterial": 20, "score": 7, "months": 366 / 30.4375, "ward": "é"}
    assert estimate["prediction"]["value"] == pytest.approx(native(own, record)[0]["prediction"], abs=1e-8)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (patient(), "Bundle"),
        ([], "Bundle"),
        (bundle(), "no Patient"),
        (bundle(entry={}), "malformed"),
        (bundle({"id": "x"}), "entry[0].resource"),
        (bundle(entry=[{"resource": {"resourceType": "Basic"}}] * 50_001), "limit of 50,000"),
        (bundle(patient(), patient(id="q")), "one patient"),
        (bundle(patient(), encounter(period="today")), "entry[1].resource"),
        (bundle(patient(), parameters(lactat={"valueDecimal": 2})), "Lactate"),
        (bundle(patient(), parameters(VE={"valueDecimal": -2})), "plausible range"),
        (bundle(patient(), parameters(VE={"valueQuantity": {"value": 2, "code": "kg"}})), "converted"),
        (bundle(patient(), parameters(VE={"valueDecimal": 2}, ve={"valueDecimal": 3})), "twice"),
    ],
)
def test_bad_input_is_an_operation_outcome_that_names_the_cause(demo, body, cause):
    assert cause in valid(demo.post(FHIR, json=body), "OperationOutcome", 422)["issue"][0]["diagnostics"]


def test_other_failures_are_operation_outcomes_too(demo, uncoded, client_for):
    valid(demo.post(FHIR, content=b"{"), "OperationOutcome", 400)
    valid(demo.get(FHIR), "OperationOutcome", 405)
    refusal = valid(uncoded.post(FHIR, json=bundle(patient())), "OperationOutcome", 404)
    assert "no clinical codes" in refusal["issue"][0]["diagnostics"]
    guarded, key = client_for(api_keys=["k"], max_body_bytes=1000), {"Authorization": "Bearer k"}
    valid(guarded.post(FHIR, json=bundle(patient())), "OperationOutcome", 401)
    valid(guarded.post(FHIR, json=bundle(*admission()[0]), headers=key), "OperationOutcome", 413)
    packed = gzip.compress(json.dumps(bundle(patient())).encode())
    valid(guarded.post(FHIR, content=packed, headers=key | {"Content-Encoding": "gzip"}))


def crowded(count):
    """Many of everything, and one Observation with a different fault in each of many components."""
    faults = [measured("HR", 80, f"unit{index}") for index in range(count)]
    resources = [patient(), observation("HR", 80, component=faults)]
    for index in range(count):
        minutes = index / count - 0.5
        visit = encounter(end=at(9), partOf={"reference": f"Encounter/{resources[-1]['id']}"})
        old = encounter(at(-2000 * index - 2000), "FLD", at(-2000 * index - 1950))
        resources += [observation("SBP", 90, minutes), *during(visit, pressure(100, 60, minutes))]
        resources += [
            fluid(1),
            observation("Platelet", 90, minutes),
            *during(old, observation("HR", 1)),
            old,
            visit,
        ]
    return bundle(*resources)


def lines_run(function):
    """A measure of work that, unlike time, does not depend on the machine's load."""
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += 1
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        function()
    finally:
        sys.settrace(previous)
    return count


def test_work_is_linear_in_the_size_of_a_bundle(demo_model):
    (prediction,) = demo_model.predict([{}])

    def work(count):
        body, now = crowded(count), ARRIVAL.timestamp()
        return lines_run(
            lambda: risk_assessment(
                conclude(read_case(read_bundle(body), demo_model, now), demo_model, prediction)
            )
        )

    assert work(400) < 10.5 * work(40)
