"""Gauges of the retraining job, read from the record that it leaves in the store."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

from prometheus_client.core import Metric

from abslope.store import RunResult, Store, StoreError
from abslope_service.monitoring.metrics import gauge, gauges_by

_RUNS_SEARCHED = 100


def store_gauges(folder: Path) -> Iterator[Metric]:
    """Yield the figures that the store has. If it cannot be read, `model_load_failing` says so."""
    store, now = Store(folder), time.time()
    try:
        record, runs = store.record(), store.runs(last=_RUNS_SEARCHED)
    except StoreError:
        return
    if born := record.first_live(record.live):
        yield gauge("model_age_seconds", "Time since the live model first went live.", now - born.timestamp())
    passed = [run.candidate for run in runs if run.result not in ("refused", "failed")]
    for run in runs[-1:]:
        yield gauge("retrain_last_run_timestamp_seconds", "When the job last ran.", run.time.timestamp())
        results = ((result, float(result == run.result)) for result in get_args(RunResult))
        yield gauges_by("result", "retrain_last_result", "1 for the result of the job's last run.", results)
        waiting = passed and not record.first_live(passed[-1])
        yield gauge("retrain_candidate_held", "1 while a candidate waits for a person.", bool(waiting))
        if run.export_since:
            unchanged = now - run.export_since.timestamp()
            yield gauge("retrain_export_unchanged_seconds", "Time since the export last changed.", unchanged)
