import doctest
import inspect

import pytest

from abslope import ABSLOPE, estimator, slope
from abslope.slope import penalty, solver


@pytest.mark.parametrize("module", [estimator, penalty, solver])
def test_examples_run(module):
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed


def test_every_parameter_is_explained():
    methods = [value for name, value in vars(ABSLOPE).items() if name[0] != "_" and inspect.isfunction(value)]
    for public in (ABSLOPE, *methods, *(getattr(slope, name) for name in slope.__all__)):
        for name in set(inspect.signature(public).parameters) - {"self"}:
            assert f"\n{name} : " in inspect.getdoc(public), (public, name)
