"""Exports that have gone wrong in ways that a candidate's own scores do not show."""

import re
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from abslope.data.cohort import synthetic_cohort
from abslope.data.compatibility import as_read_by
from abslope.data.dataset import Dataset
from abslope.retraining import gate
from abslope.retraining.job import retrain
from abslope.retraining.model_checks import data_shifts
from abslope.retraining.row_checks import doubled_rows
from abslope.schema.records import Encoded
from abslope.schema.variables import Schema, Variable
from abslope.scoring.answering import answer_rows
from abslope.training.options import TrainOptions
from abslope.training.train import train_model
from operations.tables import QUICK, make_table

CLIP = TrainOptions(transform="clip")
ROWS = 3000
NOISE = np.random.default_rng(0).normal(size=ROWS)
NEWEST = np.arange(ROWS) >= 0.7 * ROWS


@pytest.fixture(scope="module")
def live():
    return train_model(synthetic_cohort(ROWS, seed=1), CLIP)


@pytest.fixture(scope="module")
def export():
    return synthetic_cohort(ROWS, seed=2)


def changes(live, table, candidate=None):
    """What is refused and what is warned of. Without a candidate, the live model's scores stand in."""
    candidate = candidate or live
    answers = answer_rows(candidate, as_read_by(candidate.schema, table))
    found = [doubled_rows(table), *data_shifts(live, candidate, table, gate.score(answers, None).explained)]
    return [[each.message for each in found if each and each.blocking == state] for state in (True, False)]


def target(change):
    return lambda table: replace(table, y=change(table.y))


def column(name, change):
    def spoil(table):
        X, place = table.X.copy(), [each.name for each in table.schema.columns].index(name)
        X[:, place] = change(X[:, place])
        return replace(table, X=X)

    return spoil


def new_column(make, name="new", **kind):
    def spoil(table):
        schema = msgspec.structs.replace(
            table.schema, variables=(*table.schema.variables, Variable(name, **kind))
        )
        return replace(table, schema=schema, X=np.column_stack([table.X, make(table.y)]))

    return spoil


def bands(y):
    return np.column_stack([y < 150, y > 300])


def twice_with_a_dose(table):
    doubled = table.take(np.arange(2 * ROWS) % ROWS)
    return new_column(lambda y: np.random.default_rng(1).normal(size=len(y)))(doubled)


def twice_rounded(table):
    doubled = table.take(np.arange(2 * ROWS) % ROWS)
    doubled.X[ROWS:, 1:4] = doubled.X[ROWS:, 1:4].round(1)
    return doubled


LEAKS = "the new column new seems to leak the target"
SPOILT = {
    "target plus 100": (target(lambda y: y + 100), "Platelet seems to have shifted"),
    "target less 25": (target(lambda y: y - 25), "Platelet seems to have shifted"),
    "target 30% higher": (target(lambda y: 1.3 * y), "Platelet seems to have shifted or changed scale"),
    "target stretched": (target(lambda y: 1.5 * y - y.mean() / 2), "Platelet seems to have changed in scale"),
    "target squeezed": (target(lambda y: (y + y.mean()) / 2), "Platelet seems to have changed in scale"),
    "low targets cut off": (target(lambda y: np.where(y < 100, 101 + 30 * abs(NOISE), y)), "rows below"),
    "low targets left out": (
        lambda table: table.take(table.y.argsort()[250:]).take(NOISE[250:].argsort()),
        "Platelet seems to have",
    ),
    "target capped": (target(lambda y: np.minimum(y, 290)), "of the rows have exactly 290"),
    "targets as their mean": (
        target(lambda y: np.where(NOISE > 0.6, 222, y)),
        "of the rows have exactly 222",
    ),
    "newest targets shifted": (target(lambda y: np.r_[y[:-300], y[-300:] + 100]), "scale in the last "),
    "targets as 0": (target(lambda y: np.where(NOISE > 1.65, 0, y)), "Platelet is exactly 0 in"),
    "targets as 999": (target(lambda y: np.where(NOISE > 1.9, 999, y)), "Platelet is exactly 999 in"),
    "sign": (column("Delta.hemo", np.negative), "Delta.hemo seems to have its sign reversed"),
    "swapped codes": (column("RBC", lambda x: 1 - x), "RBC seems to have its codes swapped"),
    "doubled column": (column("VE", lambda x: 2 * x), "VE seems to be recoded or in another unit"),
    "shuffled column": (
        column("MBP.amb", lambda x: x[NOISE.argsort()]),
        "MBP.amb seems to be recoded, or joined",
    ),
    "gaps as 0": (column("Lactate", np.nan_to_num), "Lactate seems to have 0 in the place of its gaps"),
    "gaps as the mean": (
        column("Time.amb", lambda x: np.nan_to_num(x, nan=77)),
        "77 in the place of its gaps",
    ),
    "almost empty": (
        column("Lactate", lambda x: np.where(NOISE > 2.3, x, np.nan)),
        "Lactate is now almost empty",
    ),
    "later count": (new_column(lambda y: y + 40 * NOISE), LEAKS),
    "seldom recorded": (new_column(lambda y: np.where(NOISE > 1.3, np.log(y), np.nan)), LEAKS),
    "rare flag": (new_column(lambda y: y < 50, kind="binary"), LEAKS),
    "flag at no threshold": (new_column(lambda y: y > 333, kind="binary"), LEAKS),
    "ticked or blank": (new_column(lambda y: np.where(y < 100, 1, np.nan)), f"{LEAKS}: whether it is empty"),
    "bands": (new_column(bands, kind="category", levels=("normal", "low", "high")), LEAKS),
    "first quarter": (lambda table: table.take(np.arange(ROWS // 4)), "cut short: it has 750 rows"),
    "every row twice": (lambda table: table.take(np.arange(2 * ROWS) // 2), "3,000 of its 6,000 rows"),
    "doubled by a join": (twice_with_a_dose, "rows repeat another's target"),
    "merged with a rounded copy": (twice_rounded, "rows twice"),
    "overlap": (lambda table: table.take(np.arange(ROWS + 700) % ROWS), "rows twice"),
}
DOUBTFUL = {
    "new unit": (
        column("Lactate", lambda x: np.where(NEWEST, 9 * x, x)),
        "Lactate .* unit in the last (89|90)\\d rows",
    ),
    "newer unit": (column("Temp", lambda x: np.r_[x[:-250], 1.8 * x[-250:] + 32]), "Temp .* another unit"),
    "thinned": (column("Temp", lambda x: np.where(NEWEST, np.nan, x)), "Temp has lost values"),
    "ceased": (
        column("Temp", lambda x: np.r_[x[:-300], np.full(300, np.nan)]),
        r"Temp has lost values.* empty in the last 30\d",
    ),
    "a weak leak": (new_column(lambda y: y + 150 * NOISE), "the new column new may leak"),
    "shrunk": (lambda table: table.take(np.arange(2400)), "cut short"),
}
SOUND = {
    "new patients": lambda table: table,
    "sorted by age": lambda table: table.take(table.X[:, 0].argsort()),
    "sorted by target": lambda table: table.take(table.y.argsort()),
    "sorted by a column with gaps": lambda table: table.take(table.X[:, 5].argsort()),
    "better recorded": column(
        "Temp", lambda x: np.where(np.isnan(x), np.resize(x[~np.isnan(x)], ROWS)[::-1], x)
    ),
    "an idle new column": new_column(lambda y: NOISE),
    "a useful new column": new_column(lambda y: y + 250 * NOISE),
}


@pytest.mark.parametrize(("spoil", "words"), SPOILT.values(), ids=SPOILT)
def test_a_spoilt_export_is_refused_for_its_one_cause(live, export, spoil, words):
    (reason,), _ = changes(live, spoil(export))
    assert words in reason


@pytest.mark.parametrize(("spoil", "pattern"), DOUBTFUL.values(), ids=DOUBTFUL)
def test_a_change_that_is_only_arriving_is_named(live, export, spoil, pattern):
    refused, warned = changes(live, spoil(export))
    assert re.search(pattern, " ".join(refused + warned))


@pytest.mark.parametrize("change", SOUND.values(), ids=SOUND)
def test_a_sound_export_raises_no_doubt(live, export, change):
    assert changes(live, change(export)) == [[], []]


@pytest.mark.parametrize("pair", [("SI", "SI.amb"), ("HR", "MBP")])
def test_two_columns_under_each_others_names(live, export, pair):
    places, X = [[each.name for each in export.schema.columns].index(name) for name in pair], export.X.copy()
    X[:, places] = X[:, places[::-1]]
    refused, _ = changes(live, replace(export, X=X))
    assert set(refused) == {
        "{} seems to have changed places with {}".format(*pair[::step]) for step in (1, -1)
    }


@pytest.mark.usefixtures("one_training")
def test_a_shift_needs_the_operators_word(store, live, export):
    store.publish(live)
    shifted = replace(export, y=export.y + 100)
    (reason,) = retrain(shifted, CLIP, store).reasons
    assert reason.check == "data"
    answers = live.forecast(Encoded(export.X, readings=export.readings))
    held = np.mean((answers.lower <= shifted.y) & (shifted.y <= answers.upper))
    assert f"90% intervals hold {held:.0%} of the rows" in reason.message
    allowed = retrain(shifted, CLIP, store, allow_changes=True)
    assert (allowed.status, allowed.warnings) == ("promoted", (reason.message,))
    (shift,) = allowed.shifts
    errors = shifted.y - answers.prediction
    assert (shift.test, shift.measure, shift.columns) == ("residual", "bias", ("Platelet",))
    assert shift.size == pytest.approx(errors.mean() / np.mean(errors**2) ** 0.5)
    assert shift.blocking and shift.size - shift.chance > shift.limit


def survey(seed, recode=lambda score, male, site: (score, male, site)):
    """Columns whose distributions are the same when reversed or relabelled, and that go with no other."""
    rng = np.random.default_rng(seed)
    score, male, site = rng.normal(size=800), rng.integers(2, size=800), rng.integers(3, size=800)
    y = 40 * score + 25 * male + 30 * (site == 1) + rng.normal(200, 20, 800)
    score, male, site = recode(score, male, site)
    variables = (
        Variable("score"),
        Variable("male", kind="binary"),
        Variable("site", kind="category", levels=("a", "b", "c")),
    )
    X = np.column_stack([score, male, site == 1, site == 2])
    return Dataset(Schema(Variable("y"), variables), X, y, np.arange(800))


@pytest.mark.parametrize(
    ("recode", "words"),
    [
        (lambda score, male, site: (-score, male, site), "score seems to be reversed"),
        (lambda score, male, site: (score, 1 - male, site), "male seems to be reversed"),
        (lambda score, male, site: (score, male, (site + 1) % 3), "site="),
    ],
)
def test_a_recoding_that_keeps_the_distribution_shows_in_the_errors(recode, words):
    live = train_model(survey(0), QUICK)
    assert changes(live, survey(1)) == [[], []]
    (reason,), _ = changes(live, survey(1, recode), train_model(survey(1, recode), QUICK))
    assert reason.startswith(words)


def test_a_target_that_always_had_a_ceiling_has_not_changed():
    old, new = (target(lambda y: np.minimum(y, 220))(make_table(seed, ROWS)) for seed in (0, 1))
    assert changes(train_model(old, QUICK), new) == [[], []]


def test_two_new_columns_that_leak_only_together(trained):
    offset = 200 * NOISE[:300]
    table = new_column(lambda y: y + offset, "after")(new_column(lambda y: offset, "change")(make_table(5)))
    (reason,), _ = changes(trained[0], table, train_model(table, QUICK))
    assert reason.startswith("the new columns change, after seem to leak")


def test_a_new_column_that_leaks_only_with_an_old_one(trained):
    table = make_table(5)
    weight = np.nan_to_num(table.X[:, 3], nan=75)
    table = new_column(lambda y: y + 15 * weight)(table)
    (reason,), _ = changes(trained[0], table, train_model(table, QUICK))
    assert reason.startswith(f"{LEAKS}: with the old columns")


def test_the_like_rows_of_a_known_patient_are_no_doubled_export(export):
    visits = twice_with_a_dose(export)
    assert not doubled_rows(replace(visits, patients=np.arange(2 * ROWS) % ROWS))


def test_coarse_columns_repeat_by_chance_and_are_no_doubled_export():
    table = make_table(5, rows=2000)
    assert not doubled_rows(replace(table, X=1.0 * (table.X > [50, 5, 90, 75]), y=table.y.round()))
