"""Answers as a frame of the caller's kind, with the columns that a local model gives."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw

from abslope.data.answer_rows import answer_columns, answer_row
from abslope_service.client.results import Answer, Predictions

_TYPES: dict[type, Any] = {float: nw.Float64, bool: nw.Boolean, str: nw.String}


def answers_as_frame(
    result: Predictions[Answer], frame: Any, risk_names: Sequence[str], *, with_ids: bool, explained: bool
) -> Any:
    source = nw.from_native(frame, eager_only=True)
    rows = [answer_row(one, result.model) | {"id": one.id} for one in result]
    kinds: dict[str, type] = {"id": str} if with_ids else {}
    columns = {}
    for title, kind in (kinds | answer_columns(risk_names, explained)).items():
        cells = [row.get(title, "" if kind is str else None) for row in rows]
        columns[title] = nw.new_series("", cells, _TYPES[kind], backend=source.implementation)
    answers: Any = nw.from_dict(columns, backend=source.implementation).to_native()
    index = nw.maybe_get_index(source)
    return answers if index is None else answers.set_axis(index)
