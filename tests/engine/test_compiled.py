"""The process that compiles the inner loops gets the same bits as those that load them from the cache."""

import os
import subprocess
import sys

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
