"""Gives columns the names and units that options, a schema file or a trained model state for them."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from abslope.data.choices import ReadingChoices
from abslope.data.columns.target import counts_platelets
from abslope.data.declaration import Declaration
from abslope.data.table import Table
from abslope.schema.analytes import analyte_of
from abslope.schema.names import NameIndex, fold
from abslope.schema.units import split_title
from abslope.schema.variables import Variable
from abslope.wording import listed, shown


class Meaning(NamedTuple):
    name: str
    unit: str = ""


class Titles:
    """Says what a column's title or a test's name stands for."""

    def __init__(self, choices: ReadingChoices, declared: Declaration) -> None:
        self._choices, self._names = choices, NameIndex(declared.everything)
        self.target = Variable(choices.target) if choices.target else declared.target
        self._rename = {fold(title): name for title, name in (declared.rename | choices.rename).items()}
        self._unit = {fold(title): unit for title, unit in (declared.unit | choices.unit).items()}
        self._coded = coded_variables(declared.everything)
        self._met: set[str] = set()
        self._learnt: dict[str, tuple[str, Meaning]] = {}
        for schema in (declared, *([Declaration.of(choices.learnt)] if choices.learnt else ())):
            titles = {variable.name: set(variable.titles) for variable in schema.everything}
            titles |= {pair.name: titles[pair.parts[0]] & titles[pair.parts[1]] for pair in schema.pairs}
            self._learnt |= {fold(t): (t, Meaning(name, u)) for name, own in titles.items() for t, u in own}
        self.known = [*self._rename, *self._unit, *self._learnt, *self._coded]

    def meaning(self, title: str) -> Meaning:
        (bare, unit), variable = split_title(title), self._names.find(title)
        earlier, learnt = self._learnt.get(fold(title), ("", None))
        # FiO2, spelt exactly so, is the model's own, although a hospital's fio2 was in percent.
        if variable and title != earlier and title in (variable.name, *variable.aliases):
            learnt = None
        meaning = learnt or Meaning(title)
        if name := self._rename.get(fold(title)):
            meaning = learnt if learnt and self.key(learnt.name) == self.key(name) else Meaning(name, unit)
        elif not learnt and not variable:
            variable = self._coded.get(bare.rpartition("|")[2]) or self._names.find(bare)
            # A platelet count's unit is read from its title later, when its values can confirm it.
            if variable and not (unit and counts_platelets(variable) and counts_platelets(Variable(title))):
                meaning = Meaning(variable.name, unit)
        variable = self._names.find(meaning.name) or Variable(meaning.name)
        names = [fold(name) for name in (title, variable.name, *variable.aliases)]
        self._met.update(names)
        return meaning._replace(unit=next(filter(None, map(self._unit.get, names)), meaning.unit))

    def key(self, name: str) -> str:
        """Return what all the names of one variable have in common."""
        return fold(variable.name if (variable := self._names.find(name)) else name)

    def apply(self, table: Table) -> None:
        """Rename a table's columns and record their units. Those renamed before stay as they are."""
        meanings = {p: self.meaning(t) for p, t in enumerate(table.header) if t and p not in table.former}
        claims = Counter(
            self.key(meanings[p].name if p in meanings else t) for p, t in enumerate(table.header)
        )
        renamed = []
        for position, (name, unit) in meanings.items():
            title = table.header[position]
            # Unless the user renamed it, a column yields to one that has the variable's own name.
            if fold(title) not in (fold(name), *self._rename) and claims[self.key(name)] > 1:
                continue
            if name != title:
                table.header[position], table.former[position] = name, [title]
                renamed.append(f"{shown(title)} as {shown(name)}")
            if unit:
                table.units.setdefault(position, unit)
        if renamed:
            table.notices.append(f"Read {listed(renamed, 50)}.")

    def require_columns(self, table: Table) -> None:
        """Refuse an option that names no column."""
        for flag, titles in (("--rename", self._choices.rename), ("--unit", self._choices.unit)):
            for title in titles:
                if fold(title) not in self._met:
                    raise table.lacks(title, f"given to {flag}")


def coded_variables(variables: Sequence[Variable]) -> dict[str, Variable]:
    """Map LOINC codes to variables: their own code, and those of an analyte that only one variable has."""
    on_arrival = [variable for variable in variables if variable.moment == "arrival" and not variable.gap_of]
    analytes = [(analyte, v) for v in on_arrival if (analyte := analyte_of(v))]
    counts = Counter(analyte for analyte, _ in analytes)
    coded = Counter(analyte for analyte, variable in analytes if variable.loinc)
    return {
        code: variable
        for analyte, variable in analytes
        if counts[analyte] == 1 or (variable.loinc and coded[analyte] == 1)
        for code in analyte.loinc.split()
    } | {v.loinc.rpartition("|")[2]: v for v in on_arrival if v.loinc}
