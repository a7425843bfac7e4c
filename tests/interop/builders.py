"""FHIR resources and calls for the tests, and ways to read the answers."""

import itertools
from datetime import UTC, datetime, timedelta

from abslope.schema.variables import Schema, Variable
from support import oracle

LOINC, UCUM = "http://loinc.org", "http://unitsofmeasure.org"
ARRIVAL = datetime(2024, 3, 9, 14, 0, tzinfo=UTC)
FHIR, CDS, INFER = "/v1/fhir/predict", "/cds-services/platelet-risk", "/v2/models/abslope/infer"
INSPECT = "/v1/fhir/inspect"
SNOMED, RXNORM = "http://snomed.info/sct", "http://www.nlm.nih.gov/research/umls/rxnorm"
KINDS = {
    "HR": ("8867-4", "/min"),
    "SBP": ("8480-6", "mm[Hg]"),
    "DBP": ("8462-4", "mm[Hg]"),
    "MBP": ("8478-0", "mm[Hg]"),
    "Temp": ("8310-5", "Cel"),
    "Lactate": ("2524-7", "mmol/L"),
    "Hb": ("718-7", "g/dL"),
    "Platelet": ("777-3", "10*9/L"),
}
OWN_SCHEMA = Schema(
    target=Variable("<b>Count</b> *x* [a](http://x.test) " + "long " * 30 + "end", "G|L"),
    thresholds=(100.0,),
    variables=(
        Variable("fever_F_", "°F", minimum=80.1, maximum=110.7, loinc="8310-5"),
        Variable("arterial", "mg/dL", loinc="2518-9"),
        Variable("venous", "mg/dL", loinc="2519-7"),
        Variable("score", "", minimum=1 / 3, maximum=15.123456789, loinc="9269-2"),
        Variable("months", "months", loinc="30525-0"),
        Variable("ward", kind="category", levels=("a", "b", "é")),
    ),
)
_numbers = itertools.count()


def at(minutes, base=ARRIVAL):
    return (base + timedelta(minutes=minutes)).isoformat()


def ago(minutes):
    return at(-minutes, datetime.now(UTC))


def present(**elements):
    return {name: value for name, value in elements.items() if value is not None}


def patient(**changes):
    return present(**{"resourceType": "Patient", "id": "p", "birthDate": "1970-01-15"} | changes)


def encounter(start=None, kind="EMER", end=None, **changes):
    elements = {
        "resourceType": "Encounter",
        "id": f"e{next(_numbers)}",
        "status": "finished" if end else "in-progress",
        "class": {"code": kind},
        "subject": {"reference": "Patient/p"},
        "period": present(start=start or at(0), end=end),
    }
    return present(**elements | changes)


def coded(code):
    return {"coding": [{"system": "http://local.test", "code": "x"}, {"system": LOINC, "code": code}]}


def measured(kind, value, unit=None):
    code, usual = KINDS.get(kind, (kind, None))
    return {"code": coded(code), "valueQuantity": present(value=value, system=UCUM, code=unit or usual)}


def observation(kind, value, time=5, unit=None, **changes):
    """`time` is a dateTime, or the minutes after the arrival."""
    elements = {
        "resourceType": "Observation",
        "id": f"o{next(_numbers)}",
        "status": "final",
        "subject": {"reference": "Patient/p"},
        "effectiveDateTime": at(time) if isinstance(time, int | float) else time,
    }
    return present(**elements | measured(kind, value, unit) | changes)


def pressure(systolic, diastolic, time=5, **changes):
    parts = [measured(kind, value) for kind, value in present(SBP=systolic, DBP=diastolic).items()]
    return observation("85354-9", None, time, valueQuantity=None, component=parts, **changes)


def concept(system, code, **more):
    return {"coding": [{"system": system, "code": code}], **more}


def during(visit, *resources):
    """The resources, each with a link to this Encounter."""
    return [each | {"encounter": {"reference": f"Encounter/{visit['id']}"}} for each in resources]


def _act(kind, time_key, time, elements):
    known = {"resourceType": kind, "id": f"t{next(_numbers)}", "status": "completed"}
    known |= {"subject": {"reference": "Patient/p"}, time_key: at(time) if isinstance(time, int) else time}
    return present(**known | elements)


def transfusion(time=20, **changes):
    return _act("Procedure", "performedDateTime", time, {"code": concept(SNOMED, "71493000")} | changes)


def fluid(dose, time=-20, unit="mL", **changes):
    elements = {
        "medicationCodeableConcept": concept(RXNORM, "847630"),
        "dosage": {"dose": {"value": dose, "system": UCUM, "code": unit}},
    }
    return _act("MedicationAdministration", "effectiveDateTime", time, elements | changes)


def parameters(**values):
    parts = [{"name": name.replace("_", "."), **value} for name, value in values.items()]
    return {"resourceType": "Parameters", "parameter": parts}


def bundle(*resources, **changes):
    entries = [each if "resource" in each else {"resource": each} for each in resources]
    return present(resourceType="Bundle", type="collection", entry=entries or None) | changes


def admission(base=ARRIVAL):
    """A whole admission, and the record that it amounts to, less the age."""

    def then(minutes):
        return at(minutes, base)

    resources = [
        encounter(then(0)),
        *(
            observation("HR", rate, then(minutes))
            for rate, minutes in ((104, -40), (131, -20), (118, 3), (90, 50))
        ),
        pressure(110, 58, then(-40)),
        pressure(84, 61, then(-15)),
        pressure(92, 55, then(3)),
        observation("Hb", 12.4, then(-35)),
        observation("Hb", 10.1, then(10)),
        observation("Lactate", 4.2, then(10)),
        observation("Temp", 35.4, then(4)),
    ]
    arrival = {"HR": 118, "SBP": 92, "DBP": 55, "Hb": 10.1, "Lactate": 4.2, "Temp": 35.4}
    ambulance = {"HR.amb": 104, "SBP.amb": 110, "DBP.amb": 58, "Hb.amb": 12.4}
    return resources, arrival | ambulance | {"HR.max": 131, "SBP.min": 84, "DBP.min": 58}


def hook_call(*observations, **prefetch):
    return {
        "hook": "patient-view",
        "hookInstance": "7c1f0b52-3a0e-4b8e-9d53-0c6b1f4a2e77",
        "context": {"userId": "Practitioner/u", "patientId": "p"},
        "prefetch": {"observations": bundle(*observations, type="searchset"), "laboratory": None} | prefetch,
    }


def tensor(name, data, datatype="FP64", shape=None):
    return {
        "name": name,
        "shape": [len(data)] if shape is None else shape,
        "datatype": datatype,
        "data": data,
    }


def extensions(assessment, kind):
    """Each extension of this kind, as its parts by name."""
    return [
        {part["url"]: next(v for k, v in part.items() if k != "url") for part in extension["extension"]}
        for extension in assessment["extension"]
        if extension["url"].endswith(f"/{kind}")
    ]


def native(client, *records, **options):
    reply = client.post("/v1/predict", json={"records": records, **options})
    assert reply.status_code == 200, reply.text
    return reply.json()["predictions"]


def has_no_empty_value(value):
    """Both FHIR and CDS Hooks forbid null, "", [] and {}."""
    if isinstance(value, dict | list):
        return bool(value) and all(
            map(has_no_empty_value, value.values() if isinstance(value, dict) else value)
        )
    return value is not None and value != ""


def why(case, resource):
    """The reason for which a resource was skipped."""
    (entry,) = (entry for entry in case.entries if entry.id == resource.get("id"))
    assert not entry.used
    return "; ".join(entry.reasons)


def guesses(case):
    return [warning for warning in case.warnings if "is a guess" in warning]


def cards(client, call, **options):
    reply = client.post(CDS, json=call, **options)
    assert reply.status_code == 200, reply.text
    assert all(map(has_no_empty_value, reply.json()["cards"]))
    return reply.json()["cards"]


def valid(reply, kind="RiskAssessment", status=200):
    """The resource, once two independent libraries have accepted it."""
    assert reply.status_code == status, reply.text
    assert reply.headers["content-type"] == "application/fhir+json"
    resource = reply.json()
    assert resource["resourceType"] == kind and has_no_empty_value(resource)
    getattr(oracle(f"fhirclient.models.{kind.lower()}"), kind)(resource, strict=True)
    getattr(oracle(f"fhir.resources.R4B.{kind.lower()}"), kind).model_validate(resource)
    return resource
