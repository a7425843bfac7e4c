"""The ledger behind real servers: several of them, and a database that is wrong, full, slow or down."""

import re
import resource
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path
from threading import Event, Timer
from urllib.parse import quote

import httpx
import pytest
import sqlalchemy as sql
from fastapi.testclient import TestClient

from abslope_service.app import create_app
from abslope_service.ledger import writer
from abslope_service.ledger.database import Database, LedgerError
from abslope_service.ledger.tables import ABOUT, ANSWERS
from abslope_service.settings import Settings
from servers import clean_environment, serve, wait_for
from support import run_cli

HASTY = """
from abslope_service.cli.main import main
from abslope_service.ledger import writer
writer.CLOSE_SECONDS = 0.5
main()
"""


def ask(client, *ids):
    client.post("/v1/predict", json={"records": [{"Age": 54}] * len(ids), "ids": ids}).raise_for_status()


def tell(client, *ids):
    return client.post("/v1/outcomes", json={"outcomes": [{"id": each, "value": 100} for each in ids]})


def metric(client, name):
    return float(re.search(rf"^abslope_ledger_{name} (\S+)", client.get("/metrics").text, re.MULTILINE)[1])


def caller(server):
    return httpx.Client(base_url=server.url, headers={"Connection": "close"}, timeout=60)


@contextmanager
def transaction(ledger):
    with closing(Database(Settings(ledger=ledger))) as database, database.transaction() as connection:
        yield connection


def stored(ledger):
    with transaction(ledger) as connection:
        return connection.scalar(sql.select(sql.func.count()).select_from(ANSWERS))


@contextmanager
def locked(ledger):
    """Every write then waits, as on a database that is very slow."""
    with transaction(ledger) as connection:
        connection.exec_driver_sql(f"LOCK TABLE {ANSWERS.name}" if "://" in ledger else "BEGIN IMMEDIATE")
        yield


def test_workers_and_replicas_share_it_and_flush_at_shutdown(ledger, linear_model_file):
    arguments = ("--model", linear_model_file, "--ledger", ledger)
    with serve(*arguments, "--workers", 2) as one, serve(*arguments) as other:
        with caller(one) as asker, caller(other) as teller:
            ids = [f"p{number}" for number in range(40)]
            with ThreadPoolExecutor(4) as threads:
                list(threads.map(lambda each: ask(asker, each), ids))
            assert tell(teller, *ids).json()["stored"] == 40
            other.process.kill()  # what was acknowledged is stored
            assert asker.get("/v1/performance").json()["rows"] == 40
            assert metric(asker, 'answers_total{fate="written"}') == 40
            with locked(ledger):
                ask(asker, *(f"q{number}" for number in range(3000)))
                one.process.terminate()
        assert one.process.wait(60) == 0 and stored(ledger) == 3040
        assert '"level":"error"' not in one.logs() and "unspeakable" not in one.logs()


def test_stopping_postgres_under_load_fails_no_prediction(postgres, linear_model_file):
    url, stop, numbers, asked = postgres.new_database(), Event(), count(), []
    variables = {"ABSLOPE_LEDGER_KEY": "k" * 16, "ABSLOPE_LEDGER_QUEUE": 100}

    def load(server):
        with httpx.Client(base_url=server.url, timeout=60) as client:
            while not stop.wait(0.002):
                ask(client, patient := f"p{next(numbers)}")
                asked.append(patient)

    with (
        serve("--model", linear_model_file, "--ledger", url, env=variables) as server,
        caller(server) as client,
        ThreadPoolExecutor() as threads,
    ):
        callers = [threads.submit(load, server) for _ in range(2)]
        try:
            wait_for(lambda: asked and tell(client, asked[0]).json()["stored"])
            postgres.stop()
            try:
                wait_for(lambda: metric(client, "up") == 0 and metric(client, "queue") == 100)
                wait_for(lambda: server.events("ledger_dropped") and server.events("ledger_failing"))
                for response in (tell(client, asked[1]), client.get("/v1/performance")):
                    assert response.status_code == 503 and response.headers["retry-after"]
                assert client.get("/health/ready").status_code == 200
                arguments = ("--model", linear_model_file, "--ledger", url)
                with serve(*arguments, env=variables, command=[sys.executable, "-c", HASTY]) as latecomer:
                    with caller(latecomer) as other:
                        ask(other, "late")
                    assert "answers will wait" in latecomer.logs()
                assert latecomer.events("ledger_dropped")[0]["answers"] == 1
            finally:
                postgres.start()
            wait_for(lambda: metric(client, "up") == 1)
        finally:
            stop.set()
        for each in callers:
            each.result()
        unknown = tell(client, *asked).json()["unknown"]
        assert len(unknown) == metric(client, 'answers_total{fate="dropped"}') > 0
        assert client.get("/v1/performance").json()["rows"] == len(asked) - len(unknown)
    assert sum(line["answers"] for line in server.events("ledger_dropped")) == len(unknown)
    assert "unspeakable" not in server.logs()


def test_a_stop_waits_for_a_database_that_is_away_for_a_moment(linear_model, tmp_path):
    file = tmp_path / "volume/ledger.db"
    file.parent.mkdir()
    with TestClient(create_app(Settings(ledger=file), linear_model)) as client:
        client.get("/v1/performance").raise_for_status()
        away = file.parent.rename(tmp_path / "away")
        ask(client, *(f"p{number}" for number in range(50)))
        (comeback := Timer(0.5, away.rename, [file.parent])).start()
    comeback.join()
    assert stored(str(file)) == 50


def test_several_hosts_and_a_pool_that_shares_connections(postgres, connect, linear_model):
    name = sql.make_url(postgres.new_database()).database
    with postgres.pooled() as pool:
        hosts = ",".join(quote(str(folder), safe="") for folder in (pool / "absent", pool))
        url = f"postgresql://postgres@{hosts}/{name}"
        replicas = [connect(linear_model, ledger=url, ledger_key="k" * 16) for _ in range(2)]
        for number, client in enumerate(
            replicas * 8
        ):  # The driver would prepare a statement at its fifth use.
            ask(client, f"p{number}")
            assert tell(client, f"p{number}").json()["stored"] == 1
        assert client.get("/v1/performance").json()["rows"] == 16


def test_a_slow_ledger_holds_up_outcomes_only(connect, ledger, linear_model, monkeypatch):
    monkeypatch.setattr(writer, "SLOW_SECONDS", 1)
    monkeypatch.setattr(writer, "SCRAPE_SECONDS", 0.05)
    client = connect(linear_model, ledger=ledger)
    wait_for(lambda: tell(client).status_code == 200)
    with locked(ledger):
        ask(client, "a")
        assert tell(client, "a").status_code == 503
        ask(client, "b")
        wait_for(lambda: metric(client, "up") == 0)
    wait_for(lambda: metric(client, "up") == 1)
    wait_for(lambda: tell(client, "a", "b").json().get("unknown") == [])
    assert client.get("/v1/performance").json()["rows"] == 2


@pytest.mark.skipif(sys.platform != "linux", reason="sets another process's limits")
def test_a_full_disk_loses_nothing_that_fits_the_queue(linear_model_file, tmp_path):
    arguments = ("--model", linear_model_file, "--ledger", tmp_path / "ledger.db")
    with serve(*arguments) as server, caller(server) as client:
        ids = [f"p{number}" for number in range(2000)]
        usual = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (100_000, usual[1]))
        ask(client, *ids)
        assert tell(client, *ids).status_code == 503
        ask(client, "one more")
        wait_for(lambda: server.events("ledger_failing"))
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, usual)
        assert tell(client, *ids, "one more").json()["stored"] == 2001


def test_a_file_that_is_removed_is_begun_again_and_not_written_into_the_void(connect, linear_model, tmp_path):
    client = connect(linear_model, ledger=(file := tmp_path / "ledger.db"))
    ask(client, "a")
    tell(client)
    file.unlink()
    assert tell(client, "a").json()["unknown"] == ["a"] and stored(str(file)) == 0


def test_another_key_or_a_later_format_stops_the_start(ledger, linear_model_file):
    def refusal(**variables):
        arguments = ("serve", "--model", linear_model_file, "--ledger", ledger, "--port", 0)
        return run_cli(*arguments, status=2, env=clean_environment(**variables)).stderr

    assert stored(ledger) == 0
    assert "another key" in refusal(ABSLOPE_LEDGER_KEY="the key of a stranger")
    with transaction(ledger) as connection:
        connection.execute(ABOUT.update().values(format=3))
    assert "has format 3" in (said := refusal()) and "unspeakable" not in said


@pytest.mark.parametrize(
    ("location", "named"),
    [
        ("export.csv", "not a database"),
        ("absent/ledger.db", "does not exist"),
        (".", "is a folder"),
        ("mysql://user:unspeakable@localhost/ledger", "postgresql://"),
        ("sqlite://", "must be a file"),
        ("host=localhost dbname=ledger password=unspeakable", "postgresql://"),
        ("postgresql:/user:unspeakable@localhost", "postgresql://"),
        ("postgresql://user:x@unspeakable@localhost/ledger", "%40"),
        ("postgresql://user:x@localhost/unspeakable@localhost/ledger", "%40"),
    ],
)
def test_what_is_no_ledger_is_named_and_left_alone(tmp_path, monkeypatch, location, named):
    monkeypatch.chdir(tmp_path)
    Path("export.csv").write_text(content := "Age,Platelet\n" * 100)
    with pytest.raises(LedgerError, match=named) as refusal:
        stored(location)
    assert type(refusal.value) is LedgerError and "unspeakable" not in str(refusal.value)
    assert Path("export.csv").read_text() == content


def test_a_user_who_may_create_no_table_and_a_wrong_option_are_named(postgres, monkeypatch):
    monkeypatch.setenv("ABSLOPE_LEDGER_KEY", "k" * 16)
    with transaction(postgres.new_database()) as connection:
        connection.exec_driver_sql("CREATE ROLE guest LOGIN")
    url = postgres.new_database()
    with pytest.raises(LedgerError, match="permission denied for schema public"):
        stored(url.replace("//postgres:", "//guest:"))
    with pytest.raises(LedgerError, match='invalid connection option "ssl"'):
        stored(f"{url}&ssl=true")


def test_without_a_ledger_nothing_of_it_is_imported(demo_model_file):
    script = """
import atexit, sys
from abslope_service.cli.main import main
atexit.register(lambda: print("MODULES", *sys.modules))
main()
"""
    with serve("--model", demo_model_file, command=[sys.executable, "-c", script]) as server:
        with caller(server) as client:
            ask(client, "a")
            assert tell(client, "a").status_code == 404
            assert all(client.get(path).is_success for path in ("/metrics", "/openapi.json", "/v1/model"))
            client.post("/v1/predict", json={"records": [{"HR": 0}], "explain": True}).raise_for_status()
        server.process.terminate()
        server.process.wait(60)
        modules = server.logs().partition("MODULES")[2]
        assert "abslope_service.gateway" in modules
        assert not re.search(r" (abslope_service.ledger|sqlalchemy|psycopg)", modules)
        assert not re.search(r" (scipy|sklearn|numba|matplotlib|jinja2)", modules)
