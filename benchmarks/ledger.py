"""Scoring a large ledger, and what that does to predictions meanwhile. Needs Linux and wrk.

    python benchmarks/ledger.py [--entries 1000000] [--ledger URL] [--model FILE]

Every answer has an outcome, which is the most work. The ledger is a new SQLite file, or an empty database of
yours. Its cost to throughput is in benchmarks/service.py. The exit status is 1 if a target is missed.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import httpx
import numpy as np
from service_load import free_port, running

import abslope
from abslope.demo import demo_model
from abslope.model.model import Model
from abslope.schema.records import Encoded
from abslope_service.console import say, show, show_table
from abslope_service.ledger.database import Database
from abslope_service.ledger.entries import Outcome, microseconds
from abslope_service.ledger.repository import Answers, ModelEntry, Repository
from abslope_service.settings import Settings

PATIENTS = 50_000
MOST_SECONDS = 5
MOST_P99_MS = 50


def fill(repository: Repository, model: Model, entries: int) -> None:
    patients = abslope.synthetic_cohort(rows=min(entries, PATIENTS), seed=1)
    forecast, truth = model.forecast(Encoded(patients.X)), patients.y.tolist()
    level = np.full(len(truth), forecast.level)
    figures = np.column_stack(
        [forecast.prediction, forecast.lower, forecast.upper, level, forecast.risks]
    ).tolist()
    first = microseconds(time.time() - entries)
    for start in range(0, entries, len(truth)):
        ids = [f"p{number}" for number in range(start, min(start + len(truth), entries))]
        times = range(first + start * 10**6, first + (start + len(ids)) * 10**6, 10**6)
        repository.add_answers([Answers(model, ids, times, figures[: len(ids)])])
        repository.add_outcomes(list(map(Outcome, ids, truth)), ModelEntry.of(model), "", time.time())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--entries", type=int, default=1_000_000)
    parser.add_argument("--ledger", metavar="URL", help="an empty PostgreSQL database")
    parser.add_argument("--model", type=Path, help="one of the synthetic cohort; by default the demo")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.environ["XDG_STATE_HOME"] = name  # where the key is made
        ledger = options.ledger or str(folder / "ledger.db")
        model = abslope.load_model(options.model) if options.model else demo_model()
        model.save(folder / "model")
        say(f"writing {options.entries:,} answers and outcomes")
        with closing(Database(Settings(ledger=ledger))) as database:
            fill(Repository(database), model, options.entries)
        bodies = folder / "single"
        bodies.write_text(
            "".join(
                json.dumps({"records": [{"Age": 20 + n % 60}], "ids": [f"q{n}"]}) + "\n" for n in range(5000)
            )
        )
        port = free_port()
        command = [sys.executable, "-m", "abslope_service", "serve", "--model", "model", "--port", str(port)]

        def score() -> float:
            started = time.perf_counter()
            found = httpx.get(f"http://127.0.0.1:{port}/v1/performance", timeout=300, trust_env=False)
            assert found.raise_for_status().json()["rows"] == options.entries
            return time.perf_counter() - started

        with (
            running([*command, "--ledger", ledger], port, "/v1/predict", bodies) as target,
            ThreadPoolExecutor() as threads,
        ):
            before = target.cpu_seconds()
            alone = min(score(), score())
            cpu = (target.cpu_seconds() - before) / 2
            quiet = target.load(bodies, 4, 3)
            scoring = threads.submit(score)
            busy = target.load(bodies, 4, max(1, round(alone)))
            beside, peak, after = scoring.result(), target.peak_mb(), target.resident_mb()
        size = (
            ""
            if options.ledger
            else f" The file has {Path(ledger).stat().st_size / options.entries:.0f} bytes an entry."
        )
    rows = [
        [name, f"{run.per_second:,.0f}", f"{run.p99_ms:.1f}"]
        for name, run in (("alone", quiet), ("while scoring", busy))
    ]
    show_table(["single records, 4 connections", "requests/s", "p99 ms"], rows)
    show(f"\n{options.entries:,} entries are scored in {alone:.1f} s, or {beside:.1f} s beside that load.")
    show(f"The worker takes {cpu:.1f} s of CPU, peaks at {peak:.0f} MB, and then holds {after:.0f} MB.{size}")
    sys.exit(0 if alone <= MOST_SECONDS and busy.p99_ms <= MOST_P99_MS else 1)


if __name__ == "__main__":
    main()
