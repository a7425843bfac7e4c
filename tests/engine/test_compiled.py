"""What the inner loops need of numba and of threadpoolctl."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numba.core.errors import NumbaError
from threadpoolctl import threadpool_info, threadpool_limits

from abslope.blas import one_blas_thread
from abslope.compiled import subroutine

FITS = """
import hashlib
from abslope.competitors import fit_quietly
from abslope.study.generator import simulate
from abslope.study.settings import Setting

for setting in (Setting(), Setting(n=400, p=12, k=4, missing=0.3), Setting(n=300, p=30, rho=0.9)):
    for replication in range(5):
        table = simulate(setting, replication)
        for method in ("slobe", "saem", "posterior", "ssl"):
            fit = fit_quietly(method, table.X, table.y, q=0.1, seed=0)
            print(setting, method, hashlib.sha256(fit.coef_.tobytes()).hexdigest())
"""


def test_fresh_and_cached_code_agree_to_the_bit(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    fresh, cached = (
        subprocess.check_output([sys.executable, "-c", FITS], env=environment).splitlines() for _ in range(2)
    )
    assert list(tmp_path.rglob("*.nbc"))
    assert len(fresh) == 60
    assert fresh == cached


def test_numba_still_obeys_its_private_option_against_reference_counts():
    """Without them nothing can be allocated. If this fails, see abslope/compiled.py."""
    with pytest.raises(NumbaError, match="NRT required"):
        subroutine(lambda size: np.ones(size).sum()).compile("float64(int64)")


def test_one_thread_may_lift_the_blas_limit_that_another_set():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with one_blas_thread():  # loads the libraries
        pass
    with threadpool_limits(2), ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        before, limit = threads(), one_blas_thread()
        first.submit(limit.__enter__).result()
        during = threads()
        second.submit(limit.__exit__, None, None, None).result()
        assert (during, threads()) == ({1}, before), "threadpoolctl has changed: see abslope/blas.py"
