"""One whole life of each deployment, by the commands of its manual."""

import json
import re
import shlex
import subprocess
from contextlib import contextmanager
from datetime import UTC, datetime

import httpx
import pandas as pd
import pytest
import sqlalchemy

from abslope.demo import demo_model
from databases import running_postgres
from operations.containers import PODS, Host, compose_container, pod_container
from operations.tables import make_table
from servers import wait_for
from support import ROOT

MANUAL = (ROOT / "docs/deploy.md").read_text()
KEY = "k" * 32
QUERY = "SELECT * FROM registry"
QUICK = "--target Platelet --transform none"
PATIENTS = 30


def registry(rows):
    table = make_table(5, rows=400)
    return pd.DataFrame(table.X, columns=["age", "lactate", "pulse", "weight"]).assign(Platelet=table.y)[
        :rows
    ]


def documented(line, **values):
    """Return the words of a command of the manual, with its placeholders filled in."""
    assert line in MANUAL
    return [values.get(word, word) for word in shlex.split(line)]


def fill(url):
    engine = sqlalchemy.create_engine(url.replace("postgresql:", "postgresql+psycopg:"))
    registry(400).to_sql("registry", engine, index=False)
    engine.dispose()


def held_in(output):
    return re.search(r"^Held: (\w+)", output, re.M)[1]


def laboratory_file():
    now = datetime.now(UTC).isoformat()
    return "id,value,time\n" + "".join(f"p{number},{120 + 5 * number},{now}\n" for number in range(PATIENTS))


class Dashboard:
    def __init__(self, client):
        self.client = client

    def sees(self, version):
        wait_for(lambda: self.client.get("/health/ready").json().get("model_version") == version)

    def asks(self):
        records = [{"age": 30 + number} for number in range(PATIENTS)]
        ids = [f"p{number}" for number in range(PATIENTS)]
        return self.client.post("/v1/predict", json={"records": records, "ids": ids}).json()["model"][
            "version"
        ]

    def performance(self, **query):
        return self.client.get("/v1/performance", params=query).json()

    def asks_beside(self, live, shadow):
        """The server takes up a shadow within a second, so ask until it has answered too."""
        wait_for(lambda: self.asks() == live and self.performance(version=shadow).get("answers"))


@contextmanager
def dashboard(host, container):
    options = {"headers": {"Authorization": f"Bearer {KEY}"}, "trust_env": False, "timeout": 60}
    with host.serve(container) as server, httpx.Client(base_url=server.url, **options) as client:
        assert client.get("/v1/model", headers={"Authorization": ""}).status_code == 401
        yield Dashboard(client)


def test_the_life_of_a_compose_deployment(tmp_path):
    host = Host(tmp_path)
    ledger = re.search(r"ABSLOPE_LEDGER=(/[\w/.]+)", MANUAL)[1]
    settings = {"ABSLOPE_LEDGER": ledger, "ABSLOPE_API_KEYS": KEY, "RETRAIN_OPTIONS": f"{QUICK} --no-hold"}

    def run(line, **values):
        name, *arguments = documented(f"docker compose run --rm {line}", **values)[4:]
        return host.run(compose_container(name, arguments, **settings))

    host.build()
    data = host.volume("data")
    registry(300).to_csv(data / "export.csv", index=False)
    with dashboard(host, compose_container("service", **settings)) as board:
        board.sees(demo_model().version)
        first = re.search(r"Promoted: (\w+)", run("retrain"))[1]
        board.sees(first)

        # The schedule reads a database, which is not there at first.
        database = dict(re.findall(r"^(RETRAIN_\w+)=(.*)", MANUAL, re.M))
        database["RETRAIN_OPTIONS"] += f" {QUICK}"
        database |= {"RETRAIN_FILE": "sqlite:///registry.db", "RETRAIN_EVERY": "1s"}
        (data / "export.sql").write_text(QUERY)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with host.start(compose_container("schedule", **database), **pipes) as schedule:
            try:
                wait_for(lambda: 'last_result{result="failed"} 1' in board.client.get("/metrics").text)
                fill(f"sqlite:///{data}/arriving.db")
                (data / "arriving.db").rename(data / "registry.db")
                wait_for(
                    lambda: 'last_result{result="unchanged"} 1' in board.client.get("/metrics").text, 300
                )
            finally:
                schedule.terminate()
            second = held_in(schedule.stdout.read())
        assert schedule.returncode == 0

        run("models shadow VERSION", VERSION=second)
        board.asks_beside(first, second)
        (data / "lab.csv").write_text(laboratory_file())
        run("outcomes lab.csv --timezone Europe/Paris")
        assert board.performance(version=second)["rows"] == PATIENTS

        run("models promote VERSION", VERSION=second)
        board.sees(second)
        run("models rollback")
        board.sees(first)
        run("ledger backup --out ledger.db")
        before = board.performance()

    for file in host.volume("ledger").glob("ledger.db*"):
        file.unlink()
    run("ledger restore ledger.db")
    with dashboard(host, compose_container("service", **settings)) as board:
        board.sees(first)
        after = board.performance()
    assert (after["rows"], after["rmse"]) == (PATIENTS, pytest.approx(before["rmse"]))


def test_the_life_of_a_kubernetes_deployment(tmp_path):
    def tool(line, given=None, **values):
        words = documented(f"kubectl exec {'-i ' * bool(given)}abslope-tools -- abslope {line}", **values)
        return host.run(
            pod_container("abslope-tools", secrets, command=words[words.index("--") + 1 :]), given
        )

    host, arguments = Host(tmp_path), [*PODS["abslope-retrain"]["containers"][0]["args"], *QUICK.split()]
    (host.volume("files") / "keys").write_text(KEY)
    registry(300).to_csv(host.volume("abslope-data") / "export.csv", index=False)
    with running_postgres() as postgres:
        secrets = {"abslope-ledger": {"url": postgres.new_database(), "key": "s" * 64}}
        with dashboard(host, pod_container("abslope", secrets)) as board:
            first = held_in(host.run(pod_container("abslope-retrain", secrets, args=arguments)))
            assert board.client.get("/health/ready").status_code == 503
            tool("models promote VERSION", VERSION=first)
            board.sees(first)

            fill(url := postgres.new_database())
            (host.volume("abslope-data") / "export.sql").write_text(QUERY)
            arguments[1:2] = url, "--query", "export.sql"
            second = held_in(host.run(pod_container("abslope-retrain", secrets, args=arguments)))
            tool("models shadow VERSION", VERSION=second)
            board.asks_beside(first, second)
            tool("outcomes /dev/stdin --timezone Europe/Paris", laboratory_file())
            assert board.performance(version=second)["rows"] == PATIENTS

            tool("models promote VERSION", VERSION=second)
            board.sees(second)
            host.run(pod_container("abslope-rollback", secrets))
            board.sees(first)
            host.run(pod_container("abslope-backup", secrets))
            before = board.performance()

        (backup,) = host.volume("abslope-backup").iterdir()
        assert re.fullmatch(r"ledger-\w+\.db", backup.name)
        secrets["abslope-ledger"]["url"] = postgres.new_database()
        tool("ledger restore ledger-Mon.db", **{"ledger-Mon.db": backup.name})
        with dashboard(host, pod_container("abslope", secrets)) as board:
            board.sees(first)
            after = board.performance()
    assert (after["rows"], after["rmse"]) == (PATIENTS, pytest.approx(before["rmse"]))
    runs = (host.volume("abslope-store") / "runs.jsonl").read_text()
    assert [json.loads(line)["result"] for line in runs.splitlines()] == ["held", "held"]
