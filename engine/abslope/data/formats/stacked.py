"""Reads several files, or those of a folder, as one table."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from abslope.data.header import ROWS_PER_SHEET, numbered_titles
from abslope.data.table import Chunk, ChunkedSource, Table
from abslope.errors import InputError, LimitError, SourceError
from abslope.wording import counted, listed, quoted

MAX_FILES = 5000
ROWS_PER_FILE = ROWS_PER_SHEET << 10
"""This exceeds the rows of any file, so that one number can encode both the file and the row."""
_SUFFIXES = (
    ".csv .tsv .tab .txt .psv .dat .xlsx .xlsm .xls .sav .zsav .por .dta .sas7bdat .xpt .parquet .pq .gz"
)


def tables_in(names: Iterable[str]) -> tuple[list[Path], list[str]]:
    """List the files to read, with a folder's in the order of their names, and what is passed over there."""
    paths: dict[Path, Path] = {}
    passed_over = []
    for given in map(Path, names):
        found = [given]
        if given.is_dir():  # hidden files, and the locks of an open spreadsheet, are nobody's data
            entries = sorted(path for path in given.iterdir() if not path.name.startswith((".", "~$")))
            found = [path for path in entries if path.is_file() and path.suffix.lower() in _SUFFIXES.split()]
            passed_over += [path.name for path in sorted({*entries} - {*found})]
            if not found:
                raise SourceError("the folder holds no table, such as a .csv or .xlsx file")
        for path in found:
            if paths.setdefault(path.resolve(), path) is not path:
                raise InputError(f"{quoted(path.name)} is given twice, and its rows would count twice")
    if len(paths) > MAX_FILES:
        raise LimitError(f"there are {len(paths):,} files; the limit is {MAX_FILES:,}")
    return list(paths.values()), passed_over


class StackedFiles(ChunkedSource):
    """Puts the rows of each file below those of the one before. Columns are matched by title."""

    def __init__(self, tables: Mapping[Path, Table]) -> None:
        self._tables = list(tables.values())
        are_distinct = len({path.name for path in tables}) == len(tables)
        self._names = [path.name if are_distinct else str(path)[-60:] for path in tables]
        places = [{k: p for k, p in numbered_titles(t.header).items() if k[0]} for t in self._tables]
        first = self._tables[0]
        for name, table, own in zip(self._names, self._tables, places, strict=True):
            lacks = listed(quoted(first.header[p]) for key, p in places[0].items() if key not in own)
            adds = listed(quoted(table.header[p]) for key, p in own.items() if key not in places[0])
            if lacks or adds:
                faults = " and ".join(filter(None, [lacks and f"lacks {lacks}", adds and f"has {adds}"]))
                raise SourceError(
                    f"{quoted(name)} {faults}, unlike {quoted(self._names[0])}. Files that are read "
                    "together need the same columns; --rename joins two titles of one column"
                )
        self._places = [[own[key] for key in places[0]] for own in places]
        super().__init__([first.header[position] for position in self._places[0]])
        self.is_sheet = any(table.is_sheet for table in self._tables)

    def table(self) -> Table:
        whole = super().table()
        notices = [
            f"Read {counted(len(self._names), 'file')} as one table: {listed(map(quoted, self._names))}."
        ]
        first_units = [self._tables[0].units.get(own) for own in self._places[0]]
        for name, table, places in zip(self._names, self._tables, self._places, strict=True):
            notices += table.notices
            whole.warnings += [f"{quoted(name)}: {text}" for text in table.warnings]
            whole.unaudited |= table.unaudited
            for position, own in enumerate(places):
                if table.units.get(own) != first_units[position]:
                    raise InputError(
                        f"{quoted(table.title(own))} is in another unit in {quoted(name)} than in "
                        f"{quoted(self._names[0])}; files that are read together need the same units"
                    )
                whole.adopt(position, table, own)
        whole.notices = list(dict.fromkeys(notices))
        whole.unaudited.update(notices[:1], whole.warnings)
        return whole

    def chunks(self) -> Iterator[Chunk]:
        for index, (table, places) in enumerate(zip(self._tables, self._places, strict=True)):
            for numbers, columns, misfits in table.chunks():
                shifted = [index * ROWS_PER_FILE + number for number in numbers]
                yield Chunk(shifted, [columns[position] for position in places], misfits)

    def place(self, number: int) -> dict[str, object]:
        index, row = divmod(number, ROWS_PER_FILE)
        return self._tables[index].place(row) | {"file": self._names[index]}

    def row_name(self, number: int) -> str:
        index, row = divmod(number, ROWS_PER_FILE)
        return f"{self._tables[index].row_name(row)} of {quoted(self._names[index])}"
