"""The service under load, beside a FastAPI echo route and MLServer. Needs Linux and wrk.

    python benchmarks/service.py [--mlserver VENV] [--rounds 5] [--seconds 4] [--soak 1000000]

One worker with default Monte Carlo, metrics, drift and the access log. The servers take turns in each round,
and a ratio is the median of the rounds' own ratios. The exit status is 1 if a target is missed.
"""

import argparse
import json
import shutil
import sys
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import numpy as np
from service_load import Run, Target, free_port, running
from service_peers import MLSERVER_ROUTE, echo_command, mlserver_body, mlserver_command

from abslope.data.cohort import synthetic_cohort
from abslope.training.options import TrainOptions
from abslope.training.train import train_model
from abslope_service.console import say, show, show_table

ECHO, MAIN, PAIRS, MLSERVER = "FastAPI echo", "abslope", "abslope, interactions", "MLServer"
RECORDS = 20_000
BATCH = 1000
HIDDEN = 0.1
"""The share of cells hidden on top of the cohort's own gaps, for thousands of missing patterns."""
Results = dict[tuple[str, str], list[Run]]


def write_lines(path: Path, bodies: Iterable[object]) -> None:
    path.write_text("".join(json.dumps(body) + "\n" for body in bodies))


def prepare(folder: Path) -> None:
    """The two models, and request bodies from patients that they have not seen."""
    cohort = synthetic_cohort()
    np.savetxt(folder / "table.txt", np.column_stack([cohort.y, cohort.X]))
    for name in (MAIN, PAIRS):
        model = train_model(cohort, TrainOptions(interactions=name == PAIRS))
        model.save(folder / name)
        say(f"{name}: {', '.join(model.selected_variables)}")
    values = synthetic_cohort(rows=RECORDS, seed=1).X
    missing = np.isnan(values) | (np.random.default_rng(0).random(values.shape) < HIDDEN)
    say(f"{RECORDS:,} records with {len(np.unique(missing, axis=0)):,} missing patterns")
    rows = np.ma.masked_array(values.round(2), missing).tolist()
    records = [dict(zip((column.name for column in cohort.schema.columns), row, strict=True)) for row in rows]
    write_lines(folder / "single", ({"records": [record]} for record in records))
    write_lines(folder / "batch", ({"records": records[i : i + BATCH]} for i in range(0, RECORDS, BATCH)))
    write_lines(folder / "largest", [{"records": records}])
    write_lines(folder / "tensor", map(mlserver_body, rows))


def start(stack: ExitStack, folder: Path, mlserver: Path | None) -> dict[str, Target]:
    def launch(command: list[str], port: int, route: str, bodies: str = "single") -> Target:
        return stack.enter_context(running(command, port, route, folder / bodies))

    port = free_port()
    targets = {ECHO: launch(echo_command(port), port, "/echo")}
    for name in (MAIN, PAIRS):
        port = free_port()
        command = [sys.executable, "-m", "abslope_service", "serve", "--model", name, "--port", str(port)]
        targets[name] = launch(command, port, "/v1/predict")
    if mlserver:
        ports = [free_port() for _ in range(3)]
        targets[MLSERVER] = launch(
            mlserver_command(mlserver, folder, ports), ports[0], MLSERVER_ROUTE, "tensor"
        )
    return targets


def measure(targets: dict[str, Target], folder: Path, options: argparse.Namespace) -> Results:
    """Round 0 warms the caches and is left out."""
    loads = {"many": options.connections, "one": 1}
    jobs = [(name, load) for load in loads for name in targets] + [(MAIN, "batch"), (PAIRS, "batch")]
    results: Results = {job: [] for job in jobs}
    for number in range(options.rounds + 1):
        say(f"round {number} of {options.rounds}")
        for name, load in jobs:
            bodies = "batch" if load == "batch" else "tensor" if name == MLSERVER else "single"
            results[name, load].append(
                targets[name].load(folder / bodies, loads.get(load, 2), options.seconds)
            )
    return {job: runs[1:] for job, runs in results.items()}


def soak(target: Target, bodies: Path, options: argparse.Namespace) -> list[float]:
    """Resident memory, sampled over `options.soak` further requests."""
    done, sizes = 0, [target.resident_mb()]
    while done < options.soak:
        done += target.load(bodies, options.connections, options.seconds).requests
        sizes.append(target.resident_mb())
    return sizes


def beside_batches(target: Target, folder: Path, seconds: int) -> str:
    """One caller's single records, while another sends the largest batch allowed again and again."""
    with ThreadPoolExecutor() as threads:
        batches = threads.submit(target.load, folder / "largest", 1, seconds)
        singles = target.load(folder / "single", 1, seconds)
    return (
        f"Beside batches of {RECORDS:,} records ({batches.result().per_second:.1f} a second), single records "
        f"have a p99 of {singles.p99_ms:.0f} ms; the worker then holds {target.resident_mb():.0f} MB."
    )


def middle(runs: list[Run], figure: str) -> float:
    return float(median(getattr(run, figure) for run in runs))


def ratio(runs: list[Run], others: list[Run], figure: str) -> float:
    return float(median(getattr(a, figure) / getattr(b, figure) for a, b in zip(runs, others, strict=True)))


def show_loads(results: Results, memory: dict[str, list[float]], connections: int) -> None:
    for load, title in (("many", f"{connections} connections"), ("one", "1 connection")):
        rows = []
        for name, sizes in memory.items():
            runs, echo = results[name, load], results[ECHO, load]
            rates = [run.per_second for run in runs]
            rows.append(
                [
                    name,
                    f"{median(rates):,.0f} ({min(rates):,.0f} to {max(rates):,.0f})",
                    f"{ratio(runs, echo, 'per_second'):.2f}",
                    f"{middle(runs, 'p99_ms'):.2f}",
                    f"{ratio(runs, echo, 'p99_ms'):.2f}",
                    f"{middle(runs, 'cpu_us'):,.0f}",
                    f"{max(sizes):.0f}",
                ]
            )
        show_table([title, "requests/s", "× echo", "p99 ms", "× echo", "CPU µs", "MB"], rows)
        show()


def show_targets(results: Results, memory: dict[str, list[float]], soaked: int) -> bool:
    rows, echo = [], results[ECHO, "many"]
    for name in (MAIN, PAIRS):
        single, batch, sizes = results[name, "many"], results[name, "batch"], memory[name]
        per_record = f"batches, {BATCH * middle(batch, 'per_second'):,.0f} records/s, × single"
        for what, value, sign, bound in (
            ("throughput × echo", ratio(single, echo, "per_second"), "≥", 0.8),
            ("p99 × echo", ratio(single, echo, "p99_ms"), "≤", 2),
            (per_record, BATCH * ratio(batch, single, "per_second"), "≥", 10),
            ("resident MB", max(sizes), "≤", 120),
            (f"MB gained over {soaked:,} requests", sizes[-1] - sizes[0], "≤", 2),
        ):
            met = value >= bound if sign == "≥" else value <= bound
            rows.append([name, what, f"{value:.2f}", f"{sign} {bound}", "met" if met else "MISSED"])
    show_table(["model", "figure", "measured", "target", ""], rows, text_columns=2)
    return all(row[-1] == "met" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--mlserver", type=Path, metavar="VENV", help="MLServer's environment; made if absent"
    )
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=4, help="of each load")
    parser.add_argument("--connections", type=int, default=32)
    parser.add_argument("--soak", type=int, default=1_000_000, help="requests over which memory is watched")
    options = parser.parse_args()
    if not shutil.which("wrk"):
        parser.error("wrk is not installed (Debian: apt-get install wrk)")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        prepare(folder)
        targets = start(stack, folder, options.mlserver)
        results = measure(targets, folder, options)
        memory = {name: [target.resident_mb()] for name, target in targets.items()}
        for name in (MAIN, PAIRS):
            say(f"{name}: {options.soak:,} requests")
            memory[name] = soak(targets[name], folder / "single", options)
        beside = beside_batches(targets[MAIN], folder, 2 * options.seconds)
    show_loads(results, memory, options.connections)
    show(f"{beside}\n")
    sys.exit(0 if show_targets(results, memory, options.soak) else 1)


if __name__ == "__main__":
    main()
