"""A real Dask scheduler and worker processes, on loopback only and with no dashboard."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from support import oracle

DEADLINE = 180
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
# A task is given up once two workers have died with it, so that two suffice to show this.
SETTINGS = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "1"}


def wait_for(condition, what):
    deadline = time.monotonic() + DEADLINE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value


class Cluster:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.processes = []
        self.workers = {}
        self.client = None

    def start(self):
        details = self.folder / "scheduler.json"
        self.scheduler = self._spawn("scheduler", "--port", "0", "--scheduler-file", details)
        wait_for(lambda: details.exists() and details.read_text().strip().endswith("}"), "the scheduler")
        self.address = json.loads(details.read_text())["address"]
        self.client = oracle("distributed").Client(self.address, timeout=DEADLINE, set_as_default=False)

    def ensure_workers(self, count):
        while len(self.workers) < count:
            name = f"worker{len(self.processes)}"
            options = ("--no-nanny", "--nthreads", "1", "--name", name, "--local-directory", self.folder)
            self.workers[name] = self._spawn("worker", self.address, *options)
        wait_for(lambda: set(self._names().values()) == set(self.workers), "the workers")

    @contextmanager
    def losing_a_worker(self):
        """One of two workers gets SIGKILL while it holds unfinished tasks of the work inside the block."""
        self.ensure_workers(2)
        finished = threading.Event()

        def kill_a_busy_worker():
            while not finished.wait(0.01):
                if busy := [address for address, tasks in self.client.processing().items() if tasks]:
                    return self.workers.pop(self._names()[busy[0]]).kill()

        with ThreadPoolExecutor(1) as thread:
            killing = thread.submit(kill_a_busy_worker)
            try:
                yield
            finally:
                finished.set()
        killing.result()
        assert len(self.workers) == 1, "no task reached the cluster"

    def stop(self):
        if self.client is not None:
            self.client.close()
        for process in reversed(self.processes):
            process.kill()
            process.wait()

    def _names(self):
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        return {address: worker["name"] for address, worker in workers.items()}

    def _spawn(self, role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOOPBACK, *map(str, arguments)]
        with (self.folder / f"{role}{len(self.processes)}.log").open("wb") as log:
            self.processes.append(
                subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | SETTINGS)
            )
        return self.processes[-1]


@contextmanager
def dask_cluster(workers=2):
    oracle("distributed")
    with tempfile.TemporaryDirectory() as folder:
        cluster = Cluster(folder)
        try:
            cluster.start()
            cluster.ensure_workers(workers)
            yield cluster
        finally:
            cluster.stop()
