"""A model's answers to a DataFrame, as a DataFrame."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import narwhals as nw
import numpy as np
from narwhals.typing import IntoDataFrameT

from abslope.data.answers import InputBatch, InputBatches, TableAnswers, answer_numbers, kept_titles
from abslope.data.formats.frame import FrameRows
from abslope.data.loading import as_list
from abslope.data.table import Table, frame_table
from abslope.errors import InputError
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.wording import quoted, shown

_DEFAULTS = PredictOptions()


def predict_frame(
    model: Model,
    frame: IntoDataFrameT,
    options: PredictOptions = _DEFAULTS,
    *,
    keep: Iterable[str] = (),
    ignore: Iterable[str] = (),
    missing: Iterable[str] = (),
    notify: Callable[[str], None] | None = None,
) -> IntoDataFrameT:
    """Answer each row of a frame, by the rules of `abslope predict`.

    Parameters
    ----------
    model : Model
        The model that answers.
    frame : DataFrame
        A pandas or polars frame with one row per patient. Any cell may be empty, and any input absent. The
        target's column is passed over.
    options : PredictOptions, optional
        The interval's level, and how to average over missing values.
    keep : list of str, optional
        Columns to copy to the answer.
    ignore : list of str, optional
        Columns to pass over.
    missing : list of str, optional
        Further codes for a missing value.
    notify : callable, optional
        Gets each notice about the frame as a whole, such as a column that is no input of the model. By
        default each is a `UserWarning`.

    Returns
    -------
    DataFrame
        Of the caller's kind and with the caller's index: the kept columns, `prediction`, `lower`, `upper`,
        a `risk_below_<threshold>` for each threshold, `mode`, `mc_error`, `model_version`, `synthetic`,
        `warnings` and `error`.

    Raises
    ------
    InputError
        At the first cell that cannot be read. The message names its row and column; `record` is the row's
        position and `field` the column.
    """
    if options.distribution:
        raise InputError("a frame has no room for a density; give a list of records", field="distribution")
    source = FrameRows(frame)
    table = frame_table(source)
    answers = TableAnswers(model, options)
    batches = InputBatches(table, model.schema, as_list(keep), as_list(ignore), as_list(missing))
    numbers = np.empty((len(source.frame), len(answers.number_titles)))
    cautions = [""] * len(numbers)
    for batch, forecast in answers.forecasts(batches):
        if batch.errors:
            raise _first_fault(table, batch)
        numbers[batch.numbers] = answer_numbers(batch, forecast)
        for row, texts in forecast.warnings.items():
            cautions[batch.numbers[row]] = " | ".join(texts)
    for notice in batches.notices:
        if notify:
            notify(notice)
        else:
            warnings.warn(notice, stacklevel=3)

    def series(values: Any, kind: Any) -> "nw.Series[Any]":
        return nw.new_series("", values, kind, backend=source.frame.implementation)

    columns = {
        title: source.frame[:, position]
        for title, position in zip(kept_titles(batches, answers.titles), batches.kept, strict=True)
    }
    own = [series(column, nw.Float64) for column in numbers.T]
    own += [series([model.version] * len(numbers), nw.String)]
    own += [series([model.synthetic] * len(numbers), nw.Boolean)]
    own += [series(cautions, nw.String), series([""] * len(numbers), nw.String)]
    columns = {title: nw.maybe_reset_index(column) for title, column in columns.items()}
    columns |= dict(zip(answers.titles, own, strict=True))
    answer: Any = nw.from_dict(columns, backend=source.frame.implementation).to_native()
    result: IntoDataFrameT = answer if source.index is None else answer.set_axis(source.index)
    return result


def _first_fault(table: Table, batch: InputBatch) -> InputError:
    row = min(batch.errors)
    place, column = f"row {table.row_name(batch.numbers[row])}", batch.bad_columns.get(row)
    if column is not None:
        place += f", column {quoted(column)}"
    return InputError(
        f"{place}: {batch.errors[row]}", field=column and shown(column), record=batch.numbers[row]
    )
