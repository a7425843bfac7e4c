"""A model's answers to a DataFrame, as a DataFrame."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from narwhals.typing import IntoDataFrameT

from abslope.data.answers import InputBatches, TableAnswers, answer_numbers, answer_texts, kept_titles
from abslope.data.choices import Codes, ReadingChoices, Settings, as_list
from abslope.data.formats.frame import FrameRows
from abslope.data.loading import open_for_model
from abslope.errors import InputError
from abslope.model.model import Model
from abslope.model.options import PredictOptions, checked_ids

_DEFAULTS = PredictOptions()


def predict_frame(
    model: Model,
    frame: IntoDataFrameT,
    options: PredictOptions = _DEFAULTS,
    *,
    keep: Iterable[str] = (),
    ignore: Iterable[str] = (),
    missing: Codes = (),
    ids: str | Sequence[str] | None = None,
    notify: Callable[[str], None] | None = None,
    rename: Settings = (),
    unit: Settings = (),
    levels: Settings = (),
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
        The interval's level, how to average over missing values, `explain`, `on_error` and `ignore`.
    keep : list of str, optional
        Columns to copy to the answer.
    ignore : list of str, optional
        Columns to pass over.
    missing : list of str or dict, optional
        Further codes for a missing value, as for `load_dataset`.
    ids : str or list of str, optional
        The column of each row's id, or one id for each row. The answer repeats them as `id`.
    notify : callable, optional
        Gets each notice about the frame as a whole, such as a column that is no input of the model. By
        default each is a `UserWarning`.
    rename, unit, levels : list of str or dict, optional
        As for `load_dataset`.

    Returns
    -------
    DataFrame
        Of the caller's kind and with the caller's index: the kept columns, `prediction`, `lower`, `upper`,
        a `risk_below_<threshold>` for each threshold, `mode`, `mc_error`, `model_version`, `synthetic`,
        `warnings`, `error` and `unused`; with `explain`, also `evidence` and `next`.

    Raises
    ------
    InputError
        At the first cell that cannot be read, unless `on_error` is "record". The message names its row and
        column; `record` is the row's position and `field` the column.
    """
    if options.distribution:
        raise InputError("a frame has no room for a density; give a list of records", field="distribution")
    source = FrameRows(frame)
    answers, length = TableAnswers(model, options), len(source.frame)
    own_ids = None if ids is None or isinstance(ids, str) else list(checked_ids(ids, length))
    ignored = [*as_list(ignore), *options.ignore]
    choices = ReadingChoices.of(ignore=ignored, missing=missing, rename=rename, unit=unit, levels=levels)
    with open_for_model(source, model.schema, choices) as table:  # A frame holds nothing that must stay open.
        batches = InputBatches(table, model, choices, as_list(keep), ids if isinstance(ids, str) else None)
    numbers = np.empty((length, len(answers.number_titles)))
    texts = [[""] * length for _ in answers.text_titles]
    for batch, forecast in answers.forecasts(batches):
        numbers[batch.numbers] = answer_numbers(forecast)
        for row, cells in answer_texts(forecast).items():
            for column, cell in zip(texts, cells, strict=True):
                column[batch.numbers[row]] = cell
    for notice in batches.notices:
        if notify:
            notify(notice)
        else:
            warnings.warn(notice, stacklevel=3)

    def series(values: Any, kind: Any) -> "nw.Series[Any]":
        return nw.new_series("", values, kind, backend=source.frame.implementation)

    columns = {} if own_ids is None else {"id": series(own_ids, nw.String)}
    if batches.id_column is not None:
        columns["id"] = source.frame[:, batches.id_column]
    titles = kept_titles(batches, [*columns, *answers.titles])
    columns |= {
        title: source.frame[:, position] for title, position in zip(titles, batches.kept, strict=True)
    }
    own = [series(column, nw.Float64).fill_nan(None) for column in numbers.T]
    own += [series([model.version] * length, nw.String), series([model.synthetic] * length, nw.Boolean)]
    own += [series(column, nw.String) for column in texts]
    columns = {title: nw.maybe_reset_index(column) for title, column in columns.items()}
    columns |= dict(zip(answers.titles, own, strict=True))
    answer: Any = nw.from_dict(columns, backend=source.frame.implementation).to_native()
    result: IntoDataFrameT = answer if source.index is None else answer.set_axis(source.index)
    return result
