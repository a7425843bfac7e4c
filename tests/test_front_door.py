"""`import abslope` is enough for the whole job."""

import inspect
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

import abslope


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    lactate, sex = rng.gamma(3, 1, 150).round(1), rng.choice(["F", "M"], 150)
    platelets = (260 - 18 * lactate + 30 * (sex == "F") + rng.normal(0, 15, 150)).round()
    columns = {"lactate": lactate, "sex": pd.Categorical(sex), "platelets": platelets}
    return pd.DataFrame(columns, index=[f"bed {n}" for n in range(150)])


def test_a_frame_of_either_kind_a_path_and_a_dataset_give_one_model(frame, tmp_path):
    frame.to_csv(tmp_path / "table.csv", index=False)
    tables = (frame, pl.read_csv(tmp_path / "table.csv"), tmp_path / "table.csv")
    models = [abslope.train_model(table, target="platelets", q=0.05, progress=print) for table in tables]
    dataset = abslope.load_dataset(frame, target="platelets")
    models.append(abslope.train_model(dataset, abslope.TrainOptions(q=0.05)))
    assert len({model.version for model in models}) == 1


def test_a_frame_a_list_and_one_record_get_the_same_answers(frame):
    with pytest.warns(UserWarning, match="sex is coded"):
        model = abslope.train_model(frame, target="platelets")
    inputs = frame.drop(columns="platelets").iloc[[7, 3]]
    answers, records = model.predict(inputs), inputs.to_dict("records")
    assert answers.index.tolist() == ["bed 7", "bed 3"]
    assert answers["prediction"].tolist() == [answer.prediction for answer in model.predict(records)]
    assert model.predict(records[0]) == model.predict(records)[0]
    for shown in (model, model.describe(), model.predict(records[0])):
        assert len(repr(shown)) < 140


def test_a_keyword_that_cannot_apply_is_refused(frame):
    with pytest.raises(abslope.InputError, match="unknown keyword 'traget'"):
        abslope.train_model(frame, traget="platelets")
    with pytest.raises(abslope.InputError, match="already read"):
        abslope.train_model(abslope.synthetic_cohort(50), ignore=["Age"])


@pytest.mark.parametrize("name", abslope.__all__)
def test_every_public_name_is_listed_and_documents_its_parameters(name):
    public = getattr(abslope, name)
    assert name in dir(abslope)
    assert public.__doc__
    if inspect.isfunction(public):
        assert [p for p in inspect.signature(public).parameters if p not in public.__doc__] == []


def test_the_import_is_light():
    code = "import sys, abslope; dir(abslope); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "numba", "sklearn", "narwhals"} & set(loaded)
