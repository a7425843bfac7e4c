"""A real `abslope serve` on a free loopback port."""

import json
import os
import re
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from support import ABSLOPE


def wait_for(condition, seconds=60):
    """Poll until `condition()` is true, and return what it gave."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.02)
    return result


def clean_environment(**variables):
    """This process's environment without the developer's own settings."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("ABSLOPE_")}
    return kept | {name: str(value) for name, value in variables.items()}


@dataclass
class Server:
    process: subprocess.Popen
    log_file: Path
    url: str = ""
    last_words: str | None = None

    @property
    def port(self):
        return int(self.url.rpartition(":")[2])

    def logs(self):
        """All that the server has written so far."""
        return self.log_file.read_text(encoding="utf-8") if self.last_words is None else self.last_words

    def events(self, event):
        lines = [json.loads(line) for line in self.logs().split("\n")[:-1]]
        return [line for line in lines if line["event"] == event]

    def listening(self):
        assert self.process.poll() is None, self.logs()
        if not (address := re.search(r" at (https?)://\S+?:(\d+) ", self.logs())):
            return False
        self.url = f"{address[1]}://127.0.0.1:{address[2]}"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


@contextmanager
def serve(*arguments, env=None, command=ABSLOPE, **options):
    """Yields once the port accepts connections; with an empty store the server is then not yet ready."""
    environment = clean_environment(**{"ABSLOPE_PORT": 0, **(env or {})})
    with tempfile.TemporaryDirectory() as folder, (Path(folder) / "log").open("ab") as log:
        full_command = [*command, "serve", *map(str, arguments)]
        process = subprocess.Popen(full_command, env=environment, stdout=log, stderr=log, **options)
        server = Server(process, Path(log.name))
        try:
            wait_for(server.listening, seconds=300)
            yield server
        finally:
            process.terminate()
            try:
                process.wait(60)
            finally:
                process.kill()
                server.last_words = server.logs()
