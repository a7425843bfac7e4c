"""Answers as a frame of the caller's kind, with the columns that a local model gives."""

import math
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import msgspec
import narwhals as nw

from abslope.model.results import Prediction, RefusedRecord
from abslope_service.client.results import Predictions


def answers_as_frame(
    result: Predictions, frame: Any, risk_names: Sequence[str], *, with_ids: bool, explained: bool
) -> Any:
    source = nw.from_native(frame, eager_only=True)

    def series(values: list[Any], kind: Any) -> "nw.Series[Any]":
        return nw.new_series("", values, kind, backend=source.implementation)

    def column(read: Callable[[Prediction], object], refused: object, kind: Any) -> "nw.Series[Any]":
        return series([refused if isinstance(one, RefusedRecord) else read(one) for one in result], kind)

    def risk(name: str) -> Callable[[Prediction], float]:
        return lambda one: one.risk_below[name]

    def as_json(name: str) -> Callable[[Prediction], str]:
        return lambda one: msgspec.json.encode(getattr(one, name)).decode()

    numbers: dict[str, Callable[[Prediction], float]] = {
        "prediction": attrgetter("prediction"),
        "lower": attrgetter("interval.lower"),
        "upper": attrgetter("interval.upper"),
        **{f"risk_below_{name}": risk(name) for name in risk_names},
        "mode": attrgetter("mode"),
        "mc_error": attrgetter("mc_error"),
    }
    columns = {"id": series([one.id for one in result], nw.String)} if with_ids else {}
    columns |= {title: column(read, math.nan, nw.Float64) for title, read in numbers.items()}
    columns |= {
        "model_version": series([result.model.version] * len(result), nw.String),
        "synthetic": series([result.model.synthetic] * len(result), nw.Boolean),
        "warnings": column(lambda one: " | ".join(one.warnings), "", nw.String),
        "error": series(
            [one.error.detail if isinstance(one, RefusedRecord) else "" for one in result], nw.String
        ),
    }
    if explained:
        columns |= {name: column(as_json(name), "", nw.String) for name in ("evidence", "next")}
    answers: Any = nw.from_dict(columns, backend=source.implementation).to_native()
    index = nw.maybe_get_index(source)
    return answers if index is None else answers.set_axis(index)
