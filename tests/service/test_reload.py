"""Following a model file or a store."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import httpx
import msgspec

from abslope.files import write_atomically
from abslope.store import Store
from servers import serve, wait_for

BODY = {"records": [{"Age": 54, "Lactate": 4}]}


def version(client):
    return client.post("/v1/predict", json=BODY).json().get("model", {}).get("version")


def failing(client):
    return "abslope_model_load_failing 1.0" in client.get("/metrics").text


def test_an_empty_store_is_not_ready_until_a_model_is_published(connect, demo_model, tmp_path):
    client = connect(None, store=tmp_path / "store")
    assert client.get("/health/live").status_code == client.get("/openapi.json").status_code == 200
    for response in (
        *map(client.get, ("/health/ready", "/v1/model", "/v1/drift")),
        client.post("/v1/predict", json=BODY),
    ):
        assert response.status_code == 503 and response.headers["retry-after"]
    Store(tmp_path / "store").publish(demo_model)
    wait_for(lambda: client.get("/health/ready").status_code == 200)
    assert version(client) == demo_model.version


def test_a_store_with_only_a_corrupt_model_recovers_when_it_is_mended(connect, demo_model, tmp_path):
    Store(tmp_path).publish(demo_model)
    (tmp_path / f"{demo_model.version}.json").write_text("{")
    client = connect(None, store=tmp_path, api_keys=["key"])
    assert client.get("/health/ready").json()["detail"] == "no model is loaded"
    client.headers["Authorization"] = "Bearer key"
    assert "damaged" in client.get("/health/ready").json()["detail"]
    Store(tmp_path).publish(demo_model)
    wait_for(lambda: version(client) == demo_model.version)


def test_a_bad_file_is_refused_with_its_cause_and_a_good_one_replaces_the_model(
    connect, demo_model, second_model, tmp_path, capsys
):
    file, logged = tmp_path / "model.json", []
    demo_model.save(file)
    client = connect(None, model=file, access_log=False)
    one_byte = second_model.to_bytes().replace(b"Lactate", b"Lactatf", 1)
    later = json.dumps(json.loads(second_model.to_bytes()) | {"format": 99}).encode()
    for content, cause in ((one_byte, "checksum"), (later, "format 99")):
        write_atomically(file, content)
        wait_for(lambda cause=cause: logged.append(capsys.readouterr().err) or cause in "".join(logged))
        assert version(client) == demo_model.version and client.get("/health/ready").status_code == 200
    assert failing(client) and client.get("/v1/drift").json()["records"] == 2
    second_model.save(file)
    wait_for(lambda: not failing(client))
    assert version(client) == second_model.version and client.get("/v1/drift").json()["records"] == 1


def test_every_worker_follows_a_promotion_and_a_rollback_with_no_failed_request(
    demo_model, second_model, tmp_path
):
    store, stop, answers = Store(tmp_path), Event(), []
    store.publish(demo_model)
    expected = {
        m.version: json.loads(msgspec.json.encode(m.predict(**BODY))) for m in (demo_model, second_model)
    }

    def traffic(url):
        # A new connection each time reaches both workers; a request id begins with its worker's mark.
        with httpx.Client(headers={"Connection": "close"}, timeout=60) as client:
            while not stop.wait(0.005):
                sent, response = time.monotonic(), client.post(url, json=BODY)
                answer = response.raise_for_status().json()
                assert answer["predictions"] == expected[answer["model"]["version"]]
                answers.append(
                    (sent, response.headers["x-request-id"].split("-")[0], answer["model"]["version"])
                )

    def both_serve(model, since):
        assert not any(caller.done() and caller.result() is None for caller in callers)
        return (
            len({worker for sent, worker, served in answers if sent > since and served == model.version}) == 2
        )

    with serve("--store", tmp_path, "--workers", 2) as server, ThreadPoolExecutor(4) as threads:
        callers = [threads.submit(traffic, f"{server.url}/v1/predict") for _ in range(4)]
        try:
            wait_for(lambda: both_serve(demo_model, 0))
            for move, model in (
                (lambda: store.publish(second_model), second_model),
                (store.rollback, demo_model),
            ):
                move()
                moved = time.monotonic()
                wait_for(lambda model=model, moved=moved: both_serve(model, moved))
                assert all(served == model.version for sent, _, served in answers if sent > moved + 3)
        finally:
            stop.set()
        for caller in callers:
            caller.result()


def test_the_shadow_follows_the_store_and_a_damaged_one_harms_nothing(
    connect, demo_model, linear_model, tmp_path
):
    store = Store(tmp_path / "store")
    store.publish(linear_model)
    store.publish(demo_model)
    client = connect(None, store=tmp_path / "store", ledger=tmp_path / "ledger.db")
    source, file = client.app.gateway.source, tmp_path / "store" / f"{linear_model.version}.json"
    store.set_shadow(linear_model.version)
    assert wait_for(lambda: source.shadow).version == linear_model.version
    file.write_text("{")
    restarted = connect(None, store=tmp_path / "store", ledger=tmp_path / "ledger.db")
    assert "abslope_shadow_load_failing 1.0" in restarted.get("/metrics").text
    assert version(restarted) == version(client) == demo_model.version and not failing(restarted)
    store.set_shadow(None)
    wait_for(lambda: not source.shadow and not restarted.app.gateway.source.shadow_problem)
