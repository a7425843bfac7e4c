import shutil
from dataclasses import replace

import msgspec
import numpy as np
import pytest
from scipy.stats import norm
from sklearn.metrics import log_loss

from abslope import Dataset, InputError, Store, TrainOptions
from abslope.errors import LaterFormatError
from abslope.model.document import FORMAT
from abslope.model.file import encode_document
from abslope.model.model import Model
from abslope.retraining import gate, holdout
from abslope.retraining.job import retrain
from abslope.schema.records import Encoded
from abslope.scoring.answering import answer_rows
from abslope.scoring.metrics import AnsweredRows
from abslope.scoring.uncertainty import PatientPool
from abslope.training.train import train_model
from operations.tables import QUICK, SCHEMA, make_table, write_table
from support import ROOT


def run(table, store, options=QUICK, **keywords):
    return retrain(table, options, store, n_jobs=1, **keywords)


def failed(outcome):
    assert (outcome.status == "refused") == bool(outcome.reasons)
    return {reason.check for reason in outcome.reasons}


def with_schema(table, **changes):
    return replace(table, schema=msgspec.structs.replace(table.schema, **changes))


def with_summary(model, thresholds=(), **changes):
    summary = msgspec.structs.replace(model.summary, **changes)
    schema = msgspec.structs.replace(model.schema, thresholds=thresholds)
    return Model(encode_document(msgspec.structs.replace(model.document, schema=schema, training=summary)))


def without_weight(table):
    return with_schema(replace(table, X=table.X[:, :3]), variables=SCHEMA.variables[:3])


def with_column(table, column, change):
    X = table.X.copy()
    X[:, column] = change(X[:, column])
    return replace(table, X=X)


def test_an_empty_store_takes_the_model_that_train_makes(store, trained):
    outcome = run(make_table(0), store)
    assert (outcome.status, outcome.live) == ("promoted", trained[0].version)
    assert store.live_version() == trained[0].version
    # The noise has SD 20, and a tenth of the signal's variance of 1750 is hidden.
    assert outcome.scores.rmse == pytest.approx((400 + 175) ** 0.5, rel=0.12)
    assert outcome.scores.rmse_of_mean == pytest.approx((400 + 1750) ** 0.5, rel=0.12)


def test_python_retrains_from_a_path_into_a_folder(tmp_path):
    table = write_table(make_table(0), tmp_path / "export.csv")
    decision = retrain(table, store=tmp_path / "store", target="count", transform="none", progress=print)
    assert repr(decision) == f"<GateDecision: promoted, {decision.candidate} is live>"
    with pytest.raises(InputError, match="needs a store"):
        retrain(table, target="count")


@pytest.mark.parametrize("seed", range(10, 13))
def test_sound_tables_pass(live_store, seed):
    assert run(make_table(seed), live_store).status == "promoted"


def test_one_more_row_passes_although_the_live_model_saw_the_rest(store):
    table = make_table(5, rows=61)
    store.publish(train_model(table.take(np.arange(60)), QUICK))
    assert run(table, store).status == "promoted"


@pytest.mark.parametrize(
    ("flattery", "ratio", "refused"),
    [(1, 1.015, False), (1, 1.03, True), (1.03, 1.045, False), (1.03, 1.06, True), (1.5, 1.1, True)],
)
def test_the_live_model_is_allowed_for_flattery_as_far_as_overfitting_explains(
    trained, flattery, ratio, refused
):
    live, table = trained[0], make_table(5, rows=2000)
    mean, validation = np.full(2000, 200.0), live.summary.validation
    errors = (table.y - mean) * validation.rmse / validation.rmse_of_mean / flattery
    of_live = replace(answer_rows(live, table), mean=mean, prediction=table.y - errors)
    held = replace(of_live, prediction=table.y - ratio * errors)
    assert bool(list(gate.comparison(held, live, of_live))) == refused


@pytest.mark.parametrize(
    ("rows", "skill_shown", "sharpness", "refused"),
    [(20_000, 99, 0.6, True), (20_000, 99, 0.93, False), (20_000, 10, 0.6, False), (100, 99, 0.6, False)],
    ids=["flatter risks", "barely flatter", "the live model is flattered", "too few to tell"],
)
def test_the_risks_are_compared_where_the_predictions_are_equal(
    trained, rows, skill_shown, sharpness, refused
):
    rng = np.random.default_rng(0)
    centre = rng.normal(200, 22, rows)
    y = rng.normal(centre, 40)

    def answers(sharpness):
        risks = norm.cdf(norm.ppf(0.137) + sharpness * ((150 - centre) / 40 - norm.ppf(0.137)))[:, None]
        return AnsweredRows.of(PatientPool.of(rows), y, centre, {}, (150.0,), risks)

    validation = msgspec.structs.replace(trained[0].summary.validation, skill={"150": skill_shown})
    live = with_summary(trained[0], (150.0,), validation=validation)
    message, clear = gate.skill_lost(answers(sharpness), live, answers(1)) or ("", False)
    assert clear == refused
    if refused:
        of_rate = log_loss(y < 150, np.full(rows, np.mean(y < 150)))
        now, before = (
            100 - 100 * log_loss(y < 150, answers(each).risks) / of_rate for each in (sharpness, 1)
        )
        assert 1 < before - now < 2.5 and f"{now:.1f} against {before:.1f}" in message


@pytest.mark.parametrize(("trained_on", "refused"), [(300, False), (600, True)])
def test_harder_new_patients_do_not_hide_that_the_live_model_saw_the_others(trained, trained_on, refused):
    live, table = with_summary(trained[0], rows=trained_on), make_table(5, rows=600)
    answers, own = answer_rows(live, table), live.summary.validation
    errors = np.random.default_rng(0).normal(size=(2, 300))
    errors *= (
        table.y.std()
        * own.rmse
        / own.rmse_of_mean
        * np.array([[1], [1.1]])
        / errors.std(axis=1, keepdims=True)
    )
    held, of_live = (
        replace(answers, prediction=table.y - (errors * [[seen], [1]]).ravel()) for seen in (1, 0.92)
    )
    assert bool(list(gate.comparison(held, live, of_live))) == refused


def test_a_target_with_a_detection_limit_passes_each_time(store):
    for seed in range(2):
        table = with_schema(make_table(seed, rows=1500), thresholds=(150.0, 200.0))
        assert run(replace(table, y=np.maximum(table.y, 160)), store).reasons == ()


def test_older_patients_and_a_wild_target_pass_with_a_warning(live_store):
    table = make_table(5, rows=2500)
    older = table.take(table.X[:, 0] + np.random.default_rng(0).normal(0, 10, 2500) > 60)
    older.y[7] = 221_000
    decision = run(older, live_store, replace(QUICK, transform="clip"))
    assert decision.status == "promoted"
    assert decision.warnings[0].startswith("age has drifted, and the target with it")


@pytest.mark.parametrize("by_id", [False, True])
def test_no_stand_in_sees_a_patient_that_it_answers(monkeypatch, trained, by_id):
    table = make_table(5, rows=150).take(np.arange(300) % 150)
    if by_id:
        table = replace(table, X=make_table(6).X, patients=np.arange(300) % 150)
    seen = []
    monkeypatch.setattr(
        holdout, "train_stand_in", lambda rows, *_, **__: seen.append(set(rows.y)) or trained[0]
    )
    held = holdout.hold_out(table, QUICK, trained[0], print, 1)
    assert sorted(held.data.y) == sorted(table.y)
    assert len(seen) == 5
    for fold, training in enumerate(seen):
        assert training == set(table.y) - set(held.answers.y[held.answers.pool.splits == fold])


@pytest.mark.parametrize("seed", range(2))
def test_a_shuffled_target_does_not_beat_the_mean(store, seed):
    table = make_table(seed)
    np.random.default_rng(seed).shuffle(table.y)
    assert "mean" in failed(run(table, store))
    assert store.live_version() is None
    assert store.versions() == []


def test_a_fit_that_does_not_converge_is_refused(store):
    assert "converged" in failed(run(make_table(5), store, replace(QUICK, max_iter=1)))


def test_a_materially_worse_candidate_is_refused(store):
    def curved(seed):
        table = make_table(seed, rows=600)
        return replace(table, y=table.y + 15 * np.nan_to_num(table.X[:, 1] - 5) ** 2)

    store.publish(train_model(curved(0), replace(QUICK, interactions=True)))
    outcome = run(curved(1), store, allow_changes=True)
    assert failed(outcome) == {"live"}
    assert outcome.scores.rmse_of_live < outcome.scores.rmse < outcome.scores.rmse_of_mean


@pytest.mark.parametrize(
    ("width", "risk", "fault"),
    [(1, 1, None), (0.7, 1, "intervals cover"), (1.4, 1, "intervals cover"), (1, 0.5, "rows below 150")],
)
def test_calibration_is_checked_against_what_happened(trained, width, risk, fault):
    table = with_schema(make_table(5, rows=2000), thresholds=(150.0,))
    rng = np.random.default_rng(0)
    centre = rng.normal(200, 30, 2000)
    table = replace(table, y=rng.normal(centre, 40))
    reach = width * 40 * np.array([0.6745, 1.6449])
    risks = risk * np.mean(centre[:, None] + rng.normal(0, 40, 500) < 150, axis=1, keepdims=True)
    intervals = {
        level: centre[:, None] + [-half, half] for level, half in zip((0.5, 0.9), reach, strict=True)
    }
    held = AnsweredRows(
        PatientPool.of(2000), table.y, centre, np.full(2000, 200), intervals, (150.0,), risks, None
    )
    reasons = list(gate.soundness(trained[0], held))
    assert bool(reasons) == bool(fault)
    assert all(reason.check == "calibrated" and fault in reason.message for reason in reasons)


@pytest.mark.parametrize(
    ("spoil", "check", "words"),
    [
        (without_weight, "interface", "no longer be accepted: weight"),
        (
            lambda t: with_schema(t, target=msgspec.structs.replace(SCHEMA.target, name="Hb")),
            "interface",
            "Hb",
        ),
        (lambda t: with_column(t, 1, lambda x: 9 * x), "data", "lactate seems to be in another unit"),
        (lambda t: with_column(t, 0, lambda x: x / 12), "data", "age seems to be in another unit"),
        (lambda t: with_column(t, 2, lambda x: x + 273), "data", "pulse seems to be in another unit"),
        (lambda t: with_column(t, 3, lambda x: np.nan), "data", "weight is now empty"),
        (lambda t: with_column(t, 3, lambda x: 0), "data", "weight is now constant"),
        (lambda t: replace(t, y=t.y * 1000), "data", "count seems to be in another unit"),
        (lambda t: replace(t, y=np.r_[t.y[:160], t.y[:159:-1]]), "data", "lost most of its signal"),
    ],
)
@pytest.mark.usefixtures("one_training")
def test_a_change_for_callers_needs_the_operators_word(live_store, trained, spoil, check, words):
    table = spoil(make_table(5))
    refused = run(table, live_store)
    assert failed(refused) == {check}
    assert [words in reason.message for reason in refused.reasons] == [True]
    assert live_store.live_version() == trained[0].version
    allowed = run(table, live_store, allow_changes=True)
    assert (allowed.status, allowed.warnings) == ("promoted", (refused.reasons[0].message,))
    assert words in live_store.record().history[-1].reason


def test_real_data_replaces_synthetic_and_never_the_reverse(store):
    assert run(make_table(5, synthetic=True), store).status == "promoted"
    real = run(without_weight(make_table(6)), store)
    assert real.status == "promoted"
    assert "weight" in real.warnings[0]
    (store.path / f"{real.live}.json").write_text("damaged, and still known to be real")
    assert failed(run(make_table(7, synthetic=True), store, allow_changes=True)) == {"synthetic"}


def test_callers_of_a_demonstration_model_keep_the_inputs_of_its_registry(store):
    store.publish(train_model(with_schema(make_table(5, synthetic=True), name="ours"), QUICK))
    assert failed(run(with_schema(without_weight(make_table(6)), name="ours"), store)) == {"interface"}


def test_too_few_rows_are_refused(store):
    assert failed(run(make_table(5, rows=20).take(np.arange(200) % 20), store)) == {"rows"}
    assert (
        "30 different patients" in run(make_table(5, patients=np.arange(300) % 25), store).reasons[0].message
    )


def test_a_target_that_one_fold_holds_all_of_is_explained(store):
    with pytest.raises(InputError, match="cannot be tested"):
        run(make_table(5, rows=40, y=np.eye(40)[0]), store)


def test_unchanged_data_does_nothing_and_other_options_do(live_store):
    before, said = live_store.record(), []
    assert run(make_table(0), live_store, progress=said.append).status == "unchanged"
    assert (live_store.record(), said) == (before, [])
    assert run(make_table(0), live_store, replace(QUICK, q=0.2)).status == "promoted"


@pytest.mark.parametrize("by_rollback", [True, False])
def test_the_schedule_does_not_undo_an_operators_choice(live_store, trained, by_rollback):
    assert run(make_table(1), live_store).status == "promoted"
    live_store.rollback() if by_rollback else live_store.publish(trained[0])
    again = run(make_table(1), live_store)
    assert (again.status, live_store.live_version()) == ("unchanged", trained[0].version)
    assert f"promote {trained[1].version}" in again.warnings[0]
    assert run(make_table(2), live_store).status == "promoted"


def test_an_earlier_table_may_come_back_through_the_gate(live_store, trained):
    run(make_table(1), live_store)
    assert run(make_table(0), live_store).live == trained[0].version


def test_a_promotion_during_training_is_what_the_candidate_faces(live_store, monkeypatch):
    wider = with_schema(make_table(1), readings=(msgspec.structs.replace(SCHEMA.target, name="height"),))
    operators = train_model(wider, QUICK)
    score = gate.score
    monkeypatch.setattr(gate, "score", lambda *given: (live_store.publish(operators), score(*given))[1])
    assert failed(run(make_table(5), live_store)) == {"interface"}
    assert live_store.live_version() == operators.version


def test_a_damaged_live_model_is_mended_or_replaced(live_store, trained):
    live_store.publish(trained[1])
    file = live_store.path / f"{trained[1].version}.json"
    file.write_text("{")
    assert run(make_table(1), live_store).status == "promoted"
    assert file.read_bytes() == trained[1].to_bytes()
    file.unlink()
    assert failed(run(without_weight(make_table(2)), live_store)) == {"interface"}
    outcome = run(make_table(2), live_store)
    assert outcome.live == trained[2].version
    assert f"comparing with {trained[0].version}" in outcome.warnings[0]


def test_a_live_model_of_a_later_format_is_not_replaced(live_store, trained):
    (live_store.path / f"{trained[0].version}.json").write_text('{"format": 99}')
    with pytest.raises(LaterFormatError):
        run(make_table(1), live_store)
    assert live_store.live_version() == trained[0].version


def test_a_held_candidate_waits_for_a_person(live_store, trained):
    before, said = live_store.record(), []
    decision = run(make_table(1), live_store, hold=True)
    assert (decision.status, decision.candidate, decision.live) == ("held", trained[1].version, before.live)
    assert live_store.record() == before
    assert {name: each.rmse for name, each in decision.side_by_side.items()} == {
        "candidate": decision.scores.rmse,
        "live": decision.scores.rmse_of_live,
    }
    again = run(make_table(1), live_store, hold=True, progress=said.append)
    assert (again.status, again.candidate, said) == ("unchanged", decision.candidate, [])
    assert run(without_weight(make_table(2)), live_store, hold=True).status == "refused"
    assert len(live_store.versions()) == 2
    assert live_store.promote(decision.candidate).previous == before.live


def bent(seed, rows=600):
    table = make_table(seed, rows)
    bend = 90 * np.abs(np.nan_to_num(table.X[:, 1] - 5))
    return replace(table, y=table.y + bend + np.random.default_rng(seed + 9).normal(0, 70, rows))


def test_the_gate_compares_across_forms(store):
    flexible = TrainOptions(form="flexible")
    store.publish(train_model(bent(0), QUICK))
    better = run(bent(1), store, flexible)
    assert (better.reasons, better.warnings) == ((), ())
    assert [each.form for each in better.side_by_side.values()] == ["flexible", "linear"]
    assert better.scores.rmse < better.scores.rmse_of_live
    assert failed(run(bent(2), store)) == {"live"}
    shifted = run(replace(bent(2), y=bent(2).y + 80), store)
    assert any("count seems to have shifted" in reason.message for reason in shifted.reasons)


def test_a_store_of_the_last_release_takes_a_model_of_todays_format(tmp_path):
    store = Store(shutil.copytree(ROOT / "tests/fixtures/store-format-1", tmp_path / "store"))
    old, rng = store.load(store.live_version()), np.random.default_rng(0)
    before = {path: path.read_bytes() for path in store.path.glob("????????????.json")}
    X = rng.normal(
        [each.mean for each in old.profiles], [each.sd for each in old.profiles], (300, len(old.profiles))
    )
    y = old.forecast(Encoded(X)).prediction + rng.normal(0, old.summary.sigma, 300)
    export = Dataset(old.schema, X, y, np.arange(300), synthetic=True)
    assert failed(run(replace(export, y=y + 100), store)) == {"data"}
    decision = run(export, store)
    assert decision.status == "promoted"
    assert decision.scores.rmse_of_live == pytest.approx(old.summary.sigma, rel=0.15)
    assert [store.load(each).document.format for each in (old.version, decision.live)] == [1, FORMAT]
    assert store.rollback().version == old.version
    assert {path: path.read_bytes() for path in before} == before
