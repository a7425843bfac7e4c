"""From `abslope serve` to the first answer, as after a fresh install, and on a later start.

    python benchmarks/service_start.py

The first start should take about 20 seconds on two cores.
"""

import os
import resource
import sys
import tempfile
import time
from pathlib import Path

from service_load import free_port, running


def time_start(bodies: Path, name: str) -> None:
    port, started, used = free_port(), time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "abslope_service", "serve", "--port", str(port)]
    with running(command, port, "/v1/predict", bodies):
        seconds = time.perf_counter() - started
    cpu = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - used.ru_utime
    print(f"{name} start: {seconds:.1f} s, with {cpu:.1f} s of CPU")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(XDG_CACHE_HOME=folder, NUMBA_CACHE_DIR=folder)
        bodies = Path(folder, "bodies")
        bodies.write_text('{"records": [{}]}')
        time_start(bodies, "first")
        time_start(bodies, "later")


if __name__ == "__main__":
    main()
