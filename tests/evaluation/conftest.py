"""A ward's export with awkward names and cells, and its evaluation."""

import csv
from types import SimpleNamespace

import numpy as np
import pytest

from abslope.data.loading import load_dataset
from abslope.evaluation.plan import EvaluationOptions, make_plan
from abslope.evaluation.run import run_evaluation
from abslope.training.options import TrainOptions
from abslope.training.train import train_model
from evaluation import hospital

TARGET = "<i>$a$</i>"
SCHEMA = f"""
thresholds = [-500, 150, 200]
unlisted = "use"
[[variables]]
name = "idle"
maximum = 100
[target]
name = "{TARGET}"
unit = '$\\nosuch$ <u>'
"""


@pytest.fixture(scope="session")
def model():
    return train_model(hospital.patients(0, 2000), schema=hospital.SCHEMA, transform="none", **hospital.QUIET)


@pytest.fixture(scope="session")
def evaluate():
    def evaluate(dataset, training=None, n_jobs=1, **options):
        options = {"splits": 5, "competitors": ("bic",), "compare_interactions": False} | options
        plan = make_plan(dataset, training or TrainOptions(transform="none"), EvaluationOptions(**options))
        return run_evaluation(plan, n_jobs=n_jobs)

    return evaluate


@pytest.fixture(scope="session")
def ward(tmp_path_factory, evaluate):
    """The target is 200 - 30 age + 20 <b>x</b> + 15 age × <b>x</b>, in standard units, and noise of SD 30."""
    rng, rows = np.random.default_rng(0), 500
    age, x, idle, noise = rng.normal(size=(4, rows))
    columns = {
        "id": [f"PATIENT-{row}" for row in range(rows)],
        "age": (55 + 10 * age).round(5).tolist(),
        "<b>x</b>": np.where(rng.random(rows) < 0.2, "", (70 + x).round(5).astype(str)).tolist(),
        "idle": (30 + idle).round(5).tolist(),
        "once": ["4.81516"] + [""] * (rows - 1),
        "sex": rng.choice(["f", "m"], rows).tolist(),
        "site": rng.choice(["north", "<script>alert(1)</script>", "south"], rows).tolist(),
        TARGET: (200 - 30 * age + 20 * x + 15 * age * x + 30 * noise).round(5).tolist(),
    }
    columns["idle"][3], columns[TARGET][4] = 987654, ""
    folder = tmp_path_factory.mktemp("ward")
    table, schema = folder / "ward.csv", folder / "ward.toml"
    with table.open("w", newline="") as stream:
        csv.writer(stream).writerows([columns, *zip(*columns.values(), strict=True)])
    schema.write_text(SCHEMA)
    dataset = load_dataset(table, schema=schema)
    result = evaluate(
        dataset,
        splits=10,
        competitors=("bic", "slope"),
        compare_interactions=True,
        subgroups=("AGE", "sex", "site"),
    )
    return SimpleNamespace(columns=columns, table=table, schema=schema, dataset=dataset, result=result)
