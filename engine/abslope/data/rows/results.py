"""Tables with one row for each laboratory result: their columns, statuses and tests, and how to spot one."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean, median
from typing import Literal, NamedTuple

from abslope.data.choices import ReadingChoices
from abslope.data.columns.identifiers import is_identifier, names_patients
from abslope.data.columns.target import counts_platelets, is_plain_count
from abslope.data.columns.titles import Titles
from abslope.data.declaration import Declaration
from abslope.data.notes import option
from abslope.data.rows.times import parse_time
from abslope.data.table import Table
from abslope.errors import InputError
from abslope.schema.analytes import analyte_of
from abslope.schema.labels import says_missing
from abslope.schema.names import fold
from abslope.schema.numerals import parse_number, tidy
from abslope.schema.units import is_unit
from abslope.schema.variables import Variable
from abslope.wording import listed, quoted, shown

ResultStatus = Literal["final", "preliminary", "corrected", "cancelled"]
# These are the letters of HL7's OBX-11 and the statuses of FHIR, with their usual synonyms.
_STATUS_WORDS: dict[ResultStatus, str] = {
    "final": "f,u,,final,verified,valid,validated,complete,completed,resulted,definitif,valide",
    "preliminary": "p,r,s,i,o,preliminary,prelim,partial,pending,registered,provisoire,preliminaire",
    "corrected": "c,a,b,corrected,amended,appended,modified,corrige,rectifie",
    "cancelled": "x,d,w,n,cancelled,canceled,entered in error,in error,deleted,void,voided,rejected,annule",
}
_STATUSES = {word: status for status, words in _STATUS_WORDS.items() for word in words.split(",")}
_MOST_COLUMNS = 60
_MOST_TESTS = 500
_ROWS_OF_EVIDENCE = 500


class ResultColumns(NamedTuple):
    """The positions of the columns that describe a result."""

    name: int | None = None
    value: int | None = None
    unit: int | None = None
    time: int | None = None
    status: int | None = None


def result_status(cell: str) -> ResultStatus | None:
    return _STATUSES.get(fold(cell.replace("-", " ")).removesuffix(" result"))


def says_cancelled(cell: str) -> bool:
    """Whether a cell says so in a whole word, as it may in any column."""
    return len(cell) > 3 and cell[0].isalpha() and result_status(cell) == "cancelled"


def result_columns(table: Table, long: Sequence[str], head: Sequence[list[str]] = ()) -> ResultColumns:
    """Find the columns that --long names. Without it, the cells tell those of the tests and the units."""
    head = (head or table.head())[:_MOST_COLUMNS]
    given = [table.column(name, "given to --long") if name else None for name in (*long, "", "", "", "")[:4]]
    counts = {p: Counter(map(str.strip, column)) for p, column in enumerate(head) if p not in given}
    for cells in counts.values():
        del cells[""]
    # Few laboratories have more tests than this, and a column of measurements would take long to try.
    counts = {p: cells for p, cells in counts.items() if len(cells) < _MOST_TESTS}
    status = next((p for p, cells in counts.items() if _holds_statuses(table.header[p], cells)), None)
    words = {
        p: [cell for cell in cells if not cell.replace(".", "").isdigit()] for p, cells in counts.items()
    }
    if given[2] is None:  # Unnamed units would otherwise be pooled in silence.
        given[2] = next((p for p in words if _share(counts[p], filter(is_unit, words[p])) > 0.6), None)
    if not long:
        known = {p: sum(map(_is_test, words[p])) for p in words if p != given[2]}
        given[0] = max(filter(known.__getitem__, known), key=known.__getitem__, default=None)
    return ResultColumns._make([*given, status])


def patient_column(table: Table, named: str | None) -> int:
    """Find the column that `named` gives, or else the one whose title says that it names the patient."""
    if named:
        return table.column(named, "the patient")
    head = table.head()
    sizes = {p: len(set(head[p])) for p, title in enumerate(table.header) if names_patients(title)}
    if not sizes:
        raise InputError(
            "a long table needs a column that names the patient; give it with --patient", field="patient"
        )
    # A patient's id has fewer values than that of a stay or a result, and a study's has only one.
    return min(sizes, key=lambda position: (sizes[position] == 1, sizes[position]))


def _share(cells: Counter[str], some: Iterable[str]) -> float:
    return sum(map(cells.__getitem__, some)) / max(cells.total(), 1)


def _holds_statuses(title: str, cells: Counter[str]) -> bool:
    """Whether a column holds results' statuses. Without an F, the letters C and D may mean died."""
    known, is_titled = list(filter(result_status, cells)), "stat" in fold(title) or "etat" in fold(title)
    is_plain = any(len(cell) > 1 or (is_titled and cell.upper() == "F") for cell in known)
    return (is_plain and _share(cells, known) > 0.7) or (is_titled and not cells)


def _is_test(cell: str) -> bool:
    return (
        len(cell) > 2
        and not says_missing(tidy(cell))
        and (is_plain_count(cell) or bool(analyte_of(Variable(cell, loinc=cell))))
    )


def names_of_target(names: Iterable[str], titles: Titles) -> list[str]:
    """Pick the tests that are the target: by its names and codes, or as any plain platelet count."""
    target, meant = titles.target, {name: titles.meaning(name.strip()).name for name in names}
    own = [
        name for name in meant if target and titles.key(target.name) in (titles.key(meant[name]), fold(name))
    ]
    # "Platelets at 24 h" is a count too, but another test than "Platelets".
    if target and not (counts_platelets(target) and (not own or target.loinc or is_plain_count(target.name))):
        return own
    return [
        n
        for n, text in meant.items()
        if n in own or is_plain_count(text) or counts_platelets(Variable("", loinc=text))
    ]


def choose_test(table: Table, position: int, target: Variable, choices: ReadingChoices) -> int:
    """Keep only the target's rows from now on, and count the others."""
    tests = table.count(position)
    del tests[""]
    chosen = names_of_target(tests, Titles(choices, Declaration(target)))
    if not chosen:
        raise InputError(
            f"no test in {quoted(table.header[position])} is {shown(target.name)}; there are "
            f"{listed(quoted(name) for name, _ in tests.most_common())}. Name it with "
            + option("--rename", f"TEST={target.name}")
        )
    table.filters.append((position, set(chosen)))
    return tests.total() - sum(map(tests.__getitem__, chosen))


def long_advice(table: Table, target: int | None = None) -> str:
    """If the table has one row for each test, say so with the option that reads it. `target` is a column."""
    if table.is_pivoted or len(table.header) > _MOST_COLUMNS:
        return ""
    head = table.head(_ROWS_OF_EVIDENCE)
    distinct, rows = [len(set(column)) for column in head], len(head[0])
    patients = [position for position, title in enumerate(table.header) if names_patients(title)]
    found = result_columns(table, (), head)
    target = target if target is not None and distinct[target] > 1 else None
    has_units = found.unit is not None and distinct[found.unit] > 1
    is_plain = has_units and found.name is not None and distinct[found.name] > 1
    if not has_units and all(3 * distinct[position] > 2 * rows for position in patients):
        return ""
    values = {p: _numbers(head[p]) for p, title in enumerate(table.header) if not is_identifier(title)}
    names = [p for p in range(len(head)) if p not in (*patients, found.unit) and 1 < distinct[p] <= rows / 3]
    scores = {
        (name, value): _separation(head[name], numbers)
        for name in ([found.name] if found.name is not None else names)
        for value, numbers in values.items()
        if 2 * len(numbers) > rows and distinct[value] > distinct[name]
        if found.unit is not None or target in (None, value)
    }
    best = max(
        scores, key=lambda pair: (pair[1] == target or 0, scores[pair], distinct[pair[0]]), default=None
    )
    if best is None or not (is_plain or scores[best] > 3):
        return ""
    times = [p for p, column in enumerate(head) if ":" in column[0] or parse_time(column[0], None)]
    columns = [*best, found.unit, next((p for p in times if not head[p][0].isdigit()), None)]
    given = ",".join("" if position is None else table.header[position] for position in columns)
    return (
        f"The table seems to have one row for each test, so {shown(table.header[best[1]])} mixes different "
        f"tests. To get one row for each patient, pass {option('--long', given.rstrip(','))}, and name a "
        f"value of {shown(table.header[best[0]])} with --target; --rename gives a test's code a name"
    )


def _numbers(cells: Sequence[str]) -> dict[int, float]:
    parsed = {cell: parse_number(tidy(cell)) for cell in set(cells)}
    return {row: abs(number.value) for row, cell in enumerate(cells) if (number := parsed[cell])}


def _separation(names: Sequence[str], numbers: dict[int, float]) -> float:
    """Measure how much more values differ between tests than within one, on a log scale."""
    groups = defaultdict(list)
    for row, value in numbers.items():
        if value:
            groups[names[row]].append(math.log(value))
    centres = {name: median(logs) for name, logs in groups.items()}
    if len(centres) < 2 or max(centres.values()) - min(centres.values()) < math.log(5):
        return 0.0
    centre = median(log for logs in groups.values() for log in logs)
    between = fmean(abs(log - centre) for logs in groups.values() for log in logs)
    within = fmean(abs(log - centres[name]) for name, logs in groups.items() for log in logs)
    return between / within if within else 0.0
