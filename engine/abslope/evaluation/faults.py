"""How far off a model may be before a report calls it a fault, and the words for one.

A fault is both large enough to matter and beyond chance, so a large table does not make a small one serious.
"""

from dataclasses import replace

from abslope.evaluation.notation import number, percent, two_decimals
from abslope.normal import normal_score
from abslope.scoring.calibration import CalibrationCheck, Tolerance
from abslope.scoring.results import MAIN_LEVEL

OVERALL = Tolerance(bias=0.2, coverage=0.04, over_coverage=0.06, risk=0.2, slope=0.3, additive=False)
_IN_A_GROUP = Tolerance(bias=0.3, coverage=0.07, over_coverage=1, risk=1 / 3, additive=False)
_FALSE_ALARMS = 0.005
"""The share of sound models in which chance may single out one of a column's groups."""


def group_tolerance(checks: int) -> Tolerance:
    """Return the tolerance for one of many groups, with Bonferroni's correction for this many checks."""
    needed = -normal_score(_FALSE_ALARMS / 2 / max(checks, 1))
    return replace(_IN_A_GROUP, standard_errors=max(needed, OVERALL.standard_errors))


def describe_fault(check: CalibrationCheck, rmse: float, unit: str = "") -> str:
    """Give a fault's direction and size as a clause, such as "predictions ran 12 too low"."""
    if check.kind == "bias":
        return (
            f"predictions ran {number(abs(check.gap), rmse)}{unit} too {'low' if check.gap > 0 else 'high'}"
        )
    if check.kind == "coverage":
        interval, fault = percent(check.at or MAIN_LEVEL, 0), "narrow" if check.gap < 0 else "wide"
        return f"the {interval} interval was too {fault} (it held {percent(check.observed, 0)})"
    if check.kind == "slope":
        fault, slope = "extreme" if check.gap < 0 else "timid", two_decimals(check.observed)
        return f"the risks below {check.at:g} were too {fault} (calibration slope {slope})"
    said, seen = (percent(count / check.rows) for count in (check.expected, check.observed))
    side = "low" if check.gap > 0 else "high"
    return f"the risks below {check.at:g} ran too {side} ({said} on average, where {seen} were below)"


def as_sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."
