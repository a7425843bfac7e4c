"""Which column of a table holds which variable."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

from abslope.data.columns.inference import is_identifier
from abslope.data.table import Table
from abslope.errors import InputError
from abslope.schema.names import NameIndex, fold
from abslope.schema.variables import Derivation, Variable
from abslope.wording import quoted, shown

SYNTHETIC_COLUMN = "synthetic"
_ALIKE = 0.8
_MAX_COMPARISONS = 50_000
_BRACKETS = re.compile(r"\s*[(\[].*")


@dataclass
class ColumnMatch:
    positions: dict[str, int] = field(default_factory=dict)
    """By variable name."""
    others: list[int] = field(default_factory=list)
    """Columns that no variable claims."""
    synthetic_marks: list[int] = field(default_factory=list)
    """Columns that flag synthetic rows."""
    ignored: list[int] = field(default_factory=list)
    unwanted: set[str] = field(default_factory=set)
    """Variables that the user asked to ignore, whether or not they have a column."""


def match_columns(table: Table, variables: Iterable[Variable], ignore: Iterable[str] = ()) -> ColumnMatch:
    names = NameIndex(variables)
    match = ColumnMatch()
    dropped: set[int] = set()
    for name in ignore:
        found, variable = table.find(name), names.find(name)
        if not found and variable is None:
            raise table.lacks(name, "to ignore")
        dropped.update(found)
        # Where two columns claim one variable, ignoring one of them by its own title leaves the other.
        if variable and sum(names.find(title) is variable for title in table.header) <= max(len(found), 1):
            match.unwanted.add(variable.name)
    for position, title in enumerate(table.header):
        variable = names.find(title)
        if variable is None and fold(title) == SYNTHETIC_COLUMN:
            match.synthetic_marks.append(position)
        elif position in dropped or (variable and variable.name in match.unwanted):
            match.ignored.append(position)
        elif variable is None:
            match.others.append(position)
        elif match.positions.setdefault(variable.name, position) != position:
            raise table.named_twice(match.positions[variable.name], position)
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
    return [variable for variable in variables if variable.name not in accounted]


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
    index = NameIndex(wanted)
    anagrams = {
        "".join(sorted(fold(name))): v for v in wanted for name in (v.name, *v.aliases) if len(name) > 2
    }
    for title in titles[: _MAX_COMPARISONS // len(wanted)]:
        if is_identifier(title):
            continue
        bare = _BRACKETS.sub("", title)
        closest, likeness = index.nearest(bare)
        if variable := closest if likeness >= _ALIKE else anagrams.get("".join(sorted(fold(bare)))):
            unit = f" (in {variable.unit})" if variable.unit else ""
            raise InputError(
                f"the column {quoted(title)} is unknown but looks like {quoted(variable.name)}{unit}, "
                "which the table lacks; rename the column, or leave it out with --ignore",
                field=shown(title),
            )
