"""From a file or a frame to a table that is ready for training."""

from collections.abc import Iterable

from abslope.data.assembly import read_for_model, read_for_training
from abslope.data.choices import Codes, GivenCodes, Names, ReadingChoices, as_list
from abslope.data.columns.infer_schema import SchemaSource, declare, expected_names, recognise
from abslope.data.dataset import Dataset
from abslope.data.formats.frame import TableLike
from abslope.data.table import open_table
from abslope.schema.names import NameIndex
from abslope.schema.rules import RuleSet, answering_rules
from abslope.schema.variables import Schema, Variable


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
) -> Dataset:
    """Read a table for training, from a file or from a DataFrame.

    Parameters
    ----------
    path : path or DataFrame
        A CSV, Excel, SPSS, Stata, SAS or Parquet file, or a pandas or polars frame. A frame is read by the
        rules of a file. Its index is no variable, but one such as `patient_id` names the patient.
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
    choices = ReadingChoices(
        target,
        as_list(ignore),
        GivenCodes(missing),
        patient,
        as_list(sheet),
        group,
        as_list(gap_is_signal),
        learnt,
    )
    declared = declare(schema, target)
    with open_table(path, expected_names(declared, choices), choices.sheets) as table:
        return read_for_training(table, declared or recognise(table, choices), choices).dataset


def load_for_model(
    path: TableLike,
    schema: Schema,
    *,
    target: str | None = None,
    ignore: Names = (),
    missing: Codes = (),
    patient: str | None = None,
    sheet: Names = (),
    group: str | None = None,
    rule_set: RuleSet = answering_rules,
    released: bool = False,
) -> Dataset:
    """A table with true values, as a trained model reads it. The result has the model's own `schema`.

    `target` names the column of the true values, if the model knows it by another name. `rule_set` is that
    of the model's `Relations`.
    """
    choices = ReadingChoices(target, as_list(ignore), GivenCodes(missing), patient, as_list(sheet), group)
    expected = NameIndex([*([Variable(target)] if target else []), schema.target, *schema.inputs])
    with open_table(path, expected, choices.sheets) as table:
        return read_for_model(table, schema, choices, rule_set).dataset
