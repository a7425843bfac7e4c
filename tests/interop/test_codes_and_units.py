"""Codes and units as vendors send them, and the operator's map of local ones."""

import json

import pytest

from abslope.errors import InputError
from abslope_service.protocols.fhir import terminology
from abslope_service.protocols.fhir.local_codes import read_local_codes
from interop.builders import (
    FHIR,
    LOINC,
    at,
    bundle,
    concept,
    during,
    encounter,
    extensions,
    fluid,
    guesses,
    measured,
    observation,
    patient,
    transfusion,
    why,
)
from support import ROOT

LAB = "https://hospital.test/lab"
ENTRY = f'[[code]]\nsystem = "{LAB}"\ncode = "LAC"\n'


def written(kind, value, unit):
    return observation(kind, None, valueQuantity={"value": value, "unit": unit})


@pytest.mark.parametrize(
    ("name", "value", "unit"),
    [
        ("Hb", 13.2, "mg/dL"),
        ("Hb", 13.2, "g/L"),
        ("Hb", 13.2, "mmol/L"),
        ("Hb", 0.13, "g/dL"),
        ("Lactate", 7.5, "mg/L"),
        ("HR", 80, "/h"),
        ("Temp", 37, "degF"),
    ],
)
def test_a_value_that_is_impossible_in_its_unit_is_skipped_by_name(read, name, value, unit):
    wrong = written(name, value, unit)
    case = read(wrong)
    assert case.record == {} and why(case, wrong).startswith(name) and "plausible" in why(case, wrong)


def test_a_very_ill_patient_is_not_implausible(read):
    readings = [written("Hb", 1.8, "g/dL"), written("HR", 0, "bpm"), written("SBP", 0, "kPa")]
    assert read(*readings).record == {"Hb": 1.8, "HR": 0, "SBP": 0}


@pytest.mark.parametrize(
    ("text", "record"),
    [("7.5 mmol/L", {"Lactate": 7.5}), (">20 mmol/l", {"Lactate": 20}), ("1,250 mmol/L", {}), ("9/4", {})],
)
def test_a_result_written_as_text(read, text, record):
    assert read(observation("Lactate", None, valueQuantity=None, valueString=text)).record == record


@pytest.mark.parametrize(
    ("name", "unit", "codes"),
    [
        ("SBP", "mmHg", "76215-3 76534-7 8479-8"),
        ("DBP", "mmHg", "76213-8 76535-4"),
        ("MBP", "mmHg", "76214-6 76536-2"),
        ("Temp", "Cel", "60836-4 8334-5 75539-7"),
        ("Hb", "g/L", "93846-4 97550-8"),
        ("HR", "/min", "8893-0 60978-4 76282-3"),
    ],
)
@pytest.mark.parametrize("system", [LOINC, "urn:oid:2.16.840.1.113883.6.1", "https://loinc.org/"])
def test_kindred_codes_under_any_name_of_loinc(read, name, unit, codes, system):
    for code in codes.split():
        assert list(read(written("x", 40, unit) | {"code": concept(system, code)}).record) == [name]


def luhn(digits):
    return sum(sum(divmod(int(d) * (1 + i % 2), 10)) for i, d in enumerate(reversed(digits))) % 10 == 0


def verhoeff(digits):
    check = 0
    for position, digit in enumerate(map(int, reversed(digits))):
        for _ in range(position):
            digit = (1, 5, 7, 6, 2, 8, 3, 0, 9, 4)[digit]
        turn = (check + digit if check < 5 else check - digit) % 5
        check = turn + 5 * ((check < 5) != (digit < 5))
    return check == 0


def test_every_built_in_code_has_a_right_check_digit():
    analytes = [each for each in vars(terminology).values() if isinstance(each, terminology.CodeFamily)]
    known = [code for each in analytes for code in each.codes + each.panels] + list(terminology.RED_CELLS)
    assert not luhn("88675") and not verhoeff("71493001") and len(known) > 100
    assert [code for system, code in known if system == LOINC and not luhn(code.replace("-", ""))] == []
    assert [code for system, code in known if system == terminology.SNOMED and not verhoeff(code)] == []


def test_members_of_panels_and_reports_take_their_time(read):
    member = observation("Lactate", 6, None)
    inner = observation("Hb", 9, None, id="h", subject=None)
    panel = observation(
        "24338-6", None, valueQuantity=None, hasMember=[{"reference": f"Observation/{member['id']}"}]
    )
    report = {"resourceType": "DiagnosticReport", "effectiveDateTime": at(9), "contained": [inner]}
    assert read(encounter(), member, panel, report | {"result": [{"reference": "#h"}]}).record == {
        "Lactate": 6,
        "Hb": 9,
    }


def test_a_part_of_a_panel_that_is_not_read_is_named(read):
    parts = [measured("Lactate", 6), measured("2744-1", 7.1, "[pH]")]
    case = read(observation("24338-6", None, valueQuantity=None, component=parts))
    assert case.record == {"Lactate": 6} and "2744-1" not in case.record
    assert "does not read its part" in next(iter(case.entries[0].reasons))


@pytest.fixture
def mapped(tmp_path, demo_model):
    def load(text, encoding="utf-8"):
        (path := tmp_path / "map").write_text(text, encoding)
        return read_local_codes(path, demo_model.schema)

    return load


def local(code, value, time=5, unit=None):
    return observation("x", value, time, unit, code=concept(LAB, code))


def test_a_map_feeds_a_variable_at_every_moment_and_the_target(read, mapped):
    entries = [
        {"code": "LAC", "variable": "lactates"},
        {"code": "P", "variable": "HR", "unit": "bpm"},
        {"code": "EMS-SBP", "variable": "SBP.amb"},
        {"code": 7, "variable": "Platelet"},
        {"code": "PRBC", "variable": "RBC"},
        {"code": "RL", "variable": "VE"},
    ]
    text = json.dumps({"code": [{"system": LAB} | each for each in entries]})
    resources = [
        *(local("LAC", 36, unit="mg/dL"), local("P", 130, -20), local("P", 99), local("7", 38, unit="K/uL")),
        local("EMS-SBP", 70, 15, "mmHg"),
        transfusion(code=concept(LAB, "PRBC")),
        fluid(400, medicationCodeableConcept=concept(LAB, "RL")),
    ]
    assert read(encounter(), *resources).record == {}
    case = read(encounter(), *resources, local=mapped(text, "utf-16"))
    ambulance = {"HR.amb": 130, "HR.max": 130, "SBP.amb": 70, "SBP.min": 70}
    assert case.record == ambulance | {"Lactate": 3.996, "HR": 99, "RBC": 1, "VE": 400}
    assert case.measured.latest.value == 38


def test_a_map_names_local_encounter_classes(read, mapped):
    visit = encounter(at(-50), end=at(0), **{"class": {"system": LAB, "code": "9"}})
    resources = [visit, *during(visit, observation("HR", 130, -20))]
    assert guesses(read(*resources)) and "HR" in read(*resources).record
    case = read(*resources, local=mapped(f'[[encounter]]\nsystem = "{LAB}"\ncode = 9\nsetting = "ambulance"'))
    assert case.record == {"HR.amb": 130, "HR.max": 130, "Time.amb": 50} and not guesses(case)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ENTRY + 'variable = "Lactat"', r'code entry 1 \(LAC\).*"Lactat".*nearest is "Lactate"'),
        (ENTRY + 'variable = "Lactate"\nunit = "kg"', r"entry 1 \(LAC\).*cannot be converted"),
        (ENTRY + 'variable = "HR"\n' + ENTRY + 'variable = "Hb"', r"entry 2 \(LAC\).*same system and code"),
        (ENTRY + 'varible = "HR"', r"entry 1 \(LAC\).*varible"),
        (ENTRY, r"entry 1 \(LAC\).*variable"),
        ('[[encounter]]\nsystem = "s"\ncode = "9"\nsetting = "car"', r"encounter entry 1 \(9\).*ambulance"),
        ("[code]", r"\[\[code\]\]"),
        ("[[codes]]", "codes"),
        ("format = 2", "format 1"),
        ("", "no .* entry"),
        ("code = ", "not valid TOML"),
        ("a" + ".a" * 40_000 + " = 1", "nested too deeply"),
        ('{"code": [], "code": []}', "twice"),
        ("#" * 1_000_001, "limit"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_wrong_map_is_refused_with_the_entry_named(mapped, text, cause):
    with pytest.raises(InputError, match=f"feed map.*{cause}"):
        mapped(text)


def test_a_map_opens_feeds_to_a_model_without_codes(uncoded, client_for, tmp_path):
    (path := tmp_path / "map.toml").write_text(ENTRY.replace("LAC", "a,b&c") + 'variable = "arterial"')
    client = client_for(uncoded.app.gateway.model(), feed_map=path)
    assessment = client.post(FHIR, json=bundle(patient(), local("a,b&c", 20, unit="mg/dL"))).json()
    assert [each["name"] for each in extensions(assessment, "input")] == ["arterial"]
    (service,) = client.get("/cds-services").json()["services"]
    assert f"code={LAB}|a%5C%2Cb%26c&" in service["prefetch"]["localLaboratory"]
    with pytest.raises(InputError, match="arterial"):
        client_for(feed_map=path)


def test_a_map_that_a_later_model_does_not_fit_is_named_in_answers(read, tmp_path):
    (path := tmp_path / "map.toml").write_text(ENTRY + 'variable = "gone"')
    assert any("LAC" in warning for warning in read(patient(), local=read_local_codes(path)).warnings)


def test_format_1_and_the_example_of_the_manual(demo_model):
    for path in ("tests/fixtures/feed-map-format-1.toml", "docs/examples/codes.toml"):
        loaded = read_local_codes(ROOT / path, demo_model.schema)
        assert loaded.codes and loaded.classes


@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_a_map_with_other_line_ends_and_its_format_in_quotes(mapped, end):
    assert len(mapped(f'format = "1"\n{ENTRY}variable = "Lactate"\n'.replace("\n", end)).codes) == 1
