"""A hospital whose patients follow a known law, for a model that is sound by construction."""

import numpy as np
import pandas as pd

import abslope

SCHEMA = abslope.Schema(
    abslope.Variable("count"),
    (
        abslope.Variable("age"),
        abslope.Variable("lactate", aliases=("lac",)),
        abslope.Variable("site", kind="category", levels=("north", "south", "<b>west</b>")),
    ),
    thresholds=(20.0, 150.0),
)
QUIET = {"progress": lambda _: None}


def patients(seed, rows=900):
    rng = np.random.default_rng(seed)
    age, lactate, noise = rng.normal(size=(3, rows))
    return pd.DataFrame(
        {
            "age": (50 + 10 * age).round(4),
            "lactate": np.where(rng.random(rows) < 0.3, np.nan, (5 + lactate).round(4)),
            "site": rng.choice(SCHEMA.variables[2].levels, rows),
            "count": (200 - 25 * age - 30 * lactate + 25 * noise).round(4),
        }
    )
