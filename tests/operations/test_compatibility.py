import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from abslope.data.compatibility import as_read_by, interface_changes
from abslope.data.dataset import Dataset
from abslope.schema.records import RecordReader
from abslope.schema.traumabase import TRAUMABASE
from abslope.schema.variables import Schema, Variable

AGE = Variable("Age", "years", aliases=("Alter",), loinc="30525-0")
SEX = Variable("sex", kind="binary", levels=("f", "m"))
WARD = Variable("ward", kind="category", levels=("a", "b", "c"))
OLD = Schema(Variable("count", "10^9/L"), (AGE, SEX, WARD), thresholds=(50.0,))


def changed(variable, **changes):
    return replace(OLD, variables=tuple(replace(v, **changes) if v is variable else v for v in OLD.variables))


@pytest.mark.parametrize(
    "new",
    [
        OLD,
        replace(OLD, variables=(WARD, Variable("new"), SEX, AGE), thresholds=(50.0, 100.0)),
        changed(AGE, name="AGE"),
        changed(AGE, name="Years", aliases=("age", "alter")),
        changed(WARD, levels=("c", "d", "B", "a")),
        changed(WARD, levels=("a", "other"), pooled=True),
        changed(SEX, kind="category", levels=("f", "m", "x")),
    ],
)
def test_harmless_changes(new):
    assert interface_changes(OLD, new) == []
    RecordReader(new).read([{"Alter": 3, "sex": "m", "ward": "c"}, {"Age": 3, "sex": "f", "ward": "b"}])


@pytest.mark.parametrize(
    ("new", "words"),
    [
        (changed(AGE, aliases=()), "accepted as Alter"),
        (changed(AGE, name="Alter"), "accepted as Age"),
        (changed(AGE, unit="months"), "from years to months"),
        (changed(AGE, loinc=None), "LOINC"),
        (changed(AGE, kind="binary"), "any number"),
        (changed(SEX, levels=("m", "f")), "swap"),
        (changed(SEX, kind="number", levels=()), '"f", "m"'),
        (changed(WARD, levels=("a", "b")), 'accept "c"'),
        (replace(OLD, thresholds=()), "risk below 50"),
        (replace(OLD, target=Variable("count", "/mm3")), "/mm3"),
    ],
)
def test_changes_that_callers_would_feel(new, words):
    (change,) = interface_changes(OLD, new)
    assert words in change


def test_readings_count_as_inputs():
    (change,) = interface_changes(TRAUMABASE, replace(TRAUMABASE, readings=(), derivations=()))
    assert "SBP, DBP" in change


RECORDS = st.fixed_dictionaries(
    {},
    optional={"Age": st.integers(0, 99), "sex": st.sampled_from("fm"), "ward": st.sampled_from("abcd")},
)


@given(st.lists(RECORDS, min_size=1, max_size=6), st.permutations("abcd"), st.permutations("fm"))
def test_the_live_model_gets_a_table_as_it_would_get_the_records(records, wards, sexes):
    variables = (
        replace(WARD, levels=tuple(wards)),
        replace(SEX, levels=tuple(sexes)),
        replace(AGE, name="age"),
    )
    new = replace(OLD, variables=variables)
    table = Dataset(
        new, RecordReader(new).read(records).values, np.zeros(len(records)), np.arange(len(records))
    )
    known = [{name: value for name, value in record.items() if value != "d"} for record in records]
    np.testing.assert_array_equal(as_read_by(OLD, table).X, RecordReader(OLD).read(known).values)
