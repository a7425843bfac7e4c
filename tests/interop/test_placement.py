"""Which stay a feed is about, and whether a reading is the ambulance's or the arrival's."""

import pytest

from interop.builders import (
    SNOMED,
    at,
    concept,
    during,
    encounter,
    guesses,
    observation,
    patient,
    pressure,
    why,
)

EPIC = {"system": "urn:oid:1.2.840.114350.1.72.1.7.7.10.696784.13260", "code": "13"}
DAY = 24 * 60


def scene():
    return [observation("HR", 135, -35), observation("Hb", 13, -35)]


def bay():
    return [observation("HR", 101, 5), observation("Lactate", 6, 10)]


SCENE = {"HR.amb": 135, "HR.max": 135, "Hb.amb": 13}
BAY = {"HR": 101, "Lactate": 6}


def mission(kind="FLD", **changes):
    return encounter(at(-50), kind, **{"end": at(0)} | changes)


def readings(case):
    return {name: each.value for name, each in case.inputs.items() if each.origin == "reading"}


@pytest.mark.parametrize("registered", [-45, -10, 0, 12, 25])
def test_a_readings_own_link_decides_whenever_the_patient_is_registered(read, registered):
    ambulance, room = mission(), encounter(at(registered))
    case = read(ambulance, room, *during(ambulance, *scene()), *during(room, *bay()))
    assert readings(case) == SCENE | BAY and not guesses(case)


@pytest.mark.parametrize("registered", [-45, 12])
def test_without_links_the_end_of_the_mission_decides_as_a_guess(read, registered):
    case = read(mission(), encounter(at(registered)), *scene(), *bay())
    assert readings(case) == SCENE | BAY and guesses(case)


def test_periods_that_agree_are_no_guess(read):
    assert not guesses(read(mission(), encounter(), *scene(), *bay()))


@pytest.mark.parametrize(("late", "guessed"), [(12, False), (90, True)])
def test_vitals_before_the_registration_are_the_arrivals(read, late, guessed):
    room = encounter(at(late))
    case = read(room, *during(room, *bay()))
    assert readings(case) == BAY and bool(guesses(case)) == guessed


def test_a_lactate_just_before_the_registration_is_not_lost(read):
    case = read(encounter(), observation("Lactate", 6, -8))
    assert readings(case) == {"Lactate": 6} and guesses(case)
    early = observation("Lactate", 6, -100)
    assert "Lactate: the model has no input" in why(read(encounter(), early), early)


@pytest.mark.parametrize("ward", [{"kind": "IMP"}, {"class": EPIC}])
@pytest.mark.parametrize("room", ["sent", "only named", "not named"])
def test_a_chart_opened_on_the_ward(read, ward, room):
    emergency = encounter(end=at(40), type=[{"text": "ED visit"}])
    upstairs = encounter(at(40), **ward)
    first = bay() if room == "not named" else during(emergency, *bay())
    case = read(
        upstairs, *[emergency] * (room == "sent"), *first, *during(upstairs, observation("HR", 80, 50))
    )
    assert readings(case) == BAY and bool(guesses(case)) == (room != "sent")


@pytest.mark.parametrize(
    "evidence",
    [
        {"meta": {"profile": ["http://fhir.ch/ig/ch-ems/StructureDefinition/ch-ems-encounter"]}},
        {"identifier": [{"type": concept("http://fhir.ch/ig/ch-ems/CodeSystem/IVR", "MN"), "value": "7"}]},
        {"type": [concept(SNOMED, "409971007")]},
        {"type": [{"text": "Ambulance transport"}]},
        {"serviceType": {"text": "SMUR"}},
        {"class": {"system": "http://local.test", "code": "AMB", "display": "Ambulance"}},
    ],
)
def test_a_mission_of_another_class_is_known_by_its_other_marks(read, evidence):
    ambulance = mission("EMER", **evidence)
    case = read(ambulance, *during(ambulance, *scene()))
    assert readings(case) == SCENE and case.record["Time.amb"] == 50 and not guesses(case)


@pytest.mark.parametrize(
    "marks",
    [{"type": [{"text": "Emergency room, arrived by ambulance"}]}, {"type": [concept(SNOMED, "50849002")]}],
)
def test_an_emergency_room_that_says_so_is_no_mission(read, marks):
    room = encounter(end=at(50), **marks)
    case = read(room, encounter(at(50)), *during(room, observation("HR", 101)))
    assert case.record == {"HR": 101} and not guesses(case)


def test_a_lone_short_emergency_is_the_arrivals_as_a_guess(read):
    unclear = mission("EMER")
    case = read(unclear, *during(unclear, *scene()))
    assert case.record == {"HR": 135, "Hb": 13} and "may be an ambulance's" in guesses(case)[0]


@pytest.mark.parametrize("opened", [-40, 0])
@pytest.mark.parametrize("ambulance", [mission("EMER"), mission(**{"class": EPIC}), None])
def test_what_hands_over_to_the_emergency_room_is_the_ambulance_as_a_guess(read, ambulance, opened):
    room, sent = encounter(at(opened)), [ambulance] if ambulance else []
    case = read(*sent, room, *during(ambulance or {"id": "unseen"}, *scene()), *during(room, *bay()))
    assert readings(case) == SCENE | BAY and guesses(case)


def test_a_mission_under_way_has_only_the_ambulances_readings_and_no_duration(read):
    ambulance = mission(end=None)
    case = read(ambulance, *during(ambulance, scene()[0]), scene()[1])
    assert case.record == SCENE and any("no end yet" in warning for warning in case.warnings)


def test_a_mission_with_only_a_date_is_placed_by_its_links(read):
    ambulance = encounter("2024-03-09", "FLD", status="finished")
    assert read(ambulance, *during(ambulance, *scene())).record == SCENE


def test_a_part_of_a_mission_is_the_ambulances_and_a_part_of_a_stay_the_hospitals(read):
    ambulance, room = mission(), encounter()
    leg = encounter(at(-40), end=at(-10), partOf={"reference": f"Encounter/{ambulance['id']}"})
    laboratory = encounter(at(8), "AMB", partOf={"reference": f"Encounter/{room['id']}"})
    case = read(
        ambulance, room, leg, laboratory, *during(leg, *scene()), bay()[0], *during(laboratory, bay()[1])
    )
    assert readings(case) == SCENE | BAY


def test_encounters_that_are_parts_of_each_other(read):
    one, other = (encounter(id=a, partOf={"reference": f"Encounter/{b}"}) for a, b in ("ab", "ba"))
    assert read(one, other, *bay()).record == BAY


@pytest.mark.parametrize(
    "link",
    [
        {"reference": "urn:uuid:5e"},
        {"reference": "https://ehr.test/fhir/Encounter/ems/_history/2"},
        {"reference": "Encounter?identifier=urn:missions|7"},
        {"identifier": {"system": "urn:missions", "value": "7"}},
    ],
)
def test_ways_to_name_an_encounter(read, link):
    ambulance = mission(id="ems", identifier=[{"system": "urn:missions", "value": "7"}])
    late = observation("HR", 135, 3, encounter=link)
    assert read({"fullUrl": "urn:uuid:5e", "resource": ambulance}, encounter(), late).record["HR.amb"] == 135


@pytest.mark.parametrize("kind", ["VR", "AMB", "IMP", "EMER"])
@pytest.mark.parametrize("linked", [True, False])
@pytest.mark.parametrize("minutes", [300, 3 * DAY, 400 * DAY])
def test_a_later_visit_without_readings_does_not_win(read, kind, linked, minutes):
    room, later = encounter(end=at(240)), encounter(at(minutes), kind, at(minutes + 10))
    assert read(room, later, *(during(room, *bay()) if linked else bay()), hours=10_000).record == BAY


def test_a_later_routine_visit_with_readings_does_not_win_and_is_named(read):
    room, clinic = encounter(end=at(240)), encounter(at(9 * DAY), "AMB", at(9 * DAY + 20))
    (routine,) = during(clinic, observation("Temp", 37, 9 * DAY))
    case = read(room, clinic, *during(room, *bay()), routine)
    assert case.record == BAY and "another visit" in why(case, routine)
    assert any("later visit" in warning for warning in case.warnings)


def test_of_a_lifetime_of_routine_visits_the_last_with_readings_counts(read):
    resources = [patient()]
    for year, rate in ((2019, 70), (2021, 80), (2022, None), (2023, None)):
        other = "Temp" if year == 2022 else "x"
        time = f"{year}-05-01T10:00:00Z"
        visit = encounter(time, "AMB", f"{year}-05-01T10:15:00Z")
        resources += [
            visit,
            *during(visit, observation("HR", rate, time) if rate else observation(other, 37, time)),
        ]
    case = read(*resources)
    assert case.record == {"Age": 51, "HR": 80} and guesses(case)


def test_last_years_admission_does_not_answer_for_todays(read):
    old = encounter(at(-300 * DAY), end=at(-299 * DAY))
    history = [old, *during(old, observation("HR", 70, -300 * DAY))]
    assert read(*history, encounter(), hours=1).record == {}
    assert read(*history, observation("HR", 140), hours=1).record == {"HR": 140}
    assert read(*history, encounter(), observation("HR", 9000)).record == {}


def test_a_second_emergency_on_one_day_is_its_own_stay(read):
    morning = encounter(at(-400), end=at(-200))
    assert read(morning, observation("HR", 70, -300), encounter(), *bay()).record == BAY


def test_an_ambulance_that_takes_the_patient_onward_is_not_the_first(read):
    room, onward = encounter(end=at(60)), encounter(at(60), "FLD", at(100))
    (later,) = during(onward, pressure(130, 80, 70))
    case = read(room, onward, *during(room, *bay()), later)
    assert case.record == BAY and "onward" in why(case, later)


def phase(kind, start):
    return {"class": {"code": kind}, "period": {"start": at(start)}}


@pytest.mark.parametrize("kind", ["EMER", "IMP"])
@pytest.mark.parametrize("linked", [True, False])
def test_one_encounter_from_the_scene_to_the_hospital(read, kind, linked):
    whole = encounter(at(-50), kind, classHistory=[phase("EMER", 0), phase("FLD", -50)])
    case = read(whole, *(during(whole, *scene(), *bay()) if linked else scene() + bay()))
    assert case.record == SCENE | BAY | {"Time.amb": 50} and not guesses(case)


def test_readings_between_the_alert_and_the_stated_arrival_are_the_ambulances_as_a_guess(read):
    room = encounter(at(-40), statusHistory=[{"status": "arrived", "period": {"start": at(0)}}])
    case = read(room, *during(room, *scene(), *bay()))
    assert readings(case) == SCENE | BAY and guesses(case)
    assert read(room, *during(room, observation("HR", 101, -3))).record == {"HR": 101}


def test_links_that_contradict_the_mission_are_a_guess(read):
    room = encounter(at(-45))
    assert guesses(read(mission(), room, *during(room, *scene(), *bay())))


def test_a_short_emergency_before_a_ward_may_be_an_ambulance(read):
    unclear, ward = mission("EMER"), encounter(kind="IMP")
    assert guesses(read(unclear, ward, *during(unclear, *scene()), *during(ward, *bay())))


@pytest.mark.parametrize(("start", "used"), [(-240, True), (-30, False)])
def test_an_unknown_visit_is_a_mission_only_with_readings_and_a_handover(read, start, used):
    other = encounter(at(start), end=at(start + 20), **{"class": EPIC})
    room = encounter()
    earlier = during(other, observation("HR", 66, start)) * used
    assert read(other, room, *earlier, *during(room, *bay())).record == BAY


@pytest.mark.parametrize("sent", [True, False])
def test_a_long_wait_for_a_bed_does_not_make_the_ward_the_arrival(read, sent):
    room, ward = encounter(), encounter(at(600 + 240 * sent), "IMP")
    calm = observation("HR", 70, 605 + 240 * sent)
    assert read(*[room] * sent, ward, *during(room, *bay()), *during(ward, calm)).record == BAY


def test_an_encounter_whose_time_cannot_be_read_still_places_its_readings(read):
    ambulance, room = encounter("2024-03-09 13:10", "FLD", status="finished"), encounter()
    late = observation("HR", 135, 2)
    case = read(ambulance, room, *during(ambulance, scene()[1], late), *during(room, *bay()))
    assert case.record == SCENE | BAY and case.entries[0].faulty


def test_a_number_that_two_encounters_share_names_neither(read):
    account = {"system": "urn:accounts", "value": "7"}
    visits = [mission(identifier=[account]), encounter(identifier=[account])]
    linked = [each | {"encounter": {"identifier": account}} for each in scene() + bay()]
    assert readings(read(*visits, *linked)) == readings(read(*visits[::-1], *linked)) == SCENE | BAY


@pytest.mark.parametrize(("days", "record"), [(9, {"Hb": 9}), (400, {"HR": 70}), (-400, {"Hb": 9})])
def test_an_admission_without_a_sign_of_shock_gives_way_only_to_a_much_later_visit(read, days, record):
    ward, clinic = encounter(kind="IMP", end=at(600)), encounter(at(days * DAY), "AMB", at(days * DAY + 20))
    assert (
        read(ward, observation("Hb", 9), clinic, observation("HR", 70, days * DAY), hours=20_000).record
        == record
    )


@pytest.mark.parametrize(
    ("begins", "linked"), [(0, True), (110, True), (140, True), (400, True), (110, False)]
)
def test_the_emergency_room_of_a_stay_that_has_its_class_is_no_ambulance(read, begins, linked):
    def record(kind):
        stay = encounter(at(begins), kind, at(9000))
        room = encounter(end=at(140), partOf={"reference": f"Encounter/{stay['id']}"} if linked else None)
        later = during(stay, observation("Lactate", 7.5, 15), observation("HR", 88, begins + 100))
        return read(room, stay, *during(room, observation("HR", 134, 4)), *later).record

    assert record("EMER") == record("IMP") == {"HR": 134, "Lactate": 7.5}
