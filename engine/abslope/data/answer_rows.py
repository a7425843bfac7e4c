"""An answer as a row of a table, for files, frames and the client. It must stay light to import."""

from collections.abc import Iterable

from abslope.model.results import Evidence, ModelLabel, NextInput, Prediction, RefusedRecord

SEPARATOR = " | "


def answer_columns(risk_names: Iterable[str], explained: bool) -> dict[str, type]:
    """Return the title and the type of each column, in order."""
    risks = (f"risk_below_{name}" for name in risk_names)
    numbers = ["prediction", "lower", "upper", *risks, "mode", "mc_error"]
    texts = ["warnings", "error", "unused", *(["evidence", "next"] if explained else [])]
    label: dict[str, type] = {"model_version": str, "synthetic": bool}
    return dict.fromkeys(numbers, float) | label | dict.fromkeys(texts, str)


def answer_row(answer: Prediction | RefusedRecord, model: ModelLabel) -> dict[str, object]:
    """Return the cells that an answer has, by title. A refused record has only its error."""
    label = (model.version, model.synthetic)
    if isinstance(answer, RefusedRecord):
        return dict(zip(("model_version", "synthetic", "error"), (*label, answer.error.detail), strict=True))
    numbers = (answer.prediction, answer.interval.lower, answer.interval.upper, *answer.risk_below.values())
    texts = warning_cells(answer.warnings, (each.name for each in answer.unused))
    if explained := answer.evidence is not None:
        texts += explanation_cells(answer.evidence or (), answer.next or ())
    cells = (*numbers, answer.mode, answer.mc_error, *label, *texts)
    row = dict(zip(answer_columns(answer.risk_below, explained), cells, strict=True))
    del row["error"]
    return row


def warning_cells(warnings: Iterable[str], unused: Iterable[str]) -> tuple[str, ...]:
    """Return the cells `warnings`, `error` and `unused` of a row that was answered."""
    return SEPARATOR.join(warnings), "", SEPARATOR.join(unused)


def explanation_cells(evidence: Iterable[Evidence], telling: Iterable[NextInput]) -> tuple[str, str]:
    return (
        SEPARATOR.join(f"{' + '.join(each.names)}: {each.effect:+.4g}" for each in evidence),
        SEPARATOR.join(f"{each.name}: {each.gain:.2g}" for each in telling if each.gain > 0),
    )
