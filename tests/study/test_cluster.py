"""Against a real scheduler and worker processes. The last test ends the cluster."""

import itertools
import json
import os
import socket
import threading
import time

import pytest

from abslope import AbslopeError
from abslope.parallel import run_tasks
from dask_cluster import dask_cluster
from support import oracle

oracle("distributed")


@pytest.fixture(scope="module")
def cluster():
    with dask_cluster() as cluster:
        yield cluster


def test_a_study_that_loses_a_worker_equals_the_local_one(abslope_command, cluster, tmp_path):
    options = ["study", "--n", 40, "--p", 12, "--k", "2,4", "--method", "slobe,lasso", "--no-figures"]
    abslope_command(*options, "--jobs", 1, "--out", tmp_path / "local")
    with cluster.losing_a_worker():
        abslope_command(*options, "--scheduler", cluster.address, "--out", tmp_path / "remote")
    for name in ("runs.csv", "summary.csv"):
        assert (tmp_path / "remote" / name).read_bytes() == (tmp_path / "local" / name).read_bytes()


def test_an_evaluation_that_loses_a_worker_equals_the_local_one(abslope_command, cluster, tmp_path):
    table = tmp_path / "cohort.csv"
    abslope_command("cohort", "--rows", 300, "--out", table)
    options = [
        "evaluate",
        table,
        "--splits",
        4,
        "--competitors",
        "lasso",
        "--no-compare-interactions",
        "--json",
    ]
    local = json.loads(abslope_command(*options, "--transform", "none", "--jobs", 1).out)
    with cluster.losing_a_worker():
        remote = abslope_command(*options, "--transform", "none", "--scheduler", cluster.address)
    assert json.loads(remote.out) == local


def test_tasks_run_on_the_workers_even_if_there_is_only_one(cluster):
    ((_, process),) = run_tasks(lambda _: os.getpid(), [None], scheduler=cluster.address)
    assert process in [worker.pid for worker in cluster.workers.values()]


def test_a_task_that_fails_or_cannot_travel_fails_here(cluster):
    with pytest.raises(ValueError, match="invalid literal"):
        list(run_tasks(int, ["one"], scheduler=cluster.address))
    for function, task in ((id, threading.Lock()), (lambda _: threading.Lock(), None)):
        with pytest.raises(TypeError, match="cannot pickle"):
            list(run_tasks(function, [task], scheduler=cluster.address))


def test_a_connection_that_closes_while_a_result_travels(cluster, monkeypatch):
    from distributed.comm.core import CommClosedError

    def closed(future):
        raise CommClosedError("reset by peer")

    monkeypatch.setattr("distributed.Future.result", closed)
    with pytest.raises(AbslopeError, match="went away"):
        list(run_tasks(abs, [1], scheduler=cluster.address))


def test_a_worker_with_another_version_is_refused(cluster, monkeypatch):
    monkeypatch.setattr("abslope.__version__", "99")
    with pytest.raises(AbslopeError, match="not 99 as here"):
        list(run_tasks(abs, [1], scheduler=cluster.address))


@pytest.mark.parametrize("address", ["", "http://127.0.0.1:1", "tcp://127.0.0.1:port"])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(AbslopeError, match="its form is tcp://HOST:PORT"):
        list(run_tasks(abs, [1], scheduler=address))


@pytest.mark.parametrize("listening", [False, True])
def test_a_scheduler_that_does_not_answer_is_named(abslope_command, monkeypatch, tmp_path, listening):
    monkeypatch.setattr("abslope.cluster.CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        printed = abslope_command("study", "--scheduler", address, "--out", tmp_path, status=2)
    assert printed.err.splitlines()[-1] == f"error: no Dask scheduler answered at {address} within 0.3 s"


def test_a_task_that_kills_every_worker_and_a_cluster_without_workers(cluster, monkeypatch):
    cluster.ensure_workers(2)
    with pytest.raises(AbslopeError, match="could not run a task: KilledWorker"):
        list(run_tasks(os._exit, [1], scheduler=cluster.address))
    cluster.workers.clear()
    cluster.ensure_workers(0)
    monkeypatch.setattr("abslope.cluster.WORKER_SECONDS", 0.2)
    with pytest.raises(AbslopeError, match="no worker joined"):
        list(run_tasks(abs, [1], scheduler=cluster.address))


def test_a_scheduler_that_dies_on_the_way(cluster):
    cluster.ensure_workers(1)
    endless = run_tasks(time.sleep, itertools.repeat(0.01), scheduler=cluster.address)
    next(endless)
    cluster.client.close()
    cluster.scheduler.kill()
    with pytest.raises(AbslopeError, match="went away"):
        list(endless)
