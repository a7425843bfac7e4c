"""Reads several sheets, several files, or those of a folder, as one table."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Literal

from abslope.data.table import Chunk, ChunkedSource, Table
from abslope.errors import InputError, LimitError, SourceError
from abslope.schema.names import fold
from abslope.wording import listed, quoted, shown

MAX_FILES = 5000
ROWS_PER_SHEET = 1 << 21
"""This exceeds the rows of any sheet, so that one number can encode both the sheet and the row."""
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


class StackedTables(ChunkedSource):
    """Puts the rows of each file or sheet below those of the one before. Columns are matched by title."""

    def __init__(self, tables: Mapping[str, Table], kind: Literal["file", "sheet"]) -> None:
        self._names, self._tables, self._kind = list(tables), list(tables.values()), kind
        self._stride = ROWS_PER_SHEET if kind == "sheet" else ROWS_PER_SHEET << 10
        self.is_sheet = any(table.is_sheet for table in self._tables)
        places = [_numbered_titles(table.header) for table in self._tables]
        titles: dict[tuple[str, int], str] = {}
        for table, own in zip(self._tables, places, strict=True):
            titles |= {key: table.header[position] for key, position in own.items() if key not in titles}
        super().__init__(list(titles.values()))
        self._places = [[own.get(key) for key in titles] for own in places]
        self._notices = [f"Read the {kind}s {listed(map(quoted, tables))} as one table."]
        first, usual = quoted(self._names[0]), places[0].keys()
        for name, own in zip(map(quoted, tables), places, strict=True):
            if kind == "file" and own.keys() != usual:
                parts = {"lacks": usual - own.keys(), "has": own.keys() - usual}
                faults = (
                    f"{verb} {listed(quoted(titles[key]) for key in sorted(keys))}"
                    for verb, keys in parts.items()
                    if keys
                )
                raise SourceError(
                    f"{name} {' and '.join(faults)}, unlike {first}. Files that are read together need the "
                    "same columns; --rename joins two titles of one column"
                )
            if 2 * len(usual & own.keys()) <= min(len(usual), len(own)):
                advice = "--sheet puts the rows of one below those of the other"
                raise InputError(
                    f"the sheets {first} and {name} hold different columns; {advice}", field="sheet"
                )
            if kind == "sheet" and (lacking := [shown(titles[key]) for key in titles if key not in own]):
                self._notices.append(f"The sheet {name} lacks {listed(lacking)}: missing in its rows.")

    def table(self) -> Table:
        whole, units = super().table(), dict[int, str | None]()
        for name, table, places in zip(self._names, self._tables, self._places, strict=True):
            whole.notices += table.notices
            whole.warnings += [f"{quoted(name)}: {text}" for text in table.warnings]
            whole.unaudited |= table.unaudited
            for position, own in ((p, own) for p, own in enumerate(places) if own is not None):
                if units.setdefault(position, table.units.get(own)) != table.units.get(own):
                    raise InputError(
                        f"{quoted(table.title(own))} is in another unit in {quoted(name)} than before it"
                    )
                whole.adopt(position, table, own)
        whole.notices = list(dict.fromkeys(self._notices + whole.notices))
        whole.unaudited.update(self._notices, whole.warnings)
        return whole

    def chunks(self) -> Iterator[Chunk]:
        for index, (table, places) in enumerate(zip(self._tables, self._places, strict=True)):
            for numbers, columns, misfits in table.chunks():
                aligned = [("",) * len(numbers) if p is None else columns[p] for p in places]
                for row, misfit in misfits.items():
                    cells = [
                        misfit.cells[p] if p is not None and p < len(misfit.cells) else "" for p in places
                    ]
                    misfits[row] = misfit._replace(cells=cells)
                yield Chunk([index * self._stride + number for number in numbers], aligned, misfits)

    def place(self, number: int) -> dict[str, object]:
        index, row = divmod(number, self._stride)
        return self._tables[index].place(row) | {self._kind: self._names[index]}

    def row_name(self, number: int) -> str:
        index, row = divmod(number, self._stride)
        return f"{self._tables[index].row_name(row)} of {quoted(self._names[index])}"


def _numbered_titles(titles: list[str]) -> dict[tuple[str, int], int]:
    """Give the position of the first, second and later column with each title."""
    counts: Counter[str] = Counter()
    places = {}
    for position, key in enumerate(map(fold, titles)):
        counts[key] += 1
        places[key, counts[key]] = position
    return {key: position for key, position in places.items() if key[0]}
