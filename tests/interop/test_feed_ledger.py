"""What the ledger keeps of a course and of a feed."""

from datetime import UTC, datetime

import pytest

from interop.builders import ago, cards, encounter, hook_call, observation, pressure
from ledgers import performance, tell

VISITS = "urn:oid:1.2.250.1.99"
NUMBERS = [{"system": "urn:account", "value": "A9"}, {"system": VISITS, "value": "V123"}]


@pytest.fixture
def service(client_for, tmp_path):
    return lambda **settings: client_for(ledger=str(tmp_path / "ledger.db"), **settings)


def view(client, *results, stay="ed", numbers=NUMBERS, **prefetch):
    readings = [observation("HR", 124, ago(55)), pressure(80, 45, ago(55)), observation("HR", 160, ago(9))]
    room = encounter(ago(60), id=stay, identifier=numbers)
    (card,) = cards(client, hook_call(*readings, *results, encounter=room, **prefetch))
    return card


def scored(client):
    """Sending an outcome waits for all that is queued, which asking for the scores may not."""
    tell(client, ("nobody", 1))
    found = performance(client)
    return found["rows"], found["bias"]


def count(value, minutes_ago=30, **changes):
    return observation(
        "Platelet", value, ago(minutes_ago), **{"issued": datetime.now(UTC).isoformat()} | changes
    )


def test_the_ledger_keeps_a_courses_answer_on_arrival(service):
    readings = [{"name": "SI", "value": index, "time": ago(time)} for index, time in ((0.7, 50), (2.5, 5))]
    with service() as client:
        course = client.post("/v1/course", json={"id": "a", "arrival": ago(60), "readings": readings}).json()
        tell(client, ("a", 100))
        assert performance(client)["bias"] == pytest.approx(course["on_arrival"]["prediction"] - 100)


def test_a_stay_is_known_by_its_visit_number_and_counts_are_not_stored_unasked(service):
    with service(ledger_visit_system=VISITS) as client:
        view(client)
        view(client, count(88))
        assert "has a visit number" in view(client, stay="other", numbers=NUMBERS[:1])["detail"]
        assert scored(client) == (0, None)
        receipt = tell(client, ("V123", 90), ("Encounter/other", 90), ("Encounter/ed", 90), ("A9", 90))
        assert receipt == {"stored": 2, "unknown": ["Encounter/ed", "A9"]}


def test_the_first_count_is_scored_against_the_last_answer_before_it(service):
    with service(ledger_feed_outcomes=True) as client:
        before = view(client)["extension"]["abslope-estimate"]["prediction"]
        others = [count(200, 20), count(18, 40, status="preliminary"), count(300, 600)]
        results = [count(88), *others, observation("Lactate", 9, ago(30))]
        for _ in range(2):
            assert view(client, *results)["extension"]["abslope-estimate"]["prediction"] != before
        assert scored(client) == (1, pytest.approx(before - 88))
        view(
            client, count(98, status="corrected", effectiveDateTime=results[0]["effectiveDateTime"]), *others
        )
        assert scored(client) == (1, pytest.approx(before - 98))


def test_a_count_is_not_scored_if_it_was_known_first_or_may_not_be_the_first(service):
    failed = {"resourceType": "OperationOutcome", "issue": [{"severity": "error", "code": "timeout"}]}
    with service(ledger_feed_outcomes=True) as client:
        first = count(88, issued=None)
        view(client, first)
        view(client, first, count(150, 5))
        view(client, stay="hidden")
        view(client, count(88), stay="hidden", laboratory=failed)
        assert scored(client) == (0, None)
