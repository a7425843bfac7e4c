"""How many patients it takes to develop or to validate a prediction model, by published criteria.

Development follows Riley and others (Statistics in Medicine, 2019). Validation follows Riley and others
(2021) for a risk, and Archer and others (2021) for a continuous target.
"""

import math

import numpy as np

from abslope.normal import central_scores, normal_score

_Z = 1.96
_SHRINKAGE = 0.9
_OPTIMISM = 0.05
_FOR_RESIDUAL_SD = 234
"""With this many degrees of freedom, the residual SD is known to within a tenth."""
_CAUTIOUS_SHARE = 0.15
"""Where nothing better is known, the authors assume this share of the largest possible R²."""
_LARGEST_SHARE = 0.85


def patients_to_develop(
    parameters: int, explained: float | None = None, rate: float | None = None, skill: float | None = None
) -> int:
    """Return the patients needed for a continuous target and, given its `rate`, for one threshold's risk.

    `parameters` counts the candidate columns. `explained` (R²) and `skill` are out of fold. A small table
    understates both, so neither is taken below the authors' cautious default.
    """
    needed = develop_continuous(parameters, min(max(explained or 0, _CAUTIOUS_SHARE), _LARGEST_SHARE))
    if rate is None or not 0 < rate < 1:
        return needed
    # Skill is McFadden's R² in percent, so the Cox-Snell R² follows from it and the rate.
    largest = _cox_snell(rate, 1)
    anticipated = max(_cox_snell(rate, (skill or 0) / 100), _CAUTIOUS_SHARE * largest)
    return max(needed, develop_binary(parameters, min(anticipated, _LARGEST_SHARE * largest), rate))


def develop_continuous(parameters: int, r_squared: float) -> int:
    """Meet the criteria on shrinkage, on the optimism of R² and on the residual SD.

    The fourth, the mean to within a tenth of itself, is left out: it depends on where a scale has its zero.
    """
    size = max(math.ceil(1 + parameters * (1 - r_squared) / _OPTIMISM), _FOR_RESIDUAL_SD + parameters)
    while True:
        unexplained = (1 - r_squared) * (size - parameters - 1) / (size - 1)
        if 1 + (parameters - 2) / (size * math.log(unexplained)) >= _SHRINKAGE:
            return size
        size += 1


def develop_binary(parameters: int, cox_snell: float, rate: float) -> int:
    """Meet the criteria on shrinkage, on the optimism of Nagelkerke's R² and on the overall rate."""
    shrinkages = (_SHRINKAGE, cox_snell / (cox_snell + _OPTIMISM * _cox_snell(rate, 1)))
    sizes = [parameters / ((each - 1) * math.log(1 - cox_snell / each)) for each in shrinkages]
    return math.ceil(max(*sizes, (_Z / 0.05) ** 2 * rate * (1 - rate)))


def validate_binary(rate: float, auc: float) -> dict[str, int]:
    """Return the patients needed for 95% intervals 0.2 wide (the ratio, the slope) or 0.1 wide (the AUC)."""
    auc = min(max(auc, 0.55), 0.99)
    # The log odds are taken as calibrated and normal on each side of the threshold, which the AUC then fixes.
    spread, scores = math.sqrt(2) * normal_score(auc), central_scores(1000)
    log_odds = math.log(rate / (1 - rate)) + spread * np.r_[scores + spread / 2, scores - spread / 2]
    weights = np.repeat([rate, 1 - rate], len(scores)) / len(scores) / (2 + 2 * np.cosh(log_odds))
    information = weights @ (log_odds - np.average(log_odds, weights=weights)) ** 2
    # This is Newcombe's variance of the AUC, times the number of patients, for a large sample.
    newcombe = auc * (1 - auc) * ((1 - auc) / (2 - auc) + auc / (1 + auc)) / (2 * rate * (1 - rate))
    return {
        "expected over observed": math.ceil((1 - rate) / rate * (_Z / math.asinh(0.1)) ** 2),
        "the calibration slope": math.ceil((_Z / 0.1) ** 2 / information),
        "the AUC": math.ceil((_Z / 0.05) ** 2 * newcombe),
    }


def validate_continuous(explained: float) -> dict[str, int]:
    """Return the patients needed for 95% intervals 0.1 wide (R²) or 0.2 wide (the slope), and for the SD."""
    share = min(max(explained, 0.05), 0.99)
    return {
        "the variation explained": math.ceil(4 * share * (1 - share) ** 2 * (_Z / 0.05) ** 2),
        "the calibration slope": math.ceil((1 - share) / share * (_Z / 0.1) ** 2 + 1),
        "the spread of the errors": _FOR_RESIDUAL_SD + 1,
    }


def _cox_snell(rate: float, share_of_loss_avoided: float) -> float:
    entropy = -rate * math.log(rate) - (1 - rate) * math.log(1 - rate)
    return 1 - math.exp(-2 * entropy * share_of_loss_avoided)
