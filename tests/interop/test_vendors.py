"""One invented patient, as each kind of system sends her."""

from datetime import UTC, datetime

import pytest

from interop.builders import (
    FHIR,
    INSPECT,
    LOINC,
    RXNORM,
    SNOMED,
    UCUM,
    at,
    bundle,
    cards,
    concept,
    during,
    encounter,
    fluid,
    guesses,
    hook_call,
    native,
    observation,
    patient,
    pressure,
    transfusion,
    valid,
)

SHOCK = {"HR": 131, "SBP": 74, "DBP": 40, "Lactate": 8.1, "VE": 1500, "RBC": 1}
START = datetime.now(UTC)


def since_arrival(minutes):
    return at(minutes - 200, START)


def quantity(value, unit, code=None, system=UCUM):
    return {
        "valueQuantity": {"value": value, "unit": unit} | ({"system": system, "code": code} if code else {})
    }


def search(*resources, **changes):
    entries = [
        {"resource": each, "search": {"mode": "outcome" if "issue" in each else "match"}}
        for each in resources
    ]
    return bundle(*entries, type="searchset", **changes)


def epic():
    """Local classes, one Encounter from the door to the ward, links by number, and remarks in each search."""
    oid = "urn:oid:1.2.840.114350.1.13.0.1.7"
    number = {"use": "usual", "system": f"{oid}.3.698084.8", "value": "31007"}

    def visit(start, kind, *types, **changes):
        local = {"system": "urn:oid:1.2.840.114350.1.72.1.7.7.10.696784.13260", "code": "3", "display": kind}
        return encounter(start, type=[{"text": each} for each in types], **{"class": local} | changes)

    def row(code, minutes, **value):
        codings = [{"system": f"{oid}.2.707679", "code": "8"}, {"system": LOINC, "code": "8716-3"}]
        link = {"reference": "Encounter/another-id", "identifier": number, "display": "Hospital Encounter"}
        coded = {"coding": [*codings, {"system": LOINC, "code": code}]}
        return observation("x", 0, since_arrival(minutes), code=coded, encounter=link, **value)

    def dose(name, amount, minutes):
        period = {"start": since_arrival(minutes), "end": since_arrival(minutes)}
        product = concept(RXNORM, "313002", text=name)
        return fluid(amount, None, effectivePeriod=period, medicationCodeableConcept=product)

    places = [
        {"location": {"display": "MAIN EMERGENCY DEPARTMENT"}, "period": {"start": since_arrival(0)}},
        {"location": {"display": "MAIN SICU"}, "period": {"start": since_arrival(150)}},
    ]
    stay = visit(
        since_arrival(0), "Admission", "Inpatient", "Hospital Encounter", identifier=[number], location=places
    )
    orders = visit(since_arrival(-240), "Support OP Encounter", "Ancillary", end=since_arrival(-230))
    theatre = visit(since_arrival(70), "Surgery Log", "Surgery", status="unknown")
    remark = {"resourceType": "OperationOutcome", "issue": [{"severity": "warning", "code": "processing"}]}
    vitals = [
        row("8867-4", -4, **quantity(131, "/min", "/min", f"{UCUM}/")),
        row("55284-4", -4, valueQuantity=None, valueString="74/40"),
        row("8867-4", 160, **quantity(88, "/min", "/min")),
    ]
    return {
        "encounter": stay,
        "encounters": search(theatre, stay, orders, remark, total=3),
        "observations": search(*vitals, remark, total=3),
        "laboratory": search(row("32693-4", 6, **quantity(8.1, "MMOL/L"))),
        "procedures": search(transfusion(since_arrival(15), code={"text": "TRANSFUSE RBC (UNCROSSMATCHED)"})),
        "medications": search(
            dose("sodium chloride 0.9 % bolus 1,500 mL", 1500, 10),
            dose("sodium chloride 0.9 % flush 10 mL", 10, 12),
            dose("ceFAZolin 2 g in sodium chloride 0.9 % 100 mL IVPB", 100, 30),
        ),
    }


def cerner():
    """An inpatient class with a history, units in words, contained products, and a page that goes on."""
    rooms = [("EMER", 0), ("IMP", 120)]
    history = [{"class": {"code": kind}, "period": {"start": since_arrival(start)}} for kind, start in rooms]
    stay = encounter(since_arrival(120), "IMP", classHistory=history)
    readings = [
        observation("HR", 0, since_arrival(minutes), **quantity(rate, "beats/minute"))
        for rate, minutes in ((90, 130), (131, 3))
    ]
    readings.append(pressure(74, 40, since_arrival(3)))
    lactate = observation("Lactate", 0, since_arrival(9), **quantity(8.1, "millimole per liter"))
    ringer = {"itemCodeableConcept": concept(RXNORM, "847630")}
    bag = fluid(
        0,
        since_arrival(20),
        contained=[{"resourceType": "Medication", "id": "7", "ingredient": [ringer]}],
        medicationCodeableConcept=None,
        medicationReference={"reference": "#7"},
        dosage={"dose": {"value": 1500, "unit": "milliliter (iso1000)"}},
    )
    last_year = observation("HR", 66, since_arrival(-500_000))
    more = [{"relation": "next", "url": "https://ehr.test/Observation?-pageContext=1"}]
    return {
        "encounter": stay,
        "encounters": search(stay, encounter(period="2009")),
        "observations": search(*during(stay, *readings), last_year, link=more),
        "laboratory": search(*during(stay, lactate)),
        "procedures": search(*during(stay, transfusion(None))),
        "medications": search(bag),
    }


def synthea():
    """References by UUID, whose fullUrls a prefetch does not keep, and a lifetime of check-ups."""
    room = encounter(since_arrival(0), end=since_arrival(60), type=[concept(SNOMED, "50849002")])
    check_up = encounter(since_arrival(-90_000), "AMB", since_arrival(-89_985))
    then = since_arrival(0)
    events = [observation("HR", 131, then), pressure(74, 40, then), observation("Lactate", 8.1, then)]
    events += [transfusion(None, performedPeriod={"start": then}), fluid(1500, then)]
    resources = [room, check_up, observation("HR", 60, since_arrival(-90_000))]
    resources += [each | {"encounter": {"reference": f"urn:uuid:{room['id']}"}} for each in events]
    return {"observations": search(*(each | {"subject": {"reference": "urn:uuid:p"}} for each in resources))}


@pytest.mark.parametrize("vendor", [epic, cerner, synthea])
def test_a_vendors_call_gives_the_answer_for_the_record(demo, vendor):
    call = hook_call(patient=patient(birthDate=None), **vendor())
    found = demo.post(INSPECT, json=call).json()
    assert found["record"] == SHOCK and not any("guess" in warning for warning in found["warnings"])
    (card,), (expected,) = cards(demo, call), native(demo, SHOCK)
    assert card["extension"]["abslope-estimate"]["risk_below"] == pytest.approx(expected["risk_below"])


def report(code):
    return {
        "resourceType": "Composition",
        "type": concept(LOINC, code),
        "encounter": {"reference": "Encounter/m"},
    }


VEHICLE = concept("http://terminology.hl7.org/CodeSystem/location-physical-type", "ve")
AT_THE_SCENE = {"HR.amb": 140, "HR.max": 140, "SBP.amb": 70, "SBP.min": 70}


@pytest.mark.parametrize(
    ("marks", "others"),
    [
        ({}, [report("67796-3")]),
        ({"location": [{"location": {"display": "Medic 12"}, "physicalType": VEHICLE}]}, []),
        ({"serviceProvider": {"display": "County Ambulance Service"}}, []),
        (
            {"serviceProvider": {"reference": "Organization/o"}},
            [{"resourceType": "Organization", "id": "o", "name": "Rettungsdienst Nord"}],
        ),
        (
            {
                "meta": {
                    "profile": ["https://profiles.ihe.net/PCC/PCS/StructureDefinition/IHE.PCC.PCS.Encounter"]
                }
            },
            [],
        ),
    ],
)
def test_an_ambulances_report(read, demo, marks, others):
    """The Swiss guide gives the class EMER and only a date; the pressure is felt, not heard."""
    mission = encounter("2024-03-09", id="m", status="finished", **marks)
    felt = observation("85354-9", None, -30, valueQuantity=None, valueString="70/P")
    resources = [*others, mission, *during(mission, observation("HR", 140, -30), felt)]
    case = read(*resources)
    assert case.record == AT_THE_SCENE and not guesses(case)
    valid(demo.post(FHIR, json=bundle(*resources, type="document")))


@pytest.mark.parametrize(
    ("marks", "others"),
    [
        ({}, [report("34111-5")]),
        ({"serviceProvider": {"display": "General Hospital and Ambulance Service"}}, []),
        ({"location": [{"location": {"display": "ED ambulance bay"}}]}, []),
    ],
)
def test_a_hospital_is_not_taken_for_an_ambulance(read, marks, others):
    room = encounter(id="m", **marks)
    assert read(*others, room, *during(room, observation("HR", 140))).record == {"HR": 140}
