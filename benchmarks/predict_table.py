"""Time and peak memory of reading and predicting tables, beside pandas on the same files.

    python benchmarks/predict_table.py [--rows 100000 1000000] [--table FILE --target NAME]

Every command runs in a process of its own with one thread; times are CPU seconds, start-up included.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ABSLOPE = [sys.executable, "-m", "abslope_service"]
LOAD = (
    "import sys; from abslope.data.loading import load_dataset as load; load(sys.argv[1], target=sys.argv[2])"
)
PANDAS_READ = "import sys, pandas; pandas.read_csv(sys.argv[1])"
PANDAS_COPY = "import sys, pandas; pandas.read_csv(sys.argv[1]).to_csv(sys.argv[2])"


def measure(*command):
    """CPU seconds and peak megabytes."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(list(map(str, command)), env=environment, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {command}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1024)


def report(job, ours, peer):
    print(
        f"{job:<48}{ours[0]:6.1f} s {ours[1]:5.0f} MB   pandas {peer[0]:5.1f} s {peer[1]:5.0f} MB"
        f"   time ratio {ours[0] / peer[0]:.2f}",
        flush=True,
    )


def compare_loading(job, table, target):
    python = (sys.executable, "-c")
    report(job, measure(*python, LOAD, table, target), measure(*python, PANDAS_READ, table))


def compare_tables(folder, sizes):
    table, out = folder / "table.csv", folder / "out.csv"
    models = {
        "predict, linear": ["--form", "linear"],
        "predict with interactions": ["--interactions"],
        "predict, flexible": ["--form", "flexible"],
    }
    measure(*ABSLOPE, "cohort", "--out", table)
    for job, options in models.items():
        measure(*ABSLOPE, "train", table, "--out", folder / job, *options)
    for rows in sizes:
        measure(*ABSLOPE, "cohort", "--out", table, "--rows", rows, "--seed", 1)
        compare_loading(f"load for training, {rows:,} rows", table, "Platelet")
        peer = measure(sys.executable, "-c", PANDAS_COPY, table, out)
        for job in list(models)[: None if rows <= 100_000 else 1]:
            ours = measure(*ABSLOPE, "predict", folder / job, table, "--out", out)
            report(f"{job}, {rows:,} rows", ours, peer)


def compare_records():
    # Imported last: a child's peak memory starts from its parent's.
    from abslope.data.cohort import synthetic_cohort
    from abslope.schema.records import RecordReader

    cohort = synthetic_cohort()
    reader, names = RecordReader(cohort.schema), [variable.name for variable in cohort.schema.variables]
    complete = [row for row in cohort.X.tolist() if not any(map(math.isnan, row))]
    records = [dict(zip(names, row, strict=True)) for row in complete]
    text = json.dumps(records)
    jobs = {
        "check records in a batch": lambda: reader.read(records),
        "check records one by one": lambda: [reader.read([record]) for record in records],
        "json.loads of the same records": lambda: json.loads(text),
    }
    best = dict.fromkeys(jobs, math.inf)
    for _ in range(30):
        for job, run in jobs.items():
            start = time.process_time()
            run()
            best[job] = min(best[job], time.process_time() - start)
    for job, seconds in best.items():
        print(f"{job:<48}{seconds / len(records) * 1e6:6.1f} µs a record")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, nargs="+", default=[20_000, 500_000])
    parser.add_argument("--table", type=Path, help="also time the loading of this table")
    parser.add_argument("--target", default="Platelet")
    arguments = parser.parse_args()
    if arguments.table:
        compare_loading(f"load for training, {arguments.table.name}", arguments.table, arguments.target)
    with tempfile.TemporaryDirectory() as folder:
        compare_tables(Path(folder), arguments.rows)
    compare_records()


if __name__ == "__main__":
    main()
