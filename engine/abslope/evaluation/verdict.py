"""The findings in plain words. They describe the model and never advise on care."""

from msgspec import Struct

from abslope.evaluation.notation import after_number, number, percent, span, two_decimals
from abslope.evaluation.results import (
    FEW_EVENTS,
    HIDDEN_SHARES,
    MAIN_LEVEL,
    Coverage,
    Evaluation,
    MethodScore,
    RiskScore,
    Subgroups,
)
from abslope.evaluation.uncertainty import IntervalEstimate
from abslope.wording import counted, listed

EXPLAINED = ((0.25, "little"), (0.5, "a modest part"), (0.75, "much"), (float("inf"), "most"))
RANKING = ((0.7, "weakly"), (0.8, "fairly well"), (0.9, "well"), (float("inf"), "very well"))
COVERAGE_TOLERANCE = 0.015
RISK_TOLERANCE = 0.2
BIAS_TOLERANCE = 0.1  # of the RMSE
SLOPE_TOLERANCE = 0.2
FEW_PATIENTS = 200
STEADY = 0.8
REPEATED_TOLERANCE = 0.01
TERMS_NAMED = 8


class Finding(Struct, frozen=True):
    topic: str
    text: str
    caution: bool = False


class Verdict(Struct, frozen=True):
    headline: str
    findings: list[Finding]


def judge(result: Evaluation) -> Verdict:
    findings = [
        _accuracy(result),
        _intervals(result),
        *(judge_risk(risk, result.tested) for risk in result.risks),
        _variables(result),
        *_alternatives(result),
        _missing(result),
        *_weak_groups(result),
        *_reservations(result),
    ]
    return Verdict(_headline(result), findings)


def main_coverage(result: Evaluation) -> Coverage:
    return next(each for each in result.coverage if each.level == MAIN_LEVEL)


def _grade(value: float, grades: tuple[tuple[float, str], ...]) -> str:
    return next(words for limit, words in grades if value < limit)


def _misses(estimate: IntervalEstimate, aim: float, tolerance: float) -> bool:
    """Off by enough to matter, and by more than chance."""
    return abs(estimate.value - aim) > tolerance and not estimate.lower <= aim <= estimate.upper


def _in_units(result: Evaluation, value: float) -> str:
    return number(value, result.methods[0].rmse.value) + after_number(result.model.unit)


def _headline(result: Evaluation) -> str:
    explained, target = result.explained, result.model.target
    if explained is None or explained.value < 0.005:
        return f"The model predicts {target} no better than the mean."
    if explained.lower <= 0:
        return f"The model has not been shown to predict {target} better than the mean."
    share = f"about {percent(explained.value, 0)}" if explained.value < 0.99 else "at least 99%"
    return f"The model explains {_grade(explained.value, EXPLAINED)} of the variation in {target}: {share}."


def _accuracy(result: Evaluation) -> Finding:
    model, mean = result.methods[0].rmse.value, result.methods[-1].rmse.value
    text = (
        f"For patients it had not seen, its typical error (RMSE) was {_in_units(result, model)}, against "
        f"{number(mean, model)} from giving everyone the mean."
    )
    if result.explained:
        text += (
            f" It explained {percent(result.explained.value)} of the variation "
            f"(95% confidence interval {span(result.explained, percent)})."
        )
    weak = result.explained is None or result.explained.value < EXPLAINED[0][0] or result.explained.lower <= 0
    if weak:
        text += " A predicted value alone would mislead: read it with its interval."
    return Finding("Accuracy", text, weak)


def _intervals(result: Evaluation) -> Finding:
    main = main_coverage(result)
    text = (
        f"The 90% interval held the measured value for {percent(main.observed.value)} of patients, and was "
        f"{_in_units(result, main.mean_width)} wide on average."
    )
    faults = interval_faults(result.coverage)
    return Finding("Intervals", " ".join([text, *faults]), bool(faults))


def bias_fault(bias: IntervalEstimate, rmse: float) -> list[str]:
    if not _misses(bias, 0, BIAS_TOLERANCE * rmse):
        return []
    side = "high" if bias.value > 0 else "low"
    return [f"Predictions ran {number(abs(bias.value), rmse)} too {side} on average."]


def interval_faults(coverage: list[Coverage]) -> list[str]:
    faults = []
    for each in coverage:
        if _misses(each.observed, each.level, COVERAGE_TOLERANCE):
            fault = "narrow" if each.observed.value < each.level else "wide"
            held = percent(each.observed.value)
            faults.append(f"The {100 * each.level:g}% interval was too {fault}: it held {held}.")
    return faults


def judge_risk(risk: RiskScore, tested: int) -> Finding:
    topic = f"Risk below {risk.threshold:g}"
    if risk.auc is None or risk.risk_ratio is None:
        counts = f"{risk.events:,} of {counted(tested, 'patient')} fell below it"
        text = f"Too few events to judge: {counts}, where it expected {risk.mean_risk * tested:,.1f}."
        return Finding(topic, text, True)
    ranked = risk.auc.lower > 0.5
    manner = _grade(risk.auc.value, RANKING) if ranked else "no better than chance might"
    skill = f", skill {risk.skill.value:z.1f}" if risk.skill else ""
    text = (
        f"It ranked patients {manner} (AUC {two_decimals(risk.auc.value)}{skill}). Its mean risk was "
        f"{percent(risk.mean_risk)}, and {percent(risk.observed_rate.value)} of patients fell below"
    )
    off = _misses(risk.risk_ratio, 1, RISK_TOLERANCE)
    text += f": the risks run too {'low' if risk.risk_ratio.value < 1 else 'high'}." if off else "."
    if risk.slope and _misses(risk.slope, 1, SLOPE_TOLERANCE):
        fault = "extreme" if risk.slope.value < 1 else "timid"
        text += f" They are too {fault} (calibration slope {two_decimals(risk.slope.value)})."
        off = True
    rarer = min(risk.events, round(tested * (1 - risk.observed_rate.value)))
    if few := rarer < FEW_EVENTS:
        side = "below" if rarer == risk.events else "above"
        text += f" With only {rarer} {side}, there are too few for firm figures."
    return Finding(topic, text, off or few or not ranked)


def _variables(result: Evaluation) -> Finding:
    effects, tallies = result.model.standardised_effects, result.methods[0].selection or {}
    if not effects:
        return Finding("Variables", "None was selected, so the model gives everyone the same answer.", True)
    terms = sorted(effects, key=lambda term: -abs(effects[term]))
    text = f"It uses {counted(len(terms), 'term')}, strongest first: {listed(terms, TERMS_NAMED)}."
    unsteady = [t for t in terms if t not in tallies or tallies[t].selected < STEADY * result.splits]
    if unsteady:
        text += f" Selected in under {STEADY:.0%} of the splits: {listed(unsteady, TERMS_NAMED)}."
    return Finding("Variables", text, 2 * len(unsteady) > len(terms))


def _alternatives(result: Evaluation) -> list[Finding]:
    model, *others, _ = result.methods
    sentences = []
    if competitors := [each for each in others if each.name != model.name]:
        best = min(competitors, key=lambda each: each.rmse.value)
        sentences.append(f"The best competitor, {best.label}, had {_compared(best, model)}.")
    sentences += [
        f"{'With' if each.interactions else 'Without'} interactions, ABSLOPE had {_compared(each, model)}."
        for each in others
        if each.name == model.name
    ]
    return [Finding("Other methods", " ".join(sentences))] if sentences else []


def _compared(other: MethodScore, model: MethodScore) -> str:
    gap, relation = other.rmse_difference, "too close to tell apart"
    if gap.upper < 0:
        relation = f"better by {percent(-gap.value / model.rmse.value)}"
    elif gap.lower > 0:
        relation = f"worse by {percent(gap.value / model.rmse.value)}" if model.rmse.value else "worse"
    return f"an error of {number(other.rmse.value, model.rmse.value)}: {relation}"


def _missing(result: Evaluation) -> Finding:
    position = HIDDEN_SHARES.index(0.4)
    model, held = result.methods[0], result.coverage_hidden[position]
    text = (
        f"{percent(result.table.missing_rate, 0)} of values were missing. With 40% of the rest hidden, the "
        f"error was {number(model.rmse_hidden[position], model.rmse.value)} and the 90% interval held "
        f"{percent(held)}."
    )
    return Finding("Missing values", text)


def _weak_groups(result: Evaluation) -> list[Finding]:
    weak = [
        f"{percent(group.coverage.value)} where {subgroups.by} is {group.label}"
        for subgroups in (*result.subgroups, Subgroups("the number of missing values", result.by_missing))
        for group in subgroups.groups
        if group.coverage and group.coverage.value < MAIN_LEVEL - 0.03 and group.coverage.upper < MAIN_LEVEL
    ]
    return [Finding("Subgroups", f"The 90% interval held only {listed(weak)}.", True)] if weak else []


def _reservations(result: Evaluation) -> list[Finding]:
    notes = []
    if result.tested < FEW_PATIENTS:
        notes.append(f"With only {counted(result.tested, 'patient')} tested, every figure is uncertain.")
    if result.table.repeated_rows > REPEATED_TOLERANCE * result.table.rows:
        notes.append(
            f"The table repeats {counted(result.table.repeated_rows, 'row')} exactly. If these are the same "
            "patients, some were both trained and tested on, and the figures are too good."
        )
    if not result.model.training.calibrated:
        notes.append("The table is too small to calibrate on: intervals and risks assume a bell curve.")
    notes += [
        f"{each.label} did not converge in {each.unconverged} of {counted(result.splits, 'split')}."
        for each in result.methods
        if each.unconverged
    ]
    if not result.model.training.converged:
        notes.append("The fit on all rows did not converge.")
    return [Finding("Reservations", " ".join(notes), True)] if notes else []
