"""Matches the columns of a table to variables."""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from msgspec.structs import replace

from abslope.data.choices import ReadingChoices
from abslope.data.columns.identifiers import is_identifier, is_personal
from abslope.data.columns.target import counts_platelets, is_plain_count
from abslope.data.columns.twins import join_twins
from abslope.data.notes import ReadingNotes, option
from abslope.data.rows.redcap import bookkeeping, join_records
from abslope.data.table import Table
from abslope.errors import InputError
from abslope.schema.cells import FAULTS, Field
from abslope.schema.names import NameIndex, fold
from abslope.schema.units import split_title
from abslope.schema.variables import Derivation, Pair, Schema, Variable
from abslope.wording import listed, quoted, shown

SYNTHETIC_COLUMN = "synthetic"
_ALIKE = 0.8
_MAX_COMPARISONS = 50_000


class ColumnMatch:
    """Gives each column its role. The constructor also joins REDCap records and splits pairs in the table."""

    def __init__(
        self,
        table: Table,
        target: Variable,
        inputs: Sequence[Variable],
        pairs: Sequence[Pair],
        choices: ReadingChoices,
        notes: ReadingNotes,
    ) -> None:
        if table.is_pivoted:  # Its rows may be stays, which another column joins into patients.
            choices = dataclasses.replace(choices, patient=None)
        self.table, self.target, self.choices = table, target, choices
        self.positions: dict[str, int] = {}
        """The column of each variable, by name."""
        self.others: list[int] = []
        """Columns that no variable claims."""
        self.synthetic_marks: list[int] = []
        self.ignored: list[int] = []
        self.unwanted: set[str] = set()
        """Variables that the user asked to ignore, whether or not they have a column."""
        self.copies: set[int] = set()
        self.split_from: dict[int, int] = {}
        """For each half of a pair such as 120/80, the column that it was split from."""
        self.patient = self.column(choices.patient or None, "the patient")
        """The column that the user gave, else REDCap's record."""
        self.keys = [p for p, t in enumerate(table.header) if t and (is_identifier(t) or is_personal(t))]
        """The columns that may name patients."""
        self.group = self.column(choices.group, "to group by")
        self._names = NameIndex((target, *(variable for variable in inputs if not variable.gap_of)))
        self._claims = [self._names.find(title) for title in table.header]
        self._claim_target(notes)
        self.records = join_records(table, [p for p, claim in enumerate(self._claims) if claim is target])
        if self.records and self.records.joins:
            notes.note(
                f"Rows were joined by {shown(table.header[self.records.record])}, as REDCap spreads a record "
                "over several."
            )
        if self.records and choices.patient is None:
            self.patient = self.records.record
        dropped = self._to_ignore(notes)
        for pair in pairs:
            self._split_declared(pair, dropped)
        self._assign(dropped, self._set_aside(dropped, notes))
        for name in choices.missing.columns:
            if not table.find(name) and not self._names.find(name) and not _pair_named(name, pairs):
                raise table.lacks(name, "given to --missing")
        self.levels = {
            self._find(name, "given to --levels"): labels for name, labels in choices.levels.items()
        }
        """By column, the labels that the user listed."""

    def _find(self, name: str, role: str) -> int:
        variable = self._names.find(name)
        position = self.positions.get(variable.name) if variable else None
        return self.table.column(name, role) if position is None else position

    def column(self, name: str | None, role: str) -> int | None:
        found = [] if name is None else self.table.find(name)
        if name is not None and not found:
            raise self.table.lacks(name, role)
        return found[0] if found else None

    def require_target(self) -> None:
        name = self.target.name
        if name in self.unwanted:
            raise InputError(f"{quoted(name)} is the target and cannot be ignored", field="ignore")
        if self.patient is not None and self._claims[self.patient] is self.target:
            raise InputError(f"{quoted(name)} is the target and cannot name the patient", field="patient")
        if name not in self.positions:
            raise self.table.lacks(name, "the target")

    def titles(self, positions: Iterable[int]) -> list[str]:
        return [self.table.header[position] for position in positions]

    def origin(self, position: int) -> int:
        """Return the file's column that a column is, or was split from."""
        return self.split_from.get(position, position)

    def codes(self, variable: Variable, position: int | None = None) -> tuple[str, ...]:
        """The codes for a missing value that the user, the file and an earlier model give for a variable."""
        position = self.positions.get(variable.name) if position is None else position
        earlier = self.choices.earlier.find(variable.name)
        learnt = earlier.missing if earlier else ()
        if position is None:
            return (*learnt, *self.choices.missing.of(variable))
        titles = self.titles([position, origin := self.origin(position)]) + self.table.former.get(origin, [])
        return (*learnt, *self.choices.missing.of(variable, *titles), *self.table.missing.get(position, ()))

    def split(self, position: int, pair: Pair) -> tuple[int, int]:
        halves = self.table.split(position, pair.parts)
        self.split_from |= dict.fromkeys(halves, position)
        return halves

    def _claim_target(self, notes: ReadingNotes) -> None:
        """Match the target to the column that the user names, or to the table's only platelet count."""
        header, target, named = self.table.header, self.target, self.choices.target
        is_claimed = any(claim is target for claim in self._claims)
        if named is not None and (
            self._names.find(named) is not target or (self.table.find(named) and not is_claimed)
        ):
            found = [self.column(named, "the target")]
        elif counts_platelets(target) and not is_claimed:
            ignored = set(map(fold, self.choices.ignore))
            unclaimed = (
                p for p, claim in enumerate(self._claims) if not claim and fold(header[p]) not in ignored
            )
            found = [position for position in unclaimed if is_plain_count(header[position])]
        else:
            return
        if len(found) == 1 and (position := found[0]) is not None:
            self._claims = [None if claim is target else claim for claim in self._claims]
            self._claims[position] = target
            notes.note(f"The column {shown(header[position])} is the target, {shown(target.name)}.")

    def _to_ignore(self, notes: ReadingNotes) -> set[int]:
        dropped: set[int] = set()
        unknown = []
        for name in self.choices.ignore:
            found, variable = self.table.find(name), self._names.find(name)
            if not found and variable is None:
                if self.choices.ignored_must_exist or self._is_misspelt_input(name):
                    raise self.table.lacks(name, "to ignore")
                unknown.append(shown(name))
            dropped.update(found)
            # Where two columns claim one variable, ignoring one of them by its own title leaves the other.
            if variable and sum(claim is variable for claim in self._claims) <= max(len(found), 1):
                self.unwanted.add(variable.name)
        if unknown:
            notes.note(f"The table has no column {listed(unknown)} to ignore.")
        return dropped

    def _is_misspelt_input(self, name: str) -> bool:
        """Whether a name to ignore is a misspelt input, which would then be used against the user's wish."""
        is_affordable = len(self.choices.ignore) * len(self._claims) < _MAX_COMPARISONS
        likely = self._names.likely(name) if is_affordable else None
        return likely is not None and any(claim is likely for claim in self._claims)

    def _split_declared(self, pair: Pair, dropped: set[int]) -> None:
        if any(claim and claim.name in pair.parts for claim in self._claims):
            return
        for position, title in enumerate(self.table.header):
            if position not in dropped and _pair_named(title, [pair]) and self.table.may_hold_pairs(position):
                self.split(position, pair)
                self._claims += map(self._names.find, pair.parts)
                return

    def _set_aside(self, dropped: set[int], notes: ReadingNotes) -> set[int]:
        """Find the columns to pass over: REDCap's bookkeeping, copies of others, and the patient's id."""
        redcap = [p for p in bookkeeping(self.table.header) if not self._claims[p] and p not in dropped]
        notes.leave_out(self.titles(redcap), "REDCap's bookkeeping")
        namesakes = defaultdict(list)
        for position, (title, claim) in enumerate(zip(self.table.header, self._claims, strict=True)):
            if title and position not in dropped and position not in redcap:
                namesakes[fold(claim.name if claim else title)].append(position)
        twins = {later: first for first, *others in namesakes.values() for later in others}
        joined = join_twins(self.table, twins, notes)
        self.copies.update(joined)
        self.differing = [position for position in twins if position not in joined]
        """The columns that share a name with an earlier one, and hold other values."""
        aside = {*redcap, *joined, *self.split_from.values()}
        if (patient := 0 if self.table.is_pivoted else self.patient) is not None:
            notes.leave_out(self.titles([patient]), "it names the patient")
            self.unwanted.update(
                claim.name for claim in [self._claims[patient]] if claim and claim is not self.target
            )
            aside.add(patient)
        return aside

    def _assign(self, dropped: set[int], aside: set[int]) -> None:
        for position, (title, variable) in enumerate(zip(self.table.header, self._claims, strict=True)):
            if position in aside:
                continue
            if variable is None and fold(title) == SYNTHETIC_COLUMN:
                self.synthetic_marks.append(position)
            elif position in dropped or (variable and variable.name in self.unwanted):
                self.ignored.append(position)
            elif variable is None:
                self.others.append(position)
            elif self.positions.setdefault(variable.name, position) != position:
                raise self.table.named_twice(self.positions[variable.name], position, alike=self.differing)
            elif position in self.table.value_labels and _takes_codes(
                variable, self.table.value_labels[position]
            ):
                del self.table.value_labels[position]


def _takes_codes(variable: Variable, value_labels: dict[str, str]) -> bool:
    """Whether a variable knows the codes of a statistical file, and not their labels."""
    field = Field(variable)
    unknown = any(field.read(label).code in (*FAULTS, "pooled") for label in value_labels.values())
    knows_codes = all(field.read(code).code not in (*FAULTS, "pooled") for code in value_labels)
    return variable.kind == "number" or (
        unknown and knows_codes and bool(variable.levels or variable.kind == "binary")
    )


def _pair_named(title: str, pairs: Iterable[Pair]) -> bool:
    keys = {fold(title), fold(split_title(title)[0])}
    return any(fold(name) in keys for pair in pairs for name in (pair.name, *pair.aliases))


def match_model(
    table: Table,
    schema: Schema,
    choices: ReadingChoices,
    notes: ReadingNotes,
    kept: Collection[int | None] = (),
    proposes: bool = False,
) -> ColumnMatch:
    """Match a table's columns to the inputs of a trained model. With `proposes`, a lookalike is no error."""
    match = ColumnMatch(table, schema.target, schema.inputs, schema.pairs, choices, notes)
    others = match.titles(p for p in match.others if p not in (*kept, match.group))
    lacking = absent(schema.variables, schema.derivations, match)
    readings = [reading for reading in schema.readings if reading.name not in match.positions]
    if not proposes:
        refuse_misspellings(others, lacking, readings, schema.derivations)
    if not match.positions.keys() - {schema.target.name}:
        raise InputError(
            f"no column is an input of the model. The table has {listed(map(shown, table.header))}; "
            f"the model takes {listed(shown(v.name) for v in schema.inputs if not v.gap_of)}. "
            "Match them with --rename"
        )
    notes.leave_out(filter(None, others), "not an input of the model")
    if lacking:
        names = listed((shown(variable.name) for variable in lacking), 50)
        notes.note(f"The table has no column for {names}: treated as missing in every row.")
    return match


def derivable(derivations: Iterable[Derivation], match: ColumnMatch) -> set[str]:
    return {
        derivation.name
        for derivation in derivations
        if derivation.name not in match.unwanted
        and all(name in match.positions for name in derivation.inputs)
    }


def absent(
    variables: Iterable[Variable], derivations: Iterable[Derivation], match: ColumnMatch
) -> list[Variable]:
    """The variables that the table neither holds nor lets us derive, and that the user did not ignore."""
    accounted = match.positions.keys() | match.unwanted | derivable(derivations, match)
    return [variable for variable in variables if variable.name not in accounted and not variable.gap_of]


def refuse_misspellings(
    titles: Sequence[str],
    lacking: Collection[Variable],
    readings: Iterable[Variable],
    derivations: Iterable[Derivation],
) -> None:
    """Stop where a column that would be passed over looks like an input that the table lacks."""
    names = {variable.name for variable in lacking}
    sources = {name for derivation in derivations if derivation.name in names for name in derivation.inputs}
    wanted = [*lacking, *(reading for reading in readings if reading.name in sources)]
    if not wanted:
        return
    index = NameIndex(replace(v, aliases=(*v.aliases, split_title(v.name)[0])) for v in wanted)
    for title in titles[: _MAX_COMPARISONS // len(wanted)]:
        closest, likeness = index.nearest(title)
        if not is_identifier(title) and (variable := closest if likeness >= _ALIKE else index.likely(title)):
            unit = f" (in {variable.unit})" if variable.unit else ""
            raise InputError(
                f"the column {quoted(title)} is unknown but looks like {quoted(variable.name)}{unit}, "
                f"which the table lacks; pass {option('--rename', f'{title}={variable.name}')}, or "
                "leave it out with --ignore",
                field=shown(title),
            )
