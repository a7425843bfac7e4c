"""The alert rules, under promtool and under a real Prometheus that scrapes a real server."""

import json
import re
import shutil
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta

import httpx
import yaml

from abslope.store import RetrainingRun, Store
from servers import serve, wait_for
from support import ROOT, unavailable

RULES = ROOT / "deploy/prometheus/alerts.yml"
ALERTS = {rule["alert"] for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]}
STEPS = 150
"""The steps are of 10 minutes, so that together they are longer than any rule waits."""
DAY = 86_400
HEALTHY = {
    "up": 1,
    "ready": 1,
    "start_time_seconds": 0,
    "model_load_failing": 0,
    "shadow_load_failing": 0,
    "keys_failing": 0,
    'model_info{synthetic="false"}': 1,
    "failed_requests_total": 400,
    "worker_starts_total": 2,
    "log_lines_dropped_total": 0,
    'drift_drifted{variable="Age"}': 0,
    "ledger_up": 1,
    "ledger_clock_lag_seconds": 0,
    'ledger_answers_total{fate="written"}': "0+10x150",
    "performance_answers": "100+1x150",
    "performance_rows": "80+1x150",
    'performance_alarm{code="values_lower"}': 0,
    "model_age_seconds": 90 * DAY,
    "retrain_last_run_timestamp_seconds": 0,
    'retrain_last_result{result="unchanged"}': 1,
    'retrain_last_result{result="refused"}': 0,
    "retrain_export_unchanged_seconds": 8 * DAY,
    "retrain_candidate_held": 0,
}
GONE = dict.fromkeys(HEALTHY) | {"up": 0}
FAULTS = [
    ("", {}),
    ("", {"start_time_seconds": "0x147 88000x2"}),
    ("", {"performance_answers": 8, "performance_rows": 0}),
    ("", GONE | {"up": None, 'up{job="another"}': 0}),
    ("Down", GONE | {"ready": "1x100 stale"}),
    ("Down", GONE | {"up": None, 'up{job="abslope"}': 0}),
    ("Restarting", {"start_time_seconds": "0+500x150", "worker_starts_total": 1}),
    ("WorkersDying", {"worker_starts_total": "0+1x150"}),
    ("FailingRequests", {"failed_requests_total": "0x149 400"}),
    ("FailingRequests", {"failed_requests_total": "_x150 400", "start_time_seconds": "_x150 89990"}),
    ("NotReady", {"ready": 0}),
    ("ModelRefused", {"model_load_failing": 1}),
    ("ModelRefused", {"shadow_load_failing": 1}),
    ("SyntheticModel", {'model_info{synthetic="true"}': 1}),
    ("KeysRefused", {"keys_failing": 1}),
    ("LogDropping", {"log_lines_dropped_total": "0+1x150"}),
    ("ModelAlarm", {'performance_alarm{code="values_lower"}': 1}),
    ("LedgerDown", {"ledger_up": 0}),
    ("LedgerDropping", {'ledger_answers_total{fate="dropped"}': "0+1x150"}),
    ("OutcomesMissing", {"performance_answers": 30, "performance_rows": 3}),
    ("OutcomesMissing", {"performance_answers": "300+3x150", "performance_rows": 290}),
    ("PerformanceUnseen", {"performance_rows": None}),
    ("LedgerClock", {"ledger_clock_lag_seconds": 400 * DAY}),
    ("InputsDrifted", {'drift_drifted{variable="Age"}': 1}),
    ("RetrainingRefused", {'retrain_last_result{result="refused"}': 1}),
    ("RetrainingFailed", {'retrain_last_result{result="failed"}': 1}),
    ("RetrainingSilent", {"retrain_last_run_timestamp_seconds": -3 * DAY}),
    ("RetrainingSilent", {"retrain_last_run_timestamp_seconds": None}),
    ("ExportStale", {"retrain_export_unchanged_seconds": 30 * DAY}),
    ("CandidateWaiting", {"retrain_candidate_held": 1}),
]


def program(name):
    return shutil.which(name) or unavailable(name)


def promtool(*arguments):
    done = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def scenario(faults, *others):
    """Give each fault a server. A metric keeps its number, follows promtool's notation, or is absent."""
    series, expected = [], list(others)
    for number, (alert, changes) in enumerate(faults):
        expected += [f'{{alertname="Abslope{alert}", instance="{number}"}}'] * bool(alert)
        for key, value in (HEALTHY | changes).items():
            name, _, labels = key.rstrip("}").partition("{")
            full = f'{name if name == "up" else f"abslope_{name}"}{{instance="{number}", {labels}}}'
            values = value if isinstance(value, str) else f"{value}+0x{STEPS}"
            series += [{"series": full, "values": values}] * (value is not None)
    expectation = {
        "expr": 'group by (alertname, instance) (ALERTS{alertstate="firing"})',
        "eval_time": f"{10 * STEPS}m",
        "exp_samples": [{"labels": labels, "value": 1} for labels in expected],
    }
    return {"interval": "10m", "input_series": series, "promql_expr_test": [expectation]}


def test_the_rules_are_well_formed_tested_and_documented():
    promtool("check", "rules", RULES)
    tested = {"AbslopeAbsent", *(f"Abslope{alert}" for alert, _ in FAULTS if alert)}
    assert ALERTS == tested == set(re.findall(r"`(Abslope[A-Z]\w+)`", (ROOT / "docs/deploy.md").read_text()))


def test_each_fault_fires_its_own_alert_and_no_other(tmp_path):
    tests = [scenario(FAULTS), scenario([("", GONE | {"up": None})], '{alertname="AbslopeAbsent"}')]
    file = tmp_path / "rules-test.json"
    file.write_text(json.dumps({"rule_files": [str(RULES)], "evaluation_interval": "10m", "tests": tests}))
    promtool("test", "rules", file)


@contextmanager
def prometheus(folder, port):
    """Yield a function from a query to its results. The rules are ours, without their waits."""
    (folder / "rules.yml").write_text(re.sub(r" +for: .*\n", "", RULES.read_text()))
    target = {
        "job_name": "any",
        "scrape_timeout": "1s",
        "static_configs": [{"targets": [f"127.0.0.1:{port}"]}],
    }
    intervals = {"scrape_interval": "1s", "evaluation_interval": "500ms"}
    config = {"global": intervals, "rule_files": ["rules.yml"], "scrape_configs": [target]}
    (folder / "config.yml").write_text(json.dumps(config))
    options = ["--config.file=config.yml", "--storage.tsdb.path=data", "--web.listen-address=127.0.0.1:0"]
    log = folder / "prometheus.log"
    with (
        log.open("w") as stream,
        subprocess.Popen([program("prometheus"), *options], cwd=folder, stderr=stream) as process,
        httpx.Client(trust_env=False, timeout=60) as client,
    ):
        try:
            wait_for(lambda: process.poll() or "ready to receive" in log.read_text())
            address = re.search(r'"Listening on" address=(127\.0\.0\.1:[1-9]\d*)', log.read_text())
            assert address and process.poll() is None, log.read_text()
            url = f"http://{address[1]}/api/v1/query"
            yield lambda query: client.get(url, params={"query": query}).json()["data"]["result"]
        finally:
            process.kill()


def test_prometheus_sees_errors_a_refused_job_restarts_and_a_dead_server(tmp_path, demo_model):
    def wait_until_firing(*names):
        def firing():
            return {each["metric"]["alertname"] for each in query('ALERTS{alertstate="firing"}')}

        expected = {f"Abslope{name}" for name in names}
        try:
            wait_for(lambda: firing() == expected)
        except AssertionError:
            assert firing() == expected

    store, long_ago = Store(tmp_path / "store"), datetime.now(UTC) - timedelta(days=30)
    store.path.mkdir()
    # This socket never listens. It keeps the port from anyone else while our server is down.
    with socket.socket() as reserved:
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        arguments = "--store", store.path, "--port", port, "--ledger", tmp_path / "ledger.db"
        with ExitStack() as monitoring:
            with serve(*arguments) as server, httpx.Client(base_url=server.url, trust_env=False) as client:
                query = monitoring.enter_context(prometheus(tmp_path, port))
                wait_until_firing("NotReady", "PerformanceUnseen")
                assert {
                    client.post("/v1/predict", json={"records": [{}]}).status_code for _ in range(20)
                } == {503}
                store.publish(demo_model)
                store.add_run(RetrainingRun(long_ago, "refused", export_digest="0", export_since=long_ago))
                lasting = "SyntheticModel", "RetrainingRefused", "RetrainingSilent", "ExportStale"
                wait_until_firing("FailingRequests", *lasting)
                # A rule on a misspelt metric would never fire.
                wanted = set(re.findall(r"abslope_\w+", RULES.read_text()))
                scraped = {each["metric"]["__name__"] for each in query('last_over_time({job="any"}[1h])')}
                assert wanted - scraped == set()
            wait_until_firing("Absent", "Down", "FailingRequests")
            for restarts in range(1, 4):
                with serve(*arguments):
                    wait_for(lambda n=restarts: query(f"changes(abslope_start_time_seconds[1h]) == {n}"))
            wait_until_firing("Absent", "Down", "FailingRequests", "Restarting")
