"""Ledgers of every format, their migration, and backups.

The fixtures are never to be renewed. Their rows are dated 2100, so that they do not expire.
"""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import sqlalchemy as sql

from abslope_service.ledger.database import Storage
from abslope_service.ledger.tables import OUTCOMES, SCHEMA
from ledgers import MILD, ask, performance, run, tell
from support import ROOT


@pytest.fixture(autouse=True)
def key(monkeypatch, no_settings_from_outside):
    monkeypatch.setenv("ABSLOPE_LEDGER_KEY", "the key of the ledger fixture")


def load(ledger, number):
    file = ROOT / f"tests/fixtures/ledger-{number}" / ("postgres.sql" if "://" in ledger else "sqlite.sql")
    with closing(Storage(ledger)) as storage, storage.connected() as connection:
        for statement in file.read_text().split(";\n")[:-1]:
            connection.exec_driver_sql(statement)


def content(ledger):
    """Read every table as it is, without migrating it."""
    with closing(Storage(ledger)) as storage, storage.connected() as connection:
        (found := sql.MetaData()).reflect(connection)
        return {name: set(connection.execute(table.select())) for name, table in found.tables.items()}


@pytest.mark.parametrize("number", [1, 2])
def test_a_ledger_of_each_format_opens_whole(service, ledger, number):
    load(ledger, number)
    found = performance(client := service(), version="000000000001", by="caller")
    assert (found["rows"], found["answers"], found["bias"], found["coverage"]) == (2, 4, 15, {"0.9": 0.5})
    assert found["thresholds"]["100"]["expected"] == pytest.approx(0.35)
    assert list(found["groups"]) == ["board" if number == 2 else ""]
    assert tell(client, ("c", 100)) == {"early": ["c"]}  # The id is still recognised.
    assert tell(client, ("a", 80), ("b", 250)) == {"unchanged": 1, "corrected": 1}
    if number == 2:
        assert performance(client, version="000000000002")["bias"] == 0


KILLED = """
import os, signal, sys, sqlalchemy as sql
from abslope_service.ledger.database import Database
from abslope_service.settings import Settings

@sql.event.listens_for(sql.Engine, "after_cursor_execute")
def kill(connection, cursor, statement, *_):
    if statement.startswith("DROP TABLE"):
        os.kill(os.getpid(), signal.SIGKILL)

with Database(Settings(ledger=sys.argv[1])).transaction():
    pass
"""


def test_a_migration_survives_a_kill_and_replicas_that_start_at_once(ledger):
    load(ledger, 1)
    before = content(ledger)
    assert subprocess.run([sys.executable, "-c", KILLED, ledger], check=False).returncode == -9
    assert content(ledger) == before
    query = sql.select(OUTCOMES.c.value, OUTCOMES.c.target, OUTCOMES.c.unit).order_by("value")
    with ThreadPoolExecutor(4) as threads:
        for rows in threads.map(lambda _: run(ledger, query), range(4)):
            assert rows == [(80, "Platelet", "10^9/L"), (240, "Platelet", "10^9/L")]
    assert content(ledger).keys() == SCHEMA.tables.keys()


def test_a_backup_made_while_serving_is_restored_whole(
    service, ledger, connect, tmp_path, request, abslope_command
):
    client, copy = service(), tmp_path / "copy.db"
    ask(client, {f"p{number}": MILD for number in range(197)})
    tell(client, *((f"p{number}", 100.1 + number) for number in range(100)), ("p0", 88))
    said = abslope_command("ledger", "backup", "--ledger", ledger, "--out", copy)
    assert "197 answers and 101 outcomes" in said.out and copy.stat().st_mode & 0o077 == 0
    assert [file.name for file in tmp_path.glob("*copy*")] == ["copy.db"]

    new = request.getfixturevalue("postgres").new_database() if "://" in ledger else str(tmp_path / "new.db")
    abslope_command("ledger", "restore", copy, "--ledger", new)
    assert content(new) == content(ledger)
    assert "holds a ledger" in abslope_command("ledger", "restore", copy, "--ledger", ledger, status=2).err
    for place in (new, copy):
        restored = connect(client.app.gateway.model(), ledger=place)
        assert performance(restored)["bias"] == pytest.approx(performance(client)["bias"])
        assert tell(restored, ("p0", 88), ("p150", 90)) == {"unchanged": 1, "stored": 1}


def test_a_backup_migrates_nothing_and_replaces_no_part_of_the_ledger(ledger, tmp_path, abslope_command):
    load(ledger, 1)
    before, command = content(ledger), ("ledger", "backup", "--ledger", ledger, "--out")
    abslope_command(*command, tmp_path / "copy.db")
    for wrong in (
        tmp_path,
        tmp_path / "absent/copy.db",
        *([] if "://" in ledger else [ledger, f"{ledger}.key"]),
    ):
        abslope_command(*command, wrong, status=2)
    assert content(str(tmp_path / "copy.db")) == content(ledger) == before
