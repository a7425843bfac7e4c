"""One patient's request behind bulk loads, as a multiple of its time on an idle worker. Needs Linux and wrk.

    python benchmarks/service_fairness.py [--model FILE] [--seconds 3] [--loads samples critical]

Each load is as large as the default limits allow. Requests arrive at random times, in the idle runs as under
load, and a load is compared with the idle runs before and after it. The exit status is 1 if a request is
refused, or if the median or the 90th percentile of a kind of request is over 5 times its idle value.
"""

import argparse
import http.client
import json
import random
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import closing
from pathlib import Path

import numpy as np
from service_load import Target, free_port, running

import abslope
from abslope_service.console import show, show_table

MOST_TIMES_IDLE = 5
PATIENT = {"Age": 54, "HR": 118, "SBP": 85, "Lactate": 4.2}
CRITICAL = {"SBP": 30, "DBP": 10, "SBP.min": 20, "DBP.min": 8, "SBP.amb": 35, "DBP.amb": 12}


def bulk_loads() -> dict[str, tuple[int, dict]]:
    """Each has its number of connections and its body."""
    cohort = abslope.synthetic_cohort(rows=20_000, seed=1)
    names = [column.name for column in cohort.schema.columns]
    records = [dict(zip(names, row, strict=True)) for row in np.ma.masked_invalid(cohort.X.round(2)).tolist()]
    return {
        "records": (8, {"records": records}),
        "samples": (8, {"records": [PATIENT] * 500, "samples": 100_000}),
        "explained": (8, {"records": records[:50], "explain": True}),
        "critical": (32, {"records": [CRITICAL] * 16}),
    }


def single_requests(connection: http.client.HTTPConnection) -> dict[str, tuple[str, str, str | None]]:
    """The course, the card and the Bundle are the examples of the service's own OpenAPI document."""
    connection.request("GET", "/openapi.json")
    paths = json.load(connection.getresponse())["paths"]
    bodies = {
        "plain": ("/v1/predict", {"records": [PATIENT]}),
        "explained": ("/v1/predict", {"records": [PATIENT], "explain": True}),
        "exact": ("/v1/predict", {"records": [PATIENT], "method": "exact"}),
    }
    for path, operations in paths.items():
        kinds = {"course": "course", "cds_call": "card", "fhir_predict": "Bundle"}
        if kind := kinds.get(operations.get("post", {}).get("operationId")):
            bodies[kind] = path, operations["post"]["requestBody"]["content"]["application/json"]["example"]
    posts = {kind: ("POST", path, json.dumps(body)) for kind, (path, body) in bodies.items()}
    return posts | {"probe": ("GET", "/health/live", None)}


def timed(connection: http.client.HTTPConnection, requests: dict, seconds: float) -> dict[str, list[float]]:
    milliseconds, end = defaultdict(list), time.monotonic() + seconds
    while time.monotonic() < end:
        for kind, (method, path, body) in requests.items():
            time.sleep(random.uniform(0.002, 0.01))
            start = time.perf_counter()
            connection.request(method, path, body and body.encode())
            response = connection.getresponse()
            text = response.read()
            milliseconds[kind].append(1000 * (time.perf_counter() - start))
            if response.status != 200:
                raise SystemExit(f"the {kind} request got {response.status}: {text.decode()}")
    return milliseconds


def measure(target: Target, port: int, folder: Path, options: argparse.Namespace) -> list[list[str]]:
    rows, loads = [], bulk_loads()
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        requests = single_requests(connection)
        timed(connection, requests, 0.3)
        before = timed(connection, requests, options.seconds / 2)
        for name in options.loads or loads:
            connections, body = loads[name]
            (folder / name).write_text(json.dumps(body))
            with target.under_load(folder / name, connections):
                loaded = timed(connection, requests, options.seconds)
            used = target.cpu_seconds()
            target.wait_until_idle()
            show(f"{name}: {1000 * (target.cpu_seconds() - used):.0f} ms of work after the callers hung up")
            after = timed(connection, requests, options.seconds / 2)
            for kind, times in loaded.items():
                idle, busy = (np.percentile(each, [50, 90]) for each in (before[kind] + after[kind], times))
                figures = [f"{figure:.1f}" for figure in (idle[0], busy[0], *(busy / idle), max(times))]
                rows.append(
                    [name, kind, *figures, "met" if max(busy / idle) <= MOST_TIMES_IDLE else "MISSED"]
                )
            before = after
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--model", type=Path, help="a model of the cohort; by default the demonstration model"
    )
    parser.add_argument("--seconds", type=float, default=4, help="of each load")
    parser.add_argument("--loads", nargs="+", choices=("records", "samples", "explained", "critical"))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        port, empty = free_port(), Path(folder, "empty")
        empty.write_text('{"records": [{}]}')
        command = [sys.executable, "-m", "abslope_service", "serve", "--port", str(port)]
        command += ["--model", str(options.model.absolute())] if options.model else []
        with running(command, port, "/v1/predict", empty) as target:
            rows = measure(target, port, Path(folder), options)
            show(f"The worker's memory peaked at {target.peak_mb():.0f} MB.")
    heads = ["load", "request", "idle ms", "loaded ms", "median × idle", "p90 × idle", "longest ms", ""]
    show_table(heads, rows, text_columns=2)
    sys.exit(any(row[-1] == "MISSED" for row in rows))


if __name__ == "__main__":
    main()
