"""A PostgreSQL server of the tests' own, which listens only on a socket in a private folder."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from servers import wait_for
from support import oracle, unavailable


class Postgres:
    def __init__(self, folder):
        installed = sorted(
            Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: float(path.parent.name)
        )
        control = shutil.which(
            "pg_ctl", path=os.pathsep.join([os.environ["PATH"], *map(str, installed[::-1])])
        )
        if control is None:
            unavailable("PostgreSQL")
        self._psycopg = oracle("psycopg")
        self._control, self.folder, self._numbers = control, folder, count()
        self._user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
        if self._user:
            shutil.chown(folder, self._user)
        self._run("initdb", "-o", "--no-sync --auth=trust --username=postgres")

    def _run(self, *arguments, check=True):
        command = [self._control, "--pgdata", self.folder / "data", "--silent", *arguments]
        subprocess.run(command, check=check, user=self._user, cwd=self.folder, stdout=subprocess.DEVNULL)

    def start(self):
        options = f"-k {self.folder} -c listen_addresses= -c fsync=off"
        self._run("start", "--log", self.folder / "log", "-o", options)

    def stop(self):
        """As a crash would."""
        self._run("stop", "--mode", "immediate", check=False)

    def new_database(self):
        name = f"ledger_{next(self._numbers)}"
        with self._psycopg.connect(host=str(self.folder), user="postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"postgresql://postgres:unspeakable@/{name}?host={self.folder}"

    @contextmanager
    def pooled(self):
        """Put PgBouncer in front, with one connection for all transactions. Give its socket's folder."""
        if not (program := shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")):
            unavailable("PgBouncer")
        (folder := self.folder / "pool").mkdir(exist_ok=True)
        folder.chmod(0o777)
        (folder / "ini").write_text(
            f"[databases]\n* = host={self.folder} user=postgres\n[pgbouncer]\nunix_socket_dir = {folder}\n"
            "listen_port = 5432\nauth_type = any\npool_mode = transaction\ndefault_pool_size = 1\n"
        )
        with subprocess.Popen([program, "--quiet", folder / "ini"], user=self._user) as process:
            try:
                wait_for(lambda: any(folder.glob(".s.PGSQL.*")))
                yield folder
            finally:
                process.kill()


@contextmanager
def running_postgres():
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.stop()
