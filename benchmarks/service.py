"""The service under load, beside a FastAPI route that echoes the same bodies. Needs Linux and wrk.

    python benchmarks/service.py [--only flexible wide] [--table FILE --target NAME] [--mlserver VENV]
                                 [--release COMMIT]

One worker with default Monte Carlo, metrics, drift and the access log. The servers take turns in each round,
and a ratio is the median of the rounds' own ratios. The exit status is 1 if a target is missed.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

import httpx
import numpy as np
from fit_wide import simulate
from service_load import Run, Target, free_port, running
from service_peers import MLSERVER_ROUTE, echo_command, mlserver_body, mlserver_command

import abslope
from abslope.arrays import Floats
from abslope.data.dataset import Dataset
from abslope.schema.variables import Schema, Variable
from abslope.store import Store
from abslope_service.console import say, show, show_table

RECORDS = 20_000
BATCH = 1000
HIDDEN = 0.1
"""The share of cells hidden on top of a table's own gaps, for thousands of missing patterns."""
WIDE_ROWS, WIDE_COLUMNS, WIDE_HIDDEN = 3000, 300, 0.8
ECHO, MLSERVER, RELEASE = "FastAPI echo", "MLServer", "earlier release"
ROOT = Path(__file__).parents[1]
FIRST_FIXTURE = ROOT / "tests/fixtures/model-format-1.json"
FLEXIBLE_FIXTURE = ROOT / "tests/fixtures/model-format-2-flexible.json"
MOST_EXPLAINED_MS = 50
LEAST_WITH_LEDGER, LEAST_WITH_SHADOW = 0.8, 0.5


@dataclass(frozen=True)
class Subject:
    """A model, the table that it is trained on, and its targets."""

    table: str
    training: dict[str, Any] = field(default_factory=dict)
    least_of_echo: float = 0.5
    least_in_batches: float | None = 4
    most_mb: float | None = 130
    least_alone: float | None = None


SUBJECTS = {
    "linear": Subject("cohort", {"form": "linear"}, least_of_echo=1, least_in_batches=10, most_mb=120),
    "flexible": Subject("cohort", {"form": "flexible"}, least_of_echo=0.8, least_alone=0.35),
    "wide": Subject("wide", least_of_echo=0.3, least_in_batches=None, most_mb=None),
    "interactions": Subject(
        "cohort", {"interactions": True}, least_of_echo=1, least_in_batches=10, most_mb=120
    ),
    "table": Subject("own"),
}
Job = tuple[str, str, str]
"""A server, a table and a load."""
Results = dict[Job, list[Run]]
Row = tuple[str, str, float, str, float | None]


def write_lines(path: Path, bodies: Iterable[object]) -> None:
    path.write_text("".join(json.dumps(body) + "\n" for body in bodies))


def read_table(name: str, file: Path | None, target: str | None) -> tuple[Dataset, Floats]:
    """What to train on, and the values of the records to send."""
    rng, hidden = np.random.default_rng(0), HIDDEN
    if name == "cohort":
        training, values = abslope.synthetic_cohort(), abslope.synthetic_cohort(rows=RECORDS, seed=1).X
    elif name == "wide":
        table, hidden = simulate("registry", WIDE_ROWS, WIDE_COLUMNS, run=0), WIDE_HIDDEN
        schema = Schema(Variable("y"), tuple(Variable(f"v{j}") for j in range(WIDE_COLUMNS)))
        training = Dataset(schema, table.x, table.y, np.arange(WIDE_ROWS))
        values = table.x[rng.integers(WIDE_ROWS, size=RECORDS)]
    else:
        assert file
        training = abslope.load_dataset(file, target=target)
        values = training.X[rng.integers(len(training.y), size=RECORDS)]
    return training, np.where(rng.random(values.shape) < hidden, np.nan, values)


def write_bodies(folder: Path, name: str, schema: Schema, values: Floats) -> None:
    patterns = len(np.unique(np.isnan(values), axis=0))
    say(f"{name}: {np.isnan(values).mean():.0%} of the values are missing, in {patterns:,} patterns")
    names = [column.name for column in schema.columns]
    if not set(names) <= {variable.name for variable in schema.inputs}:
        raise SystemExit("this benchmark takes no table with a variable of several labels")
    rows = np.ma.masked_invalid(values.round(2)).tolist()
    # The few variables of the cohort are all named, as by a form; a wider table's only where they are known.
    records = [
        {n: value for n, value in zip(names, row, strict=True) if value is not None or name == "cohort"}
        for row in rows
    ]
    for load, bodies in {
        "single": ({"records": [record]} for record in records),
        "ids": ({"records": [record], "ids": [f"stay-{n}"]} for n, record in enumerate(records)),
        "explained": ({"records": [record], "explain": True} for record in records[:BATCH]),
        "batch": ({"records": records[i : i + BATCH]} for i in range(0, RECORDS, BATCH)),
        "largest": [{"records": records}],
        "tensor": map(mlserver_body, rows if name == "cohort" else ()),
    }.items():
        write_lines(folder / f"{name}.{load}", bodies)


def start(stack: ExitStack, folder: Path, options: argparse.Namespace) -> dict[str, Target]:
    def launch(command: list[str], port: int, route: str, bodies: str) -> Target:
        return stack.enter_context(running(command, port, route, folder / bodies))

    def serve(*arguments: object, before: Iterable[str] = ()) -> Target:
        command = [*before, sys.executable, "-m", "abslope_service", "serve", *map(str, arguments)]
        port = free_port()
        return launch([*command, "--port", str(port)], port, "/v1/predict", "empty")

    @cache
    def table(name: str) -> Dataset:
        training, values = read_table(name, options.table, options.target)
        write_bodies(folder, name, training.schema, values)
        return training

    write_lines(folder / "empty", [{"records": [{}]}])
    port = free_port()
    targets = {ECHO: launch(echo_command(port), port, "/echo", "empty")}
    for name in options.only:
        subject, file = SUBJECTS[name], (options.models or folder).absolute() / f"{name}.json"
        training = table(subject.table)
        if not file.exists():
            abslope.train_model(training, **subject.training).save(file)
        model = abslope.load_model(file)
        say(f"{name}: the {model.summary.form} form, with {len(model.selected_variables)} selected")
        targets[name] = serve("--model", file)
        if name in ("linear", "flexible"):
            targets[f"{name}, ledger"] = serve("--model", file, "--ledger", f"{name}.db")
        if name == "flexible":
            store, shadow = Store(folder / "store"), abslope.load_model(FLEXIBLE_FIXTURE)
            store.publish(shadow)
            store.publish(model)
            store.set_shadow(shadow.version)
            targets[f"{name}, shadow"] = serve("--store", store.path, "--ledger", "shadow.db")
    if options.release and "linear" in options.only:
        archive = subprocess.check_output(["git", "archive", options.release, "engine", "service"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        targets[RELEASE] = serve("--model", FIRST_FIXTURE, before=["env", "PYTHONPATH=engine:service"])
    if options.mlserver:
        np.savetxt(folder / "table.txt", np.column_stack([table("cohort").y, table("cohort").X]))
        ports = [free_port() for _ in range(3)]
        command = mlserver_command(options.mlserver, folder, ports)
        targets[MLSERVER] = launch(command, ports[0], MLSERVER_ROUTE, "cohort.tensor")
    return targets


def jobs_of(targets: Iterable[str]) -> list[Job]:
    """Each beside its echo."""
    jobs: list[Job] = []
    for name in targets:
        if name in SUBJECTS:
            table = SUBJECTS[name].table
            jobs += [(ECHO, table, "single"), (name, table, "single"), (name, table, "batch")]
            jobs += [(name, table, "explained")]
            jobs += [(ECHO, table, "alone"), (name, table, "alone")] if table == "cohort" else []
        elif name == RELEASE:
            jobs.append((name, "cohort", "batch"))
        elif name != ECHO:
            jobs += [(ECHO, "cohort", "single"), (name, "cohort", "tensor" if name == MLSERVER else "ids")]
    return list(dict.fromkeys(jobs))


def measure(targets: dict[str, Target], folder: Path, options: argparse.Namespace) -> Results:
    """Round 0 warms the caches and is left out."""
    results: Results = {job: [] for job in jobs_of(targets)}
    for number in range(options.rounds + 1):
        say(f"round {number} of {options.rounds}")
        for (name, table, load), runs in results.items():
            connections = {"batch": 2, "explained": 1, "alone": 1}.get(load, options.connections)
            bodies = folder / f"{table}.{'single' if load == 'alone' else load}"
            if number or connections == options.connections:
                # The two batches under way at the end go uncounted, so they must be a small share.
                seconds = options.seconds * (3 if load == "batch" else 1)
                run = targets[name].load(bodies, connections, seconds)
                runs += [run] if number else []
    return results


def dropped_answers(target: Target) -> float:
    scrape = httpx.get(target.url.replace("/v1/predict", "/metrics"), timeout=60, trust_env=False).text
    return float(scrape.partition('abslope_ledger_answers_total{fate="dropped"}')[2].split()[0])


def soak(target: Target, bodies: Path, options: argparse.Namespace) -> list[float]:
    """Resident memory, sampled over `options.soak` further requests."""
    done, sizes = 0, [target.resident_mb()]
    while done < options.soak:
        done += target.load(bodies, options.connections, options.seconds).requests
        sizes.append(target.resident_mb())
    return sizes


def middle(runs: list[Run], figure: str) -> float:
    return float(median(getattr(run, figure) for run in runs))


def ratio(runs: list[Run], others: list[Run], figure: str) -> float:
    return float(median(getattr(a, figure) / getattr(b, figure) for a, b in zip(runs, others, strict=True)))


def show_loads(results: Results, memory: dict[str, float], connections: int) -> None:
    for loads, title in (
        (("single", "ids", "tensor"), f"{connections} connections"),
        (("alone",), "1 connection"),
    ):
        rows = []
        for (name, table, load), runs in results.items():
            if load in loads:
                echo, rates = results[ECHO, table, loads[0]], [run.per_second for run in runs]
                rows.append(
                    [
                        name,
                        table,
                        f"{median(rates):,.0f} ({min(rates):,.0f} to {max(rates):,.0f})",
                        f"{ratio(runs, echo, 'per_second'):.2f}",
                        f"{middle(runs, 'p99_ms'):.1f}",
                        f"{middle(runs, 'cpu_us'):,.0f}",
                        f"{ratio(echo, runs, 'cpu_us'):.2f}",
                        f"{memory[name]:.0f}",
                    ]
                )
        heads = [title, "records", "requests/s", "× echo", "p99 ms", "CPU µs", "× echo by CPU", "MB"]
        show_table(heads, rows, text_columns=2)
        show()


def figures(
    name: str, results: Results, targets: dict[str, Target], memory: dict[str, float]
) -> Iterator[Row]:
    subject = SUBJECTS[name]
    single, batch, explained = (
        results[name, subject.table, load] for load in ("single", "batch", "explained")
    )
    echo = results[ECHO, subject.table, "single"]
    yield name, "throughput × echo", ratio(single, echo, "per_second"), "≥", subject.least_of_echo
    if alone := results.get((name, subject.table, "alone")):
        of_echo = ratio(alone, results[ECHO, subject.table, "alone"], "per_second")
        yield name, "on one connection, × echo", of_echo, "≥", subject.least_alone
    yield name, "p99 × echo", ratio(single, echo, "p99_ms"), "≤", 2 / subject.least_of_echo
    batches = f"batches, {BATCH * middle(batch, 'per_second'):,.0f} records/s, × single"
    yield name, batches, BATCH * ratio(batch, single, "per_second"), "≥", subject.least_in_batches
    if name == "linear" and (earlier := results.get((RELEASE, "cohort", "batch"))):
        each = f"a record in a batch, {middle(batch, 'cpu_us') / BATCH:.1f} µs of CPU, × the earlier release"
        yield name, each, ratio(batch, earlier, "cpu_us"), "≤", 1
    explanation = f"explained, {middle(explained, 'cpu_us') / 1000:.1f} ms of CPU, p99 ms"
    yield name, explanation, middle(explained, "p99_ms"), "≤", MOST_EXPLAINED_MS
    yield name, "resident MB", memory[name], "≤", subject.most_mb
    if (kept := f"{name}, ledger") in targets:
        with_ledger = ratio(results[kept, subject.table, "ids"], single, "per_second")
        yield name, "throughput with the ledger, × without", with_ledger, "≥", LEAST_WITH_LEDGER
        yield name, "answers that the ledger dropped", dropped_answers(targets[kept]), "≤", 0
    if shadowed := results.get((f"{name}, shadow", subject.table, "ids")):
        with_shadow = ratio(shadowed, results[kept, subject.table, "ids"], "per_second")
        yield name, "throughput with a shadow, × without", with_shadow, "≥", LEAST_WITH_SHADOW


def show_targets(rows: list[Row]) -> bool:
    table = []
    for name, what, value, sign, bound in rows:
        met = bound is None or (value >= bound if sign == "≥" else value <= bound)
        verdict = ["", ""] if bound is None else [f"{sign} {bound:.3g}", "met" if met else "MISSED"]
        table.append([name, what, f"{value:.2f}", *verdict])
    show_table(["model", "figure", "measured", "target", ""], table, text_columns=2)
    return all(row[-1] != "MISSED" for row in table)


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=SUBJECTS, default=["linear", "flexible", "wide"])
    parser.add_argument("--table", type=Path, help="also train on this table, and send its own gaps")
    parser.add_argument("--target")
    parser.add_argument(
        "--models", type=Path, metavar="DIR", help="keep the models there, and use them again"
    )
    parser.add_argument(
        "--mlserver", type=Path, metavar="VENV", help="MLServer's environment; made if absent"
    )
    parser.add_argument("--release", metavar="COMMIT", help="time its batches too; the first is 6bc356a")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=1, help="of each load")
    parser.add_argument("--connections", type=int, default=32)
    parser.add_argument("--soak", type=int, default=20_000, help="requests over which memory is watched")
    options = parser.parse_args()
    if not shutil.which("wrk"):
        parser.error("wrk is not installed (Debian: apt-get install wrk)")
    if "table" in options.only and not options.table:
        parser.error("--only table needs --table")
    options.only = list(dict.fromkeys(options.only + ["table"] * bool(options.table)))
    if options.models:
        options.models.mkdir(parents=True, exist_ok=True)
    return options


def main() -> None:
    options, rows = read_options(), []
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        targets = start(stack, folder, options)
        results = measure(targets, folder, options)
        memory = {name: target.resident_mb() for name, target in targets.items()}
        for name in options.only:
            sizes = soak(targets[name], folder / f"{SUBJECTS[name].table}.single", options)
            memory[name] = max(sizes)
            rows += figures(name, results, targets, memory)
            rows.append((name, f"MB gained over {options.soak:,} requests", sizes[-1] - sizes[0], "≤", 2))
    show_loads(results, memory, options.connections)
    sys.exit(0 if show_targets(rows) else 1)


if __name__ == "__main__":
    main()
