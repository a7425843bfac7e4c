"""Servers on loopback, and wrk against them. Linux only: memory and CPU time come from /proc."""

import json
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx

SCRIPT = Path(__file__).with_name("service.lua")


@dataclass(frozen=True)
class Run:
    requests: int
    per_second: float
    p99_ms: float
    cpu_us: float
    """The server's CPU time per request, which other work on the machine hardly changes."""


@dataclass(frozen=True)
class Target:
    url: str
    pid: int

    def resident_mb(self) -> float:
        pages = int(Path(f"/proc/{self.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6

    def peak_mb(self) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

    def cpu_seconds(self) -> float:
        user, system = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    @contextmanager
    def under_load(self, bodies: Path, connections: int) -> Iterator[None]:
        """Keep that many requests in flight during the block, and for a minute at most."""
        options = ["-t1", f"-c{connections}", "-d60s", "--timeout", "60s", "-s", str(SCRIPT)]
        with subprocess.Popen(["wrk", *options, self.url, "--", bodies], stdout=subprocess.DEVNULL) as wrk:
            try:
                time.sleep(0.3)
                yield
            finally:
                wrk.kill()

    def load(self, bodies: Path, connections: int, seconds: int) -> Run:
        options = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "30s", "-s", str(SCRIPT)]
        before = self.cpu_seconds()
        output = subprocess.run(["wrk", *options, self.url, "--", bodies], capture_output=True, check=True)
        result = json.loads(output.stdout.splitlines()[-1])
        if result["failed"]:
            raise SystemExit(f"{result['failed']} of {result['requests']} requests to {self.url} failed")
        if not result["requests"] and seconds < 30:  # a large batch may outlast a short load
            return self.load(bodies, connections, 2 * seconds)
        count, cpu = result["requests"], self.cpu_seconds() - before
        self.wait_until_idle()
        return Run(count, count / result["seconds"], result["p99_ms"], 1e6 * cpu / count)

    def wait_until_idle(self) -> None:
        """The requests that wrk abandons at its end would otherwise slow the next load."""
        for _ in range(200):
            before = self.cpu_seconds()
            time.sleep(0.05)
            if self.cpu_seconds() - before < 0.015:
                return


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def running(command: list[str], port: int, route: str, bodies: Path) -> Iterator[Target]:
    """Yields once the server answers the first of the bodies. Its log goes to a file beside them."""
    url, log_file = f"http://127.0.0.1:{port}{route}", bodies.with_name(f"{port}.log")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("ABSLOPE_")}
    with log_file.open("wb") as log:
        process = subprocess.Popen(
            command, stdout=log, stderr=log, cwd=bodies.parent, env=environment | {"OMP_NUM_THREADS": "1"}
        )
    try:
        deadline, body = time.monotonic() + 300, json.loads(bodies.read_text().partition("\n")[0])
        while not (_holds_port(process.pid, port) and _answers(url, body)):
            if process.poll() is not None or time.monotonic() > deadline:
                raise SystemExit(f"{' '.join(command)} did not start:\n{log_file.read_text()[-3000:]}")
            time.sleep(0.02)
        yield Target(url, process.pid)
    finally:
        process.terminate()
        process.wait()


def _holds_port(pid: int, port: int) -> bool:
    """Another program may have taken the port since it was free, and must get no request."""
    try:
        own = {path.readlink().name for path in Path(f"/proc/{pid}/fd").iterdir()}
    except OSError:
        return False
    sockets = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    listening = [each[9] for each in sockets if each[1].endswith(f":{port:04X}") and each[3] == "0A"]
    return any(f"socket:[{inode}]" in own for inode in listening)


def _answers(url: str, body: object) -> bool:
    try:
        return httpx.post(url, json=body, trust_env=False).is_success
    except httpx.TransportError:
        return False
