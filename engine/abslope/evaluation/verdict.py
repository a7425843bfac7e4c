"""A report's first page: the headline, and the answers to a clinical lead's six questions.

They describe the model and say what to do with it. They never advise on care.
"""

import math
from functools import partial
from typing import Literal

from msgspec import Struct

from abslope.data.notes import option
from abslope.evaluation import conclusions
from abslope.evaluation.conclusions import EXPLAINED, RANKING, Conclusion, grade, in_group
from abslope.evaluation.faults import as_sentence, describe_fault
from abslope.evaluation.notation import after_number, in_words, percent, span, two_decimals, typeset
from abslope.evaluation.results import FEW_EVENTS, Assessment, Evaluation
from abslope.scoring import sample_size
from abslope.scoring.calibration import CalibrationCheck
from abslope.scoring.lone_readings import audited_threshold
from abslope.scoring.results import MAIN_LEVEL, RiskScore
from abslope.training.train import patients_needed
from abslope.wording import counted, listed, shown

NextStep = Literal["use", "update", "gather", "check_table"]
_NAMED = 2
"""The first page names this many faults of a kind, and the appendix has the rest."""
_STANDS_OUT = 1.3
"""A group leads the headline only if its fault is this many times that of all patients."""
_FOR_SLOPE = 20
_UPDATE = "abslope train TABLE --from MODEL"
_GRAVEST_FIRST = ("bias", "risk", "slope", "coverage")


class Verdict(Struct, frozen=True):
    headline: str
    findings: list[Conclusion]
    """The details, which a report has in its appendix."""
    summary: list[Conclusion] = []
    """The first page: purpose, patients, discrimination, calibration, failures and the next step."""
    next_step: NextStep | None = None
    calibrated: bool | None = None
    """False if the headline names a fault of calibration, overall or in a group."""


def judge(result: Assessment) -> Verdict:
    checks = [check for check in _main_checks(result) if check.off]
    overall, groups = _described(checks, result), _groups_that_stand_out(result)
    step, advice = _next_step(result, overall, groups)
    if renames := result.table.renames:
        advice += f" Some inputs may be there under other names: try {listed(renames, 3)}."
    summary = [
        _purpose(result),
        _patients(result),
        _discrimination(result),
        _calibration(result, overall),
        _failures(result, overall, groups),
        Conclusion("What to do next", advice, step != "use"),
    ]
    headline = _headline(result, overall, groups)
    return Verdict(headline, conclusions.in_detail(result), summary, step, not (overall or groups))


def main_risk(result: Assessment) -> RiskScore | None:
    """Choose the threshold that leads: the middle one, or else that with most patients on both sides."""
    if not (scored := [risk for risk in result.risks if risk.auc]):
        return None
    middle = result.risks[audited_threshold(tuple(risk.threshold for risk in result.risks))]
    if _ranks(middle) and middle.curve:
        return middle
    return max(scored, key=lambda risk: conclusions.rarer_side(risk, result.tested))


def patients_to_develop(result: Assessment) -> int:
    """Apply Riley's criteria to the figures of training's own folds, as `train` does."""
    model = result.model
    constant = [each.names for each in model.training.notice_details if each.code == "constant_columns"]
    columns = max(len(result.table.columns) - sum(map(len, constant)), 1)
    return patients_needed(columns, model.training.validation, model.thresholds, tuple(model.rates.values()))


def patients_to_validate(result: Assessment) -> dict[str, int]:
    """Return the patients needed for a precise estimate of each figure."""
    if (risk := main_risk(result)) and risk.auc:
        return sample_size.validate_binary(risk.observed_rate.value, risk.auc.value)
    return sample_size.validate_continuous(result.explained.value if result.explained else 0)


def _ranks(risk: RiskScore | None) -> bool:
    return bool(risk and risk.auc and risk.auc.lower > 0.5)


def _explains(result: Assessment, at_least: float = 0.005) -> bool:
    return result.explained is not None and result.explained.lower > 0 and result.explained.value >= at_least


def _gravest_first(checks: list[CalibrationCheck]) -> list[CalibrationCheck]:
    return sorted(checks, key=lambda check: (_GRAVEST_FIRST.index(check.kind), -abs(_size(check, check.gap))))


def _described(checks: list[CalibrationCheck], result: Assessment) -> list[str]:
    unit = after_number(result.model.unit)
    return [describe_fault(check, result.rmse, unit) for check in _gravest_first(checks)]


def _size(check: CalibrationCheck, amount: float) -> float:
    """Put an amount on a scale that does not depend on the number of patients."""
    return amount / (max(check.expected, check.observed, 1) if check.kind == "risk" else 1)


def _main_checks(result: Assessment) -> list[CalibrationCheck]:
    """Only the interval that callers get by default can lead, and no slope that rests on a few events."""
    firm = [
        risk.threshold for risk in result.risks if conclusions.rarer_side(risk, result.tested) >= _FOR_SLOPE
    ]
    leading = {"coverage": [MAIN_LEVEL], "slope": firm}
    return [check for check in result.checks if check.at in leading.get(check.kind, [check.at])]


def _groups_that_stand_out(result: Assessment) -> list[tuple[str, str]]:
    """Give the place and the fault of each group that has more than its share of an overall fault."""
    overall = {(check.kind, check.at): check for check in _main_checks(result)}
    widespread = any(check.off for check in overall.values())
    found: list[tuple[str, str]] = []
    for place, division in enumerate(conclusions.all_divisions(result)):
        # The bands of prediction and of gaps come last, and would only echo a fault already found.
        if (is_band := place >= len(conclusions.by_column(result))) and (widespread or found):
            break
        # An error far from every threshold matters little, so a band leads only by its risks.
        kinds = ("risk",) if is_band and result.risks else _GRAVEST_FIRST
        faults = {
            group.label: _gravest_first(grave)[0]
            for group in division.groups
            if (grave := [each for each in group.faults if each.kind in kinds])
        }
        for label, fault in sorted(faults.items(), key=lambda pair: -abs(pair[1].gap) / pair[1].tolerated):
            of_all = overall[fault.kind, fault.at]
            shared = _size(of_all, of_all.gap) * math.copysign(_STANDS_OUT, fault.gap)
            if not widespread or _size(fault, abs(fault.gap) - 2 * fault.standard_error) > shared:
                found.append((in_group(division.by, label), _described([fault], result)[0]))
    return found


def _shortfall(result: Assessment) -> int:
    """Count the further patients that would give 100 on each side of the main threshold, or 200 in all."""
    risks = [risk] if (risk := main_risk(result)) else result.risks
    rarer = max((conclusions.rarer_side(each, result.tested) for each in risks), default=0)
    needed = math.ceil(FEW_EVENTS * result.tested / rarer) if rarer else conclusions.FEW_PATIENTS
    return max(needed - result.tested, 0)


def _unsettled(result: Assessment) -> bool:
    """Tell whether patients are too few, or a leading figure looks off though chance could explain it."""
    leading = (None, MAIN_LEVEL, risk.threshold if (risk := main_risk(result)) else None)
    doubtful = any(abs(each.gap) > each.tolerated for each in _main_checks(result) if each.at in leading)
    return doubtful or _shortfall(result) > 0 or (bool(result.risks) and risk is None)


def _headline(result: Assessment, overall: list[str], groups: list[tuple[str, str]]) -> str:
    if units := result.table.suspect_units:
        columns = (shown(column) + (f" (probably {unit})" if unit else "") for column, unit in units.items())
        return f"Check the unit of {in_words(columns, _NAMED)} before you read these figures."
    if groups:
        more = f" It is also off in {counted(len(groups) - 1, 'other group')}." if groups[1:] else ""
        return f"The model is not calibrated {groups[0][0]}: {groups[0][1]}.{more}"
    if overall:
        return f"The model is not calibrated on this table: {overall[0]}."
    risk, variation = main_risk(result), _variation(result)
    if not (risk and risk.auc and _ranks(risk)):
        return f"The model {variation}."
    auc = f"AUC {two_decimals(risk.auc.value)} for {shown(result.model.target)} below {risk.threshold:g}"
    ranking = f"rank patients {grade(risk.auc.value, RANKING)} ({auc})"
    if result.checks:
        unsure = ", but it takes more patients to confirm how true they are"
        ranking += unsure if _unsettled(result) else " and agree with what was observed"
    if _explains(result, EXPLAINED[1][0]):
        return f"The model {variation}. Its risks {ranking}."
    return f"The model’s risks {ranking}."


def _variation(result: Assessment) -> str:
    explained, target = result.explained, shown(result.model.target)
    if explained is None or explained.value < 0.005:
        return f"predicts {target} no better than the mean"
    if explained.lower <= 0:
        return f"has not been shown to predict {target} better than the mean"
    share = f"about {percent(explained.value, 0)}" if explained.value < 0.99 else "at least 99%"
    return f"explains {grade(explained.value, EXPLAINED)} of the variation in {target}: {share}"


def _purpose(result: Assessment) -> Conclusion:
    model = result.model
    unit = f" ({typeset(model.unit)})" if model.unit else ""
    text = f"It estimates {shown(model.target)}{unit} from a partly filled record, with an interval"
    if model.thresholds:
        text += f" and the risk of a value below {in_words((f'{each:g}' for each in model.thresholds), 5)}"
    text += f". It was trained on {counted(model.training.rows, 'row')}"
    used = in_words(map(shown, conclusions.by_size(model)), 4) or "no variable"
    origin = conclusions.provenance(model, _NAMED)
    return Conclusion("What it is for", f"{text}. {origin}" if origin else f"{text}, and selects {used}.")


def _patients(result: Assessment) -> Conclusion:
    how = "with no refitting"
    if isinstance(result, Evaluation):
        how = "each answered by a model that was trained without them"
        how += f" and their {shown(result.split_by.by)}" if result.split_by else ""
    who = counted(result.tested, "simulated patient" if conclusions.simulated(result) else "patient")
    text = f"On {who} of this table, {how}. {percent(result.table.missing_rate, 0)} of values were missing."
    warnings = conclusions.table_warnings(result)
    return Conclusion("On whom it was judged", " ".join([text, *warnings]), bool(warnings))


def _discrimination(result: Assessment) -> Conclusion:
    risk, text = main_risk(result), f"It {_variation(result)}."
    if not (risk and risk.auc):
        few = " Too few patients lie on one side of each threshold to judge its risks." * bool(result.risks)
        return Conclusion("How well it predicts", text + few, bool(few) or not _explains(result))
    ranking = (
        f"Of two patients, one below {risk.threshold:g} and one not, it gave the first the higher risk "
        f"{percent(risk.auc.value, 0)} of the time (95% confidence interval "
        f"{span(risk.auc, partial(percent, decimals=0))}; a coin gives 50%)."
    )
    if not _explains(result, EXPLAINED[0][0]):
        text += " So read the risks and the interval, never the predicted value alone."
    return Conclusion("How well its risks rank", f"{ranking} {text}", not _ranks(risk))


def _calibration(result: Assessment, overall: list[str]) -> Conclusion:
    counts = [
        f"{percent(risk.mean_risk)} below {risk.threshold:g} (seen: {percent(risk.observed_rate.value)})"
        for risk in result.risks
    ]
    sentences = [f"It expected {in_words(counts, 3)}."] if counts else []
    held = percent(conclusions.main_coverage(result).observed.value)
    sentences.append(f"Its 90% interval held {held} of the values.")
    suspects = [c for c in _main_checks(result) if abs(c.gap) > max(c.tolerated, 2 * c.standard_error)]
    if overall:
        sentences += map(as_sentence, overall[:_NAMED])
    elif suspects:
        sentences.append(f"It may be chance, but {_described(suspects, result)[0]}.")
    elif not result.checks:
        sentences.append("An earlier release saved this result: run it again to have these figures graded.")
    elif _unsettled(result):
        sentences.append("No gap is clear, but one that matters could hide among so few patients.")
    else:
        sentences.append("No gap is both beyond chance and large enough to matter.")
    topic = "How true they are" if main_risk(result) else "How true it is"
    return Conclusion(topic, " ".join(sentences), bool(suspects))


def _failures(result: Assessment, overall: list[str], groups: list[tuple[str, str]]) -> Conclusion:
    sentences = [as_sentence(f"{place}, {clause}") for place, clause in groups[:_NAMED]]
    if len(groups) > _NAMED:
        sentences.append(f"The appendix has {counted(len(groups) - _NAMED, 'more group')}.")
    if not (names := in_words((shown(each.by) for each in conclusions.by_column(result)), 4, "or")):
        sentences.append("The table has no column of age or sex: name one with --subgroup to check fairness.")
    elif overall and not groups:
        sentences.append(f"The fault is general: no group by {names} has clearly more of it.")
    elif result.checks and not groups:
        sentences.append(f"No group by {names} stands out, though a small group’s fault can go unseen.")
    failing = result.lone_readings.failing if result.lone_readings else []
    if alone := [conclusions.lone_group(each) for each in failing if each.expected < each.observed]:
        sentences.append(f"Told one reading alone, it was falsely reassuring for {listed(alone, _NAMED)}.")
    return Conclusion("For whom it fails", " ".join(sentences), bool(groups or alone or overall))


def _next_step(result: Assessment, overall: list[str], groups: list[tuple[str, str]]) -> tuple[NextStep, str]:
    """Take the first step that applies: mend the table, find fair patients, mend the model, or use it."""
    table, evaluated = result.table, isinstance(result, Evaluation)
    if units := table.suspect_units:
        options = listed(
            (option("--unit", f"{column}={unit or 'UNIT'}") for column, unit in units.items()), 3
        )
        return "check_table", f"Some values are far from those of training. Run it again with {options}."
    if conclusions.saw_table(result):
        return "gather", "These figures flatter it. Judge it on patients that it and its sources never saw."
    if conclusions.simulated(result):
        return "gather", "Gather real patients: simulated ones say nothing of a hospital’s own."
    if result.model.synthetic:
        advice = "Do not use it: it rests on simulated patients."
        if evaluated:
            return "gather", f"{advice} Gather more real ones, or start from a real model."
        return "update", f"{advice} Update it on real ones: {_UPDATE}."
    if groups:
        remedy = f"Check how their values were recorded, or update it on patients like them: {_UPDATE}"
        return "update", f"Do not rely on it {groups[0][0]}. {remedy}."
    useful = _ranks(main_risk(result)) or _explains(result)
    if useful and not overall and not _unsettled(result):
        return "use", "Use it for patients like these, show its interval, and keep checking its answers."
    alone = evaluated and not result.model.sources
    if alone and (lacking := patients_to_develop(result) - (table.patients or table.rows)) > 0:
        advice = f"Start from another hospital’s model with --from, or gather {_about(lacking)}"
        return "gather", f"Do not rely on it yet. {advice}, as Riley and colleagues’ criteria ask."
    if overall or not (useful or _shortfall(result)):
        other = "Record other variables, or start from another model with --from"
        return "update", f"Do not use it as it is. {other if evaluated else f'Update it: {_UPDATE}'}."
    meanwhile = "" if evaluated else f" Meanwhile, {_UPDATE} adapts it to those you have."
    return "gather", f"Gather {_about(_shortfall(result) or result.tested)} for a firm answer.{meanwhile}"


def _about(patients: int) -> str:
    step = 10 ** max(len(str(patients)) - 2, 1)
    return f"about {math.ceil(patients / step) * step:,} more patients"
