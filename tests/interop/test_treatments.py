"""Transfusions, fluids and the time in the ambulance."""

import pytest

from interop.builders import (
    RXNORM,
    SNOMED,
    at,
    bundle,
    concept,
    encounter,
    fluid,
    parameters,
    patient,
    transfusion,
    why,
)

STAY = [patient(birthDate=None), encounter()]


def named(text, dose=500):
    return fluid(dose, medicationCodeableConcept={"text": text})


def test_doses_are_summed_and_the_mission_is_timed(read):
    doses = [fluid(750), fluid(1.5, 30, "L"), fluid(250, 40, "cc", status="stopped")]
    case = read(*STAY, encounter(at(-42), "FLD", at(0)), transfusion(), transfusion(40), *doses)
    assert case.record == {"RBC": 1, "VE": 2500, "Time.amb": 42}
    assert all(entry.used for entry in case.entries)


def test_without_readings_only_the_latest_doses_are_summed(read):
    assert read(fluid(500), fluid(250, 30), fluid(900, -9000)).record == {"VE": 750}


def test_a_dose_that_two_searches_give_counts_once(read):
    dose = fluid(500)
    assert read(*STAY, dose, bundle(dose)).record == {"VE": 500}


@pytest.mark.parametrize(
    ("resource", "reason"),
    [
        (transfusion(status="not-done"), "not-done"),
        (transfusion(code=concept(SNOMED, "12719002", text="Platelet transfusion")), "no treatment"),
        (transfusion(code={"text": "Red blood cell transfusion declined"}), "no treatment"),
        (transfusion(-30 * 24 * 60), "stale"),
        (transfusion(8 * 60), "after the arrival"),
        (transfusion(subject={"reference": "Patient/q"}), "another patient"),
        (fluid(500, status="entered-in-error"), "entered-in-error"),
        (fluid(30, unit="mL/kg"), "cannot be converted"),
        (fluid(500, unit="L"), "plausible range"),
        (fluid(0, dosage=None), "no dose"),
        (fluid(0, dosage={"route": {"text": "Irrigation"}, "dose": {"value": 9, "unit": "mL"}}), "vein"),
        (named("ceftriaxone 1 g in sodium chloride 0.9%"), "no treatment"),
        (named("potassium chloride 0.02 MEQ/ML / sodium chloride 9 MG/ML"), "no treatment"),
        (named("sodium chloride 0.9% flush"), "no treatment"),
    ],
)
def test_what_is_no_record_of_a_treatment_leaves_it_unknown(read, resource, reason):
    case = read(*STAY, resource)
    assert case.record == {} and reason in why(case, resource)


@pytest.mark.parametrize("name", ["Lactated Ringer's IV bolus", "NaCl 0,9 %", "Plasma-Lyte A 1000 mL"])
def test_a_fluid_known_only_by_its_name_counts_with_a_warning(read, name):
    case = read(*STAY, named(name))
    assert case.record == {"VE": 500} and any("by its name" in warning for warning in case.warnings)


def test_a_medication_is_followed_to_its_resource(read):
    saline = {"resourceType": "Medication", "id": "m", "code": concept(RXNORM, "1807639")}
    doses = [
        fluid(100, medicationCodeableConcept=None, medicationReference={"reference": "Medication/m"}),
        fluid(
            20, medicationCodeableConcept=None, medicationReference={"reference": "#m"}, contained=[saline]
        ),
    ]
    assert read(*STAY, saline, *doses).record == {"VE": 120}


@pytest.mark.parametrize(
    "rate",
    [
        {"rateQuantity": {"value": 1000, "code": "mL/h"}},
        {"rateRatio": {"numerator": {"value": 1, "code": "L"}, "denominator": {"value": 60, "code": "min"}}},
    ],
)
def test_a_rate_over_a_period_is_a_dose(read, rate):
    drip = fluid(0, None, dosage=rate, effectivePeriod={"start": at(0), "end": at(30)})
    assert read(*STAY, drip).record == {"VE": 500}


def test_a_sum_that_may_be_too_low_says_so_or_is_left_out(read):
    partial = read(*STAY, fluid(500), fluid(2, unit="bag"))
    assert partial.record == {"VE": 500} and any("too low" in warning for warning in partial.warnings)
    more = [{"relation": "next", "url": "https://ehr.test/2"}]
    assert read(*STAY, bundle(fluid(500, 60), link=more)).record == {}
    assert read(*STAY, bundle(fluid(500, 60), fluid(9, -9000), link=more)).record == {"VE": 500}


def test_a_duration_given_directly_wins(read):
    direct = parameters(Time_amb={"valueDuration": {"value": 0.5, "unit": "hours"}}, VE={"valueInteger": 0})
    assert read(*STAY, encounter(at(-42), "FLD", at(0)), fluid(500), direct).record == {
        "Time.amb": 30,
        "VE": 0,
    }


def test_a_mission_with_only_a_date_may_state_its_length(read):
    timed = encounter("2024-03-09", "FLD", at(0), length={"value": 35, "code": "min"})
    assert read(*STAY, timed).record == {"Time.amb": 35}


@pytest.mark.parametrize(
    "name",
    [
        "LR bolus 1,000 mL",
        "NS 500 mL",
        "electrolyte-A (PLASMA-LYTE A) IV solution",
        "Ringer-Acetat Infusionslösung",
        "Sérum physiologique",
        "Hydroxyethyl starch 6%",
        "albumin human 5 % bottle",
    ],
)
def test_names_of_fluids(read, name):
    assert read(*STAY, named(name)).record == {"VE": 500}


@pytest.mark.parametrize(
    "code",
    [
        {"text": "Red Blood Cells, Leukoreduced, Irradiated"},
        {"text": "Low titer O whole blood (LTOWB)"},
        {"text": "Transfusion of Nonautologous Red Blood Cells into Peripheral Vein"},
        {"text": "Erythrozytenkonzentrat"},
        {"text": "Concentré de globules rouges O négatif"},
        concept("https://www.cms.gov/Medicare/Coding/HCPCSReleaseCodeSets", "P9016"),
        concept("http://www.cms.gov/Medicare/Coding/ICD10", "30240N1"),
    ],
)
def test_names_and_codes_of_red_cells(read, code):
    assert read(*STAY, transfusion(code=code)).record == {"RBC": 1}


@pytest.mark.parametrize("code", [concept(SNOMED, "116859006"), {"text": "Massive transfusion protocol"}])
def test_a_transfusion_that_names_no_product_is_warned_of(read, code):
    case = read(*STAY, transfusion(code=code))
    assert case.record == {} and any("names no product" in warning for warning in case.warnings)
    assert not read(*STAY, transfusion(-9000, code=code)).warnings
    known = read(*STAY, transfusion(code=code, usedReference=[{"display": "Packed red blood cells"}]))
    assert known.record == {"RBC": 1}
    assert not any(
        "no product" in each for each in read(*STAY, transfusion(code=code), transfusion()).warnings
    )


@pytest.mark.parametrize(
    "nothing",
    [
        fluid(0),
        fluid(10, medicationCodeableConcept=concept(RXNORM, "313002", text="Saline flush")),
        fluid(50, medicationCodeableConcept=concept(RXNORM, "313002", text="heparin + NaCl 0.9%")),
        fluid(125, None, "mL/h", effectivePeriod={"start": at(9), "end": at(9)}),
    ],
)
def test_a_flush_a_diluent_or_an_empty_dose_does_not_make_the_volume_known(read, nothing):
    assert read(*STAY, nothing).record == {}


def test_a_rate_counts_only_around_the_arrival(read):
    day = fluid(100, None, "mL/h", effectivePeriod={"start": at(60), "end": at(1500)})
    assert read(*STAY, day).record == {"VE": 500}
    assert read(*STAY, day, hours=3).record == {"VE": 200}
