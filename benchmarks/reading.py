"""Reading tables for training, beside an earlier release: is the table the same, and how long does it take?

    python benchmarks/reading.py --release FOLDER [--data FOLDER] [--rows 200000] [--repeats 3]

`--release` is a checkout of that release; `--data` holds pbc.csv and physionet2012.csv. Times are CPU seconds
of `load_dataset` alone, the best of several runs. Then it counts the doubts raised on sound tables.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from abslope import load_dataset, synthetic_cohort
from abslope.data.writing import cohort_csv

LOAD = """
import hashlib, json, sys, time
from abslope.data.loading import load_dataset
start = time.process_time()
table = load_dataset(sys.argv[1], target=sys.argv[2])
seconds = time.process_time() - start
names = repr([column.name for column in table.schema.columns]).encode()
content = names + b"".join(part.tobytes() for part in (table.X, table.y, table.rows))
print(json.dumps([seconds, hashlib.sha256(content).hexdigest()]))
"""
REAL = {"pbc.csv": "platelet", "physionet2012.csv": "Platelet"}


def load(path, target, release=None):
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if release:
        environment["PYTHONPATH"] = str(release / "engine")
    command = [sys.executable, "-c", LOAD, path, target]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def wide_table(rows):
    """As wide as a whole registry: numbers, yes/no and labels, 40% empty, with an id and a date."""
    random = np.random.default_rng(0)
    columns = {f"n{j}": random.lognormal(j % 5, 0.4, rows).round(2) for j in range(200)}
    columns |= {f"b{j}": random.choice(["oui", "non"], rows) for j in range(30)}
    columns |= {f"c{j}": random.choice([f"niveau {c}" for c in "abcdefgh"], rows) for j in range(20)}
    frame = pd.DataFrame(columns).mask(random.random((rows, 250)) < 0.4)
    return frame.assign(**keys(rows), Platelet=random.normal(220, 50, rows).round())


def keys(rows):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(rows) * 7, "min")
    return {"patient_id": [f"P{i:07}" for i in range(rows)], "admitted": days}


def written_tables(folder, rows):
    for size in (rows // 10, rows):
        (path := folder / f"cohort, {size:,} rows.csv").write_bytes(
            b"".join(cohort_csv(synthetic_cohort(size)))
        )
        yield path
    frame = pd.read_csv(path, nrows=rows // 4).assign(**keys(rows // 4))
    frame.to_csv(path := folder / "French, with ids and dates.csv", index=False, sep=";", decimal=",")
    yield path
    frame[: rows // 40].to_excel(path := folder / "workbook.xlsx", index=False)
    yield path
    random = np.random.default_rng(0)
    notes = [
        " ".join(words) for words in random.choice(["fell", "from", "a", "roof", "car"], (len(frame), 9))
    ]
    frame.assign(story=notes).to_csv(path := folder / "with free text.csv", index=False)
    yield path
    genes = pd.DataFrame(random.normal(size=(100, 5000)).round(3)).add_prefix("g")
    genes.assign(Platelet=frame.Platelet).to_csv(
        path := folder / "100 rows of 5,000 variables.csv", index=False
    )
    yield path
    wide_table(7500).to_csv(path := folder / "7,500 rows of 250 variables.csv", index=False)
    yield path


def compare(path, target, release, repeats):
    runs = [(load(path, target), load(path, target, release)) for _ in range(repeats)]
    (now, table), (before, released) = map(min, zip(*runs, strict=True))
    same = "same table" if table == released else "ANOTHER TABLE"
    print(
        f"{path.name:<36}{now:6.2f} s   release {before:6.2f} s   ratio {now / before:.2f}   {same}",
        flush=True,
    )


def false_alarms(name, frame, target):
    """On the whole table, and on samples of the sizes that small registries have."""
    samples = [frame.sample(size, random_state=seed) for size in (100, 400) for seed in range(10)]
    doubts = [load_dataset(table, target=target).doubts for table in (frame, *samples)]
    columns = len(samples) * frame.shape[1]
    print(
        f"{name:<36}{len(doubts[0])} doubts; in samples, {sum(map(len, doubts[1:]))} in {columns:,} columns"
    )
    for doubt, count in Counter(text[:60] for some in doubts for text in some).most_common(5):
        print(f"    {count} × {doubt}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    real = {arguments.data / name: target for name, target in REAL.items()} if arguments.data else {}
    with tempfile.TemporaryDirectory() as folder:
        if arguments.release:
            tables = dict.fromkeys(written_tables(Path(folder), arguments.rows), "Platelet") | real
            for path, target in tables.items():
                compare(path, target, arguments.release, arguments.repeats)
    for path, target in real.items():
        false_alarms(path.name, pd.read_csv(path), target)


if __name__ == "__main__":
    main()
