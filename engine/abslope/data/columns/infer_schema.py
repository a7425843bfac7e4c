"""Infers a training table's schema from what the user declared and what the table holds."""

import os
from collections import Counter
from pathlib import Path

from msgspec.structs import replace

from abslope.data.choices import ReadingChoices
from abslope.data.columns import identifiers, inference
from abslope.data.columns.levels import PERSONAL, LabelCounts, with_codes, with_labels, with_levels
from abslope.data.columns.matching import (
    SYNTHETIC_COLUMN,
    ColumnMatch,
    absent,
    derivable,
    refuse_misspellings,
)
from abslope.data.columns.profile import CellCounts, TableProfile
from abslope.data.columns.target import counts_platelets, is_plain_count, target_titled
from abslope.data.columns.titles import Titles
from abslope.data.declaration import Declaration, check, with_target_defaults
from abslope.data.notes import ReadingNotes
from abslope.data.rows.redcap import bookkeeping
from abslope.data.rows.results import long_advice
from abslope.data.schema_file import read_schema_file
from abslope.data.sources import with_sources
from abslope.data.table import Table
from abslope.errors import InputError
from abslope.schema.cells import MissingCodes
from abslope.schema.consistency import restricted
from abslope.schema.names import NameIndex, fold
from abslope.schema.traumabase import PLATELET, TRAUMABASE
from abslope.schema.units import split_title
from abslope.schema.variables import Pair, Schema, Variable
from abslope.wording import listed, quoted, shown

SchemaSource = str | os.PathLike[str] | Schema | None
_TRAUMABASE = Declaration.of(TRAUMABASE)
_FOUND_IN_ANY_REGISTRY = frozenset({"Age", "HR", "Temp", "Lactate", "MBP", "SI", "RBC", "SBP", "DBP", "Hb"})


def read_schema(schema: SchemaSource) -> Declaration | None:
    if isinstance(schema, Schema):
        check(declared := Declaration.of(schema))
        return declared
    if isinstance(schema, str) and schema.lower() == TRAUMABASE.name:
        return _TRAUMABASE
    return None if schema is None else read_schema_file(Path(schema))


def declare(schema: SchemaSource, choices: ReadingChoices) -> Declaration | None:
    """Return the schema that the options and the sources declare, or None if it is to be inferred."""
    declared, target = read_schema(schema), choices.target
    if choices.models:
        declared = with_sources(declared, [model.schema for model in choices.models], choices)
    if declared is None:
        return None
    renames = {fold(title): name for title, name in (declared.rename | choices.rename).items()}
    target = target and renames.get(fold(target), target)
    if declared.target is None:
        if target is None:
            raise InputError("the schema names no target; name one there or with --target", field="target")
        chosen = NameIndex(declared.variables).find(target) or Variable(target)
        declared = replace(
            declared, target=chosen, variables=tuple(v for v in declared.variables if v != chosen)
        )
        check(declared)
    elif target is not None and not declared.may_be_target(target):
        raise InputError(
            f"the schema's target is {quoted(declared.target.name)}, not {quoted(target)}; "
            "leave out --target, or give the schema that target or alias",
            field="target",
        )
    return with_target_defaults(declared)


def expected_names(declared: Declaration | None, choices: ReadingChoices) -> list[Variable]:
    """List the variables by whose names the header row is recognised."""
    named = [] if choices.target is None else [Variable(choices.target)]
    if declared is None and named:
        return [*named, *([PLATELET] if counts_platelets(named[0]) else [])]
    return [*named, *(declared or _TRAUMABASE).everything]


class NoTargetError(InputError):
    """Neither the options nor the table say what to predict."""


def recognise(table: Table, choices: ReadingChoices) -> Declaration:
    """Declare a table for which no schema was given: as TraumaBase, or else by its target alone."""
    target = choices.target
    if (target is None or counts_platelets(Variable(target))) and _is_traumabase(table, choices):
        Titles(choices, _TRAUMABASE).apply(table)
        return _TRAUMABASE if target is None else replace(_TRAUMABASE, unlisted="use")
    if target is None:
        titles = listed(shown(title) for title in table.header if title)
        raise NoTargetError(
            long_advice(table)
            or "this is not a TraumaBase table, so name the column to predict with --target; "
            f"its columns are: {titles}",
            field="target",
        )
    found = table.find(target)
    if not found and not (is_plain_count(target) and sum(map(is_plain_count, table.header)) == 1):
        raise (
            InputError(advice, field="long")
            if (advice := long_advice(table))
            else table.lacks(target, "the target")
        )
    is_title = bool(found) and fold(table.header[found[0]]) == fold(target)
    chosen = target_titled(table.header[found[0]] if is_title else target)
    if (
        is_title and chosen.aliases and table.find(chosen.name)
    ):  # without its unit, it is another column's title
        chosen = Variable(table.header[found[0]])
    return with_target_defaults(Declaration(chosen, unlisted="use"))


def _is_traumabase(table: Table, choices: ReadingChoices) -> bool:
    """Most of the registry's variables, or some of them and nothing else, make a TraumaBase table."""
    names, target = NameIndex(_TRAUMABASE.everything), choices.target
    found = {variable.name for title in table.header if (variable := names.find(title))}
    if target is not None and PLATELET.name in found and table.find(target) and not names.find(target):
        return False  # another count than the one on arrival
    distinctive = bool(found - {PLATELET.name} - _FOUND_IN_ANY_REGISTRY)
    derived = {d.name for d in TRAUMABASE.derivations if found.issuperset(d.inputs)}
    held = sum(variable.name in found | derived for variable in TRAUMABASE.variables)
    if distinctive and 2 * held > len(TRAUMABASE.variables):
        return True
    redcap = (table.header[position] for position in bookkeeping(table.header))
    asked = filter(None, (*choices.ignore, choices.patient, choices.group))
    passed_over = {fold(name) for name in (*asked, *redcap, SYNTHETIC_COLUMN)}
    outliers = [
        t
        for t in table.header
        if not (names.find(t) or identifiers.is_identifier(t) or fold(t) in passed_over)
    ]
    return PLATELET.name in found and held > 0 and not outliers and (distinctive or target is None)


class SchemaBuilder:
    """Chooses the columns to read. `profile` must have seen the whole table before `schema` is called."""

    def __init__(
        self, table: Table, declared: Declaration, choices: ReadingChoices, notes: ReadingNotes
    ) -> None:
        assert declared.target is not None
        self.target = declared.target
        inputs = declared.inputs
        self.match = match = ColumnMatch(table, self.target, inputs, declared.pairs, choices, notes)
        self.inferred: set[str] = set()
        """The variables that no schema lists."""
        self.labelled: set[str] = set()
        """The variables whose levels come from the table."""
        self._table, self._declared, self._notes = table, declared, notes
        self._pairs = list(declared.pairs)
        self._check_columns()
        self._unlisted = self._choose_unlisted()
        open_columns = {position: Variable(table.header[position]) for position in self._unlisted}
        open_columns |= {
            match.positions[v.name]: v for v in inputs if _lacks_levels(v) and v.name in match.positions
        }
        contents = {p: CellCounts(MissingCodes(self._coded(v, p).missing)) for p, v in open_columns.items()}
        self.profile = TableProfile(match.positions.values(), contents)

    def _check_columns(self) -> None:
        declared, match = self._declared, self.match
        match.require_target()
        lacking = absent(declared.variables, declared.derivations, match)
        readings = [reading for reading in declared.readings if reading.name not in match.positions]
        others = match.titles(position for position in match.others if position != match.group)
        if not match.choices.models:
            refuse_misspellings(others, lacking, readings, declared.derivations)
        if lacking:
            names = listed((shown(variable.name) for variable in lacking), 50)
            fate = "only a source knows them" if match.choices.models else "the model will not take them"
            self._notes.note(f"The table has no column for {names}; {fate}.")
        self._notes.leave_out(match.titles(match.ignored), "as asked")

    def _choose_unlisted(self) -> list[int]:
        header, match = self._table.header, self.match
        keys = {p for p in match.others if identifiers.is_identifier(header[p]) and p not in match.levels}
        others = [position for position in match.others if position not in keys and position != match.group]
        self._notes.leave_out(match.titles(sorted(keys)), "an identifier or index")
        self._notes.leave_out(match.titles(p for p in match.others if p == match.group), "it groups the rows")
        if self._declared.unlisted == "ignore":
            hint = " (with --target and no --schema, they are used)" if self._declared is _TRAUMABASE else ""
            self._notes.leave_out(match.titles(others), f"not in the schema{hint}")
            return []
        return others

    def schema(self) -> Schema:
        declared, match = self._declared, self.match
        held = match.positions.keys() | derivable(declared.derivations, match)
        variables = [self._completed(v) for v in declared.variables if v.name in held]
        variables += self._classify_unlisted()
        derivations = tuple(
            d for d in declared.derivations if d.name in held and not match.unwanted & {*d.inputs}
        )
        sources = {name for derivation in derivations for name in derivation.inputs}
        sources |= {e.reading for e in declared.extremes if e.name in held} - match.unwanted
        readings = [v for v in declared.variables if v.name in sources - held]
        readings += [self._completed(v) for v in declared.readings if v.name in sources | held]
        schema = Schema(
            **{
                name: getattr(declared, name)
                for name in ("name", "thresholds", "extremes", "orderings", "groups")
            },
            target=self._coded(self.target),
            variables=tuple(map(self._coded, variables)),
            readings=tuple(map(self._coded, readings)),
            derivations=derivations,
            pairs=tuple(self._pairs),
        )
        check(Declaration.of(schema := restricted(schema)))
        return schema

    def _completed(self, variable: Variable) -> Variable:
        position = self.match.positions.get(variable.name)
        if position is None or not _lacks_levels(variable):
            return variable
        if position in self.match.levels:
            return with_labels(variable, self.match.levels[position])
        labels = LabelCounts(self.profile.contents[position])
        is_personal = identifiers.are_personal(variable.name, labels.rows)
        variable = replace(variable, missing=(*variable.missing, *labels.gaps))
        outcome = PERSONAL if is_personal else with_levels(variable, labels)
        if isinstance(outcome, str):
            raise InputError(
                f"the column of {quoted(variable.name)} holds {outcome}; list its levels in the schema"
            )
        self.labelled.add(variable.name)
        return with_codes(outcome, self._table.value_labels.get(position, {}))

    def _classify_unlisted(self) -> list[Variable]:
        variables, listed_by_user = [], []
        firsts: dict[str, int] = {}
        for position in self._unlisted:
            title, content = self._table.header[position], self.profile.contents[position]
            if position in self.match.levels:
                self.match.positions[title] = position
                listed_by_user.append(with_labels(Variable(title), self.match.levels[position]))
                continue
            outcome = inference.classify(title, content, self._table.units.get(position, ""))
            if not isinstance(outcome, str) and firsts.setdefault(fold(title), position) != position:
                raise self._table.named_twice(firsts[fold(title)], position, alike=self.match.differing)
            if isinstance(outcome, Pair) and self._is_taken(outcome):
                outcome = "two numbers, under names that other columns have"
            if isinstance(outcome, str):
                self._notes.leave_out([title], outcome)
                if outcome != inference.DATES and len(self._table.find(title)) == 1:
                    self.match.keys.append(position)
            elif isinstance(outcome, Pair):
                variables += self._halves(outcome, position)
            else:
                if outcome.unit and outcome.unit not in (
                    split_title(title)[1],
                    self._table.units.get(position),
                ):
                    unit = shown(outcome.unit)
                    sentence = f"{shown(title)} was read in {unit}, going by its cells."
                    self._notes.note_column("unit", f"{shown(title)} in {unit}", sentence)
                self.match.positions[title] = position
                variables.append(with_codes(outcome, self._table.value_labels.get(position, {})))
        self.inferred.update(variable.name for variable in variables)
        self.labelled.update(variable.name for variable in variables if variable.levels)
        return [*map(self._in_learnt_unit, self._with_bare_names(variables)), *listed_by_user]

    def _with_bare_names(self, variables: list[Variable]) -> list[Variable]:
        """A column "Lactate (mmol/L)" also answers to "Lactate", unless another might."""
        bare = {v.name: split_title(v.name)[0] for v in variables if v.unit}
        if not bare:
            return variables
        declared = (name for v in self._declared.everything for name in (v.name, *v.aliases))
        claims = Counter(fold(split_title(name)[0]) for name in (*self._table.header, *declared))
        free = {
            name: own for name, own in bare.items() if own != name and claims[fold(own)] == 1 and fold(own)
        }
        return [replace(v, aliases=(free[v.name],)) if v.name in free else v for v in variables]

    def _is_taken(self, pair: Pair) -> bool:
        known = NameIndex(
            [*self._declared.everything, *(Variable(p.name, aliases=p.aliases) for p in self._pairs)]
        )
        return any(map(self._table.find, pair.parts)) or any(map(known.find, (pair.name, *pair.parts)))

    def _halves(self, pair: Pair, position: int) -> list[Variable]:
        self._pairs.append(pair)
        self.match.positions |= zip(pair.parts, self.match.split(position, pair), strict=True)
        self._notes.note(
            f"{shown(pair.name)} holds two numbers, read as {' and '.join(map(shown, pair.parts))}."
        )
        return [Variable(name) for name in pair.parts]

    def _in_learnt_unit(self, variable: Variable) -> Variable:
        learnt = self.match.choices.earlier.find(variable.name)
        # A column in a stated unit is converted later.
        is_free = not variable.unit or self.match.positions[variable.name] in self._table.units
        return (
            replace(variable, unit=learnt.unit)
            if learnt and learnt.unit and is_free and variable.kind == "number"
            else variable
        )

    def _coded(self, variable: Variable, position: int | None = None) -> Variable:
        codes = (*variable.missing, *self._declared.missing, *self.match.codes(variable, position))
        return replace(variable, missing=tuple(dict.fromkeys(codes)))


def _lacks_levels(variable: Variable) -> bool:
    return variable.kind == "category" and not variable.levels
