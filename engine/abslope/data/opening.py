"""Opens a file, several files, a query or a frame as one table, with the user's choice of rows."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Literal

from abslope.data.choices import ReadingChoices
from abslope.data.columns.identifiers import is_identifier
from abslope.data.columns.titles import Titles
from abslope.data.declaration import Declaration
from abslope.data.formats.database import QueryRows, is_url, without_secrets
from abslope.data.formats.files import sources_in
from abslope.data.formats.frame import FrameRows, TableLike, is_path
from abslope.data.formats.source import Source
from abslope.data.formats.stacked import StackedTables, tables_in
from abslope.data.header import Header, choose_header, named_sheets
from abslope.data.rows.long import PivotedRows
from abslope.data.table import Table, comparable
from abslope.errors import InputError
from abslope.schema.names import NameIndex
from abslope.schema.variables import Variable
from abslope.wording import counted, listed, quoted, shown


def _locations(data: object) -> list[str]:
    """List the paths or the URL that `data` names. A frame has none."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    return [os.fspath(item) for item in items if is_path(item)] if all(map(is_path, items)) else []


def source_name(data: object) -> str:
    """Name where a table comes from, without a user or a password."""
    return listed((without_secrets(name) if is_url(name) else name for name in _locations(data)), 3)


@contextmanager
def open_table(
    data: TableLike,
    expected: Iterable[Variable],
    choices: ReadingChoices | None = None,
    declared: Declaration | None = None,
    pivot: bool = True,
) -> Iterator[Table]:
    """Open the table whose header holds most `expected` names. Errors in the block gain the source's name.

    Its columns get the names that `choices` and `declared` state, and its rows are chosen. With `pivot`, a
    long table becomes one row for each patient.
    """
    choices, expected = choices or ReadingChoices(), list(expected)
    titles = Titles(choices, declared or Declaration())
    named = [*filter(None, choices.long), *(column for column, _ in choices.where), *titles.known]
    with _named_errors(source_name(data)), ExitStack() as stack:
        table = _open(data, NameIndex([*map(Variable, named), *expected]), choices, titles, stack)
        where = choices.where
        if pivot and choices.long:  # A condition on a test waits until that test is a column.
            where = [condition for condition in where if not table.find(condition[0])]
            _choose_rows(table, [condition for condition in choices.where if condition not in where])
            table = PivotedRows(table, choices, titles).table()
        _choose_rows(table, where)
        if pivot:  # Otherwise an option may name a test.
            titles.require_columns(table)
        yield table


@contextmanager
def _named_errors(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (f"{name}: {error}" if name else str(error),)
        raise


def _open(
    data: TableLike, expected: NameIndex, choices: ReadingChoices, titles: Titles, stack: ExitStack
) -> Table:
    def titled(header: Header, notices: Sequence[str] = (), warnings: Sequence[str] = ()) -> Table:
        table = Table(header)
        table.notices[:0], table.warnings[:], table.unaudited = notices, warnings, {*notices, *warnings}
        titles.apply(table)
        return table

    def table_of(sources: Iterable[Source]) -> Table:
        if not choices.sheets:
            return titled(*choose_header(sources, expected))
        found = named_sheets(sources, expected, choices.sheets)
        return _stacked({name: titled(header) for name, header in found.items()}, "sheet")

    names = _locations(data)
    if choices.query is not None or any(map(is_url, names)):
        if len(names) != 1 or choices.query is None:
            raise InputError("a database is read from one URL, with --query FILE.sql", field="query")
        return table_of([QueryRows(names[0], choices.query, choices.query_timeout, stack)])
    if not names:
        return table_of([data if isinstance(data, FrameRows) else FrameRows(data, is_identifier)])
    paths, passed_over = tables_in(names)
    tables, are_distinct = {}, len({path.name for path in paths}) == len(paths)
    for path in paths:
        with _named_errors("" if [path] == [*map(Path, names)] else shown(path.name)):
            tables[path.name if are_distinct else str(path)] = table_of(
                sources_in(path, stack, bool(choices.sheets))
            )
    table = _stacked(tables, "file")
    if passed_over:
        table.notices.append(f"Passed over {listed(map(quoted, passed_over))}: not named as a table is.")
        table.unaudited.add(table.notices[-1])
    return table


def _stacked(tables: dict[str, Table], kind: Literal["file", "sheet"]) -> Table:
    return StackedTables(tables, kind).table() if len(tables) > 1 else next(iter(tables.values()))


def _choose_rows(table: Table, conditions: Iterable[tuple[str, str]]) -> None:
    """Keep the rows that have, in each column that --where names, any of the values given for it."""
    wanted: dict[int, dict[str | float, str]] = defaultdict(dict)
    for column, value in conditions:
        wanted[table.column(column, "given to --where")][comparable(value)] = value
    for position, values in wanted.items():
        seen, title = table.count(position), shown(table.header[position])
        chosen = Counter({cell: rows for cell, rows in seen.items() if comparable(cell) in values})
        if not seen:
            raise InputError("the table has no rows")
        if not chosen:
            raise InputError(
                f"--where leaves no row: none has {listed(map(quoted, values.values()))} in {title}. Its "
                f"commonest values are {listed((quoted(cell) for cell, _ in seen.most_common()), 10)}",
                field="where",
            )
        table.filters.append((position, chosen))
        table.notices.append(
            f"--where kept {chosen.total():,} of {counted(seen.total(), 'row')} by their {title}."
        )
        if unmet := len(values.keys() - set(map(comparable, chosen))):
            table.warnings.append(f"No row has {unmet:,} of the values that --where gives for {title}.")
