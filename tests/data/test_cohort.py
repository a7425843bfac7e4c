"""The synthetic cohort against the registry's published summary."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from abslope import InputError
from abslope.data.cohort import MAX_ROWS, synthetic_cohort
from abslope.data.loading import load_dataset
from abslope.schema.traumabase import TRAUMABASE
from support import data_file, run_cli

NAMES = [variable.name for variable in TRAUMABASE.variables]


def as_frame(dataset):
    return pd.DataFrame(np.column_stack([dataset.y, dataset.X]), columns=["Platelet", *NAMES])


@pytest.fixture(scope="module")
def frame():
    return as_frame(synthetic_cohort(rows=60_000, seed=1))


@pytest.fixture(scope="module")
def summary():
    return json.loads(data_file("traumabase_summary.json").read_text())


def test_marginals_and_missing_rates(frame, summary):
    assert list(summary["variables"]) == list(frame)
    for name, real in summary["variables"].items():
        column = frame[name]
        assert column.mean() == pytest.approx(real["mean"], abs=0.05 * real["sd"]), name
        assert column.std() == pytest.approx(real["sd"], rel=0.05), name
        assert column.isna().mean() == pytest.approx(real["missing"], abs=0.005), name
        quantiles = column.quantile(summary["quantile_levels"])
        assert list(quantiles) == pytest.approx(real["quantiles"], abs=0.15 * real["sd"]), name


def test_correlations(frame, summary):
    assert np.abs(frame.corr().to_numpy() - summary["correlation"]["pearson"]).max() < 0.06
    spearman = np.abs(frame.rank().corr().to_numpy() - summary["correlation"]["spearman"])
    assert spearman.max() < 0.06


def test_joint_missingness(frame, summary):
    correlation = frame[NAMES].isna().corr().to_numpy()
    assert np.abs(correlation - summary["missingness_correlation"]["pearson"]).max() < 0.05


def test_a_quarter_is_complete_and_arrests_are_zeros(frame):
    assert frame.notna().all(axis=1).mean() == pytest.approx(0.25, abs=0.02)
    zeros = frame[["HR.max", "SBP.min", "DBP.min"]].dropna() == 0
    assert zeros.all(axis=1).mean() == pytest.approx(0.03, abs=0.005)
    assert not (frame["DBP.min"] > frame["SBP.min"]).any()


def test_the_target_follows_the_papers_formula():
    paper = {"Age": -6.92, "SI": -7.28, "Delta.hemo": 6.53, "Lactate": -8.87}
    paper |= {"HR": 10.05, "VE": -3.96, "RBC": -8.91, "SBP.min": 3.25}
    complete = as_frame(synthetic_cohort(rows=300_000, seed=1))[["Platelet", *paper]].dropna()
    design = np.column_stack([np.ones(len(complete)), stats.zscore(complete[list(paper)])])
    effects = np.linalg.lstsq(design, complete["Platelet"])[0][1:]
    assert list(effects) == pytest.approx(list(paper.values()), abs=1.5)


def test_the_sickest_groups_are_the_registrys(frame):
    """To within chance for the registry's own few patients, and the rounding of its figures."""
    for group in pd.read_csv(data_file("traumabase_groups.csv")).to_dict("records")[1:]:
        name, rule = group["group"].split(" ", 1)
        patients = frame[frame[name].isna()] if rule == "missing" else frame.query(f"`{name}` {rule}")
        size = group["patients"]
        assert len(patients) / 10 == pytest.approx(size, rel=0.25), group["group"]
        for threshold in (50, 100, 150):
            rate = group[f"below_{threshold}"]
            chance = np.sqrt(rate * (1 - rate) / size)
            assert (patients["Platelet"] < threshold).mean() == pytest.approx(rate, abs=3 * chance + 0.01)
        for column in frame:
            if not np.isnan(mean := group[f"mean_{column}"]):
                allowed = frame[column].std() * (0.2 + 4 / np.sqrt(size)) + 0.02 * abs(mean)
                assert patients[column].mean() == pytest.approx(mean, abs=allowed), (group["group"], column)


def test_pressures_and_shock_index_fit_together(frame):
    known = frame.dropna(subset="SI")
    systolic = known["HR"] / known["SI"]
    assert ((systolic > known["MBP"]) & (systolic < 3 * known["MBP"])).all()
    assert frame.loc[frame["HR"] == 0, "SI"].isna().all()


def test_it_is_as_hard_as_the_registry(frame):
    y = frame["Platelet"].to_numpy()
    design = np.column_stack([np.ones(len(y)), frame[NAMES].fillna(frame.mean())])
    fitted = design @ np.linalg.lstsq(design, y)[0]
    residuals, lowest = y - fitted, fitted < np.quantile(fitted, 0.1)
    auc = stats.mannwhitneyu(fitted[y >= 100], fitted[y < 100]).statistic / (y >= 100).sum() / (y < 100).sum()
    assert 0.11 < 1 - residuals.var() / y.var() < 0.13
    assert 0.73 < auc <= 0.8
    assert residuals.std() == pytest.approx(65, abs=1)
    assert residuals[lowest].std() == pytest.approx(74, abs=3)
    assert stats.skew(residuals) > 0.3
    assert stats.kurtosis(residuals) > 1
    assert np.mean(np.abs(residuals) < 0.6745 * residuals.std()) == pytest.approx(0.55, abs=0.02)
    assert np.mean(y < 50) == pytest.approx(0.013, abs=0.003)


def test_the_seed_decides_the_patients():
    first, again, other = (synthetic_cohort(50, seed) for seed in (4, 4, 5))
    assert first.X.tobytes() == again.X.tobytes() != other.X.tobytes()


@pytest.mark.parametrize("arguments", [(0, 0), (MAX_ROWS + 1, 0), (10, -1)])
def test_bad_arguments(arguments):
    with pytest.raises(InputError):
        synthetic_cohort(*arguments)


def test_the_command_writes_a_file_that_loads_to_the_same_arrays(tmp_path):
    run_cli("cohort", "--out", tmp_path / "cohort.csv", "--rows", 12_000, "--seed", 2)
    loaded, made = load_dataset(tmp_path / "cohort.csv"), synthetic_cohort(12_000, 2)
    assert loaded.synthetic
    assert loaded.schema == made.schema
    for name in ("X", "y", "rows"):
        assert getattr(loaded, name).tobytes() == getattr(made, name).tobytes()


def test_making_and_reading_tables_needs_no_heavy_library():
    code = "import sys, abslope.data.cohort, abslope.data.loading, abslope.data.answers; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"scipy", "sklearn", "numba", "pandas"} & set(loaded.split())
