"""Answers as a frame of the caller's kind, with the columns that a local model gives."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import narwhals as nw

from abslope.model.results import Prediction, RefusedRecord
from abslope_service.client.results import Answer, Predictions


def answers_as_frame(
    result: Predictions[Answer], frame: Any, risk_names: Sequence[str], *, with_ids: bool, explained: bool
) -> Any:
    source = nw.from_native(frame, eager_only=True)

    def series(values: list[Any], kind: Any) -> "nw.Series[Any]":
        return nw.new_series("", values, kind, backend=source.implementation)

    def column(read: Callable[[Prediction], object], refused: object, kind: Any) -> "nw.Series[Any]":
        return series([refused if isinstance(one, RefusedRecord) else read(one) for one in result], kind)

    def risk(name: str) -> Callable[[Prediction], float]:
        return lambda one: one.risk_below[name]

    numbers: dict[str, Callable[[Prediction], float]] = {
        "prediction": attrgetter("prediction"),
        "lower": attrgetter("interval.lower"),
        "upper": attrgetter("interval.upper"),
        **{f"risk_below_{name}": risk(name) for name in risk_names},
        "mode": attrgetter("mode"),
        "mc_error": attrgetter("mc_error"),
    }
    columns = {"id": series([one.id for one in result], nw.String)} if with_ids else {}
    columns |= {title: column(read, None, nw.Float64) for title, read in numbers.items()}
    columns |= {
        "model_version": series([result.model.version] * len(result), nw.String),
        "synthetic": series([result.model.synthetic] * len(result), nw.Boolean),
        "warnings": column(lambda one: " | ".join(one.warnings), "", nw.String),
        "error": series(
            [one.error.detail if isinstance(one, RefusedRecord) else "" for one in result], nw.String
        ),
    }
    texts = {"unused": _unused, **({"evidence": _evidence, "next": _next} if explained else {})}
    columns |= {title: column(read, "", nw.String) for title, read in texts.items()}
    answers: Any = nw.from_dict(columns, backend=source.implementation).to_native()
    index = nw.maybe_get_index(source)
    return answers if index is None else answers.set_axis(index)


def _unused(answer: Prediction) -> str:
    return " | ".join(each.name for each in answer.unused)


def _evidence(answer: Prediction) -> str:
    return " | ".join(f"{' + '.join(each.names)}: {each.effect:+.4g}" for each in answer.evidence or ())


def _next(answer: Prediction) -> str:
    return " | ".join(f"{each.name}: {each.gain:.2g}" for each in answer.next or () if each.gain > 0)
