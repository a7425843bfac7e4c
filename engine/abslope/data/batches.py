"""A table to predict, read in batches so that its length does not matter."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from abslope.data.account import Account
from abslope.data.layout import absent, lay_out, refuse_misspellings, twice
from abslope.data.reading import Finding, TableReader
from abslope.data.survey import Survey
from abslope.data.table import Chunk, Table
from abslope.errors import InputError
from abslope.schema.cells import FAULTS, design_matrix
from abslope.schema.names import NameIndex
from abslope.schema.records import Encoded
from abslope.schema.variables import Schema
from abslope.wording import listed, shown


class Batch(NamedTuple):
    numbers: list[int]
    """Where each row stands in its file."""
    kept: list[list[str]]
    """One list of cells per kept column."""
    encoded: Encoded
    errors: dict[int, str]
    """Why a row cannot be read, by position in the batch. Its values are all missing."""


class Batches:
    """Matches a table's columns to a model's inputs; iterating gives every row once, in order."""

    def __init__(
        self,
        table: Table,
        schema: Schema,
        keep: Sequence[str] = (),
        ignore: Sequence[str] = (),
        missing: Sequence[str] = (),
    ) -> None:
        self._table, self._schema = table, schema
        self._kept = list(dict.fromkeys(self._column_to_keep(name) for name in keep))
        self.kept_titles = [table.header[position] for position in self._kept]
        account = Account(table.notices)
        positions = self._match(ignore, account)
        survey = Survey(positions.values())
        for chunk in table.chunks():
            survey.add(chunk)
        self._reader = TableReader(
            schema, positions, survey.decimal_marks(table, positions, account), missing
        )
        self.notices = account.notices

    def _column_to_keep(self, name: str) -> int:
        names = NameIndex((self._schema.target, *self._schema.inputs))
        variable = names.find(name)
        aliased = [
            p for p, title in enumerate(self._table.header) if variable and names.find(title) is variable
        ]
        found = self._table.find(name) or aliased
        if not found:
            raise self._table.lacks(name, "to keep")
        if len(found) > 1:
            raise twice(self._table, *found[:2])
        return found[0]

    def _match(self, ignore: Sequence[str], account: Account) -> dict[str, int]:
        table, schema = self._table, self._schema
        layout = lay_out(table, (schema.target, *schema.inputs), ignore)
        layout.positions.pop(schema.target.name, None)
        others = [table.header[position] for position in layout.others if position not in self._kept]
        lacking = absent(schema.variables, schema.derivations, layout)
        readings = [reading for reading in schema.readings if reading.name not in layout.positions]
        refuse_misspellings(others, lacking, readings, schema.derivations)
        if not layout.positions:
            raise InputError(
                f"no column is an input of the model. The table has {listed(map(shown, table.header))}; "
                f"the model takes {listed(shown(variable.name) for variable in schema.inputs)}"
            )
        account.leave_out(filter(None, others), "not an input of the model")
        if lacking:
            names = listed((shown(variable.name) for variable in lacking), 50)
            account.say(f"The table has no column for {names}: treated as missing in every row.")
        return layout.positions

    def __iter__(self) -> Iterator[Batch]:
        return map(self._batch, self._table.chunks())

    def _batch(self, chunk: Chunk) -> Batch:
        findings: list[Finding] = []
        values, derived = self._reader.read(chunk, findings)
        errors = {row: misfit.reason for row, misfit in chunk.misfits.items()}
        warnings: dict[int, list[str]] = {}
        for row, _, _, kind, message in findings:
            if kind not in FAULTS:
                warnings.setdefault(row, []).append(message)
            else:
                errors[row] = f"{errors[row]}; {message}" if row in errors else message
        values[list(errors)] = np.nan
        derived[list(errors)] = False
        variables = self._schema.variables
        widths = [variable.width for variable in variables]
        encoded = Encoded(design_matrix(values, variables), np.repeat(derived, widths, axis=1), warnings)
        return Batch(chunk.numbers, [_cells(chunk, position) for position in self._kept], encoded, errors)


def _cells(chunk: Chunk, position: int) -> list[str]:
    cells = list(chunk.columns[position])
    for row, misfit in chunk.misfits.items():
        cells[row] = misfit.cells[position] if position < len(misfit.cells) else ""
    return cells
