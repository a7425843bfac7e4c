"""Models of several schemas, forms and formats."""

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

import abslope
from abslope.model.covariates.gaussian import pack_precision
from abslope.model.file import encode_document
from support import ROOT
from toys import model_of, toeplitz

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture(scope="session")
def released_model():
    return abslope.load_model(FIXTURES / "model-format-1.json")


@pytest.fixture(scope="session")
def format_2_model():
    return abslope.load_model(FIXTURES / "model-format-2-flexible.json")


@pytest.fixture(scope="session")
def products_model():
    return abslope.load_model(FIXTURES / "model-format-1-interactions.json")


@pytest.fixture(scope="session")
def chain_model():
    """Each of a to e depends on its neighbours only, f on nothing; a and d are selected."""
    precision = np.eye(6)
    precision[:5, :5] = np.linalg.inv(toeplitz(5, 0.6)).round(10)
    document = model_of(np.linalg.inv(precision), {(0,): 2.0, (3,): -1.0}).document
    regression = replace(document.regression, precision=pack_precision(precision))
    return abslope.Model(encode_document(replace(document, regression=regression)))


@pytest.fixture(scope="session")
def liver_model():
    """Another registry, with relations of its own. Its export lacks Temp."""
    rng = np.random.default_rng(0)
    ill, rows = rng.standard_normal(400), 400

    def measured(mean, sd):
        return mean + sd * (0.6 * ill + 0.8 * rng.standard_normal(rows))

    table = pd.DataFrame(
        {
            "AST": measured(80, 15),
            "ALT": rng.uniform(40, 80, rows),
            "Fever": measured(38, 0.6),
            "Glucose": measured(100, 20),
            "Direct": measured(10, 2),
            "Total": measured(40, 5),
            "Stage": rng.choice(["early", "middle", "late"], rows),
        }
    )
    harm = 60 * table.AST / table.ALT + 30 * (table.Fever - 38) + table.Glucose + 40 * (table.Stage == "late")
    table["Fibrinogen"] = 400 - harm + 10 * rng.standard_normal(rows)
    dataset = abslope.load_dataset(table, schema=FIXTURES / "schema-format-1-relations.toml")
    return abslope.train_model(dataset, form="linear", transform="none")


@pytest.fixture(params=["demo_model", "linear_model"])
def new_model(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def readings_model(readings_export):
    return abslope.train_model(abslope.load_dataset(readings_export), form="linear", transform="none")


@pytest.fixture(scope="session")
def readings_export(cohort):
    """The cohort as an export that holds what was measured, and no derived variable. Its Hb matters."""
    table = pd.DataFrame(cohort.X[:2000], columns=[variable.name for variable in cohort.schema.variables])
    rng = np.random.default_rng(0)
    table["HR.amb"] = table["HR.max"] * rng.uniform(0.8, 1, 2000)
    for place in ("", ".amb"):
        systolic = (table[f"HR{place}"] / table.pop(f"SI{place}")).clip(upper=250)
        diastolic = (3 * table.pop(f"MBP{place}") - systolic) / 2
        table[f"SBP{place}"], table[f"DBP{place}"] = systolic, diastolic.clip(0.3 * systolic, 0.9 * systolic)
    table["Hb.amb"] = rng.normal(14, 1.5, 2000)
    table["Hb"] = table["Hb.amb"] + table.pop("Delta.hemo")
    return table.assign(Platelet=cohort.y[:2000] * (1 + (table["Hb"] - 12) / 30))
