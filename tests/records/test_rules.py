"""The rules of a schema give one result, whether they run on single rows or on columns."""

import numpy as np
import pytest

from abslope.schema.relations import Relations
from abslope.schema.rules import answering_rules, format_1_rules, training_rules
from abslope.schema.traumabase import TRAUMABASE


def wild_rows(count):
    """Values from all over each plausible range, with many zeros and gaps, so that every rule applies."""
    rng = np.random.default_rng(0)
    shape = (count, len(TRAUMABASE.inputs))
    low, high = np.array([(v.minimum, v.maximum) for v in TRAUMABASE.inputs]).T
    rows = low + (high - low) * rng.random(shape) ** 3
    rows[(rng.random(shape) < 0.2) & (low <= 0)] = 0
    rows[rng.random(shape) < rng.random((count, 1))] = np.nan
    return rows


@pytest.mark.parametrize("rule_set", [answering_rules, training_rules, format_1_rules])
def test_rows_and_columns_get_the_same_values_origins_and_warnings(rule_set):
    relations, rows = Relations(TRAUMABASE, rule_set), wild_rows(600)
    together = relations.encode(rows)
    assert len(together.warnings) > 300
    for index, row in enumerate(rows):
        alone = relations.encode(row[None])
        for part in ("values", "readings", "origins"):
            np.testing.assert_array_equal(getattr(alone, part)[0], getattr(together, part)[index])
        assert alone.warnings.get(0) == together.warnings.get(index)


def test_training_lets_no_reading_stand_in_and_holds_no_ratio():
    at, row = TRAUMABASE.positions, np.full((1, len(TRAUMABASE.inputs)), np.nan)
    row[0, [at["HR"], at["SBP"], at["SBP.amb"]]] = 120, 0, 70
    wanted = [at["SI"], at["MBP"], at["SBP.min"]]
    for rule_set, expected in (
        (training_rules, [np.nan, np.nan, np.nan]),
        (format_1_rules, [15, 0, np.nan]),
        (answering_rules, [15, 0, 70]),
    ):
        np.testing.assert_array_equal(Relations(TRAUMABASE, rule_set).encode(row).values[0, wanted], expected)
