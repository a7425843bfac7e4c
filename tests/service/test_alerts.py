"""The alert rules under promtool, and the operations guide's walk to the first alert."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from servers import clean_environment
from support import ROOT, unavailable

RULES = ROOT / "deploy/prometheus/alerts.yml"
ALERTS = {rule["alert"] for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]}
OPERATIONS = (ROOT / "docs/operations.md").read_text(encoding="utf-8")
STEPS = 150
"""Of 10 minutes: longer than any rule waits."""
BELOW = '{threshold="100"}'
HEALTHY = {
    "ready": 1,
    "model_load_failing": 0,
    'model_info{synthetic="false"}': 1,
    'requests_total{status="422"}': "+10",
    "worker_starts_total": 2,
    "log_lines_dropped_total": 0,
    'drift_drifted{variable="Age"}': 0,
    'drift_unsent{variable="Age"}': 1,
    "ledger_up": 1,
    'ledger_answers_total{fate="written"}': "+10",
    "performance_answers": 1200,
    "performance_rows": 1000,
    "performance_rmse": 60,
    "performance_bias": -5,
    "performance_misses_expected": 100,
    "performance_misses_observed": 120,
    f"performance_expected{BELOW}": 40,
    f"performance_observed{BELOW}": 50,
}
FAULTS = {
    "AbslopeCoverageLost": {"performance_misses_observed": 190},
    "AbslopeRisksTooLow": {f"performance_observed{BELOW}": 80},
    "AbslopeRisksTooHigh": {f"performance_observed{BELOW}": 12},
    "AbslopeBiased": {"performance_bias": -20},
    "AbslopeLedgerDown": {"ledger_up": 0},
    "AbslopeLedgerDropping": {'ledger_answers_total{fate="dropped"}': "+1"},
    "AbslopeOutcomesMissing": {"performance_rows": 3},
    "AbslopePerformanceUnseen": {"performance_rows": None},
    "AbslopeInputsDrifted": {'drift_drifted{variable="Age"}': 1},
    "AbslopeNotReady": {"ready": 0},
    "AbslopeModelRefused": {"model_load_failing": 1},
    "AbslopeSyntheticModel": {'model_info{synthetic="true"}': 1},
    "AbslopeFailingRequests": {'requests_total{status="503"}': "+10"},
    "AbslopeWorkersDying": {"worker_starts_total": "+1"},
    "AbslopeLogDropping": {"log_lines_dropped_total": "+1"},
}


def promtool(*arguments):
    if not shutil.which("promtool"):
        unavailable("promtool")
    done = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def assert_firing(folder, metrics, alerts):
    """Each metric stays at its number, or rises by its "+number" at each step."""
    series = [
        {
            "series": f"abslope_{name}",
            "values": f"0{value}x{STEPS}" if type(value) is str else f"{value}+0x{STEPS}",
        }
        for name, value in metrics.items()
        if value is not None
    ]
    expectation = {
        "expr": 'group by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": f"{10 * STEPS}m",
        "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in alerts],
    }
    test = {"interval": "10m", "input_series": series, "promql_expr_test": [expectation]}
    file = folder / "rules-test.json"
    file.write_text(json.dumps({"rule_files": [str(RULES)], "evaluation_interval": "10m", "tests": [test]}))
    promtool("test", "rules", file)


def test_the_rules_are_well_formed_tested_and_documented():
    promtool("check", "rules", RULES)
    assert ALERTS == set(FAULTS) == set(re.findall(r"`(Abslope[A-Z]\w+)`", OPERATIONS))


@pytest.mark.parametrize("alert", FAULTS)
def test_each_fault_fires_its_own_alert_and_no_other(tmp_path, alert):
    assert_firing(tmp_path, HEALTHY | FAULTS[alert], [alert])


def test_neither_health_nor_the_chance_of_a_few_patients_fires(tmp_path):
    assert_firing(tmp_path, HEALTHY, [])
    few = {"rows": 30, "answers": 30, "bias": 25, "misses_expected": 3, "misses_observed": 7}
    few |= {f"expected{BELOW}": 1, f"observed{BELOW}": 4}
    assert_firing(tmp_path, HEALTHY | {f"performance_{name}": value for name, value in few.items()}, [])


def scraped(file):
    samples = re.findall(r"^abslope_(\S+) (\S+)$", file.read_text(), re.MULTILINE)
    return {name: float(value) for name, value in samples if "duration" not in name}


def test_the_walk_from_the_first_day_to_the_first_alert(tmp_path):
    if not shutil.which("curl"):
        unavailable("curl")
    section = OPERATIONS.partition("## From the first day")[2].partition("\n## ")[0]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    script = "".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL)).replace("=8000", f"={port}")
    script = re.sub(r".* > (sound|since|mended)\.json.*", r"\g<0>\ncurl -s $URL/metrics > \1.prom", script)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with (tmp_path / "shell.log").open("w") as log:
        shell = subprocess.Popen(
            ["bash", "-eo", "pipefail", "-c", f"{script}wait"],
            cwd=tmp_path,
            env=clean_environment(PATH=path, no_proxy="127.0.0.1"),
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        assert shell.wait(600) == 0, (tmp_path / "shell.log").read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)

    sound, since, drift, mended = (
        json.loads((tmp_path / f"{name}.json").read_text()) for name in ("sound", "since", "drift", "mended")
    )
    assert (sound["rows"], since["rows"], mended["rows"], drift["drifted"]) == (301, 300, 601, [])
    assert sound["coverage"]["0.9"] == pytest.approx(0.9, abs=0.06) and since["bias"] > 60
    synthetic = ["AbslopeSyntheticModel"]
    assert_firing(tmp_path, scraped(tmp_path / "sound.prom"), synthetic)
    broken = scraped(tmp_path / "since.prom")
    assert_firing(
        tmp_path, broken, [*synthetic, "AbslopeRisksTooLow", "AbslopeCoverageLost", "AbslopeBiased"]
    )
    assert_firing(tmp_path, scraped(tmp_path / "mended.prom"), synthetic)

    exposed = {f"abslope_{name.partition('{')[0]}" for name in broken}
    assert set(re.findall(r"abslope_\w+", RULES.read_text())) <= exposed
    ledger_s = {name for name in exposed if re.match("abslope_(ledger|performance)_", name)}
    assert ledger_s == set(re.findall(r"`(abslope_\w+)", (ROOT / "docs/ledger.md").read_text()))
