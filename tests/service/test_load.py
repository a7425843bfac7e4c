"""Large, slow and many requests."""

import asyncio
import gc
import json
import socket
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import httpx
import pytest

from abslope_service.settings import Settings
from abslope_service.web.problems import Refusal
from abslope_service.web.request_body import BodyReader
from servers import serve, wait_for

HEAD = b"POST /v1/predict HTTP/1.1\r\nHost: localhost\r\n"


@pytest.fixture(scope="module")
def impatient(demo_model_file):
    limits = {"ABSLOPE_BODY_TIMEOUT_SECONDS": 1, "ABSLOPE_MAX_BODY_BYTES": 300_000}
    with serve("--model", demo_model_file, env=limits) as server:
        yield server


@pytest.fixture
def held(demo_model, monkeypatch):
    """Holds up any batch of 1,000 records or more inside the model, until `release` is set."""
    entered, release, forecast = Event(), Event(), demo_model.forecast

    def slow(encoded, options):
        if len(encoded.values) >= 1000:
            entered.set()
            assert release.wait(60)
        return forecast(encoded, options)

    monkeypatch.setattr(demo_model, "forecast", slow)
    yield entered, release
    release.set()


def post(client, count):
    return client.post("/v1/predict", json={"records": [{}] * count})


def connection(server):
    return socket.create_connection(("127.0.0.1", server.port), timeout=60)


def test_a_running_batch_blocks_neither_single_records_nor_modest_batches(connect, held):
    client, (entered, release) = connect(max_records=2000), held
    with ThreadPoolExecutor() as threads:
        batch = threads.submit(post, client, 1000)
        assert entered.wait(60)
        assert post(client, 1).status_code == post(client, 50).status_code == 200 and not batch.done()
        release.set()
        assert batch.result().status_code == 200


@pytest.mark.parametrize(("limit", "count"), [("max_batches", 50), ("max_requests", 1)])
def test_overload_is_refused_at_once_while_the_probes_answer(connect, held, limit, count):
    client, (entered, release) = connect(max_records=1000, **{limit: 1}), held
    with ThreadPoolExecutor() as threads:
        batch = threads.submit(post, client, 1000)
        assert entered.wait(60)
        response = post(client, count)
        assert response.status_code == 503 and response.headers["retry-after"] == "1"
        assert client.get("/health/ready").status_code == client.get("/metrics").status_code == 200
        release.set()
        assert batch.result().status_code == 200
    assert post(client, count).status_code == 200


def test_refused_bodies_do_not_wait_in_memory_for_the_garbage_collector(client):
    async def refuse(body):
        transport = httpx.ASGITransport(client.app)
        async with httpx.AsyncClient(transport=transport, base_url="http://service") as caller:
            for _ in range(5):
                assert (await caller.post("/v1/predict", content=body)).status_code in (400, 422)

    text = b'{"records": [{"Age": "' + b"a" * 2_000_000
    bodies = [text, text + b'"}]}']
    gc.disable()
    tracemalloc.start()
    try:
        for body in bodies:
            asyncio.run(refuse(body))
        assert tracemalloc.get_traced_memory()[0] < 3 * len(text)
    finally:
        tracemalloc.stop()
        gc.enable()


def test_bodies_that_are_still_arriving_share_a_bounded_room():
    reader = BodyReader(Settings(max_body_bytes=110_000, max_batches=1))

    async def upload():
        parts = iter([(b"a" * 35_000, True), (b"b" * 35_000, True), (b"c", False)])

        async def receive():
            await asyncio.sleep(0)
            body, more = next(parts)
            return {"type": "http.request", "body": body, "more_body": more}

        return len(await reader.receive(receive, None))

    async def two_then_one():
        return [*await asyncio.gather(upload(), upload(), return_exceptions=True), await upload()]

    first, second, third = asyncio.run(two_then_one())
    assert first == third == 70_001 and isinstance(second, Refusal) and second.status == 503


def test_a_body_over_the_limit_is_refused_declared_or_chunked(impatient):
    with httpx.Client(base_url=impatient.url, timeout=60) as client:
        for content in (b" " * 5_000_000, iter([b" " * 50_000] * 100)):
            response = client.post("/v1/predict", content=content)
            assert response.status_code == 413 and "300,000 bytes" in response.json()["detail"]
            assert post(client, 1).status_code == 200
    with connection(impatient) as caller:
        caller.sendall(HEAD + b"Content-Length: 999999999999\r\nExpect: 100-continue\r\n\r\n")
        assert caller.recv(100).startswith(b"HTTP/1.1 413")


def test_callers_who_stall_are_dropped(impatient):
    starts = (b"", HEAD + b"X-Slow: ", HEAD + b"Content-Length: 50\r\n\r\n{")
    callers = [connection(impatient) for _ in starts]
    for caller, start in zip(callers, starts, strict=True):
        caller.sendall(start)
    for caller, answer in zip(callers, (b"", b"", b"HTTP/1.1 408"), strict=True):
        with caller, caller.makefile("rb") as stream:
            assert stream.read()[:12] == answer


def test_endless_headers_are_cut_off(server):
    with connection(server) as caller, pytest.raises(ConnectionError):
        caller.sendall(HEAD + b"X-Long: ")
        for _ in range(1000):
            caller.sendall(b"a" * 50_000)


def test_a_caller_who_never_reads_the_answer_is_dropped(impatient):
    def dropped():
        try:
            caller.send(b"\r\n")
        except ConnectionError:
            return True

    body = json.dumps({"records": [{}] * 20_000}).encode()
    with connection(impatient) as caller:
        caller.sendall(HEAD + b"Content-Length: %d\r\n\r\n" % len(body) + body)
        wait_for(dropped)


def test_an_idle_connection_outlives_the_patience_for_a_request(impatient):
    with httpx.Client(base_url=impatient.url, timeout=60) as client:
        first = post(client, 1).extensions["network_stream"]
        time.sleep(1.5)
        assert post(client, 1).extensions["network_stream"] is first


def test_a_caller_who_hangs_up_is_no_failure(server):
    before = len(server.events("request"))
    with connection(server) as caller:
        caller.sendall(HEAD + b"Content-Length: 50\r\n\r\n{")
    assert wait_for(lambda: server.events("request")[before:])[0]["status"] == 400
    assert not server.events("failure")
