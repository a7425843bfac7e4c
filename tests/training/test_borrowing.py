"""Training from source models: `sources=` and `--from`."""

from dataclasses import replace

import msgspec
import numpy as np
import pandas as pd
import pytest

from abslope import InputError, load_model, synthetic_cohort, train_model
from abslope.schema.records import Encoded
from abslope.schema.variables import Variable
from abslope.scoring.answering import answer_rows
from abslope.training.options import TrainOptions
from abslope.training.train import fingerprint, train_stand_in
from support import ROOT
from toys import bent_mean, bent_table, correlated, dataset_of

FLEXIBLE = TrainOptions(form="flexible")
THRESHOLDS = (150.0, 180.0)


@pytest.fixture(scope="module")
def source():
    return train_stand_in(bent_table(3000, seed=10), FLEXIBLE)


def borrowed(table, *sources):
    return train_stand_in(table, TrainOptions(form="flexible", sources=sources))


def codes(model):
    return {detail.code: detail for detail in model.summary.notice_details}


def skill(model, table):
    return answer_rows(model, table, samples=50).mean_skill()


def with_columns(table, kept):
    schema = msgspec.structs.replace(table.schema, variables=tuple(table.schema.variables[j] for j in kept))
    return replace(table, schema=schema, X=table.X[:, kept])


def test_thirty_like_patients_leave_the_source_nearly_as_it_is(source):
    model, new = train_model(bent_table(30), FLEXIBLE, sources=[source]), bent_table(3000, seed=1)
    [named] = model.describe().sources
    assert (named.version, named.patients, named.synthetic) == (source.version, 3000, False)
    assert named.weight > 0.8
    assert skill(model, new) > skill(source, new) - 1.5
    assert model.describe().inherited_variables == list("abcd")
    assert model.summary.rows == 30
    with pytest.raises(InputError, match="starting from a source needs 30"):
        train_model(bent_table(29), sources=[source])


@pytest.mark.parametrize("factor", [0.75, 1.25])
def test_it_learns_the_local_laboratory_and_says_so(source, factor):
    local, new = (replace(t, y=t.y * factor) for t in (bent_table(400), bent_table(4000, seed=1)))
    model = train_model(local, FLEXIBLE, sources=[source])
    answers, scores = answer_rows(model, new, samples=50), model.summary.borrowing
    assert 0.8 < answers.risks.sum(axis=0)[1] / answers.events.sum(axis=0)[1] < 1.25
    assert answers.coverage(0.9).observed.value == pytest.approx(0.9, abs=0.03)
    assert codes(model)["source_level"].values["ratio"] == pytest.approx(factor, abs=0.02)
    assert scores.rmse["result"] < scores.rmse["alone"] < scores.rmse["source"]
    assert "source_overlap" not in codes(model)


def test_it_learns_the_case_mix_for_a_record_with_nothing_known(source):
    rng = np.random.default_rng(0)
    X = correlated(rng, 400, 6, rho=0.4) + np.array([0, 0, 1, 1, 0, 0])
    local = dataset_of(X, bent_mean(X) + 15 * rng.standard_normal(400), thresholds=THRESHOLDS)
    model = train_model(local, FLEXIBLE, sources=[source])
    assert source.predict({}).prediction > local.y.mean() + 15
    assert model.predict({}).prediction == pytest.approx(local.y.mean(), abs=4)
    assert model.predict({"c": 0, "d": 0}).prediction == pytest.approx(
        source.predict({"c": 0, "d": 0}).prediction, abs=6
    )
    assert set(codes(model)["case_mix"].names) == {"c", "d"}


def test_a_new_column_is_a_local_discovery_and_a_lacking_one_is_inherited(source):
    def local(rows, seed):
        table, marker = bent_table(rows, seed), np.random.default_rng(seed + 50).standard_normal(rows)
        table = dataset_of(np.column_stack([table.X, marker]), table.y + 15 * marker, thresholds=THRESHOLDS)
        return with_columns(table, [0, 2, 3, 4, 5, 6])

    model, new = train_model(local(400, 0), FLEXIBLE, sources=[source]), local(3000, 1)
    card = model.describe()
    assert set(card.selected_variables) - set(card.inherited_variables) == {"g"}
    assert (card.inherited_inputs, card.training.borrowing.method) == (("b",), "borrowed")
    assert model.predict({"b": 2}).prediction < model.predict({"b": 0}).prediction - 25
    assert 9 < card.coefficients["g"] < 17  # the planted 15, shrunk
    assert skill(model, new) > skill(train_stand_in(local(400, 0), FLEXIBLE), new)


def test_null_local_columns_are_rarely_discovered(source):
    false = []
    for seed in range(8):
        table, noise = bent_table(200, seed), np.random.default_rng(seed + 50).standard_normal((200, 6))
        model = borrowed(dataset_of(np.hstack([table.X, noise]), table.y, thresholds=THRESHOLDS), source)
        false.append(bool(model.document.variables_by("selected")))
    assert sum(false) <= 2


def test_a_source_that_does_not_fit_is_named_and_gets_no_weight(source):
    other = bent_table(1500, seed=11)
    wrong = train_stand_in(replace(other, X=-other.X[:, ::-1]), FLEXIBLE)
    pooled = borrowed(bent_table(300), wrong, source)
    weights = {each.version: each.weight for each in pooled.document.sources}
    assert weights[wrong.version] < 0.1 < 0.8 < weights[source.version]
    assert codes(pooled)["source_unfit"].values["version"] == wrong.version

    alone, new = borrowed(bent_table(300), wrong), bent_table(500, seed=1)
    assert alone.summary.borrowing.method == "alone"
    assert skill(alone, new) == pytest.approx(skill(train_stand_in(bent_table(300), FLEXIBLE), new), abs=0.1)


@pytest.mark.parametrize("rows", [200, 600])
def test_a_source_that_learnt_nothing_costs_nothing(rows):
    table, new = bent_table(rows, seed=12), bent_table(2000, seed=1)
    empty = train_model(replace(table, y=np.random.default_rng(0).permutation(table.y)), FLEXIBLE)
    model = train_model(bent_table(150), FLEXIBLE, sources=[empty])
    assert "source_unfit" in codes(model)
    assert skill(model, new) > skill(train_stand_in(bent_table(150), FLEXIBLE), new) - 1


def test_a_table_in_which_no_column_varies_still_recalibrates(source):
    table = bent_table(60)
    model = train_model(replace(table, X=table.X * np.nan, y=table.y * 1.2), sources=[source])
    assert model.predict({"b": 1}).prediction == pytest.approx(
        1.2 * source.predict({"b": 1}).prediction, rel=0.05
    )


def test_small_centres_pool_their_files_in_any_order():
    centres = [train_stand_in(bent_table(80, seed), FLEXIBLE) for seed in range(20, 25)]
    local, new = bent_table(80), bent_table(3000, seed=1)
    pooled = borrowed(local, *centres)
    assert skill(pooled, new) > np.mean([skill(each, new) for each in centres]) + 1
    assert borrowed(local, *centres[::-1], centres[0]).version == pooled.version
    assert fingerprint(local, TrainOptions(sources=centres)) != fingerprint(local, TrainOptions())


def test_a_source_that_has_seen_the_rows_is_warned_of():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 12))
    table = dataset_of(X, X[:, 0] + rng.standard_normal(300))
    model = borrowed(table.take(np.arange(240)), train_stand_in(table, FLEXIBLE))
    assert "source_overlap" in codes(model)


def test_another_target_or_unit_is_refused(source):
    table = bent_table(100)
    other = replace(table, schema=msgspec.structs.replace(table.schema, target=Variable("sodium")))
    with pytest.raises(InputError, match="predicts another target: the target changes from y to sodium"):
        train_model(other, sources=[source])


@pytest.mark.parametrize("name", ["1-interactions", "2-linear", "2-flexible"])
def test_a_file_of_any_released_format_is_a_source(name):
    old = load_model(ROOT / "tests" / "fixtures" / f"model-format-{name}.json")
    rng = np.random.default_rng(0)
    X = np.array([rng.uniform(*np.add(p.mean, [-p.sd, p.sd]), 200) for p in old.profiles]).T
    X = np.where([column.variable.kind == "number" for column in old.schema.columns], X, 0)
    answers = old.forecast(Encoded(X))
    y = np.abs(answers.prediction + (answers.upper - answers.lower) / 3.3 * rng.standard_normal(200))
    model = borrowed(replace(dataset_of(X, y), schema=old.schema).take(np.arange(40)), old)
    assert model.summary.borrowing.method != "alone"
    assert np.corrcoef(model.forecast(Encoded(X)).prediction, answers.prediction)[0, 1] > 0.9


@pytest.mark.filterwarnings("ignore:ward is a category")
def test_a_category_keeps_its_effects_whatever_its_local_levels():
    def frame(rows, seed, shares):
        rng = np.random.default_rng(seed)
        ward = rng.choice(["north", "south", "east"], rows, p=shares)
        effect = pd.Series(ward).map({"north": 0, "south": 40, "east": -40})
        return pd.DataFrame(
            {"ward": ward, "x": rng.normal(size=rows), "y": 200 + effect + rng.normal(0, 20, rows)}
        )

    first = train_model(frame(400, 0, [0.6, 0.2, 0.2]), target="y", form="flexible")
    second = train_model(frame(400, 1, [0.2, 0.2, 0.6]), target="y", form="flexible")
    model = train_model(frame(40, 2, [0.3, 0.7, 0]), target="y", form="flexible", sources=[first, second])
    means = [model.predict({"ward": ward}).prediction for ward in ("north", "south", "east")]
    assert means == pytest.approx([200, 240, 160], abs=10)


def test_the_command_starts_from_the_demonstration_model(abslope_command, tmp_path):
    cohort = synthetic_cohort(600, seed=3)
    frame = pd.DataFrame(cohort.X, columns=[column.name for column in cohort.schema.columns])
    frame = frame.assign(Platelet=cohort.y).query("HR > 0").drop(columns="Lactate")[:120]
    frame.to_csv(tmp_path / "local.csv", index=False)
    printed = abslope_command("train", tmp_path / "local.csv", "--from", "demo", "--out", tmp_path / "m.json")
    for words in ("The source as it is", "Trained alone", "The result", "(synthetic)", "* Inherited"):
        assert words in printed.out
    assert "The table lacks Lactate" in printed.err

    again = ("train", tmp_path / "local.csv", "--from", tmp_path / "m.json", "--out", tmp_path / "m.json")
    assert "would replace a model given to --from" in abslope_command(*again, status=2).err

    model = load_model(tmp_path / "m.json")
    assert model.synthetic
    calm, acid, arrest = model.predict([{"HR": 80}, {"HR": 80, "lactate": "110 mg/dL"}, {"HR": 0}])
    assert min(acid.risk_below["100"], arrest.risk_below["100"]) > 3 * calm.risk_below["100"]


def test_the_synthetic_mark_ends_at_300_real_patients():
    simulated = train_stand_in(replace(bent_table(300, seed=5), synthetic=True), FLEXIBLE)
    small, enough = (borrowed(bent_table(rows), simulated) for rows in (299, 300))
    assert (small.synthetic, enough.synthetic) == (True, False)
    assert enough.describe().sources[0].synthetic
    assert enough.document.events == tuple(int(np.sum(bent_table(300).y < each)) for each in THRESHOLDS)
