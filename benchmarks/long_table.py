"""Reading a long laboratory table with --long, beside pandas' read and pivot of the same file.

    python benchmarks/long_table.py [--rows 250000 1000000] [--repeats 3]

Each patient has 20 results of 12 tests, with units, times and an age. Times are CPU seconds after the
imports, the best of several runs; memory is the peak of the whole process.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

TIMED = """
import sys, time
{}
start = time.process_time()
{}
print(time.process_time() - start, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
JOBS = {
    "abslope": TIMED.format(
        "from abslope import load_dataset",
        'load_dataset(sys.argv[1], target="Platelets", long="test,value,unit,time")',
    ),
    "pandas": TIMED.format(
        "import pandas",
        'pandas.read_csv(sys.argv[1], parse_dates=["time"]).sort_values("time")'
        '.pivot_table("value", "patient_id", "test", aggfunc="first")',
    ),
}


def long_table(rows):
    random = np.random.default_rng(0)
    patients, tests = np.arange(rows) // 20, random.integers(0, 12, rows)
    tests[19::20] = 0
    seconds = patients * 3600 + np.arange(rows) % 20 * 120 + random.integers(0, 120, rows)
    return pd.DataFrame(
        {
            "patient_id": patients + 100_000,
            "age": 18 + patients * 7 % 70,
            "test": np.array(["Platelets", *(f"test {letter}" for letter in "abcdefghijk")])[tests],
            "value": (np.where(tests, 3 * tests, 220) * random.lognormal(0, 0.3, rows)).round(1),
            "unit": np.where(tests, "mmol/L", "10^9/L"),
            "time": pd.Timestamp("2020-01-01") + pd.to_timedelta(seconds, "s"),
        }
    )


def measure(job, path):
    printed = subprocess.run([sys.executable, "-c", job, path], stdout=subprocess.PIPE, check=True).stdout
    seconds, kilobytes = map(float, printed.split())
    return seconds, kilobytes / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, nargs="+", default=[250_000, 1_000_000])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for rows in arguments.rows:
            long_table(rows).to_csv(path := Path(folder) / "long.csv", index=False)
            runs = [[measure(job, path) for job in JOBS.values()] for _ in range(arguments.repeats)]
            ours, theirs = map(min, zip(*runs, strict=True))
            print(
                f"{rows:>10,} rows   {ours[0]:.2f} s, {ours[1]:.0f} MB   pandas {theirs[0]:.2f} s, "
                f"{theirs[1]:.0f} MB   ratio {ours[0] / theirs[0]:.2f}"
            )


if __name__ == "__main__":
    main()
