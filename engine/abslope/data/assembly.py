"""The steps of reading a table with a target: profile, rows, columns, patients, relations and checks."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Floats, Ints
from abslope.data import checks
from abslope.data.choices import ReadingChoices
from abslope.data.columns import clean, identifiers
from abslope.data.columns.comparison import compare
from abslope.data.columns.groups import DEMOGRAPHICS, group_labels
from abslope.data.columns.infer_schema import SchemaBuilder
from abslope.data.columns.inference import IDENTIFIER
from abslope.data.columns.levels import MAX_LEVELS, PERSONAL
from abslope.data.columns.matching import SYNTHETIC_COLUMN, ColumnMatch, match_model
from abslope.data.columns.profile import TableProfile
from abslope.data.columns.related import apply_relations, gap_flags
from abslope.data.columns.values import ColumnReader
from abslope.data.dataset import Dataset
from abslope.data.declaration import Declaration, check
from abslope.data.formats.frame import FrameRows
from abslope.data.formats.stacked import ROWS_PER_SHEET, StackedTables
from abslope.data.notes import ReadingNotes, option
from abslope.data.rows.patients import RowSimilarity, find_patients, keys_of_values, numbered
from abslope.data.rows.reading import RowReader, RowValues
from abslope.data.rows.results import long_advice
from abslope.data.rows.summaries import find_summaries
from abslope.data.table import Table
from abslope.errors import InputError, LimitError
from abslope.schema.cells import Field, design_matrix
from abslope.schema.consistency import restricted
from abslope.schema.names import NameIndex, fold
from abslope.schema.rules import RuleSet, training_rules
from abslope.schema.traumabase import with_selectable_readings
from abslope.schema.variables import Schema, Variable
from abslope.wording import counted, listed, quoted, shown

MAX_CELLS = 100_000_000
_MOST_KEY_COLUMNS = 12
_MOST_AUDITED = 8
_ENOUGH_ROWS = 100
_HOW_TO_DROP = "The model will store the labels above. If one may name a person, pass --ignore COLUMN."
_HOW_TO_KEEP = "To keep a column of text that was left out, list its labels with --levels COLUMN=A,B."


class ReadTable(NamedTuple):
    dataset: Dataset
    match: ColumnMatch
    notes: ReadingNotes
    patient: str | None
    """The title of the column that identifies the patient."""


def read_for_training(table: Table, declared: Declaration, choices: ReadingChoices) -> ReadTable:
    notes = ReadingNotes(table)
    builder = SchemaBuilder(table, declared, choices, notes)
    pipeline = _Pipeline(builder.match, builder.profile, notes, declared)
    pipeline.read_rows(builder.schema())
    pipeline.clean_columns(builder.inferred)
    pipeline.find_patients(builder.inferred)
    pipeline.finish_levels(builder.labelled)
    schema, columns, y = pipeline.final_schema(), pipeline.read.columns, pipeline.read.y
    # A model learns from what was measured, so no reading stands in for another here.
    columns |= apply_relations(schema, pipeline.read, notes, training_rules)
    flags = gap_flags(schema, declared, builder.match, pipeline.read, notes)
    checks.check_target(schema, y, notes)
    checks.check_leaks(schema, columns, y, notes)
    checks.check_gaps(schema, columns, y, {flag.gap_of for flag in flags}, notes)
    if flags:
        schema = replace(schema, variables=(*schema.variables, *flags))
        check(Declaration.of(schema))
    return pipeline.finished(schema)


def read_for_model(table: Table, schema: Schema, choices: ReadingChoices, rule_set: RuleSet) -> ReadTable:
    notes = ReadingNotes(table)
    match = match_model(table, schema, choices, notes, proposes=True)
    match.require_target()
    pipeline = _Pipeline(match, TableProfile(match.positions.values()), notes, Declaration.of(schema))
    pipeline.read_rows(schema)
    pipeline.clean_columns(())
    pipeline.find_patients(())
    pipeline.read.columns |= apply_relations(schema, pipeline.read, notes, rule_set)
    return pipeline.finished(schema)


class _Pipeline:
    """The steps that training and validation share. The constructor makes the first pass over the table."""

    read: RowValues

    def __init__(
        self, match: ColumnMatch, profile: TableProfile, notes: ReadingNotes, declared: Declaration
    ) -> None:
        self._table, self._match, self._profile, self._notes = match.table, match, profile, notes
        self._comparison = compare(match, declared, notes) if match.choices.models else None
        if advice := long_advice(match.table, match.positions.get(match.target.name)):
            notes.warn("", advice)
        self._synthetic = self._first_pass()
        self._patients: Ints | None = None
        self._patient: str | None = None

    def _first_pass(self) -> bool:
        """Profile the columns, refuse damaged rows, and tell whether any row is marked synthetic."""
        table, notes, marks = self._table, self._notes, self._match.synthetic_marks
        synthetic, rows = False, 0
        mark = Field(Variable(SYNTHETIC_COLUMN, kind="binary"))
        for chunk in table.chunks(keep=True):
            rows += len(chunk.numbers)
            if rows * len(table.header) > MAX_CELLS:
                raise LimitError(f"a training table may have at most {MAX_CELLS:,} cells")
            table.refuse_damage(chunk)
            for index, misfit in chunk.misfits.items():
                notes.count(misfit.kind, "", chunk.numbers[index])
            self._profile.add(chunk)
            cells = {cell for position in marks for cell in chunk.columns[position]}
            synthetic = synthetic or any(mark.read_text(cell).value == 1 for cell in cells)
        if synthetic:
            notes.note("The table is marked synthetic, and so is whatever is made from it.")
        elif marks:
            notes.leave_out([table.header[marks[0]]], "it marks no row as simulated")
        return synthetic

    def read_rows(self, schema: Schema) -> None:
        """Make the second pass, and keep the patients whose target is plausible."""
        match, notes = self._match, self._notes
        marks = self._profile.decimal_marks(self._table, match.positions, notes)
        self._reading = RowReader(self._table, match, schema.target, schema.inputs, marks, notes)
        variables = NameIndex(schema.variables)
        found = {name: self._table.find(name) for name in match.choices.aside if not variables.find(name)}
        self._aside = {name: positions[0] for name, positions in found.items() if positions}
        grouping = [*self._aside.values(), *([] if match.group is None else [match.group])]
        read = self._without_summaries(self._reading.read(self._key_columns(), grouping))
        target, self.read = clean.clean_target(self._reading.written_target, self._reading, read, notes)
        self.read.y = self._reading.target.converted(self.read.y)
        thresholds = () if schema.target.unit and not target.unit else schema.thresholds
        self._schema = replace(
            schema, target=self._learnt(schema.target, target, self._reading.target), thresholds=thresholds
        )
        self._inputs = {variable.name: variable for variable in schema.inputs}

    def _key_columns(self) -> list[int]:
        match = self._match
        if match.patient is not None or match.choices.patient is not None:
            return [] if match.patient is None else [match.patient]
        unread = sorted(set(match.keys) - set(match.positions.values()) - match.copies)
        unread.sort(key=lambda position: not identifiers.names_patients(self._table.header[position]))
        return unread[:_MOST_KEY_COLUMNS]

    def _without_summaries(self, read: RowValues) -> RowValues:
        if self._table.is_pivoted:
            return read
        kept = np.ones(len(read.y), dtype=np.bool_)
        sheets = read.rows // ROWS_PER_SHEET if isinstance(self._table.source, StackedTables) else np.zeros(1)
        start, uncertain = 0, []
        for end in (*(np.flatnonzero(np.diff(sheets)) + 1).tolist(), len(kept)):
            certain, unsure = find_summaries([c[start:end] for c in (read.y, *read.columns.values())])
            kept[[start + index for index in certain]] = False
            uncertain += [int(read.rows[start + index]) for index in unsure]
            start = end
        for row in read.rows[~kept].tolist():
            self._notes.count("summary", "", row)
        if uncertain:
            problem = f"{counted(len(uncertain), 'row')} may be statistics and no patient's"
            rows = self._notes.rows_named(uncertain)
            self._notes.warn("", f"{problem}: {rows}. If so, delete them from the file.", f"{problem}.")
        return read.take(kept)

    def clean_columns(self, inferred: Collection[str]) -> None:
        self._inputs = clean.drop_non_measurements(self._inputs, inferred, self.read, self._notes)
        odd_marks = self._profile.odd_marks(self._table)
        for name, reader in self._reading.readers.items():
            if variable := self._inputs.get(name):
                if name in inferred and reader.position in odd_marks:
                    checks.check_lists(variable, odd_marks[reader.position], self._notes)
                if name in inferred and not variable.unit:
                    checks.check_serial(variable, self.read.columns[name], self._notes)
                is_restated = reader.change or reader.position in self._match.levels
                written = reader.field.variable if is_restated else variable
                cleaned = clean.clean_numbers(written, self._reading, self.read, self._notes)
                self._inputs[name] = self._learnt(variable, cleaned, reader)
                self.read.columns[name] = reader.converted(self.read.columns[name])

    def _learnt(self, declared: Variable, cleaned: Variable, reader: ColumnReader) -> Variable:
        """Return a variable in its own unit, with the title and the unit under which this table has it."""
        table, position = self._table, self._match.origin(reader.position)
        variable = replace(declared, unit=reader.change.unit) if reader.change else cleaned
        # The rows of a long table state their own units, which say nothing of the next table.
        unit = table.units[position] if reader.change and position not in table.row_units else ""
        earlier = self._match.choices.earlier.find(variable.name) or variable
        known = {fold(title): (title, own) for title, own in (*variable.titles, *earlier.titles)}
        titles = table.former.get(position, [table.header[position]])
        known |= {fold(t): (t, unit) for t in titles if unit or position in table.former or fold(t) in known}
        return replace(variable, titles=tuple(sorted(known.values())))

    def find_patients(self, inferred: Collection[str]) -> None:
        read, match, notes = self.read, self._match, self._notes
        numbers = {
            name: read.columns[name]
            for name, v in self._inputs.items()
            if v.kind == "number" and name in read.columns
        }
        similarity = RowSimilarity(numbers, read.y)
        hidden = clean.find_hidden_ids(self._inputs, inferred, read, similarity)
        notes.leave_out(hidden, IDENTIFIER)
        for name in hidden:
            read.keys[name] = keys_of_values(read.columns[name])
            del self._inputs[name]
        self._reading.report_faults([match.target.name, *self._inputs])
        if match.patient is not None:
            self._patient = self._table.header[match.patient]
            self._patients = numbered(read.keys[self._patient])
        elif match.choices.patient is None:
            found = find_patients(read.keys, inferred, similarity, notes)
            self._patient, self._patients = found or (None, None)
        if self._patients is None or (count := int(self._patients.max()) + 1) == len(read.y):
            self._patients = None
            return
        way_out = "" if match.choices.patient else f" If they are not, pass {option('--patient', '')}"
        notes.note(
            f"{shown(self._patient or '')} repeats: the {len(read.y):,} rows are "
            f"{counted(count, 'patient')}, and folds, selection and scores count patients.{way_out}"
        )

    def finish_levels(self, labelled: Collection[str]) -> None:
        for name in [name for name in self._inputs if name in labelled]:
            outcome = clean.with_common_levels(self._inputs[name], self.read, self._patients)
            if isinstance(outcome, str):
                self._notes.leave_out([name], outcome)
                del self._inputs[name]
            else:
                self._inputs[name] = outcome
                self._notes.note(_coding(outcome), _coding(outcome) if len(labelled) <= _MOST_AUDITED else "")
                checks.check_levels(outcome, self.read.columns[name], self._notes)
                if joined := [f"{quoted(a)} as {quoted(b)}" for a, b in outcome.spellings if not a.isdigit()]:
                    self._notes.note_column("spelling", shown(name), f"{shown(name)} reads {listed(joined)}.")
        if any(name in self._inputs for name in labelled):
            self._notes.note(_HOW_TO_DROP, "")
        if PERSONAL in self._notes.left_out.values():
            self._notes.note(_HOW_TO_KEEP, "")

    def final_schema(self) -> Schema:
        variables, readings = (
            tuple(self._inputs[v.name] for v in part if v.name in self._inputs)
            for part in (self._schema.variables, self._schema.readings)
        )
        if not variables:
            raise InputError(" ".join(["no column is left to predict from.", *self._notes.audit]))
        columns, enough = self.read.columns, min(len(self.read.y), _ENOUGH_ROWS) / 2
        held = [
            r.name for r in readings if r.name in columns and np.isfinite(columns[r.name]).sum() >= enough
        ]
        return with_selectable_readings(
            restricted(replace(self._schema, variables=variables, readings=readings)), held
        )

    def finished(self, schema: Schema) -> ReadTable:
        read, notes, table = self.read, self._notes, self._table
        for variable in schema.inputs:
            if variable.name in read.columns and (gaps := int(np.isnan(read.columns[variable.name]).sum())):
                notes.gaps[variable.name] = gaps
        group = self._match.group
        labels = (
            None if group is None else group_labels(table.header[group], read.groups[group], self._patients)
        )
        aside = {}
        for name, position in self._aside.items():
            with suppress(*([InputError] if name in DEMOGRAPHICS else [])):
                aside[name] = group_labels(table.header[position], read.groups[position], self._patients)
        columns, blank = read.columns, np.full(len(read.y), np.nan)
        readings = None
        if any(reading.name in columns for reading in schema.readings):
            readings = np.column_stack([columns.get(reading.name, blank) for reading in schema.readings])
        X = np.column_stack(list(_design_columns(schema, columns, blank)))
        rows = table.source.numbers(read.rows) if isinstance(table.source, FrameRows) else read.rows
        about = (
            self._synthetic,
            notes.notices,
            notes.audit,
            self._patients,
            readings,
            labels,
            notes.warnings,
        )
        dataset = Dataset(schema, X, read.y, rows, *about, aside, self._comparison)
        return ReadTable(dataset, self._match, notes, self._patient)


def _design_columns(schema: Schema, columns: Mapping[str, Floats], blank: Floats) -> Iterator[Floats]:
    for variable in schema.variables:
        column = columns.get(variable.name, blank)
        if variable.gap_of and variable.name not in columns:
            column = np.isnan(columns.get(variable.gap_of, blank)).astype(np.float64)
        yield design_matrix(column[:, None], (variable,)) if variable.kind == "category" else column


def _coding(variable: Variable) -> str:
    first, *others = map(quoted, variable.levels)
    if variable.kind == "binary":
        return f"{shown(variable.name)} is coded 0 for {first} and 1 for {others[0]}."
    return f"{shown(variable.name)} is a category: {listed(others, MAX_LEVELS)}, each against {first}."
