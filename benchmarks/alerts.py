"""How often the performance alerts fire on a sound model, and how often on one that has gone wrong.

    python benchmarks/alerts.py [--runs 200] [--table FILE --target NAME]

A model answers patients that it has not seen, who are drawn into simulated months. promtool evaluates the
rules of deploy/prometheus/alerts.yml once a day, on the last 30 days.
The exit status is 1 if a target is missed.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import yaml

import abslope
from abslope.arrays import Floats
from abslope.model.marginalisation.forecast import Forecast
from abslope.schema.records import Encoded
from abslope_service.console import show, show_table

RULES = Path(__file__).parent.parent / "deploy/prometheus/alerts.yml"
WINDOW, YEAR = 30, 365
PER_DAY = (3, 10, 33)
MOST_FALSE_ALARMS = 0.1
"""Of years with a sound model, the share that may have an alert."""
LEAST_DETECTED = 0.9
"""Of the faults, the share that must fire within a window, at the two larger volumes."""


def faults(forecast: Forecast, truth: Floats, rng: np.random.Generator) -> dict[str, Floats]:
    """The true values after each kind of change."""
    return {
        "true values 100 higher": truth + 100,
        "30% higher": truth * 1.3,
        "20% lower": truth * 0.8,
        "errors 1.5 times as large": forecast.prediction + 1.5 * (truth - forecast.prediction),
        "1 in 10 falls to a fifth": np.where(rng.random(len(truth)) < 0.1, truth / 5, truth),
    }


def terms(forecast: Forecast, truth: Floats) -> dict[str, Floats]:
    """What each patient adds to the sums behind the metrics, by name and labels."""
    error = forecast.prediction - truth
    found = {
        "rows{": np.ones(len(truth)),
        "bias{": error,
        "rmse{": error**2,
        "misses_expected{": np.full(len(truth), 1 - forecast.level),
        "misses_observed{": ((truth < forecast.lower) | (truth > forecast.upper)).astype(float),
    }
    for name, risks in zip(forecast.risk_names, forecast.risks.T, strict=True):
        found[f'expected{{threshold="{name}",'] = risks
        found[f'observed{{threshold="{name}",'] = (truth < float(name)).astype(float)
    return found


def history(before: dict[str, Floats], after: dict[str, Floats], drawn: np.ndarray) -> dict[str, Floats]:
    """The metrics on each day after a first window. `drawn` has one row of patients a day."""
    sums = {}
    for name in before:
        total = (
            np.concatenate([before[name][drawn[:WINDOW]], after[name][drawn[WINDOW:]]]).sum(axis=1).cumsum()
        )
        sums[name] = total[WINDOW:] - total[:-WINDOW]
    return sums | {"bias{": sums["bias{"] / sums["rows{"], "rmse{": np.sqrt(sums["rmse{"] / sums["rows{"])}


def first_alerts(histories: list[dict[str, Floats]]) -> list[int]:
    """For each history in which a rule fires, the first day. A day is a minute on promtool's clock."""
    (group,) = [
        group for group in yaml.safe_load(RULES.read_text())["groups"] if "performance" in group["name"]
    ]
    any_rule = " or ".join(f"({rule['expr']})" for rule in group["rules"])
    days = len(histories[0]["rows{"])
    series = [
        {"series": f'abslope_performance_{name}run="{run}"}}', "values": " ".join(f"{v:.3f}" for v in values)}
        for run, metrics in enumerate(histories)
        for name, values in metrics.items()
    ]
    query = f"count by (run) ({any_rule}) * 0 + time() / 60 + 1"
    expectations = [{"expr": query, "eval_time": f"{day}m", "exp_samples": []} for day in range(days)]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "test.json"
        test = {"interval": "1m", "input_series": series, "promql_expr_test": expectations}
        file.write_text(json.dumps({"tests": [test]}))
        done = subprocess.run(["promtool", "test", "rules", file], capture_output=True, text=True)
    # Nothing is expected, so promtool lists what it got.
    found = re.findall(r'\{run="(\d+)"\} ([\d.E+]+)', done.stdout + done.stderr)
    if done.returncode and not found:
        raise SystemExit(done.stdout + done.stderr)
    return list({run: round(float(day)) for run, day in reversed(found)}.values())


def unseen_patients(options: argparse.Namespace) -> tuple[Forecast, Floats]:
    if options.table:
        table = abslope.load_dataset(options.table, target=options.target)
        order = np.random.default_rng(0).permutation(len(table.y))
        training, unseen = table.take(order[::2]), table.take(order[1::2])
    else:
        training, unseen = abslope.synthetic_cohort(), abslope.synthetic_cohort(rows=30_000, seed=1)
    return abslope.train_model(training).forecast(Encoded(unseen.X)), unseen.y


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument(
        "--table", type=Path, help="train on half of this table, and not on the synthetic cohort"
    )
    parser.add_argument("--target")
    options = parser.parse_args()
    if not shutil.which("promtool"):
        parser.error("promtool is not installed (Debian has it in the package prometheus)")
    forecast, truth = unseen_patients(options)
    rng, sound = np.random.default_rng(0), terms(forecast, truth)

    def simulate(after: dict[str, Floats], days: int, per_day: int) -> list[int]:
        shape = (WINDOW + days, per_day)
        return first_alerts(
            [history(sound, after, rng.integers(len(truth), size=shape)) for _ in range(options.runs)]
        )

    false_alarms = [len(simulate(sound, YEAR, per_day)) / options.runs for per_day in PER_DAY]
    rows, met = (
        [["none: years with an alert", *(f"{share:.1%}" for share in false_alarms)]],
        max(false_alarms) <= MOST_FALSE_ALARMS,
    )
    for name, changed in faults(forecast, truth, rng).items():
        fired = [simulate(terms(forecast, changed), WINDOW, per_day) for per_day in PER_DAY]
        met &= min(map(len, fired[1:])) >= LEAST_DETECTED * options.runs
        rows.append(
            [
                name,
                *(
                    f"{len(days) / options.runs:.0%}, day {np.median(days):.0f}" if days else "0%"
                    for days in fired
                ),
            ]
        )
    show_table(["fault: fired within 30 days, median day", *(f"{n} outcomes a day" for n in PER_DAY)], rows)
    show("\nTargets met." if met else "\nA target is MISSED.")
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
