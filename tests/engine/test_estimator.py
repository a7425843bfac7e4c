"""ABSLOPE among the rest of scikit-learn, and what its results must not depend on."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from threadpoolctl import threadpool_info, threadpool_limits

from abslope import ABSLOPE, InputError
from support import ROOT


@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_checks(method):
    results = check_estimator(ABSLOPE(method=method), on_fail=None)
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_data_frames(table):
    x, y, _ = table()
    frame = pd.DataFrame(x, columns=list("abcdefgh")).astype({"b": "Float64"}).assign(ward=1)
    with pytest.warns(UserWarning, match="ward"):
        fit = ABSLOPE().fit(frame, pd.Series(y))
    assert list(fit.feature_names_in_[fit.support_][:3]) == ["a", "b", "c"]
    assert fit.predict(frame) == pytest.approx(ABSLOPE().fit(x, y).predict(x))
    with pytest.raises(InputError, match="same order"):
        fit.predict(frame.iloc[:, ::-1])


def test_pipeline_grid_search_and_joblib(table, tmp_path):
    x, y, _ = table()
    pipeline = make_pipeline(StandardScaler(), ABSLOPE(random_state=0))
    grid = {"abslope__q": [0.05, 0.2], "abslope__method": ["slobe", "posterior"]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(x, y)
    assert search.best_score_ > 0.6
    joblib.dump(search, tmp_path / "search")
    assert np.array_equal(joblib.load(tmp_path / "search", mmap_mode="r").predict(x), search.predict(x))


def test_select_from_model(method, table):
    x, y, _ = table()
    x[:, 0] *= 1000
    estimator = ABSLOPE(method=method, random_state=0)
    selector = SelectFromModel(estimator, importance_getter="support_", threshold=0.5).fit(x, y)
    support = selector.estimator_.support_
    assert support[:3].all()
    assert np.array_equal(selector.transform(x), x[:, support], equal_nan=True)
    if method != "posterior":
        assert np.array_equal(SelectFromModel(estimator).fit(x, y).get_support(), support)


def test_selected_coefficients_are_the_closest_fit_on_the_support(method, table):
    x, y, _ = table(60, 30, missing=0)
    fit = ABSLOPE(method=method, random_state=0).fit(x, y, warn=False)
    assert np.array_equal(fit.selected_coef_ != 0, fit.support_)
    design = np.column_stack((np.ones(60), x[:, fit.support_]))
    closest = design @ np.linalg.lstsq(design, fit.predict(x))[0]
    assert fit.selected_intercept_ + x @ fit.selected_coef_ == pytest.approx(closest)


@pytest.mark.parametrize(("n", "p"), [(300, 10), (60, 70)])
def test_units_and_order_of_the_columns_do_not_matter(method, table, n, p):
    x, y, _ = table(n, p)
    rng = np.random.default_rng(0)
    order, units = rng.permutation(p), rng.choice([-1, 1], p) * 10 ** rng.uniform(-9, 9, p)
    changed = ((x + 50) * units)[:, order]
    plain = ABSLOPE(method=method, random_state=0).fit(x, y, warn=False)
    other = clone(plain).fit(changed, 7 - 1e6 * y, warn=False)
    assert plain.support_.any()
    assert np.array_equal(other.support_, plain.support_[order])
    assert other.coef_ * units[order] / -1e6 == pytest.approx(plain.coef_[order], abs=1e-6)
    assert other.inclusion_probability_ == pytest.approx(plain.inclusion_probability_[order], abs=1e-6)
    assert other.sigma_ / 1e6 == pytest.approx(plain.sigma_)
    assert (7 - other.predict(changed)) / 1e6 == pytest.approx(plain.predict(x))


def test_the_seed_alone_decides_whatever_the_threads(method, table):
    x, y, _ = table(1500, 40)

    def fit(seed):
        return ABSLOPE(method=method, random_state=seed).fit(x, y, warn=False).coef_

    with threadpool_limits(1):
        expected = [fit(0), fit(1)]
    with threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        before = threadpool_info()
        assert np.array_equal(list(pool.map(fit, [0, 1, 0, 1])), expected * 2)
        assert threadpool_info() == before
    assert np.array_equal(*expected) == (method == "slobe")


@pytest.mark.parametrize(
    "option",
    [
        {"q": 0},
        {"q": 1},
        {"q": "0.1"},
        {"method": "lasso"},
        {"max_iter": 0},
        {"max_iter": 2.5},
        {"prior": (1, 0)},
        {"prior": 3},
        {"start": None},
        {"expectation": "plugin"},
        {"random_state": -1},
    ],
)
def test_bad_options_are_named(table, option):
    with pytest.raises(InputError) as refusal:
        ABSLOPE(**option).fit(*table()[:2])
    assert refusal.value.field in option


def test_kernels_run_with_nowhere_to_cache():
    script = """
import tempfile
def refuse(*arguments, **options):
    raise PermissionError("read-only")
tempfile.TemporaryFile = refuse  # how numba tries each folder, and root may write anywhere
from abslope.slope import descent, prox
print(prox([9, 5, 1], [3, 2, 1.5]).tolist(), descent.shrink_sorted.stats.cache_path)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "[6.0, 3.0, 0.0] None", done.stderr


def test_the_manuals_examples(capsys):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "method.md").read_text("utf-8"), re.DOTALL)
    names = {}
    exec("\n".join(blocks), names)
    assert f"# {capsys.readouterr().out}" in blocks[0]
    assert np.array_equal(names["selector"].get_support(), names["fit"].support_)
