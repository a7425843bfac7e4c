"""What a board of many patients needs: ids, errors by record, and names to pass over."""

import pytest

from abslope import InputError, LimitError

GOOD = [{"Age": 54, "HR": 120, "SBP": 40}, {"Hb": 5}, {}, {"Lactate": "<0.5"}]
BAD = [
    ({"Temp": 98.6}, "Temp", "implausible"),
    ({"Age": "old"}, "Age", "unreadable"),
    ({"bed": 4}, "bed", "unknown_name"),
    ({"HR": 80, "pulse": 90}, "pulse", "given_twice"),
    ({"Platelet": 80}, "Platelet", "not_an_input"),
    (None, None, "not_a_record"),
]


@pytest.mark.parametrize(("copies", "explain"), [(1, True), (30, False)])
def test_bad_records_get_errors_and_good_ones_the_answers_that_they_get_alone(new_model, copies, explain):
    records = [*GOOD[:2], *(record for record, _, _ in BAD), *GOOD[2:]] * copies
    ids = [f"bed {number}" for number in range(len(records))]
    answers = new_model.predict(records, ids=ids, on_error="record", explain=explain)
    assert [answer.id for answer in answers] == ids
    assert [(a.error.field, a.error.code) for a in answers[-8:-2]] == [bad[1:] for bad in BAD]
    for record, answer in zip(GOOD, answers[:2] + answers[-2:], strict=True):
        assert answer == new_model.predict(record, ids=[answer.id], explain=explain)


def test_by_default_a_bad_record_refuses_all(linear_model):
    with pytest.raises(InputError) as caught:
        linear_model.predict([*GOOD, BAD[0][0]])
    assert (caught.value.record, caught.value.field) == (4, "Temp")


def test_ignore_passes_over_its_names_and_no_others(linear_model):
    record = {"Age": 54, "Bed": [4], "ward": None}
    assert linear_model.predict(record, ignore=["bed", "ward", "mrn"]) == linear_model.predict({"Age": 54})
    assert "Bed" in record
    with pytest.raises(InputError, match="ward"):
        linear_model.predict(record, ignore=["bed"])


def test_ignoring_an_alias_keeps_the_input(linear_model):
    assert linear_model.predict({"HR": 130, "pulse": "weak"}, ignore=["pulse"]) == linear_model.predict(
        {"HR": 130}
    )


@pytest.mark.parametrize(
    ("record", "unused"),
    [({"Lactate": 9}, ["Lactate"]), ({"BP": "80/40"}, ["SBP", "DBP"]), ({"BP": None}, [])],
)
def test_an_ignored_input_is_listed_as_unused(linear_model, record, unused):
    answer = linear_model.predict({"Age": 54} | record, ignore=list(record))
    assert answer.prediction == linear_model.predict({"Age": 54}).prediction
    assert [(each.name, each.code) for each in answer.unused] == [(name, "ignored") for name in unused]


@pytest.mark.parametrize(
    ("option", "error"),
    [
        ({"ids": ["a", "b"]}, InputError),
        ({"ids": "a"}, InputError),
        ({"ids": [1]}, InputError),
        ({"ids": ["a" * 257]}, InputError),
        ({"on_error": "skip"}, InputError),
        ({"ignore": "bed"}, InputError),
        ({"ignore": ["bed"] * 20_001}, LimitError),
        ({"explain": 1}, InputError),
        ({"samples": 10**9}, LimitError),
    ],
    ids=lambda value: str(value)[:16],
)
def test_a_bad_option_refuses_the_whole_call(linear_model, option, error):
    with pytest.raises(error) as caught:
        linear_model.predict([{}], **({"on_error": "record"} | option))
    assert [caught.value.field] == list(option)
