"""What each run of the job leaves in the store, and what an operator then sees."""

import json
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from abslope import InputError
from abslope import store as store_module
from abslope.retraining import job
from abslope.store import RetrainingRun, Store, StoreError
from abslope_service.monitoring.retraining import store_gauges
from operations.tables import QUICK, make_table, write_table

DAY = 86_400


def run(table, store, **keywords):
    return job.retrain(table, QUICK, store, n_jobs=1, **keywords)


def gauges(store):
    samples = [sample for family in store_gauges(store.path) for sample in family.samples]
    return {each.labels.get("result", each.name.removeprefix("abslope_")): each.value for each in samples}


def test_each_kind_of_run_is_recorded_listed_and_measured(abslope, store, trained, tmp_path):
    def last_result():
        return [name for name, value in gauges(store).items() if value == 1 and "_" not in name]

    run(make_table(0), store)
    assert last_result() == ["promoted"] and not gauges(store)["retrain_candidate_held"]
    run(make_table(1), store, hold=True)
    run(make_table(1), store, hold=True)
    for _ in range(3):
        run(make_table(2, rows=20), store)
    assert last_result() == ["refused"]
    abslope("retrain", tmp_path / "absent.csv", status=2)
    assert last_result() == ["failed"] and gauges(store)["retrain_candidate_held"]
    assert gauges(store)["retrain_last_run_timestamp_seconds"] == pytest.approx(time.time(), abs=60)

    runs = json.loads(abslope("models", "list", "--json").out)["runs"]
    assert [each["result"] for each in runs] == ["promoted", "held", "unchanged", *["refused"] * 3, "failed"]
    assert [each["candidate"] for each in runs[:3]] == [each.version for each in (*trained[:2], trained[1])]
    assert "there are 20" in runs[3]["reasons"][0]
    (refused,) = [line for line in abslope("models", "list").out.splitlines() if "refused" in line]
    assert "refused (3 runs)" in refused and "there are 20" in refused
    store.promote(trained[1].version)
    assert not gauges(store)["retrain_candidate_held"]


def test_the_age_of_an_export_outlasts_failures_and_other_options(live_store, tmp_path):
    small, then = make_table(2, rows=20), datetime.now(UTC) - timedelta(days=30)
    run(small, live_store)
    live_store.add_run(RetrainingRun(then, "refused", None, (), (), live_store.runs()[0].export_digest, then))
    with pytest.raises((InputError, OSError)):
        run(tmp_path / "absent.csv", live_store)
    run(small, live_store, q=0.2)
    assert gauges(live_store)["retrain_export_unchanged_seconds"] == pytest.approx(30 * DAY, abs=60)
    run(replace(small, y=small.y[::-1]), live_store)
    assert gauges(live_store)["retrain_export_unchanged_seconds"] < 60


def test_a_failure_is_recorded_without_the_cell_that_caused_it(abslope, live_store, tmp_path):
    export = write_table(make_table(5), tmp_path / "export.csv")
    export.write_text(export.read_text().replace("age", "Quillfeather", 1))
    assert "Quillfeather" in abslope("retrain", export, "--target", "absent", status=2).err
    assert live_store.runs()[-1].result == "failed"
    assert "Quillfeather" not in (live_store.path / "runs.jsonl").read_text()


@pytest.mark.parametrize(
    ("error", "reason"),
    [(MemoryError("age 54"), "it ended with MemoryError"), (KeyboardInterrupt(), "it was stopped")],
)
def test_a_crash_or_a_signal_is_a_failed_run(live_store, monkeypatch, error, reason):
    def crash(*_, **__):
        raise error

    monkeypatch.setattr(job, "train_model", crash)
    with pytest.raises(type(error)):
        run(make_table(5), live_store)
    assert [(each.result, each.reasons) for each in live_store.runs()] == [("failed", (reason,))]


def test_a_decision_is_reported_even_if_it_cannot_be_recorded(live_store, monkeypatch):
    def full(*_):
        raise StoreError("no space")

    monkeypatch.setattr(Store, "add_run", full)
    assert run(make_table(0), live_store).warnings == ("this run is not recorded: no space",)


def test_the_record_of_runs_is_bounded_and_keeps_the_latest(live_store, monkeypatch):
    monkeypatch.setattr(store_module, "MOST_RUN_BYTES", 2000)
    for number in range(60):
        live_store.add_run(RetrainingRun(datetime.now(UTC), "failed", reasons=(str(number),)))
    kept = [int(each.reasons[0]) for each in live_store.runs()]
    assert 5 <= len(kept) <= 15 and np.array_equal(kept, np.arange(60 - len(kept), 60))
