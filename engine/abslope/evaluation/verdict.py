"""A report's conclusions in plain words. They describe the model and never advise on care."""

from collections.abc import Sequence
from functools import partial

from msgspec import Struct

from abslope.evaluation.faults import as_sentence, describe_fault
from abslope.evaluation.notation import (
    after_number,
    lone_group_label,
    number,
    percent,
    span,
    two_decimals,
    with_span,
)
from abslope.evaluation.results import (
    FEW_EVENTS,
    HIDDEN_SHARES,
    Assessment,
    Evaluation,
    MethodScore,
    Subgroups,
    ValidationDetails,
)
from abslope.scoring.calibration import CalibrationCheck
from abslope.scoring.results import MAIN_LEVEL, Coverage, LoneReading, RiskScore
from abslope.wording import counted, listed

EXPLAINED = ((0.25, "little"), (0.5, "a modest part"), (0.75, "much"), (float("inf"), "most"))
RANKING = ((0.7, "weakly"), (0.8, "fairly well"), (0.9, "well"), (float("inf"), "very well"))
FEW_PATIENTS = 200
STEADY = 0.8
REPEATED_TOLERANCE = 0.01
TERMS_NAMED = 8
GROUPS_NAMED = 4


class Conclusion(Struct, frozen=True):
    topic: str
    text: str
    caution: bool = False


class Verdict(Struct, frozen=True):
    headline: str
    findings: list[Conclusion]


def judge(result: Evaluation) -> Verdict:
    conclusions = [
        _accuracy(result, "For patients it had not seen"),
        _intervals(result),
        *(judge_risk(risk, result.tested, result.checks) for risk in result.risks),
        *_sparse_inputs(result),
        *_between_groups(result, "Each {} left out"),
        _variables(result),
        *_alternatives(result),
        _missing(result),
        *_weak_groups(result),
        *_reservations(result),
    ]
    return Verdict(_headline(result), conclusions)


def judge_validation(result: ValidationDetails) -> Verdict:
    bias = _faults(result, "bias")
    signed = partial(number, scale=result.rmse, sign="+")
    conclusions = [
        _accuracy(result, "On this table"),
        Conclusion(
            "Bias",
            " ".join([*bias, f"Predicted less observed was {with_span(result.bias, signed)}."]),
            bool(bias),
        ),
        _intervals(result),
        *(judge_risk(risk, result.tested, result.checks) for risk in result.risks),
        *_sparse_inputs(result),
        *_between_groups(result, "By {}"),
        *_weak_groups(result),
        *_reservations_of_validation(result),
    ]
    faults = [describe_fault(check, result.rmse) for check in result.checks if check.off]
    headline = f"The model is not calibrated on this table: {faults[0]}." if faults else _headline(result)
    return Verdict(headline, conclusions)


def _faults(result: Assessment, kind: str) -> list[str]:
    failed = (check for check in result.checks if check.off and check.kind == kind)
    return [as_sentence(describe_fault(check, result.rmse)) for check in failed]


def main_coverage(result: Assessment) -> Coverage:
    return next(each for each in result.coverage if each.level == MAIN_LEVEL)


def _grade(value: float, grades: tuple[tuple[float, str], ...]) -> str:
    return next(words for limit, words in grades if value < limit)


def _in_units(result: Assessment, value: float) -> str:
    return number(value, result.rmse) + after_number(result.model.unit)


def _headline(result: Assessment) -> str:
    explained, target = result.explained, result.model.target
    if explained is None or explained.value < 0.005:
        return f"The model predicts {target} no better than the mean."
    if explained.lower <= 0:
        return f"The model has not been shown to predict {target} better than the mean."
    share = f"about {percent(explained.value, 0)}" if explained.value < 0.99 else "at least 99%"
    grade = _grade(explained.value, EXPLAINED)
    return f"The model explains {grade} of the variation in {target}: {share}.{_ranking(result)}"


def _ranking(result: Assessment) -> str:
    """Grade the risks by their worst threshold, and only if all of them are sound."""
    aucs = [risk.auc for risk in result.risks if risk.auc]
    if not aucs or any(auc.lower <= 0.5 for auc in aucs) or _faults(result, "risk"):
        return ""
    return f" Its risks rank patients {_grade(min(auc.value for auc in aucs), RANKING)}."


def _accuracy(result: Assessment, setting: str) -> Conclusion:
    model, mean = result.rmse, result.rmse_of_mean
    text = (
        f"{setting}, its typical error (RMSE) was {_in_units(result, model)}, against "
        f"{number(mean, model)} from giving everyone the mean."
    )
    if result.explained and result.explained.value > 0:
        text += (
            f" It explained {percent(result.explained.value)} of the variation "
            f"(95% confidence interval {span(result.explained, percent)})."
        )
    weak = result.explained is None or result.explained.value < EXPLAINED[0][0] or result.explained.lower <= 0
    if weak:
        text += " A predicted value alone would mislead: read it with its interval."
    return Conclusion("Accuracy", text, weak)


def _intervals(result: Assessment) -> Conclusion:
    main = main_coverage(result)
    text = (
        f"The 90% interval held the measured value for {percent(main.observed.value)} of patients, and was "
        f"{_in_units(result, main.mean_width)} wide on average."
    )
    faults = _faults(result, "coverage")
    return Conclusion("Intervals", " ".join([text, *faults]), bool(faults))


def judge_risk(risk: RiskScore, tested: int, checks: Sequence[CalibrationCheck]) -> Conclusion:
    topic = f"Risk below {risk.threshold:g}"
    if risk.auc is None or risk.risk_ratio is None:
        counts = f"{risk.events:,} of {counted(tested, 'patient')} fell below it"
        text = f"Too few events to judge: {counts}, where it expected {risk.mean_risk * tested:,.1f}."
        return Conclusion(topic, text, True)
    ranked = risk.auc.lower > 0.5
    manner = _grade(risk.auc.value, RANKING) if ranked else "no better than chance might"
    skill = f", skill {risk.skill.value:z.1f}" if risk.skill else ""
    text = f"It ranked patients {manner} (AUC {two_decimals(risk.auc.value)}{skill})."
    faults = [
        each for each in checks if each.off and each.kind in ("risk", "slope") and each.at == risk.threshold
    ]
    if not any(each.kind == "risk" for each in faults):
        said, seen = percent(risk.mean_risk), percent(risk.observed_rate.value)
        text += f" Its mean risk was {said}, and {seen} of patients fell below."
    text = " ".join([text, *(as_sentence(describe_fault(each, 0)) for each in faults)])
    rarer = min(risk.events, round(tested * (1 - risk.observed_rate.value)))
    if few := rarer < FEW_EVENTS:
        side = "below" if rarer == risk.events else "above"
        text += f" With only {rarer} {side}, there are too few for firm figures."
    return Conclusion(topic, text, bool(faults) or few or not ranked)


def _sparse_inputs(result: Assessment) -> list[Conclusion]:
    sentences, audit = [], result.lone_readings
    if len(result.few_known) > 1:
        view = result.few_known[-1]
        sentence = f"Told only {view.label}, its error was {number(view.rmse.value, result.rmse)}"
        if view.skill is not None and result.skill is not None:
            sentence += f", and the skill of its risks {view.skill:z.1f}"
            sentence += f" (against {result.skill:z.1f} with all that was recorded)"
        sentences.append(f"{sentence}.")
    overconfident = [
        f"Told {view.label}, {describe_fault(fault, result.rmse)}."
        for view in result.few_known
        for fault in view.faults
    ]
    sentences += overconfident[:1]
    failing = audit.failing if audit else []
    if audit:
        asked = f"Told one extreme value alone, its risk below {audit.threshold:g} was"
        groups = counted(len(audit.groups), "group")
        sentences.append(
            f"{asked} wrong for {len(failing)} of {groups}."
            if failing
            else f"{asked} not clearly wrong in any of {groups}."
        )
    for fault, reassures in (("falsely reassuring", True), ("too alarming", False)):
        if named := [_lone_group(each) for each in failing if (each.expected < each.observed) == reassures]:
            sentences.append(f"It was {fault} for {listed(named, GROUPS_NAMED)}.")
    return (
        [Conclusion("Little known", " ".join(sentences), bool(failing or overconfident))] if sentences else []
    )


def _lone_group(group: LoneReading) -> str:
    said, seen = (percent(count / group.patients, 0) for count in (group.expected, group.observed))
    return f"{lone_group_label(group)} (it said {said}, and {seen} were below)"


def _between_groups(result: Assessment, topic: str) -> list[Conclusion]:
    if result.split_by is None:
        return []
    errors = [group.rmse.value for group in result.split_by.groups if group.rmse]
    if not errors:
        return [Conclusion(topic.format(result.split_by.by), "Every group is too small to judge.", True)]
    low, high = (number(value, result.rmse) for value in (min(errors), max(errors)))
    text = f"Over {counted(len(errors), 'group')}, the error ran from {low} to {high}."
    faults = _group_faults([result.split_by], result)
    rest = f" It was also off in {len(faults) - GROUPS_NAMED} more." if len(faults) > GROUPS_NAMED else ""
    text += " " + (" ".join(faults[:GROUPS_NAMED]) + rest or "In none was the model clearly off.")
    return [Conclusion(topic.format(result.split_by.by), text, bool(faults))]


def _group_faults(divisions: Sequence[Subgroups], result: Assessment) -> list[str]:
    return [
        f"Where {division.by} is {group.label}, "
        f"{' and '.join(describe_fault(fault, result.rmse) for fault in group.faults)}."
        for division in divisions
        for group in division.groups
        if group.faults
    ]


def _variables(result: Evaluation) -> Conclusion:
    effects, tallies = result.model.standardised_effects, result.methods[0].selection or {}
    if not effects:
        return Conclusion(
            "Variables", "None was selected, so the model gives everyone the same answer.", True
        )
    terms = sorted(effects, key=lambda term: -abs(effects[term]))
    text = f"It uses {counted(len(terms), 'term')}, strongest first: {listed(terms, TERMS_NAMED)}."
    unsteady = [t for t in terms if t not in tallies or tallies[t].selected < STEADY * result.splits]
    if unsteady:
        text += f" Selected in under {STEADY:.0%} of the splits: {listed(unsteady, TERMS_NAMED)}."
    return Conclusion("Variables", text, 2 * len(unsteady) > len(terms))


def _alternatives(result: Evaluation) -> list[Conclusion]:
    model, *others, _ = result.methods
    sentences = []
    if competitors := [each for each in others if each.name != model.name]:
        best = min(competitors, key=lambda each: each.rmse.value)
        sentences.append(f"The best competitor, {best.label}, had {_compared(best, model)}.")
    sentences += [
        f"{_variant(each, model)}, ABSLOPE had {_compared(each, model)}."
        for each in others
        if each.name == model.name
    ]
    return [Conclusion("Other methods", " ".join(sentences))] if sentences else []


def _variant(other: MethodScore, model: MethodScore) -> str:
    if model.flexible:
        return "As a line with interactions" if other.interactions else "As a straight line"
    return "With interactions" if other.interactions else "Without interactions"


def _compared(other: MethodScore, model: MethodScore) -> str:
    gap, relation = other.rmse_difference, "too close to tell apart"
    if gap.upper < 0:
        relation = f"better by {percent(-gap.value / model.rmse.value)}"
    elif gap.lower > 0:
        relation = f"worse by {percent(gap.value / model.rmse.value)}" if model.rmse.value else "worse"
    return f"an error of {number(other.rmse.value, model.rmse.value)}: {relation}"


def _missing(result: Evaluation) -> Conclusion:
    position = HIDDEN_SHARES.index(0.4)
    model, held = result.methods[0], result.coverage_hidden[position]
    text = (
        f"{percent(result.table.missing_rate, 0)} of values were missing. With 40% of the rest hidden, the "
        f"error was {number(model.rmse_hidden[position], model.rmse.value)} and the 90% interval held "
        f"{percent(held)}."
    )
    return Conclusion("Missing values", text)


def _weak_groups(result: Assessment) -> list[Conclusion]:
    by_missing = Subgroups("the number of missing values", result.by_missing)
    faults = _group_faults([*result.subgroups, by_missing], result)
    return [Conclusion("Subgroups", " ".join(faults[:GROUPS_NAMED]), True)] if faults else []


def _table_warnings(result: Assessment, of_copies: str) -> list[str]:
    notes, table = [], result.table
    if result.tested < FEW_PATIENTS:
        notes.append(f"With only {counted(result.tested, 'patient')} tested, every figure is uncertain.")
    if table.patients is None and table.repeated_rows > REPEATED_TOLERANCE * table.rows:
        copies = counted(table.repeated_rows, "row")
        notes.append(f"The table repeats {copies} exactly. If these are the same patients, {of_copies}.")
    return notes


def _reservations_of_validation(result: ValidationDetails) -> list[Conclusion]:
    notes = _table_warnings(result, "the confidence intervals are too narrow")
    if result.is_training_table:
        notes.append("This seems to be the table that the model was trained on, so the figures flatter it.")
    selected = {each.name for each in result.model.inputs if each.selected}
    if absent := [
        each.name for each in result.table.variables if each.name in selected and not each.recorded
    ]:
        notes.append(f"The model uses {listed(absent, TERMS_NAMED)}, of which the table has no value.")
    return [Conclusion("Reservations", " ".join(notes), True)] if notes else []


def _reservations(result: Evaluation) -> list[Conclusion]:
    notes = _table_warnings(result, "some were both trained and tested on, and the figures are too good")
    if not result.model.training.calibrated:
        notes.append("The table is too small to calibrate on: intervals and risks assume a bell curve.")
    notes += [
        f"{each.label} did not converge in {each.unconverged} of {counted(result.splits, 'split')}."
        for each in result.methods
        if each.unconverged
    ]
    if not result.model.training.converged:
        notes.append("The fit on all rows did not converge.")
    return [Conclusion("Reservations", " ".join(notes), True)] if notes else []
