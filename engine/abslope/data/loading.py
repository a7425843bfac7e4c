"""From a file or a frame to a table that is ready for training."""

import os
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from msgspec.structs import replace

from abslope.data.assembly import read_for_model, read_for_training
from abslope.data.choices import QUERY_SECONDS, Codes, Names, ReadingChoices, Settings
from abslope.data.columns.infer_schema import SchemaSource, declare, expected_names, read_schema, recognise
from abslope.data.dataset import Dataset
from abslope.data.declaration import Declaration
from abslope.data.formats.frame import TableLike
from abslope.data.opening import open_table
from abslope.data.table import Table
from abslope.model.model import Model
from abslope.schema.variables import Schema


def load_dataset(
    path: TableLike,
    *,
    target: str | None = None,
    schema: SchemaSource = None,
    ignore: Iterable[str] = (),
    missing: Codes = (),
    patient: str | None = None,
    sheet: Names = (),
    gap_is_signal: Names = (),
    group: str | None = None,
    learnt: Schema | None = None,
    where: Settings = (),
    long: Names = (),
    rename: Settings = (),
    unit: Settings = (),
    levels: Settings = (),
    query: str | os.PathLike[str] | None = None,
    query_timeout: float = QUERY_SECONDS,
    sources: Sequence[Model] = (),
    aside: Names = (),
) -> Dataset:
    """Read a table for training, from files, a database or a DataFrame.

    Parameters
    ----------
    path : path, list of paths, URL or DataFrame
        A CSV, Excel, SPSS, Stata, SAS or Parquet file, or a pandas or polars frame. A frame is read by the
        rules of a file. Its index is no variable, but one such as `patient_id` names the patient.
        Several files, or those of a folder, are one table.
    target : str, optional
        The column to predict. A TraumaBase table, or a schema that names its target, needs none.
    schema : "traumabase", path or Schema, optional
        Names, aliases, units, plausible ranges and thresholds. Without one, a TraumaBase table is known by
        its columns, and the variables of any other follow from its cells.
    ignore : list of str, optional
        Columns to leave out.
    missing : list of str or dict, optional
        Further codes for a missing value, which the model remembers. `"999"` holds in every column;
        `"lactate=-1"` or `{"lactate": -1}` in one.
    patient : str, optional
        The column that names the patient, where one may have several rows. By default a column that
        plainly does. With empty text, each row is a patient.
    sheet : str or list of str, optional
        The sheets of a workbook to read, one below the other.
    gap_is_signal : list of str, optional
        Columns whose being empty tells the target. Each gains a 0/1 variable that says so.
    group : str, optional
        A column, such as the centre, whose labels become `Dataset.groups`.
    learnt : Schema, optional
        The schema of an earlier model, whose codes, units and signals hold for this table too.
    where : list of str or dict, optional
        The rows to keep, as `"site=Lyon"` or `{"site": ["Lyon", "Nice"]}`.
    long : str or list of str, optional
        For a table with one row for each test, its columns `"NAME,VALUE[,UNIT[,TIME]]"`.
    rename, unit, levels : list of str or dict, optional
        By column: the name that it stands for, the unit of its numbers, and its labels in order. For
        example `{"crea": "Creatinine"}`, `{"crea": "umol/L"}` and `{"sex": ["F", "M"]}`.
    query : path or str, optional
        A file of SQL, or a SELECT statement. `path` is then a database's URL, or an SQLite file.
    query_timeout : float, optional
        The seconds that the query may take.
    sources : list of Model, optional
        The models that training will start from. Columns take their names, units and levels.
    aside : list of str, optional
        Columns that are no variables, whose labels become `Dataset.aside` if the table has them.

    Returns
    -------
    Dataset
        The rows that have a target. Its `notices` say what reading did to them, and its `doubts` are
        those that call for a decision.

    Raises
    ------
    InputError
        Where a cell or a column cannot be read with certainty. The message names the column and the row.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"Platelets": [210, 95, None], "Lactate": ["1,2", "ND", "3,0"]})
    >>> dataset = load_dataset(frame, target="Platelets")
    >>> dataset
    <Dataset of Platelets: 2 rows, 1 variable, 50% missing>
    >>> dataset.notices[0]
    '1 row without Platelets left out. Row 2.'
    """
    options = dict(locals(), models=tuple(sources))
    choices = ReadingChoices.of(
        **{k: v for k, v in options.items() if k not in ("path", "schema", "sources")}
    )
    declared = declare(schema, choices)
    with open_table(path, expected_names(declared, choices), choices, declared) as table:
        return read_for_training(table, declared or recognise(table, choices), choices).dataset


def open_for_model(
    data: TableLike, known: Schema, choices: ReadingChoices, schema: SchemaSource = None
) -> AbstractContextManager[Table]:
    """Open a table by the names that a model knows, and the renames and units of a schema file."""
    stated = read_schema(schema) or Declaration()
    declared = replace(Declaration.of(known), rename=stated.rename, unit=stated.unit)
    return open_table(data, expected_names(declared, choices), choices, declared)


def load_for_validation(
    data: TableLike, model: Model, *, schema: SchemaSource = None, **options: Any
) -> Dataset:
    """Read a table with true values as a trained model does. The result has the model's own schema.

    The keywords are those of `load_dataset`. `target` names the column of the true values.
    """
    choices = ReadingChoices.of(**options, models=(model,))
    with open_for_model(data, model.schema, choices, schema) as table:
        return read_for_model(table, model.schema, choices, model.reader.relations.rule_set).dataset
