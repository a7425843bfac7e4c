"""Text and categorical columns, against the same table coded by pandas."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.model_selection import cross_val_score

from abslope import ABSLOPE, InputError, LimitError


@pytest.fixture
def cohort():
    rng, n = np.random.default_rng(0), 400
    frame = pd.DataFrame(
        {
            "age": rng.normal(50, 10, n),
            "ward": rng.choice(["theatre", "ICU", "ER"], n),
            "sex": rng.choice(["m", "f"], n),
            "shock": rng.random(n) < 0.3,
        }
    )
    y = 0.1 * frame["age"] + 2 * (frame["ward"] == "ICU") - 1.5 * frame["shock"] + rng.standard_normal(n)
    frame.loc[::7, "ward"] = None
    frame.loc[::5, "age"] = np.nan
    return frame, y


def test_labels_are_coded_as_pandas_codes_them(cohort):
    frame, y = cohort
    coded = pd.get_dummies(frame, drop_first=True, prefix_sep="=", dtype=float).astype(float)
    coded.loc[frame["ward"].isna(), ["ward=ICU", "ward=theatre"]] = np.nan
    fit = ABSLOPE().fit(frame, y)
    assert fit.term_names_ == ["age", "ward=ICU", "ward=theatre", "sex=m", "shock"]
    assert fit.term_columns_.tolist() == [0, 1, 1, 2, 3]
    assert (fit.n_features_in_, list(fit.feature_names_in_)) == (4, list(frame))
    plain = ABSLOPE().fit(coded[fit.term_names_], y)
    assert fit.coef_ == pytest.approx(plain.coef_)
    assert fit.coef_[1] == pytest.approx(2, abs=0.3)
    assert pickle.loads(pickle.dumps(fit)).predict(frame) == pytest.approx(
        plain.predict(coded[fit.term_names_])
    )


@pytest.mark.parametrize(
    "recast",
    [
        pl.from_pandas,
        lambda f: pl.from_pandas(f).cast({"ward": pl.Categorical}),
        lambda f: pl.from_pandas(f).cast({"ward": pl.Enum(["ER", "ICU", "never", "theatre"])}),
        lambda f: f.astype(object),
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype({"ward": "category", "sex": "category"}),
        lambda f: f.assign(ward=(f["ward"] + " ").fillna(""), age=f["age"].map(repr)),
        lambda f: f.set_axis(range(4), axis=1),
    ],
)
def test_every_way_to_hold_the_table_gives_one_fit(cohort, recast):
    frame, y = cohort
    expected, fit = ABSLOPE().fit(frame, y), ABSLOPE().fit(recast(frame), y)
    assert fit.coef_ == pytest.approx(expected.coef_)
    assert fit.predict(recast(frame)[:9]) == pytest.approx(expected.predict(frame)[:9])


def test_the_first_category_is_the_reference_and_whole_numbers_are_labels(cohort):
    frame, y = cohort
    numbers = frame["ward"].map({"ER": 1, "ICU": 2, "theatre": 3})
    fit = ABSLOPE().fit(frame.assign(ward=pd.Categorical(numbers, [2, 1, 3, 9])), y)
    assert fit.term_names_[1:3] == ["ward=1", "ward=3"]
    assert fit.coef_[1:3] == pytest.approx(-2, abs=0.4)
    assert np.ptp(fit.predict(frame.iloc[[1, 1]].assign(ward=[1.0, 2.0]))) == pytest.approx(-fit.coef_[1])


@pytest.mark.parametrize(("always", "terms"), [("ward", [1, 2]), ([2], [3]), (["ward=theatre", -1], [2, 4])])
def test_always_keeps_every_level_of_a_column(cohort, always, terms):
    fit = ABSLOPE(always=always).fit(*cohort)
    assert np.flatnonzero(fit.always_).tolist() == terms
    assert fit.coef_[terms].all()


def test_an_unseen_label_is_named_and_counts_as_missing(cohort):
    fit, row = ABSLOPE().fit(*cohort), cohort[0].iloc[[1]]
    with pytest.warns(UserWarning, match='"ward".*"icu"'):
        assert fit.predict(row.assign(ward="icu")) == pytest.approx(fit.predict(row.assign(ward=np.nan)))


def test_cross_validation_and_a_column_of_one_label(cohort):
    frame, y = cohort
    assert cross_val_score(ABSLOPE(), frame, y, cv=3).min() > 0.4
    with pytest.warns(UserWarning, match="constant.*site"):
        assert ABSLOPE().fit(frame.assign(site="A"), y).coef_[-1] == 0


@pytest.mark.parametrize(
    ("column", "error", "words"),
    [
        ([f"P{i}" for i in range(400)], LimitError, "400 different labels"),
        (["<0.5" if i == 17 else str(i / 8) for i in range(400)], InputError, '"<0.5" at position 17'),
        (pd.date_range("2020", periods=400), InputError, "Datetime"),
    ],
)
def test_a_column_that_is_neither_is_refused_by_name(cohort, column, error, words):
    with pytest.raises(error, match=words) as refusal:
        ABSLOPE().fit(cohort[0].assign(odd=column), cohort[1])
    assert refusal.value.field == "odd"


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_new_rows_must_match(cohort):
    frame, y = cohort
    fit = ABSLOPE().fit(frame, y)
    for rows, words in [
        (frame.assign(age="old"), '"old" at position 0'),
        (frame.iloc[:, ::-1], "same order"),
        (frame.assign(age=np.inf), "infinity"),
        (frame.to_numpy(), "must be a DataFrame"),
    ]:
        with pytest.raises(InputError, match=words):
            fit.predict(rows)
