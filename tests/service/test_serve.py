"""`abslope serve` as a process."""

import datetime
import inspect
import json
import re
import socket
import ssl
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import abslope_service
from abslope_service.process.connections import GuardedProtocol
from servers import clean_environment, serve, wait_for
from support import run_cli

BODY = {"records": [{"Age": 54}]}
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def refusal(*arguments, **variables):
    (message,) = run_cli(
        "serve", *arguments, status=2, env=clean_environment(**variables)
    ).stderr.splitlines()
    return message


def port_is_free(server):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", server.port)) != 0


def test_what_stops_the_start_is_named_in_one_line(server, demo_model_file, tmp_path):
    (tmp_path / "bad.json").write_bytes(demo_model_file.read_bytes()[:-9])
    assert f"port {server.port}: Address already in use" in refusal("--port", server.port)
    assert "ABSLOPE_WORKERS" in refusal(ABSLOPE_WORKERS="many")
    assert re.search("bad.json.*damaged", refusal("--model", tmp_path / "bad.json", "--workers", 2))
    assert "not a folder" in refusal("--store", demo_model_file)
    assert "PEM certificate" in refusal("--tls-cert", demo_model_file)
    cds = {"ABSLOPE_PUBLIC_URL": "https://example.org", "ABSLOPE_CDS_ISSUERS": "https://example.org"}
    assert "bad.json" in refusal(ABSLOPE_CDS_JWKS=tmp_path / "bad.json", **cds)
    assert re.search("ABSLOPE_API_KEYS.*--allow-unauthenticated", refusal("--host", "0.0.0.0"))


@pytest.mark.parametrize("settings", [{"api_keys": ["key"]}, {"allow_unauthenticated": True}])
def test_keys_or_the_opt_out_permit_any_address(settings):
    from abslope_service.process.server import bind
    from abslope_service.settings import Settings

    # Bound but never listening, so the test opens nothing to the network.
    with bind(Settings(host="0.0.0.0", port=0, **settings), keyed="api_keys" in settings) as listener:
        assert listener.getsockname()[0] == "0.0.0.0"


@linux_only
def test_the_first_start_serves_the_demonstration_model_and_trains_nothing(demo_model, tmp_path):
    with serve(env={"XDG_CACHE_HOME": tmp_path, "NUMBA_CACHE_DIR": tmp_path}) as server:
        answer = httpx.post(f"{server.url}/v1/predict", json=BODY, timeout=60).json()
        assert answer["model"]["synthetic"] and answer["model"]["version"] == demo_model.version
        assert "SYNTHETIC" in server.logs() and "http://127.0.0.1:" in server.logs()
        libraries = Path(f"/proc/{server.process.pid}/maps").read_text()
        assert "/numpy/" in libraries and not re.search("/(numba|sklearn|scipy|matplotlib)/", libraries)
    assert server.process.returncode == 0 and not list(tmp_path.iterdir())


@linux_only
def test_blas_keeps_to_one_thread_whatever_the_host_has(demo_model_file):
    script = """
import atexit, threadpoolctl
from abslope_service.cli.main import main
atexit.register(lambda: print("BLAS", {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}))
main()
"""
    variables = {"OPENBLAS_NUM_THREADS": 16, "OMP_NUM_THREADS": 16}
    with serve("--model", demo_model_file, env=variables, command=[sys.executable, "-c", script]) as server:
        server.process.terminate()
        server.process.wait(60)
        assert "BLAS {1}" in server.logs()


@linux_only
def test_it_serves_as_a_user_who_can_write_nowhere_and_has_no_home(demo_model):
    # Root's own Python may lie where no other user can read, so the user changes after the imports.
    script = """
import os, encodings.idna, abslope_service.app, abslope_service.process.server
import uvicorn.lifespan.on, uvicorn.loops.auto, uvicorn.loops.uvloop
from abslope_service.cli.main import main
if os.getuid() == 0:
    os.setgid(54321), os.setuid(54321)
main()
"""
    with tempfile.TemporaryDirectory() as folder:
        demo_model.save(Path(folder) / "model.json")
        Path(folder).chmod(0o555)
        variables = {"HOME": "/nonexistent", "TMPDIR": folder, "XDG_CACHE_HOME": ""}
        with serve(
            "--model", "model.json", env=variables, cwd=folder, command=[sys.executable, "-c", script]
        ) as server:
            assert httpx.post(f"{server.url}/v1/predict", json=BODY, timeout=60).status_code == 200
            assert "Uid:\t0\t" not in Path(f"/proc/{server.process.pid}/status").read_text()


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_lets_a_batch_finish(demo_model_file, records, workers, tmp_path):
    body = json.dumps({"records": records * 3}).encode()
    with (
        serve("--model", demo_model_file, "--workers", workers, env={"TMPDIR": tmp_path}) as server,
        socket.create_connection(("127.0.0.1", server.port), timeout=60) as caller,
        caller.makefile("rb") as stream,
    ):
        caller.sendall(
            b"POST /v1/predict HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n" % len(body)
        )
        assert b"100 Continue" in stream.readline()  # so the request is now in flight
        caller.sendall(body[:-1])
        server.process.terminate()
        wait_for(lambda: port_is_free(server))
        caller.sendall(body[-1:])
        assert len(json.loads(stream.read().rpartition(b"\r\n\r\n")[2])["predictions"]) == 3 * len(records)
        assert server.process.wait(60) == 0
        assert not re.search('"level":"(error|warning)"', server.logs()) and not list(tmp_path.iterdir())


def test_two_workers_count_together_and_end_with_their_supervisor(demo_model_file, records, tmp_path):
    with (
        serve("--model", demo_model_file, "--workers", 2, env={"TMPDIR": tmp_path}) as server,
        httpx.Client(base_url=server.url, timeout=60) as one,
        httpx.Client(base_url=server.url, timeout=60) as other,
    ):

        def worker(client, **headers):
            return client.get("/health/live", headers=headers).headers["x-request-id"].split("-")[0]

        def apart():
            with ThreadPoolExecutor() as threads:
                if len(set(threads.map(worker, (one, other)))) == 2:
                    return True
            for client in (one, other):
                worker(client, Connection="close")

        wait_for(apart)
        for number, record in enumerate(records[:40]):
            body = {"records": [record | {"Age": 50 if number % 2 else None}]}
            (one, other)[number % 2].post("/v1/predict", json=body).raise_for_status()
        for client in (one, other) * 2:
            scrape = client.get("/metrics").text
            assert "abslope_predictions_total 40.0" in scrape
            assert 'abslope_requests_total{method="POST",route="/v1/predict",status="200"} 40.0' in scrape
        starts = {
            re.search("^abslope_start_time_seconds (.*)", c.get("/metrics").text, re.M)[1]
            for c in (one, other)
        }
        assert len(starts) == 1 and 0 < time.time() - float(*starts) < 600
        report = one.get("/v1/drift").json()
        clocks = {"time": None, "since": None}  # each worker reads its own
        assert report | clocks == other.get("/v1/drift").json() | clocks
        assert report["records"] == 40 and report["variables"][0]["missing_rate"] == 0.5
        server.process.kill()
        wait_for(lambda: port_is_free(server))


def test_https_with_a_key(demo_model_file, tmp_path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=localhost"), datetime.timedelta(1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), False)
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (tmp_path / "cert").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    (tmp_path / "key").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
    variables = {
        "ABSLOPE_MODEL": demo_model_file,
        "ABSLOPE_API_KEYS": "key",
        "ABSLOPE_TLS_KEY": tmp_path / "key",
    }
    trust = ssl.create_default_context(cafile=tmp_path / "cert")
    with (
        serve("--tls-cert", tmp_path / "cert", env=variables) as server,
        httpx.Client(verify=trust) as client,
    ):
        url = f"https://localhost:{server.port}/v1/predict"
        assert client.post(url, json=BODY, timeout=60).status_code == 401
        assert client.post(url, json=BODY, headers={"Authorization": "Bearer key"}).status_code == 200


def test_uvicorn_still_has_the_inner_parts_that_guard_a_connection():
    """If this fails, uvicorn has changed: mend process/connections.py, the only file that leans on them."""
    base = GuardedProtocol.__base__
    for method in ("on_message_begin", "on_headers_complete", "send_400_response", "pause_writing"):
        assert callable(getattr(base, method, None)), f"{base.__name__}.{method} is gone"
    source = inspect.getsource(inspect.getmodule(base))
    for attribute in ("loop", "transport", "cycle.response_complete", "cycle.more_body", "flow.write_paused"):
        assert f"self.{attribute}" in source, f"{base.__name__}.{attribute} is gone"
    leaning = re.compile(r"^\s*(from|import) uvicorn\.", re.MULTILINE)
    files = Path(abslope_service.__file__).parent.rglob("*.py")
    assert [file.name for file in files if leaning.search(file.read_text("utf-8"))] == ["connections.py"]
