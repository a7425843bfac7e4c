"""A table to predict, read in batches so that its length does not matter, and the answers to it."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import msgspec
import numpy as np

from abslope.arrays import Floats
from abslope.data.columns.matching import absent, match_columns, refuse_misspellings
from abslope.data.columns.survey import Survey
from abslope.data.columns.values import Finding, TableReader
from abslope.data.notes import ReadingNotes
from abslope.data.table import Chunk, Table
from abslope.data.writing import number_lines, text_cell, text_line
from abslope.errors import InputError
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.schema.cells import FAULTS, design_matrix
from abslope.schema.names import NameIndex
from abslope.schema.records import Encoded
from abslope.schema.variables import Schema
from abslope.wording import listed, shown


class InputBatch(NamedTuple):
    numbers: list[int]
    """Where each row stands in its file."""
    kept: list[list[str]]
    """One list of cells per kept column."""
    encoded: Encoded
    errors: dict[int, str]
    """Why a row cannot be read, by position in the batch. Its values are all missing."""
    bad_columns: dict[int, str]
    """The title of the first column at fault in such a row, if a cell is the cause."""


class InputBatches:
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
        self.kept = list(dict.fromkeys(self._column_to_keep(name) for name in keep))
        self.kept_titles = [table.header[position] for position in self.kept]
        notes = ReadingNotes(table.notices, table.row_name)
        positions = self._match(ignore, notes)
        survey = Survey(positions.values())
        for chunk in table.chunks():
            survey.add(chunk)
        self._reader = TableReader(schema, positions, survey.decimal_marks(table, positions, notes), missing)
        self.notices = notes.notices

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
            raise self._table.named_twice(*found[:2])
        return found[0]

    def _match(self, ignore: Sequence[str], notes: ReadingNotes) -> dict[str, int]:
        table, schema = self._table, self._schema
        match = match_columns(table, (schema.target, *schema.inputs), ignore)
        match.positions.pop(schema.target.name, None)
        others = [table.header[position] for position in match.others if position not in self.kept]
        lacking = absent(schema.variables, schema.derivations, match)
        readings = [reading for reading in schema.readings if reading.name not in match.positions]
        refuse_misspellings(others, lacking, readings, schema.derivations)
        if not match.positions:
            raise InputError(
                f"no column is an input of the model. The table has {listed(map(shown, table.header))}; "
                f"the model takes {listed(shown(variable.name) for variable in schema.inputs)}"
            )
        notes.leave_out(filter(None, others), "not an input of the model")
        if lacking:
            names = listed((shown(variable.name) for variable in lacking), 50)
            notes.say(f"The table has no column for {names}: treated as missing in every row.")
        return match.positions

    def __iter__(self) -> Iterator[InputBatch]:
        return map(self._batch, self._table.chunks())

    def _batch(self, chunk: Chunk) -> InputBatch:
        findings: list[Finding] = []
        values, derived = self._reader.read(chunk, findings)
        errors = {row: misfit.reason for row, misfit in chunk.misfits.items()}
        warnings: dict[int, list[str]] = {}
        bad_columns: dict[int, str] = {}
        for row, position, _, kind, message in findings:
            if kind not in FAULTS:
                warnings.setdefault(row, []).append(message)
            else:
                errors[row] = f"{errors[row]}; {message}" if row in errors else message
                bad_columns.setdefault(row, self._table.header[position])
        values[list(errors)] = np.nan
        derived[list(errors)] = False
        variables = self._schema.variables
        widths = [variable.width for variable in variables]
        encoded = Encoded(design_matrix(values, variables), np.repeat(derived, widths, axis=1), warnings)
        kept = [_cells(chunk, position) for position in self.kept]
        return InputBatch(chunk.numbers, kept, encoded, errors, bad_columns)


def _cells(chunk: Chunk, position: int) -> list[str]:
    cells = list(chunk.columns[position])
    for row, misfit in chunk.misfits.items():
        cells[row] = misfit.cells[position] if position < len(misfit.cells) else ""
    return cells


class TableAnswers:
    """Writes one answer per row, and counts the rows as it goes."""

    def __init__(self, model: Model, options: PredictOptions) -> None:
        self._model, self._options = model, options
        # A trial also refuses a method that the model lacks, before anything is written.
        risks = model.forecast(model.reader.read([{}]), options).risk_names
        self.number_titles = ["prediction", "lower", "upper", *(f"risk_below_{name}" for name in risks)]
        self.number_titles += ["mode", "mc_error"]
        self.titles = [*self.number_titles, "model_version", "synthetic", "warnings", "error"]
        self.rows = self.unreadable = self.warned = 0
        self.first_error = self.first_warning = ""

    def as_csv(self, batches: InputBatches) -> Iterator[bytes]:
        yield text_line([*kept_titles(batches, self.titles), *self.titles]).encode()
        label = f"{self._model.version},{str(self._model.synthetic).lower()}"
        for batch, forecast in self.forecasts(batches):
            numbers = answer_numbers(batch, forecast)
            endings = [",\n"] * len(batch.numbers)
            for row, warnings in forecast.warnings.items():
                endings[row] = text_line([" | ".join(warnings), ""])
            for row, reason in batch.errors.items():
                endings[row] = text_line(["", reason])
            kept = [map(text_cell, cells) for cells in batch.kept]
            yield "".join(map(",".join, zip(*kept, number_lines(numbers), repeat(label), endings))).encode()

    def as_json(self, batches: InputBatches) -> Iterator[bytes]:
        """The document of the HTTP API, with each row's number and kept cells; one row a line."""
        encode = msgspec.json.encode
        head = {"model": self._model.label, "selected_variables": self._model.selected_variables}
        yield encode(head)[:-1] + b',"predictions":['
        separator = b"\n"
        for batch, forecast in self.forecasts(batches):
            lines = []
            for row, prediction in enumerate(forecast.predictions()):
                kept = {
                    title: cells[row] for title, cells in zip(batches.kept_titles, batch.kept, strict=True)
                }
                answer = (
                    {"prediction": None, "error": batch.errors[row]} if row in batch.errors else prediction
                )
                lines.append(
                    encode({"row": batch.numbers[row], "kept": kept})[:-1] + b"," + encode(answer)[1:]
                )
            yield separator + b",\n".join(lines)
            separator = b",\n"
        yield b"\n]}\n"

    def forecasts(self, batches: Iterable[InputBatch]) -> Iterator[tuple[InputBatch, Forecast]]:
        for batch in batches:
            forecast = self._model.forecast(batch.encoded, self._options)
            warned = forecast.warnings.keys() - batch.errors.keys()
            if batch.errors and not self.unreadable:
                row = min(batch.errors)
                self.first_error = f"row {batch.numbers[row]}: {batch.errors[row]}"
            if warned and not self.warned:
                row = min(warned)
                self.first_warning = f"row {batch.numbers[row]}: {forecast.warnings[row][0]}"
            self.rows += len(batch.numbers)
            self.unreadable += len(batch.errors)
            self.warned += len(warned)
            yield batch, forecast


def answer_numbers(batch: InputBatch, forecast: Forecast) -> Floats:
    """One column per `TableAnswers.number_titles`; NaN in a row that could not be read."""
    columns = (forecast.prediction, forecast.lower, forecast.upper, forecast.risks)
    numbers = np.column_stack([*columns, forecast.mode, forecast.mc_error])
    numbers[list(batch.errors)] = np.nan
    return numbers


def kept_titles(batches: InputBatches, own: list[str]) -> list[str]:
    """A kept column that is named like one of ours gains a prefix."""
    titles, kept = [], batches.kept_titles
    for title in kept:
        if title in own:
            while title in own or title in kept:
                title = f"input_{title}"
        titles.append(title)
    return titles
