"""A table to predict, read in batches so that its length does not matter, and the answers to it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from itertools import repeat
from typing import NamedTuple

import msgspec
import numpy as np

from abslope.arrays import Floats
from abslope.data.answer_rows import answer_columns, explanation_cells, warning_cells
from abslope.data.choices import ReadingChoices
from abslope.data.columns.comparison import check_scales
from abslope.data.columns.matching import match_model
from abslope.data.columns.profile import TableProfile
from abslope.data.columns.values import FlaggedCell, column_readers
from abslope.data.notes import ReadingNotes
from abslope.data.table import Chunk, Table
from abslope.data.writing import number_lines, text_cell, text_line
from abslope.errors import InputError
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.schema.cells import FAULTS
from abslope.schema.names import NameIndex
from abslope.schema.records import Encoded, cell_warning
from abslope.schema.warning_codes import CodedWarning, RecordError
from abslope.wording import quoted, shown

_REMEMBERED_LINES = 256


class InputBatch(NamedTuple):
    numbers: list[int]
    """Where each row stands in its file."""
    kept: list[list[str]]
    """One list of cells per kept column."""
    ids: list[str] | None
    encoded: Encoded
    """Its `errors` say why a row cannot be read. Their `field` is the first column at fault, if any."""


class InputBatches:
    """Matches a table's columns to a model's inputs; iterating gives every row once, in order."""

    def __init__(
        self,
        table: Table,
        model: Model,
        choices: ReadingChoices,
        keep: Sequence[str] = (),
        ids: str | None = None,
    ) -> None:
        self._table, self._schema, self._relations = table, model.schema, model.reader.relations
        self.kept = list(dict.fromkeys(self._column_to_keep(name) for name in keep))
        self.kept_titles = list(map(table.title, self.kept))
        self.id_column = None if ids is None else self._column_to_keep(ids, "the ids")
        notes, choices = ReadingNotes(table), replace(choices, models=(model,), ignored_must_exist=False)
        match = match_model(table, self._schema, choices, notes, [*self.kept, self.id_column])
        match.positions.pop(self._schema.target.name, None)
        profile = TableProfile(match.positions.values())
        for chunk in table.chunks():
            profile.add(chunk)
        marks = profile.decimal_marks(table, match.positions, notes)
        readers = column_readers(self._schema.inputs, match, marks, notes)
        # A unit that the model remembers may not be this table's.
        check_scales(
            match, [v for v in self._schema.inputs if v.name in readers and readers[v.name].change], notes
        )
        self._readers = {i: readers[v.name] for i, v in enumerate(self._schema.inputs) if v.name in readers}
        self._split_from = match.split_from
        self.notices, self.warnings = notes.notices, notes.warnings
        self.row_name, self.place = table.row_name, table.place

    def _column_to_keep(self, name: str, role: str = "to keep") -> int:
        names = NameIndex((self._schema.target, *self._schema.inputs))
        variable = names.find(name)
        aliased = [
            p for p, title in enumerate(self._table.header) if variable and names.find(title) is variable
        ]
        return (
            aliased[0] if len(aliased) == 1 and not self._table.find(name) else self._table.column(name, role)
        )

    def __iter__(self) -> Iterator[InputBatch]:
        return map(self._batch, self._table.chunks())

    def _batch(self, chunk: Chunk) -> InputBatch:
        flagged: list[FlaggedCell] = []
        given = np.full((len(chunk.numbers), len(self._schema.inputs)), np.nan)
        for column, reader in self._readers.items():
            given[:, column] = reader.converted(reader.read(chunk, flagged))
        errors: dict[int, InputError] = {
            row: RecordError(misfit.reason, "not_a_record") for row, misfit in chunk.misfits.items()
        }
        warnings: dict[int, list[str]] = {}
        for row, position, variable, (value, code, message) in flagged:
            if code not in FAULTS:
                warnings.setdefault(row, []).append(cell_warning(variable, value, code, message))
            elif row in errors:
                errors[row].args = (f"{errors[row]}; {message}",)
            else:
                title = self._table.title(self._split_from.get(position, position))
                errors[row] = RecordError(message, code, field=shown(title))
        given[list(errors)] = np.nan
        encoded = self._relations.encode(given, warnings)
        encoded.errors = errors
        ids = None if self.id_column is None else _cells(chunk, self.id_column)
        return InputBatch(chunk.numbers, [_cells(chunk, position) for position in self.kept], ids, encoded)

    def refuse_errors(self, batch: InputBatch) -> None:
        """Raise the first error of a batch, with its place."""
        if errors := batch.encoded.errors:
            number, error = batch.numbers[min(errors)], errors[min(errors)]
            column = f", column {quoted(error.field)}" if error.field else ""
            raise InputError(
                f"row {self._table.row_name(number)}{column}: {error}", field=error.field, record=number
            )


def _cells(chunk: Chunk, position: int) -> list[str]:
    cells = list(chunk.columns[position])
    for row, misfit in chunk.misfits.items():
        cells[row] = misfit.cells[position] if position < len(misfit.cells) else ""
    return cells


class TableAnswers:
    """Writes one answer per row, and counts the rows as it goes."""

    def __init__(self, model: Model, options: PredictOptions) -> None:
        self._model, self._options = model, options
        # An empty record gives the risks' names, and refuses an unknown method before anything is written.
        risks = model.forecast(model.reader.read([{}]), replace(options, explain=False)).risk_names
        columns = answer_columns(risks, options.explain)
        self.titles = list(columns)
        self.number_titles = [title for title, kind in columns.items() if kind is float]
        self.text_titles = self.titles[self.titles.index("warnings") :]
        self.rows = self.unreadable = self.warned = 0
        self.first_error = self.first_warning = ""
        self.unused: Counter[str] = Counter()
        """By input, the rows in which its value could not count."""
        self.remarks: dict[str, str] = {}
        """By code, the first routine remark. These are no cause for alarm, and `warned` leaves them out."""
        self.remarked = 0

    def as_csv(self, batches: InputBatches) -> Iterator[bytes]:
        ids = [] if batches.id_column is None else ["id"]
        yield text_line([*ids, *kept_titles(batches, [*ids, *self.titles]), *self.titles]).encode()
        label = f"{self._model.version},{str(self._model.synthetic).lower()}"
        blank, line = text_line([""] * len(self.text_titles)), lru_cache(_REMEMBERED_LINES)(text_line)
        for batch, forecast in self.forecasts(batches):
            endings = [blank] * len(batch.numbers)
            for row, texts in answer_texts(forecast).items():
                endings[row] = line(texts)
            kept = [
                map(text_cell, cells) for cells in ([] if batch.ids is None else [batch.ids]) + batch.kept
            ]
            numbers = number_lines(answer_numbers(forecast))
            yield "".join(map(",".join, zip(*kept, numbers, repeat(label), endings))).encode()

    def as_json(self, batches: InputBatches) -> Iterator[bytes]:
        """The document of the HTTP API, with each row's number and kept cells; one row a line."""
        encode = msgspec.json.encode
        head = {"model": self._model.label, "selected_variables": self._model.selected_variables}
        yield encode(head)[:-1] + b',"predictions":['
        separator = b"\n"
        for batch, forecast in self.forecasts(batches):
            lines = []
            for row, answer in enumerate(forecast.answers(batch.ids)):
                kept = {
                    title: cells[row] for title, cells in zip(batches.kept_titles, batch.kept, strict=True)
                }
                body = encode(answer)
                if error := forecast.errors.get(row):
                    own = {} if batch.ids is None else {"id": batch.ids[row]}
                    body = encode({"prediction": None, "error": str(error), **own})
                lines.append(
                    encode(batches.place(batch.numbers[row]) | {"kept": kept})[:-1] + b"," + body[1:]
                )
            yield separator + b",\n".join(lines)
            separator = b",\n"
        yield b"\n]}\n"

    def forecasts(self, batches: InputBatches) -> Iterator[tuple[InputBatch, Forecast]]:
        for batch in batches:
            if self._options.on_error == "refuse":
                batches.refuse_errors(batch)
            forecast = self._model.forecast(batch.encoded, self._options)
            warned: dict[int, str] = {}
            unused: list[str] = []
            summarised = cache(_summarised)
            for row, texts in forecast.warnings.items():
                names, warning, remarks = summarised(*texts)
                unused += names
                if remarks:
                    self.remarked += 1
                    self.remarks = remarks | self.remarks
                if warning:
                    warned[row] = warning
            if forecast.errors and not self.unreadable:
                row = min(forecast.errors)
                self.first_error = f"row {batches.row_name(batch.numbers[row])}: {forecast.errors[row]}"
            if warned and not self.warned:
                row = min(warned)
                self.first_warning = f"row {batches.row_name(batch.numbers[row])}: {warned[row]}"
            self.unused.update(unused)
            self.rows += len(batch.numbers)
            self.unreadable += len(forecast.errors)
            self.warned += len(warned)
            yield batch, forecast


def _summarised(*warnings: str) -> tuple[tuple[str, ...], str, dict[str, str]]:
    """Return the unused inputs that deserve attention, the first other warning, and the routine remarks."""
    coded = [text if isinstance(text, CodedWarning) else CodedWarning(text) for text in warnings]
    names = tuple(name for text in coded if not text.routine for name in text.unused)
    first = next((text for text in coded if not text.routine and not text.unused), "")
    return names, first, {text.code: text for text in coded if text.routine}


def answer_numbers(forecast: Forecast) -> Floats:
    """One column per `TableAnswers.number_titles`; NaN in a row that could not be read."""
    columns = (forecast.prediction, forecast.lower, forecast.upper, forecast.risks)
    return np.column_stack([*columns, forecast.mode, forecast.mc_error])


def answer_texts(forecast: Forecast) -> dict[int, tuple[str, ...]]:
    """One cell per `TableAnswers.text_titles`, for the rows that have any."""
    cells = cache(_warning_cells)  # most rows share their warnings with others
    texts = {row: cells(*warnings) for row, warnings in forecast.warnings.items()}
    texts |= {row: ("", str(error), "") for row, error in forecast.errors.items()}
    for row, (evidence, telling) in enumerate(forecast.explanations or ()):
        texts[row] = (*texts.get(row, ("", "", "")), *explanation_cells(evidence, telling))
    return texts


def _warning_cells(*warnings: str) -> tuple[str, ...]:
    unused = [name for text in warnings if isinstance(text, CodedWarning) for name in text.unused]
    return warning_cells(warnings, unused)


def kept_titles(batches: InputBatches, own: list[str]) -> list[str]:
    """A kept column that is named like one of ours gains a prefix."""
    titles, kept = [], batches.kept_titles
    for title in kept:
        if title in own:
            while title in own or title in kept:
                title = f"input_{title}"
        titles.append(title)
    return titles
