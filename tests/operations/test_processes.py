"""Real jobs and a real server on one store."""

import itertools
import json
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import pytest

from abslope.data.loading import load_dataset
from abslope.files import write_atomically
from abslope.training.train import train_model
from operations.tables import QUICK, make_table, write_table
from servers import serve, wait_for
from support import ABSLOPE

OPTIONS = ["--target", "count", "--transform", "none", "--jobs", "1"]
RECORD = {"age": 60, "lactate": None}


@pytest.fixture
def table(tmp_path):
    return write_table(make_table(5), tmp_path / "export.csv")


@contextmanager
def started(*command, **options):
    with subprocess.Popen([*map(str, command)], text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def interruptions(mode, store, table):
    """Yields a function from the point of interruption to the job's exit status."""
    script = Path(__file__).with_name("interrupted.py")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with started(sys.executable, script, mode, store.path, table, *OPTIONS, **pipes) as process:

        def outcome():
            said = []
            while not (line := process.stdout.readline()).strip().lstrip("-").isdigit():
                assert line, "".join(said)
                said.append(line)
            return int(line), "".join(said)

        def run(point):
            print(point, file=process.stdin, flush=True)
            return outcome()

        assert outcome()[0] == 0
        yield run


@contextmanager
def traffic(server):
    """Yields the growing list of (status, body), from a new connection each, so that every worker answers."""
    replies, stop = [], threading.Event()

    def send():
        with httpx.Client(headers={"Connection": "close"}, timeout=60, trust_env=False) as client:
            while not stop.wait(0.03):
                try:
                    reply = client.post(f"{server.url}/v1/predict", json={"records": [RECORD]})
                    replies.append((reply.status_code, reply.json()))
                except httpx.HTTPError as error:
                    replies.append((None, repr(error)))

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield replies
    finally:
        stop.set()
        thread.join()


def settle_on(version, replies):
    """Wait for 20 answers in a row from this version. `pytest -s` shows how long that took."""
    start, began = len(replies), time.monotonic()

    def settled():
        recent = replies[start:][-20:]
        return [status == 200 and body["model"]["version"] for status, body in recent] == [version] * 20

    wait_for(settled)
    print(f"settled on {version} in {time.monotonic() - began:.2f} s")


def test_killed_at_every_step_of_saving_under_traffic(live_store, trained, table):
    old, new = trained[0], train_model(load_dataset(table, target="count"), QUICK)
    new_file, states = live_store.path / f"{new.version}.json", set()
    with (
        serve("--store", live_store.path, "--workers", 2) as server,
        interruptions("kill", live_store, table) as run,
        traffic(server) as replies,
    ):
        settle_on(old.version, replies)
        for step in itertools.count():
            status, said = run(step)
            if status != -signal.SIGKILL:
                break
            record = live_store.record()
            assert record.history[-1].version == record.live in (old.version, new.version)
            assert all(map(live_store.load, live_store.versions()))
            states.add((record.live, new_file.exists(), any(live_store.path.glob("*.partial"))))
            if record.live == new.version:
                settle_on(new.version, replies)
                live_store.rollback()
                settle_on(old.version, replies)
                # Forget that rollback, or the next run would rightly leave the version alone.
                forget_all_but_first(live_store)
            live_store.publish(old)  # takes the dead job's lock, and sweeps up after it
            new_file.unlink(missing_ok=True)
        assert status == 0, said
        settle_on(new.version, replies)

    assert step >= 15
    assert states == {
        *itertools.product([old.version], [False, True], [False, True]),
        (new.version, True, False),
    }
    expected = {model.version: model.predict([RECORD])[0].prediction for model in (old, new)}
    for status, body in replies:
        assert status == 200, body
        assert body["predictions"][0]["prediction"] == expected[body["model"]["version"]]
    assert not any(live_store.path.glob("*.partial"))


def forget_all_but_first(store):
    file = store.path / "store.json"
    record = json.loads(file.read_text())
    write_atomically(file, json.dumps(record | {"history": record["history"][:1]}).encode())


def test_a_full_disk_changes_nothing_and_the_next_run_works(live_store, trained, table):
    size = len(trained[0].to_bytes())
    live_store.publish(trained[1], reason="so long that the record outgrows a model " * size)
    before = live_store.record()
    with interruptions("full", live_store, table) as run:
        for limit, victim in [(0, ".json"), (size // 2, ".json"), (2 * size, "store.json")]:
            status, said = run(limit)
            assert status == 2
            assert f"{victim}: File too large" in said
            assert live_store.record() == before
            assert all(map(live_store.load, live_store.versions()))
            assert not any(live_store.path.glob("*.partial"))
        assert run(2**30)[0] == 0
    assert live_store.record().history[-1].action == "retrain"


def test_two_jobs_at_once_train_once_and_do_not_hold_up_an_operator(live_store, trained, table):
    command = [*ABSLOPE, "retrain", table, "--store", live_store.path, *OPTIONS, "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with ExitStack() as stack:
        with live_store.retraining(pytest.fail):
            jobs = [stack.enter_context(started(*command, **pipes)) for _ in range(2)]
            for job in jobs:
                assert any("Waiting for another" in line for line in job.stderr)
            live_store.publish(trained[1])
        outcomes = [json.loads(job.communicate()[0]) for job in jobs]
        assert [job.returncode for job in jobs] == [0, 0]
    assert sorted(outcome["status"] for outcome in outcomes) == ["promoted", "unchanged"]
    assert [event.action for event in live_store.record().history] == ["promote", "promote", "retrain"]


REFUSING_VOLUME = """
import errno, os, stat, sys

def refuse(*given, **keywords):
    raise OSError(getattr(errno, reason), "refused by the volume")

def sync_files_only(descriptor, sync=os.fsync):
    if stat.S_ISDIR(os.fstat(descriptor).st_mode):
        raise OSError(errno.EINVAL, "refused by the volume")
    sync(descriptor)

reason, os.chmod, os.fchmod, os.fsync = sys.argv.pop(1), refuse, refuse, sync_files_only
from abslope_service.cli.main import main
main()
"""


def test_a_volume_that_refuses_chmod_takes_promotions(store, trained, tmp_path):
    for model, reason in zip(trained, ["EPERM", "ENOTSUP"], strict=False):
        model.save(tmp_path / "model.json")
        command = [reason, "models", "promote", tmp_path / "model.json", "--store", store.path]
        subprocess.run([sys.executable, "-c", REFUSING_VOLUME, *command], check=True)
        assert store.load(store.live_version()).version == model.version


def test_a_private_file_stays_private_where_chmod_is_refused(tmp_path, monkeypatch):
    def refuse(*given):
        raise PermissionError

    (tmp_path / "answers.csv").touch(0o600)
    monkeypatch.setattr(Path, "chmod", refuse)
    write_atomically(tmp_path / "answers.csv", b"new")
    assert (tmp_path / "answers.csv").stat().st_mode & 0o777 == 0o600
