"""Settling a training table's schema from what the user declared and what the table holds."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from msgspec.structs import replace

from abslope.data.columns import inference
from abslope.data.columns.matching import (
    SYNTHETIC_COLUMN,
    ColumnMatch,
    absent,
    derivable,
    match_columns,
    refuse_misspellings,
)
from abslope.data.columns.survey import CellCounts, Survey
from abslope.data.declaration import Declaration, check, counts_platelets, with_platelet_defaults
from abslope.data.notes import ReadingNotes
from abslope.data.schema_file import read_schema_file
from abslope.data.table import Table
from abslope.data.traumabase import PLATELET, TRAUMABASE
from abslope.errors import InputError
from abslope.schema.cells import MissingCodes
from abslope.schema.names import NameIndex, fold
from abslope.schema.variables import Schema, Variable
from abslope.wording import listed, quoted, shown

SchemaSource = str | os.PathLike[str] | Schema | None
_TRAUMABASE = Declaration.of(TRAUMABASE)
_FOUND_IN_ANY_REGISTRY = frozenset({"Age", "HR", "Temp", "Lactate", "MBP", "SI", "RBC", "SBP", "DBP", "Hb"})


def declare(schema: SchemaSource, target: str | None) -> Declaration | None:
    """What the options say; None if they leave the schema to the table."""
    if schema is None:
        return None
    if isinstance(schema, Schema):
        declared = Declaration.of(schema)
        check(declared)
    elif isinstance(schema, str) and schema.lower() == TRAUMABASE.name:
        declared = _TRAUMABASE
    else:
        declared = read_schema_file(Path(schema))
    if declared.target is None:
        if target is None:
            raise InputError("the schema names no target; name one there or with --target", field="target")
        chosen = NameIndex(declared.variables).find(target) or Variable(target)
        declared = replace(
            declared, target=chosen, variables=tuple(v for v in declared.variables if v != chosen)
        )
        check(declared)
    elif target is not None and not NameIndex([declared.target]).find(target):
        raise InputError(
            f"the schema's target is {quoted(declared.target.name)}, not {quoted(target)}; "
            "leave out --target, or give the schema that target or alias",
            field="target",
        )
    return with_platelet_defaults(declared)


def expected_names(declared: Declaration | None, target: str | None) -> NameIndex:
    """The names by which the header is known."""
    if declared is None and target is not None:
        return NameIndex([Variable(target), *([PLATELET] if counts_platelets(Variable(target)) else [])])
    return NameIndex((declared or _TRAUMABASE).everything)


def recognise(table: Table, target: str | None, ignore: Sequence[str]) -> Declaration:
    """The schema of a table for which none was given."""
    if (target is None or counts_platelets(Variable(target))) and _is_traumabase(table, target, ignore):
        return _TRAUMABASE if target is None else replace(_TRAUMABASE, unlisted="use")
    if target is None:
        titles = listed(shown(title) for title in table.header if title)
        raise InputError(
            "this is not a TraumaBase table, so name the column to predict with --target; "
            f"its columns are: {titles}",
            field="target",
        )
    found = table.find(target)
    if not found:
        raise table.lacks(target, "the target")
    return with_platelet_defaults(Declaration(Variable(table.header[found[0]]), unlisted="use"))


def _is_traumabase(table: Table, target: str | None, ignore: Sequence[str]) -> bool:
    """Most of the registry's variables, or some of them and nothing else, make a TraumaBase table."""
    names = NameIndex(_TRAUMABASE.everything)
    match = ColumnMatch(
        {v.name: position for position, title in enumerate(table.header) if (v := names.find(title))}
    )
    inputs = match.positions.keys() - {PLATELET.name}
    distinctive = bool(inputs - _FOUND_IN_ANY_REGISTRY)
    held = len(TRAUMABASE.variables) - len(absent(TRAUMABASE.variables, TRAUMABASE.derivations, match))
    if distinctive and 2 * held > len(TRAUMABASE.variables):
        return target is None or PLATELET.name in match.positions or not table.find(target)
    passed_over = {fold(name) for name in (*ignore, SYNTHETIC_COLUMN)}
    strangers = [
        t for t in table.header if not (names.find(t) or inference.is_identifier(t) or fold(t) in passed_over)
    ]
    return PLATELET.name in match.positions and held > 0 and not strangers and (distinctive or target is None)


class SchemaDraft:
    """The columns to read. `survey` must see the table before `schema` is asked for."""

    def __init__(
        self,
        table: Table,
        declared: Declaration,
        ignore: Sequence[str],
        missing: Sequence[str],
        notes: ReadingNotes,
    ) -> None:
        assert declared.target is not None
        self.target = declared.target
        self.match = match_columns(table, declared.everything, ignore)
        self.inferred: list[str] = []
        self._table, self._declared, self._notes = table, declared, notes
        self._check_columns()
        self._unlisted = self._choose_unlisted()
        positions = self.match.positions
        codes = (*missing, *declared.missing)
        contents = {position: CellCounts(MissingCodes(codes)) for position in self._unlisted}
        for variable in filter(_lacks_levels, declared.variables):
            if variable.name in positions:
                contents[positions[variable.name]] = CellCounts(MissingCodes((*codes, *variable.missing)))
        self.survey = Survey(positions.values(), contents)

    def _check_columns(self) -> None:
        table, declared, match = self._table, self._declared, self.match
        if self.target.name in match.unwanted:
            raise InputError(
                f"{quoted(self.target.name)} is the target and cannot be ignored", field="ignore"
            )
        if self.target.name not in match.positions:
            raise table.lacks(self.target.name, "the target")
        lacking = absent(declared.variables, declared.derivations, match)
        readings = [reading for reading in declared.readings if reading.name not in match.positions]
        refuse_misspellings(self._titles(match.others), lacking, readings, declared.derivations)
        if lacking:
            names = listed((shown(variable.name) for variable in lacking), 50)
            self._notes.say(f"The table has no column for {names}; the model will not take them.")
        self._notes.leave_out(self._titles(match.ignored), "as asked")

    def _choose_unlisted(self) -> list[int]:
        header = self._table.header
        identifiers = {
            position for position in self.match.others if inference.is_identifier(header[position])
        }
        others = [position for position in self.match.others if position not in identifiers]
        self._notes.leave_out(dict.fromkeys(self._titles(sorted(identifiers))), "an identifier or index")
        if self._declared.unlisted == "ignore":
            hint = " (with --target and no --schema, they are used)" if self._declared is _TRAUMABASE else ""
            self._notes.leave_out(self._titles(others), f"not in the schema{hint}")
            return []
        firsts: dict[str, int] = {}
        for position in others:
            if firsts.setdefault(fold(header[position]), position) != position:
                raise self._table.named_twice(firsts[fold(header[position])], position)
        return others

    def schema(self) -> Schema:
        declared, positions = self._declared, self.match.positions
        held = positions.keys() | derivable(declared.derivations, self.match)
        variables = [self._completed(v) for v in declared.variables if v.name in held]
        variables += self._classify_unlisted()
        derivations = tuple(
            d for d in declared.derivations if d.name in held and not self.match.unwanted & {*d.inputs}
        )
        sources = {name for derivation in derivations for name in derivation.inputs}
        readings = [
            v for v in (*declared.variables, *declared.readings) if v.name in sources and v not in variables
        ]
        unused = [
            positions[v.name] for v in declared.readings if v.name in positions and v.name not in sources
        ]
        self._notes.leave_out(self._titles(unused), "nothing in the model is derived from it")
        settled = replace(
            declared,
            target=self._coded(self.target),
            variables=tuple(map(self._coded, variables)),
            readings=tuple(map(self._coded, readings)),
            derivations=derivations,
        )
        check(settled)
        return Schema(**{name: getattr(settled, name) for name in Schema.__struct_fields__})

    def _completed(self, variable: Variable) -> Variable:
        if not _lacks_levels(variable):
            return variable
        outcome = inference.with_levels(variable, self.survey.contents[self.match.positions[variable.name]])
        if isinstance(outcome, str):
            raise InputError(
                f"the column of {quoted(variable.name)} holds {outcome}; list its levels in the schema"
            )
        return outcome

    def _classify_unlisted(self) -> list[Variable]:
        variables = []
        left_out = defaultdict(list)
        for position in self._unlisted:
            title = self._table.header[position]
            outcome = inference.classify(title, self.survey.contents[position])
            if isinstance(outcome, str):
                left_out[outcome].append(title)
            else:
                variables.append(outcome)
                self.match.positions[title] = position
                self.inferred.append(title)
        for reason, titles in left_out.items():
            self._notes.leave_out(titles, reason)
        return variables

    def _coded(self, variable: Variable) -> Variable:
        return replace(variable, missing=(*variable.missing, *self._declared.missing))

    def _titles(self, positions: Iterable[int]) -> list[str]:
        return [self._table.header[position] for position in positions]


def _lacks_levels(variable: Variable) -> bool:
    return variable.kind == "category" and not variable.levels
