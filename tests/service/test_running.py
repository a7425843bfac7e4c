"""Real servers under the faults of a real machine."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import httpx
import pytest

from abslope.store import Store
from servers import clean_environment, serve, wait_for
from support import ABSLOPE, run_cli, unavailable

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
BODY = {"records": [{"Age": 54}]}


@contextmanager
def caller(server):
    """Each request on a connection of its own, so that any worker may get it."""
    with httpx.Client(base_url=server.url, headers={"Connection": "close"}, timeout=60) as client:
        yield client


def workers(server):
    pid = server.process.pid
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return {int(child) for child in children if b"spawn_main" in command_line(child)}


def command_line(pid):
    try:
        return Path(f"/proc/{pid}/cmdline").read_bytes()
    except OSError:
        return b""


@contextmanager
def suspended(pid):
    """The other worker then gets every new connection."""
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def replace_a_worker(server):
    """Gives the survivor."""
    victim, survivor = workers(server)
    os.kill(victim, signal.SIGKILL)
    wait_for(lambda: len(workers(server) - {victim}) == 2)
    (death,) = wait_for(lambda: server.events("worker_died"))
    assert str(victim) in death["message"] and "signal 9" in death["message"]
    return survivor


def metric(client, name):
    return float(re.search(rf"^abslope_{name} (\S+)", client.get("/metrics").text, re.MULTILINE)[1])


def test_predictions_go_on_when_the_temporary_folder_fills(linear_model_file, tmp_path):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"]).returncode:
        unavailable("a mount namespace, for a small file system")
    small_disk = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=1m none "$TMPDIR" && exec "$@"', "-"]
    options = {"env": {"TMPDIR": tmp_path}, "command": [*small_disk, *ABSLOPE]}
    with serve("--model", linear_model_file, "--workers", 2, **options) as server, caller(server) as client:
        with pytest.raises(OSError, match="No space"):
            Path(f"/proc/{server.process.pid}/root{tmp_path}/filler").write_bytes(bytes(2**21))
        for worker in workers(server):
            with suspended(worker):
                for _ in range(10):
                    client.post("/v1/predict", json=BODY).raise_for_status()
        assert metric(client, "predictions_total") == 20 and not server.events("worker_died")
        with suspended(replace_a_worker(server)):
            client.post("/v1/predict", json=BODY).raise_for_status()
            assert metric(client, "predictions_total") == 21
        wait_for(lambda: server.events("metrics_unshared") and server.events("drift_unshared"))


@pytest.mark.parametrize("ending", ["the reader returns", "SIGTERM"])
def test_a_stalled_reader_of_the_log_costs_lines_and_no_request(linear_model_file, ending):
    script = """
from abslope_service.monitoring import logs
from abslope_service.cli.main import main
logs.MAX_WAITING_LINES = 50
main()
"""
    command = [sys.executable, "-c", script, "serve", "--model", linear_model_file, "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, env=clean_environment(), text=True) as process:
        try:
            url = next(found[1] for line in process.stderr if (found := re.search(r" at (http\S+)", line)))
            transport = httpx.HTTPTransport(retries=5)
            with httpx.Client(base_url=url, timeout=20, transport=transport) as client:
                for _ in range(500):
                    client.get("/health/live").raise_for_status()
                client.post("/v1/predict", json=BODY).raise_for_status()
                dropped = metric(client, "log_lines_dropped_total")
            assert dropped > 100
            if ending == "the reader returns":
                notice = next(line for line in map(json.loads, process.stderr) if line["event"] != "request")
                assert notice["event"] == "log_dropped" and notice["lines"] >= dropped
            process.terminate()
            assert process.wait(60) == 0
        finally:
            process.kill()


def test_a_worker_that_starts_after_the_store_has_gone_serves_as_the_others_do(linear_model, tmp_path):
    Store(tmp_path / "store").publish(linear_model)
    with serve("--store", tmp_path / "store", "--workers", 2) as server, caller(server) as client:
        (tmp_path / "store").rename(tmp_path / "away")
        assert "gone" in wait_for(lambda: server.events("model_refused"))[0]["message"]
        with suspended(replace_a_worker(server)):
            assert client.get("/health/ready").json()["model_version"] == linear_model.version
            assert client.post("/v1/predict", json=BODY).json()["model"]["version"] == linear_model.version
            assert metric(client, "model_load_failing") == 1
            assert metric(client, "model_load_failures_total") >= 1
            assert metric(client, "worker_starts_total") == 3
            (tmp_path / "away").rename(tmp_path / "store")
            wait_for(lambda: metric(client, "model_load_failing") == 0)


def test_sighup_replaces_the_workers_one_at_a_time(linear_model_file):
    with serve("--model", linear_model_file, "--workers", 2) as server, caller(server) as client:
        old = workers(server)
        server.process.send_signal(signal.SIGHUP)
        while (current := workers(server)) & old or len(current) != 2:
            assert len(current) >= 2
            wait_for(lambda current=current: workers(server) != current)
        client.post("/v1/predict", json=BODY).raise_for_status()
        assert not server.events("worker_died")


def test_sigterm_ends_a_worker_that_has_just_taken_up_a_model_and_one_that_hangs(demo_model, tmp_path):
    script = """
from abslope_service.cli.main import main
from abslope_service.process import supervisor
supervisor.EXIT_SECONDS, supervisor.TICK_SECONDS = 0, 1
main()
"""
    options = {"env": {"ABSLOPE_SHUTDOWN_SECONDS": 3}, "command": [sys.executable, "-c", script]}
    assert len(demo_model.to_bytes()) > 2**16  # more than a pipe holds
    with serve("--store", tmp_path, "--workers", 2, **options) as server:
        hung, _ = workers(server)
        os.kill(hung, signal.SIGSTOP)
        with suspended(server.process.pid):
            Store(tmp_path).publish(demo_model)
            wait_for(lambda: server.events("model_loaded"))
            time.sleep(1.2)  # until its next heartbeat
            server.process.terminate()
        assert server.process.wait(60) == 0
        assert [str(hung) in death["message"] for death in server.events("worker_died")] == [True]


def test_a_worker_that_fails_at_import_stops_the_start_with_the_cause(linear_model_file, tmp_path):
    (tmp_path / "fastapi.py").write_text("raise ImportError('libmissing.so cannot be found')")
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    arguments = ("serve", "--model", linear_model_file, "--workers", 2, "--port", 0)
    said = run_cli(*arguments, status=2, env=clean_environment(PYTHONPATH=path)).stderr
    assert "could not start: ImportError: libmissing.so" in said and "Serving" not in said


def test_a_model_file_wins_over_the_store_that_the_image_names(linear_model, linear_model_file, tmp_path):
    with serve(env={"ABSLOPE_STORE": tmp_path, "ABSLOPE_MODEL": linear_model_file}) as server:
        assert httpx.get(f"{server.url}/v1/model", timeout=60).json()["version"] == linear_model.version
        assert "is not followed" in server.logs()


@pytest.fixture(scope="module")
def keyless(linear_model_file):
    trusted = {
        "ABSLOPE_PUBLIC_URL": "https://public.example.org/abslope",
        "ABSLOPE_CORS_ORIGINS": "https://ward.example.org",
    }
    with serve("--model", linear_model_file, env=trusted) as server, caller(server) as client:
        yield server, client


class TestForeignPages:
    def post(self, keyless, headers):
        """Only the headers name other hosts: every request goes to the server on loopback."""
        server, client = keyless
        lines = [line.replace("PORT", str(server.port)).split(": ") for line in headers.split("; ") if line]
        return client.post("/v1/predict", json=BODY, headers=dict(lines))

    @pytest.mark.parametrize(
        "headers",
        [
            "Origin: https://foreign.example; Sec-Fetch-Site: cross-site",
            "Origin: http://foreign.example",
            "Origin: null",
            "Origin: http://192.0.2.1:PORT",
            "Origin: http://localhost:1; Sec-Fetch-Site: same-site",
            "Origin: https://ward.example.org.foreign.example",
            "Origin: http://ward.example.org",
            "Origin: http://foreign.example; X-Forwarded-For: 192.0.2.1; Content-Type: text/plain",
            "Origin: http://foreign.example; X-Forwarded-For: 192.0.2.1; X-Forwarded-Host: proxy.example",
            "Host: foreign.example:PORT; Origin: http://foreign.example:PORT; Sec-Fetch-Site: same-origin",
            "Host: localhost.foreign.example:PORT; X-Forwarded-Host: localhost",
        ],
    )
    def test_refused(self, keyless, headers):
        before = metric(keyless[1], "drift_records")
        response = self.post(keyless, headers)
        assert response.status_code == 403 and "ABSLOPE_" in response.json()["detail"]
        assert metric(keyless[1], "drift_records") == before

    @pytest.mark.parametrize(
        "headers",
        [
            "",
            "Host: localhost:PORT; Origin: http://localhost:PORT; Sec-Fetch-Site: same-origin",
            "Host: [::1]:PORT; Origin: http://[::1]:PORT",
            "Host: LOCALHOST.:PORT; Origin: http://127.0.0.1:PORT",
            f"Host: {socket.gethostname()}:PORT",
            "Host: public.example.org:PORT",
            "Origin: https://public.example.org",
            "Origin: https://ward.example.org; Sec-Fetch-Site: cross-site",
            "Host: proxy.example; Origin: http://proxy.example:8080",
            "Host: proxy.example:8443; Origin: https://proxy.example:8443",
            "Origin: https://proxy.example; Sec-Fetch-Site: same-origin",
            "Origin: http://proxy.example; X-Forwarded-Host: proxy.example",
            "Origin: http://proxy.example; X-Forwarded-For: 192.0.2.1",
        ],
    )
    def test_answered(self, keyless, headers):
        assert self.post(keyless, headers).status_code == 200

    def test_a_rebound_name_cannot_read_the_model_but_a_link_opens_the_page(self, keyless):
        server, client = keyless
        assert client.get("/v1/model", headers={"Host": f"foreign.example:{server.port}"}).status_code == 403
        assert client.get("/", headers={"Sec-Fetch-Site": "cross-site"}).status_code == 200

    @pytest.mark.parametrize("settings", [{"api_keys": ["key"]}, {"allow_unauthenticated": True}])
    def test_keys_or_the_opt_out_lift_the_guard(self, connect, settings):
        headers = {"Host": "any.example:80", "Origin": "http://other.example", "Authorization": "Bearer key"}
        assert connect(**settings).post("/v1/predict", json=BODY, headers=headers).status_code == 200


def test_every_protocol_keeps_trial_records_out_of_the_drift(linear_model_file):
    with serve("--model", linear_model_file) as server, caller(server) as client:
        paths = client.get("/openapi.json").json()["paths"]
        for path in ("/v2/models/{name}/infer", "/v1/fhir/predict", "/cds-services/platelet-risk"):
            example = json.dumps(paths[path]["post"]["requestBody"]["content"]["application/json"]["example"])
            body = re.sub(
                r"20\d\d-\d\d-\d\dT[^\"]+", datetime.now(UTC).isoformat(timespec="seconds"), example
            )
            predicted, watched = metric(client, "predictions_total"), metric(client, "drift_records")
            for headers in ({"Abslope-Drift": "skip"}, {}):
                client.post(path.format(name="abslope"), content=body, headers=headers).raise_for_status()
            assert metric(client, "predictions_total") == predicted + 2
            assert metric(client, "drift_records") == watched + 1


def test_ambulance_records_are_unsent_variables_and_no_drift(linear_model, linear_model_file, records):
    sent = {"Age", "Time.amb", "HR.max", "SBP.min", "DBP.min", "SI.amb", "MBP.amb"}
    ambulance = [{name: value for name, value in record.items() if name in sent} for record in records[:1000]]
    with serve("--model", linear_model_file) as server, caller(server) as client:
        client.post("/v1/predict", json={"records": ambulance}).raise_for_status()
        report = client.get("/v1/drift").json()
        assert report["drifted"] == [] and {"Lactate", "SI"} <= set(report["unsent"])
        assert not sent & set(report["unsent"])
        assert metric(client, 'drift_unsent{variable="Lactate"}') == 1
        assert metric(client, 'drift_drifted{variable="Lactate"}') == 0


def test_a_reading_that_stands_in_for_an_extreme_is_no_drift_of_it(connect, linear_model, records):
    client = connect(linear_model)
    ambulance = [
        {"Age": each["Age"], "SBP.amb": min(each["SBP.min"] + 30, 250), "HR.amb": each["HR.max"] * 0.7}
        for each in records[:1000]
        if each["SBP.min"] and each["HR.max"]
    ]
    client.post("/v1/predict", json={"records": ambulance}).raise_for_status()
    assert {"SBP.min", "HR.max"} <= set(client.get("/v1/drift").json()["unsent"])
