"""Sample sizes against the figures that pmsampsize 0.1.0 and pmvalsampsize 0.2.1 give, and simulation."""

import numpy as np
import pytest
from sklearn.metrics import r2_score

from abslope.scoring import sample_size


@pytest.mark.parametrize(
    ("parameters", "cox_snell", "rate", "patients"),
    [(24, 0.288, 0.174, 662), (30, 0.05, 0.04, 5249), (8, 0.6, 0.5, 385), (2, 0.2, 0.3, 323)],
)
def test_developing_for_a_binary_outcome(parameters, cox_snell, rate, patients):
    assert sample_size.develop_binary(parameters, cox_snell, rate) == patients


@pytest.mark.parametrize(
    ("parameters", "r_squared", "patients"), [(25, 0.2, 918), (15, 0.12, 899), (40, 0.7, 280), (3, 0.5, 237)]
)
def test_developing_for_a_continuous_outcome(parameters, r_squared, patients):
    assert sample_size.develop_continuous(parameters, r_squared) == patients


def test_a_poor_or_a_perfect_score_still_gives_a_size():
    needed = sample_size.patients_to_develop
    assert needed(100, -0.2) == needed(100) == needed(100, rate=0.0) == 5409
    assert needed(15, 0.1, 0.04, -5) > needed(15, 0.1, 0.04, 25) > needed(15, 0.1) > needed(15, 1, 0.3, 100)


@pytest.mark.parametrize(
    ("rate", "auc", "patients"), [(0.15, 0.75, [2179, 4270, 712]), (0.4, 0.8, [577, 1966, 315])]
)
def test_validating_a_risk(rate, auc, patients):
    assert list(sample_size.validate_binary(rate, auc).values()) == pytest.approx(patients, rel=0.005)


def test_validating_a_continuous_target_gives_the_promised_widths():
    rng, (for_share, for_slope, _) = np.random.default_rng(0), sample_size.validate_continuous(0.5).values()
    shares = [r2_score(x + e, x) for x, e in rng.normal(size=(400, 2, for_share))]
    slopes = [np.polyfit(x, x + e, 1)[0] for x, e in rng.normal(size=(400, 2, for_slope))]
    assert [3.92 * np.std(shares), 3.92 * np.std(slopes)] == pytest.approx([0.1, 0.2], rel=0.1)
