"""What must never change an answer."""

import copy
import re
from datetime import datetime, timedelta, timezone

from hypothesis import given
from hypothesis import strategies as st

from interop.builders import (
    FHIR,
    at,
    bundle,
    during,
    encounter,
    fluid,
    observation,
    patient,
    pressure,
    transfusion,
    valid,
)

SPELLINGS = {
    "/min": ["bpm", "BEATS/MIN", "{count}/min"],
    "mm[Hg]": ["mmHg", "MM HG"],
    "mmol/L": ["MMOL/L", "mMol/l"],
    "g/dL": ["gm/dl", "G/100ML"],
    "10*9/L": ["K/uL", "G/L", "x10E3/mm3"],
    "mL": ["ML", "cc"],
}
# Few distinct times and values, so that ties are common.
MINUTES = st.sampled_from([-400, -45, -20, -5, 0, 5, 5, 20, 50, 400])
EVENTS = st.one_of(
    st.builds(observation, st.just("HR"), st.sampled_from([70, 130, 9000]), MINUTES),
    st.builds(observation, st.sampled_from(["Hb", "Lactate", "Platelet"]), st.sampled_from([7, 12]), MINUTES),
    st.builds(observation, st.sampled_from(["SBP", "DBP"]), st.sampled_from([50, 90]), MINUTES),
    st.builds(pressure, st.sampled_from([80, 120]), st.sampled_from([40, 60, None]), MINUTES),
    st.builds(fluid, st.sampled_from([100.1, 500.7]), MINUTES),
    st.builds(transfusion, MINUTES),
)


@st.composite
def stays(draw):
    visits = []
    for _ in range(draw(st.integers(0, 3))):
        start, length = draw(MINUTES), draw(st.sampled_from([None, 45, 300]))
        kind = draw(st.sampled_from(["FLD", "EMER", "EMER", "IMP", "AMB", "local"]))
        visits.append(encounter(at(start), kind, length and at(start + length)))
    events = []
    for event in draw(st.lists(EVENTS, min_size=1, max_size=10)):
        visit = draw(st.sampled_from([None, {"id": "unseen"}, {"id": "unseen2"}, *visits, *visits]))
        events += during(visit, event) if visit else [event]
    return [patient(birthDate="1970-03-10"), *visits, *events]


def outcome(case):
    measured = case.measured and (case.measured.latest.text, case.measured.indicator)
    return case.record, measured, case.withheld, sorted(w for w in case.warnings if "retrospective" not in w)


def rewritten(value, change):
    if isinstance(value, dict):
        return {key: rewritten(member, change) for key, member in value.items()}
    if isinstance(value, list):
        return [rewritten(member, change) for member in value]
    return change(value) if isinstance(value, str) else value


@given(stays(), st.randoms())
def test_the_order_of_entries(read, resources, random):
    assert outcome(read(*random.sample(resources, len(resources)))) == outcome(read(*resources))


@given(stays(), stays(), st.integers(-500, 500).filter(lambda days: abs(days) > 1))
def test_unrelated_resources_and_another_patients(read, resources, theirs, days):
    others = rewritten(theirs[1:], lambda text: text.replace("Patient/p", "Patient/q"))
    call = encounter(at(days * 1440), "VR", at(days * 1440 + 9))
    unrelated = [{"resourceType": "Condition"}, observation("29463-7", 80, unit="kg"), call]
    expected = read(*resources, hours=20_000)
    if expected.has_readings:
        assert outcome(read(*others, *unrelated, *resources, hours=20_000)) == outcome(expected)


@given(stays(), st.randoms())
def test_the_spelling_of_units(read, resources, random):
    respelt = rewritten(resources, lambda text: random.choice(SPELLINGS.get(text, [text])))
    assert outcome(read(*respelt)) == outcome(read(*resources))


@given(stays(), st.randoms())
def test_the_time_zone(read, resources, random):
    def moved(text):
        if not re.match(r"\d{4}-.*T", text):
            return text
        zone = timezone(timedelta(minutes=random.choice([-720, -300, 330, 780, 840])))
        return datetime.fromisoformat(text).astimezone(zone).isoformat()

    assert outcome(read(*rewritten(resources, moved))) == outcome(read(*resources))


@given(stays())
def test_every_resource_is_accounted_for_in_a_valid_assessment(demo, resources):
    assessment = valid(demo.post(FHIR, json=bundle(*copy.deepcopy(resources))))
    skipped = [each["extension"] for each in assessment["extension"] if each["url"].endswith("/skipped")]
    named = [
        each["reference"] for each in assessment["basis"] + [part[0]["valueReference"] for part in skipped]
    ]
    assert sorted(named) == sorted(f"{each['resourceType']}/{each['id']}" for each in resources)
