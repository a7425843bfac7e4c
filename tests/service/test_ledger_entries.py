"""Which of a patient's outcomes counts, and that none is lost or mixed with another target's."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from abslope_service.ledger.entries import History, Outcome
from ledgers import MILD, ask, now, performance, relabelled, tell

ANSWERED = 100


def counted(*results):
    """Send results, each (value, time, status), for a patient who was first answered at `ANSWERED`."""
    history = History(ANSWERED * 10**6)
    fates = [history.add(Outcome("a", *each), n, (1000 + n) * 10**6) for n, each in enumerate(results)]
    return history.counted and history.counted.value, fates[-1]


@pytest.mark.parametrize(
    ("results", "expected"),
    [
        ([(88, 110), (70, 400)], (88, "later")),
        ([(70, 400), (88, 110)], (88, "corrected")),
        ([(88, 110), (70, None)], (88, "later")),
        ([(88, None), (88, None)], (88, "unchanged")),
        ([(88, 110), (90, 110)], (90, "corrected")),
        ([(88, 110), (90, 110), (88, 110)], (90, "later")),
        ([(88, 110), (90, 400, "corrected")], (90, "corrected")),
        ([(88, 110), (70, 200), (75, 400, "corrected")], (88, "later")),
        ([(90, 110, "corrected"), (88, 110)], (90, "later")),
        ([(18, 110, "preliminary")], (None, "preliminary")),
        ([(18, 110, "preliminary"), (181, 140)], (181, "stored")),
        ([(9, 110), (240, 140), (9, 150, "cancelled")], (240, "cancelled")),
        ([(9, 110), (None, 110, "cancelled")], (None, "cancelled")),
        ([(88, 110), (None, 140, "cancelled")], (88, "cancelled")),
        ([(9, 110, "cancelled"), (9, 110)], (None, "later")),
        ([(240, 110), (9, 110), (9, 110, "cancelled")], (240, "cancelled")),
        ([(88, 110), (90, 120, "corrected"), (90, 130, "cancelled")], (None, "cancelled")),
        ([(90, 400, "corrected"), (88, 110)], (90, "later")),
        ([(88, 110), (300, -2e9)], (88, "early")),
        ([(88, 110), (300, -2e9, "replacement")], (88, "early")),
        ([(88, 110), (70, 200), (90, 400, "replacement")], (90, "corrected")),
        ([(88, 110), (90, None, "replacement"), (88, None, "replacement")], (88, "corrected")),
        ([(88, 0, "final", 500)], (88, "stored")),
        ([(88, 110), (70, 0, "final", 500)], (88, "later")),
        ([(88, 0, "final", 50)], (None, "early")),
    ],
)
def test_one_rule_tells_a_correction_from_a_later_count(results, expected):
    assert counted(*results) == expected


STATUSES = st.sampled_from(["final", "preliminary", "corrected", "cancelled"])
RESULTS = st.lists(st.tuples(st.integers(1, 4), st.sampled_from([50, 110, 120, 130]), STATUSES), min_size=1)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(RESULTS)
def test_sending_again_changes_nothing_and_the_stored_entries_give_the_same_result(results):
    history = History(ANSWERED * 10**6)
    for number, result in enumerate(results):
        history.add(Outcome("a", *result), number, 0)
    entries, before = list(history.entries), history.counted
    assert before == History(ANSWERED * 10**6, entries).counted
    assert before is None or (before.status in ("final", "corrected") and before.time >= ANSWERED * 10**6)
    fates = {history.add(Outcome("a", *result), 99, 0) for result in results}
    assert history.entries == entries and not fates & {"stored", "corrected"}


def test_an_outcome_keeps_its_target(service, other_registry):
    platelets, other = service(), service(other_registry)
    (count,) = ask(platelets, {"a": MILD})
    tell(platelets)
    (response,) = ask(other, {"a": {"dose": 5}})
    assert tell(platelets, ("a", 88)) == tell(other, ("a", 12)) == {"stored": 1}
    assert performance(platelets)["bias"] == pytest.approx(count["prediction"] - 88)
    assert performance(other)["bias"] == pytest.approx(response["prediction"] - 12)


def test_an_outcome_keeps_its_unit_and_is_converted(service, linear_model):
    old, new = service(), service(relabelled(linear_model, unit="10^4/µL"))
    (answer,) = ask(old, {"a": MILD})
    tell(old)
    assert tell(new, ("a", 8.8)) == {"stored": 1}
    assert performance(old)["bias"] == pytest.approx(answer["prediction"] - 88)
    assert tell(old, ("a", 88)) == {"unchanged": 1}


def test_earlier_entries_are_listed_and_restored(service, ledger, abslope_command):
    (answer,) = ask(client := service(), {"a": MILD})
    tell(client, ("a", 88), ("a", 880), ("a", 5, now(days=-900)))

    def listed(*options, status=0):
        said = abslope_command("ledger", "history", "a", "--ledger", ledger, *options, status=status)
        return said.err if status else [(e["value"], e["counts"]) for e in json.loads(said.out)]

    assert listed("--json") == [(88, False), (880, True), (5, False)]
    assert listed("--json", "--restore", 1) == [(88, False), (880, False), (5, False), (88, True)]
    assert performance(client)["bias"] == pytest.approx(answer["prediction"] - 88)
    assert "no answer from before" in listed("--restore", 3, status=2)
    assert "no entry 9" in listed("--restore", 9, status=2)
    assert "10^9/L" in abslope_command("ledger", "history", "a", "--ledger", ledger).out
