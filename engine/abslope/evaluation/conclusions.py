"""A report's detailed conclusions in plain words. They describe the model and never advise on care."""

from collections.abc import Sequence
from functools import partial
from itertools import zip_longest

from msgspec import Struct

from abslope.evaluation.faults import as_sentence, describe_fault
from abslope.evaluation.notation import (
    after_number,
    in_words,
    lone_group_label,
    number,
    percent,
    span,
    two_decimals,
    with_span,
)
from abslope.evaluation.results import (
    BY_PREDICTION,
    FEW_EVENTS,
    HIDDEN_SHARES,
    Assessment,
    Evaluation,
    MethodScore,
    Subgroups,
    ValidationDetails,
)
from abslope.model.card import ModelCard
from abslope.scoring.calibration import CalibrationCheck
from abslope.scoring.results import MAIN_LEVEL, Coverage, LoneReading, RiskScore
from abslope.wording import counted, listed, shown

EXPLAINED = ((0.25, "little"), (0.5, "a modest part"), (0.75, "much"), (float("inf"), "most"))
RANKING = ((0.7, "weakly"), (0.8, "fairly well"), (0.9, "well"), (float("inf"), "very well"))
FEW_PATIENTS = 200
STEADY = 0.8
REPEATED_TOLERANCE = 0.01
TERMS_NAMED = 8
GROUPS_NAMED = 4
_BORROWERS = {"source": "the source as it is", "alone": "training alone", "result": "this model"}
_MEASURED_HERE = ("lone_readings", "coverage_off", "risk_off")


class Conclusion(Struct, frozen=True):
    topic: str
    text: str
    caution: bool = False


def in_detail(result: Assessment) -> list[Conclusion]:
    evaluated = isinstance(result, Evaluation)
    return [
        _accuracy(result, "For patients it had not seen" if evaluated else "On this table"),
        *([_bias(result)] if isinstance(result, ValidationDetails) else []),
        _intervals(result),
        *(judge_risk(risk, result.tested, result.checks) for risk in result.risks),
        *_sparse_inputs(result),
        *(_between_groups(result, each, "Each {} left out" if evaluated else "By {}") for each in result.by),
        *(
            [_variables(result), *_alternatives(result), _missing(result)]
            if isinstance(result, Evaluation)
            else []
        ),
        *_weak_groups(result),
        *_borrowing(result.model),
        *_reservations(result),
    ]


def _bias(result: ValidationDetails) -> Conclusion:
    faults, signed = _faults(result, "bias"), partial(number, scale=result.rmse, sign="+")
    text = f"Predicted less observed was {with_span(result.bias, signed)}."
    return Conclusion("Bias", " ".join([*faults, text]), bool(faults))


def _faults(result: Assessment, kind: str) -> list[str]:
    failed = (check for check in result.checks if check.off and check.kind == kind)
    return [as_sentence(describe_fault(check, result.rmse)) for check in failed]


def main_coverage(result: Assessment) -> Coverage:
    return next(each for each in result.coverage if each.level == MAIN_LEVEL)


def grade(value: float, grades: tuple[tuple[float, str], ...]) -> str:
    return next(words for limit, words in grades if value < limit)


def _in_units(result: Assessment, value: float) -> str:
    return number(value, result.rmse) + after_number(result.model.unit)


def by_size(model: ModelCard) -> list[str]:
    """List the selected terms, strongest first."""
    return sorted(model.standardised_effects, key=lambda term: -abs(model.standardised_effects[term]))


def provenance(model: ModelCard, limit: int = TERMS_NAMED) -> str:
    """Name the models that this one started from, and tell their variables from local discoveries."""
    if not model.sources:
        return ""
    sources = (
        f"{'synthetic ' if each.synthetic else ''}model {each.version} "
        f"({counted(each.patients, 'patient')}, weight {percent(each.weight, 0)})"
        for each in model.sources
    )
    terms = by_size(model)
    inherited = in_words((shown(term) for term in terms if term in model.inherited_variables), limit)
    local = in_words((shown(term) for term in terms if term not in model.inherited_variables), limit)
    return (
        f"It started from {in_words(sources, limit)}. It inherits {inherited or 'no variable'}, and "
        f"selects {local or 'no other'} on local evidence."
    )


def training_notices(result: Assessment) -> dict[str, str]:
    """Give each notice its code. What the report measures itself is left out, or the two would differ."""
    training = result.model.training
    coded = zip_longest(training.notices, (each.code for each in training.notice_details), fillvalue="")
    return {text: code for text, code in coded if code not in _MEASURED_HERE}


def simulated(result: Assessment) -> bool:
    """Tell whether the patients who were scored are simulated, whatever the model was trained on."""
    return result.synthetic if result.table.synthetic is None else result.table.synthetic


def saw_table(result: Assessment) -> bool:
    """Tell whether the model, or a source of an evaluated one, was plainly trained on these patients."""
    if isinstance(result, ValidationDetails):
        return result.is_training_table
    return any(detail.code == "source_overlap" for detail in result.model.training.notice_details)


def rarer_side(risk: RiskScore, tested: int) -> int:
    return min(risk.events, round(tested * (1 - risk.observed_rate.value)))


def by_column(result: Assessment) -> list[Subgroups]:
    return [*result.by, *result.subgroups[:-1]]


def all_divisions(result: Assessment) -> list[Subgroups]:
    return [*result.by, *result.subgroups, Subgroups("the number of missing values", result.by_missing)]


def in_group(by: str, label: str) -> str:
    if by == BY_PREDICTION:
        return f"in the {label} of the patients by prediction"
    return f"where {shown(by)} is {shown(label)}"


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
    manner = grade(risk.auc.value, RANKING) if ranked else "no better than chance might"
    skill = f", skill {risk.skill.value:z.1f}" if risk.skill else ""
    text = f"It ranked patients {manner} (AUC {two_decimals(risk.auc.value)}{skill})."
    faults = [
        each for each in checks if each.off and each.kind in ("risk", "slope") and each.at == risk.threshold
    ]
    if not any(each.kind == "risk" for each in faults):
        said, seen = percent(risk.mean_risk), percent(risk.observed_rate.value)
        text += f" Its mean risk was {said}, and {seen} of patients fell below."
    text = " ".join([text, *(as_sentence(describe_fault(each, 0)) for each in faults)])
    rarer = rarer_side(risk, tested)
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
        if named := [lone_group(each) for each in failing if (each.expected < each.observed) == reassures]:
            sentences.append(f"It was {fault} for {listed(named, GROUPS_NAMED)}.")
    return (
        [Conclusion("Little known", " ".join(sentences), bool(failing or overconfident))] if sentences else []
    )


def lone_group(group: LoneReading) -> str:
    said, seen = (percent(count / group.patients, 0) for count in (group.expected, group.observed))
    return f"{lone_group_label(group)} (it said {said}, and {seen} were below)"


def _between_groups(result: Assessment, division: Subgroups, topic: str) -> Conclusion:
    errors = [group.rmse.value for group in division.groups if group.rmse]
    if not errors:
        return Conclusion(topic.format(division.by), "Every group is too small to judge.", True)
    low, high = (number(value, result.rmse) for value in (min(errors), max(errors)))
    faults = _group_faults([division], result)
    text = f"Over {counted(len(errors), 'group')}, the error ran from {low} to {high}."
    return Conclusion(
        topic.format(division.by), f"{text} {faults or 'In none was it clearly off.'}", bool(faults)
    )


def _group_faults(divisions: Sequence[Subgroups], result: Assessment) -> str:
    faults = [
        as_sentence(
            f"{in_group(division.by, group.label)}, "
            + " and ".join(describe_fault(fault, result.rmse) for fault in group.faults[:2])
        )
        for division in divisions
        for group in division.groups
        if group.faults
    ]
    rest = len(faults) - GROUPS_NAMED
    return " ".join(faults[:GROUPS_NAMED]) + (f" The tables mark {rest} more." if rest > 0 else "")


def _variables(result: Evaluation) -> Conclusion:
    tallies = result.methods[0].selection or {}
    if not result.model.standardised_effects:
        return Conclusion("Variables", "None was selected: no variable stands out from noise.", True)
    terms = by_size(result.model)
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


def _borrowing(model: ModelCard) -> list[Conclusion]:
    if not (borrowing := model.training.borrowing):
        return []
    name, scores = ("skill", borrowing.skill) if borrowing.skill else ("error", borrowing.rmse)
    figures = (f"{number(scores[key])} for {who}" for key, who in _BORROWERS.items() if key in scores)
    text = f" By training’s own measure and folds, the {name} was {in_words(figures, 3)}." if scores else ""
    return [Conclusion("Sources", f"{provenance(model)} {model.training.form_reason}{text}")]


def _weak_groups(result: Assessment) -> list[Conclusion]:
    faults = _group_faults(all_divisions(result)[len(result.by) :], result)
    return [Conclusion("Subgroups", faults, True)] if faults else []


def table_warnings(result: Assessment) -> list[str]:
    """Say what about the table makes the figures less trustworthy than they look."""
    notes, table = [], result.table
    if result.tested < FEW_PATIENTS:
        notes.append(f"With only {counted(result.tested, 'patient')} tested, every figure is uncertain.")
    if table.patients is None and table.repeated_rows > REPEATED_TOLERANCE * table.rows:
        harm = "are too good" if isinstance(result, Evaluation) else "look firmer than they are"
        copies = counted(table.repeated_rows, "row")
        notes.append(f"The table repeats {copies} exactly. If they are the same people, the figures {harm}.")
    if isinstance(result, Evaluation):
        return notes + (["A source seems to have been trained on them."] if saw_table(result) else [])
    if result.is_training_table:
        notes.append("This seems to be the table that the model was trained on, so the figures flatter it.")
    selected = {each.name for each in result.model.inputs if each.selected}
    if absent := [
        shown(each.name) for each in table.variables if each.name in selected and not each.recorded
    ]:
        notes.append(f"The model uses {listed(absent, TERMS_NAMED)}, of which the table has no value.")
    return notes


def _reservations(result: Assessment) -> list[Conclusion]:
    notes = table_warnings(result)
    if isinstance(result, Evaluation):
        notes += [
            f"{each.label} did not converge in {each.unconverged} of {counted(result.splits, 'split')}."
            for each in result.methods
            if each.unconverged
        ]
        if not result.model.training.converged:
            notes.append("The fit on all rows did not converge.")
    return [Conclusion("Reservations", " ".join(notes), True)] if notes else []
