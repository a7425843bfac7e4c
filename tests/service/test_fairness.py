"""One patient's request comes first, whatever batches a worker holds."""

import asyncio
import json
import os
import select
import socket
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from threading import Event

import httpx
import pytest

from abslope.checkpoint import checkpoint, on_checkpoint
from abslope.model.model import load_model
from abslope.model.options import PredictOptions
from abslope_service.gateway import SMALL_WORK, record_work
from abslope_service.web import scheduling
from abslope_service.web.problems import Refusal
from abslope_service.web.scheduling import Lanes
from servers import serve, wait_for

FIXTURES = Path(__file__).parents[1] / "fixtures"
PATIENT = {"Age": 54, "HR": 118, "SBP": 85}
CRITICAL = {"SBP": 30, "DBP": 10, "SBP.min": 20, "DBP.min": 8, "SBP.amb": 35}
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture(scope="module")
def worker(demo_model_file):
    with serve("--model", demo_model_file) as server:
        yield server


@pytest.fixture(scope="module")
def costly_worker():
    """A model of format 2 answers a critical record at every combination of its critical levels."""
    with serve("--model", FIXTURES / "model-format-2-flexible.json") as server:
        yield server


def send(stack, server, body):
    """Send a request and leave its answer unread."""
    content = json.dumps(body).encode()
    caller = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), timeout=60))
    caller.sendall(b"POST /v1/predict HTTP/1.1\r\nContent-Length: %d\r\n\r\n%b" % (len(content), content))
    return caller


def processor_seconds(server, main_thread=False):
    pid = server.process.pid
    stat = Path(f"/proc/{pid}/task/{pid}/stat" if main_thread else f"/proc/{pid}/stat").read_text()
    return sum(map(int, stat.rpartition(")")[2].split()[11:13])) / os.sysconf("SC_CLK_TCK")


def statuses(server):
    return [line["status"] for line in server.events("request") if line["route"] == "/v1/predict"]


@linux_only
def test_a_full_worker_answers_each_patient_and_stops_the_batches_of_a_caller_who_left(worker):
    batch = {"records": [PATIENT] * 500, "samples": 100_000}
    with httpx.Client(base_url=worker.url, timeout=120) as client:
        start = processor_seconds(worker)
        client.post("/v1/predict", json=batch | {"records": [PATIENT] * 50}).raise_for_status()
        one_batch = 10 * (processor_seconds(worker) - start)
        paths = client.get("/openapi.json").json()["paths"]
        with ExitStack() as stack:
            callers = [send(stack, worker, batch) for _ in range(12)]
            [refused, *_], _, _ = select.select(callers, [], [], 60)
            assert refused.recv(12) == b"HTTP/1.1 503"
            for options in ({}, {"explain": True}, {"method": "exact"}, {"samples": 100_000}):
                assert client.post("/v1/predict", json={"records": [PATIENT], **options}).status_code == 200
            assert client.post("/v1/predict", json={"records": [PATIENT] * 16}).status_code == 200
            for path in ("/v1/fhir/predict", "/cds-services/platelet-risk", "/v1/course"):
                example = paths[path]["post"]["requestBody"]["content"]["application/json"]["example"]
                padded = json.dumps(example) + " " * 100_000  # This is too long to be read on the event loop.
                assert client.post(path, content=padded).status_code == 200, path
            assert client.get("/health/live").status_code == client.get("/health/ready").status_code == 200
            start = processor_seconds(worker)
        wait_for(lambda: statuses(worker).count(499) >= 6)
        # This one shares their thread, so it is answered only once they have stopped.
        client.post("/v1/predict", json={"records": [PATIENT] * 1100, "samples": 2}).raise_for_status()
        assert processor_seconds(worker) - start < one_batch / 2
    assert not worker.events("failure")


@linux_only
@pytest.mark.parametrize(("size", "requests"), [(16, 12), (1, 100)])
def test_critical_patients_leave_the_event_loop_free(costly_worker, size, requests):
    worker = costly_worker
    before = processor_seconds(worker), processor_seconds(worker, main_thread=True)
    with ExitStack() as stack:
        callers = [send(stack, worker, {"records": [CRITICAL] * size}) for _ in range(requests)]
        assert httpx.get(f"{worker.url}/health/live", timeout=60).status_code == 200
        assert {caller.recv(12) for caller in callers} == {b"HTTP/1.1 200"}
    in_all = processor_seconds(worker) - before[0]
    assert processor_seconds(worker, main_thread=True) - before[1] < in_all / 2


def test_only_the_live_version_answers_and_an_option_in_the_url_is_refused(worker, demo_model):
    with httpx.Client(base_url=worker.url, timeout=60) as client:

        def post(query):
            return client.post(f"/v1/predict?{query}", json={"records": [PATIENT]})

        for query in ("version=0123456789ab", "version=", "version=live&version=0123456789ab"):
            problem = post(query).json()
            assert (problem["status"], problem["field"]) == (422, "version")
            assert f"not the live one, {demo_model.version}" in problem["detail"]
        assert client.get("/v1/model?version=0123456789ab").status_code == 422
        assert "explain belongs in the JSON body" in post("explain=true").json()["detail"]
        assert all(
            post(query).is_success for query in (f"version={demo_model.version}", "version=live", "_=1")
        )


@pytest.mark.parametrize("form", ["flexible", "linear"])
def test_every_costly_option_takes_a_record_off_the_event_loop(form):
    model = load_model(FIXTURES / f"model-format-2-{form}.json")
    assert record_work(model, PredictOptions()) <= SMALL_WORK
    for options in ({"samples": 100_000}, {"explain": True, "method": "exact"}, {"ignore": ["bed"] * 1000}):
        assert record_work(model, PredictOptions(**options)) > SMALL_WORK


def test_one_costly_record_passes_many_checkpoints(demo_model):
    passed = []
    token = on_checkpoint.set(lambda: passed.append(1))
    try:
        demo_model.predict(PATIENT, method="exact")
    finally:
        on_checkpoint.reset(token)
    assert len(passed) >= 4


async def stay():
    await asyncio.Future()


def submit(lanes, function, share=1.0, one_patient=False, small=False):
    return asyncio.ensure_future(lanes.run(function, share, stay, one_patient=one_patient, small=small))


@pytest.mark.parametrize(("longest_pause", "goes_on"), [(60, False), (0.001, True)])
def test_a_batch_pauses_for_a_patient_but_not_for_ever(monkeypatch, longest_pause, goes_on):
    monkeypatch.setattr(scheduling, "LONGEST_PAUSE", longest_pause)
    steps, started, done = [], Event(), Event()

    def batch():
        while not done.is_set():
            checkpoint()
            steps.append(1)
            started.set()
            time.sleep(0.001)

    def patient():
        before = len(steps)
        if goes_on:
            wait_for(lambda: len(steps) > before + 5)
        else:
            time.sleep(0.1)
        return len(steps) - before

    async def both():
        lanes = Lanes(8, 1024)
        running = submit(lanes, batch)
        await asyncio.to_thread(started.wait)
        meanwhile = await submit(lanes, patient, one_patient=True)
        done.set()
        await asyncio.wait_for(running, 30)
        return meanwhile

    assert (asyncio.run(both()) > 1) == goes_on


@pytest.mark.parametrize("kind", [{"share": 0.001, "small": True}, {"share": 1.0, "one_patient": True}])
def test_neither_small_batches_nor_huge_bundles_take_a_patient_s_place(kind):
    async def crowd():
        lanes, release = Lanes(3, max_requests=6), Event()
        batches = [submit(lanes, release.wait, **kind) for _ in range(4)]
        try:
            assert await submit(lanes, lambda: "answer", 0.02, one_patient=True) == "answer"
        finally:
            release.set()
        return await asyncio.gather(*batches, return_exceptions=True)

    *admitted, refused = asyncio.run(crowd())
    assert admitted == [True] * 3 and isinstance(refused, Refusal) and refused.status == 503
