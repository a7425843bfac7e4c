"""A real Dask scheduler and worker processes, on loopback only and with no dashboard."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from support import ROOT, oracle

DEADLINE = 180
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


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

    def kill_a_busy_worker(self):
        """SIGKILL a worker while it holds unfinished tasks."""
        busy = wait_for(lambda: [at for at, tasks in self.client.processing().items() if tasks], "a task")
        victim = self.workers.pop(self._names()[busy[0]])
        victim.kill()
        victim.wait()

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
        paths = [str(ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])]
        with (self.folder / f"{role}{len(self.processes)}.log").open("wb") as log:
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
            self.processes.append(subprocess.Popen(command, stdout=log, stderr=log, env=environment))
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
