"""A DataFrame is read by the rules of a file, and answered as a DataFrame."""

import datetime
import doctest
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from abslope import InputError
from abslope.data import cohort, loading
from abslope.data.frames import predict_frame
from abslope.data.loading import load_dataset
from abslope.model.options import PredictOptions
from abslope.training.options import TrainOptions
from abslope.training.train import train_model


@pytest.fixture
def frame():
    random, n = np.random.default_rng(0), 60
    gaps = random.random(n) < 0.2
    return pd.DataFrame(
        {
            "y": random.normal(200, 30, n),
            "dose": np.where(gaps, np.nan, random.uniform(1, 9, n).round(3)),
            "small": random.uniform(1, 9, n).astype(np.float32),
            "age": pd.Series(random.integers(18, 90, n), dtype="Int64").mask(gaps),
            "ward": pd.Categorical(random.choice(["ICU", "Ward", "Theatre", None], n)),
            "sex": random.choice(["f", "m"], n),
            "shock": pd.Series(random.random(n) < 0.4, dtype="boolean").mask(gaps[::-1]),
            "lactate": random.choice(["<0.5", "1.5", "2.25", "ND", "4", "7.1"], n),
            "seen": pd.Series(pd.date_range("2024-01-01", periods=n)).mask(gaps),
            "born": [datetime.date(1950 + i, 1, 2) for i in range(n)],
        }
    ).set_axis([f"p{i}" for i in range(n)])


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas], ids=["pandas", "polars"])
def test_a_frame_gives_the_model_of_its_csv(frame, write, kind):
    tables = (kind(frame), write(frame.to_csv(index=False)))
    given, saved = (load_dataset(table, target="y") for table in tables)
    assert [v.name for v in given.schema.variables] == list(frame)[1:-2]
    assert given.audit == saved.audit
    options = TrainOptions(transform="clip")
    assert train_model(given, options, n_jobs=1).version == train_model(saved, options, n_jobs=1).version


def test_a_number_in_a_frame_is_never_read_two_ways():
    frame = pd.DataFrame({"y": [1, 2], "a": [1.234, 5], 7: ["2,5", "3,5"]})
    assert load_dataset(frame, target="y").X.tolist() == [[1.234, 2.5], [5, 3.5]]


def test_rows_are_named_by_the_callers_labels(frame):
    frame.loc["p7", "lactate"] = "clotted"
    with pytest.raises(InputError, match=r'row "p7", column "lactate".*clotted'):
        load_dataset(frame, target="y")
    with pytest.raises(InputError, match=r'row 7, column "lactate"'):
        load_dataset(pl.from_pandas(frame), target="y")
    with pytest.raises(InputError, match=r"row 0 \(position 7\)"):
        load_dataset(frame.set_axis([0] * 60), target="y")
    numbered = frame.set_axis(range(100, 160)).drop(index=107)
    assert load_dataset(numbered, target="y").rows.tolist() == numbered.index.tolist()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (np.zeros((3, 2)), "not a ndarray"),
        (pd.Series([1, 2]), "not a Series"),
        (pd.DataFrame(), "no columns"),
        (pd.DataFrame([[1, 2, 3]], columns=["y", "a", "y"]), r'^columns 1 \("y"\) and 3'),
    ],
)
def test_what_is_no_table_is_refused(table, words):
    with pytest.raises(InputError, match=words):
        load_dataset(table, target="y")


@pytest.fixture
def arrivals():
    columns = {"bed": [4, 9, 2], "age": [54, None, 30], "Lactates": ["<0,5", None, "6"], "Platelet": 0}
    return pd.DataFrame(columns, index=pd.Index(["c", "a", "c"], name="case"))


def test_the_answer_is_the_commands_with_the_callers_index(
    arrivals, linear_model, linear_model_file, write, abslope_command
):
    with pytest.warns(UserWarning, match="no column for SI"):
        answer = predict_frame(linear_model, arrivals, PredictOptions(level=0.8), keep="bed")
    printed = abslope_command(
        "predict", linear_model_file, write(arrivals.to_csv(index=False)), "--keep", "bed", "--level", 0.8
    )
    expected = pd.read_csv(
        io.StringIO(printed.out),
        keep_default_na=False,
        dtype={"model_version": str},
    )
    pd.testing.assert_frame_equal(answer, expected.set_axis(arrivals.index), check_exact=True)
    notices = []
    polars = predict_frame(linear_model, pl.from_pandas(arrivals), notify=notices.append)
    assert isinstance(polars, pl.DataFrame)
    assert polars["prediction"].to_list() == answer["prediction"].tolist()
    assert "Left out bed" in notices[0]
    assert list(predict_frame(linear_model, arrivals[:0], keep=["bed"], notify=print)) == list(answer)


def test_a_bad_cell_to_predict_is_named(arrivals, linear_model):
    arrivals.loc["a", "Lactates"] = "high"
    with pytest.raises(InputError, match=r'row "a".*, column "Lactates": Lactate must be') as caught:
        predict_frame(linear_model, arrivals)
    assert (caught.value.record, caught.value.field) == (1, "Lactates")


@pytest.mark.parametrize("module", [loading, cohort])
def test_the_examples_in_docstrings(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


@pytest.mark.filterwarnings("ignore:The table has no column")
@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas], ids=["pandas", "polars"])
def test_a_board_with_a_bad_row_is_still_answered(arrivals, linear_model, kind):
    arrivals.loc["a", "Lactates"] = "high"
    options = {"on_error": "record", "ignore": ["bed", "ward"], "explain": True}
    answer = linear_model.predict(kind(arrivals.assign(Hb=5)), ids=["x", "y", "z"], **options)
    alone = linear_model.predict({"Age": 30, "Lactate": 6, "Hb": 5}, explain=True)
    assert list(answer["id"]) == ["x", "y", "z"]
    assert list(answer["unused"]) == ["Hb", "", "Hb"]
    assert pd.isna(list(answer["prediction"])).tolist() == [False, True, False]
    assert list(answer["prediction"])[2] == alone.prediction
    assert "must be a number" in list(answer["error"])[1]
    assert list(answer["evidence"])[2].startswith(alone.evidence[0].names[0])
    assert list(linear_model.predict(kind(arrivals), ids="bed", on_error="record")["id"]) == [4, 9, 2]
