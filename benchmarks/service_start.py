"""From `abslope serve` to the first answer, with empty caches as after an install.

    python benchmarks/service_start.py

The exit status is 1 if a start with no model takes over twice as long as one from a model file.
"""

import os
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from service_load import free_port, running

from abslope.demo import demo_model

ROUNDS = 3
MOST_TIMES_FILE = 2


def seconds_to_start(from_file: bool) -> float:
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(XDG_CACHE_HOME=folder, NUMBA_CACHE_DIR=folder)
        bodies, file, port = Path(folder, "bodies"), Path(folder, "model.json"), free_port()
        bodies.write_text('{"records": [{}]}')
        demo_model().save(file)
        command = [sys.executable, "-m", "abslope_service", "serve", "--port", str(port)]
        started = time.perf_counter()
        with running(command + ["--model", str(file)] * from_file, port, "/v1/predict", bodies):
            return time.perf_counter() - started


def main() -> None:
    rounds = [(seconds_to_start(False), seconds_to_start(True)) for _ in range(ROUNDS)]
    first, from_file = map(median, zip(*rounds, strict=True))
    print(f"first start: {first:.1f} s; from a model file: {from_file:.1f} s; ratio {first / from_file:.2f}")
    sys.exit(first > MOST_TIMES_FILE * from_file)


if __name__ == "__main__":
    main()
