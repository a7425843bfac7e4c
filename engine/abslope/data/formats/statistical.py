"""The files of SPSS, Stata and SAS, with their value labels and declared missing codes; and Parquet."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from abslope.data.formats.frame import column_cells
from abslope.data.formats.source import (
    MAX_LOADED_CELLS,
    Row,
    TitledSource,
    check_unpacked,
    check_width,
    library,
    typed_cell,
)
from abslope.errors import InputError, LimitError
from abslope.schema.labels import says_missing
from abslope.schema.numerals import tidy

_READERS = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "Stata": "read_dta",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_PARQUET_BATCH_ROWS = 500
_MOST_CODES_IN_A_RANGE = 20


class StatisticalFile(TitledSource):
    """Rows are numbered from 1, as these programs number their cases."""

    def __init__(self, path: Path, kind: str) -> None:
        pyreadstat = library("pyreadstat", kind)
        read = getattr(pyreadstat, _READERS[kind])
        own_codes = {"user_missing": True} if kind == "SPSS" else {}
        try:
            _, about = read(str(path), metadataonly=True, output_format="dict")
            super().__init__(list(about.column_names))
            most_rows = MAX_LOADED_CELLS // len(self.titles)
            _check_rows(about.number_rows or 0, most_rows)
            data, about = read(str(path), output_format="dict", row_limit=most_rows + 1, **own_codes)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
            raise InputError(f"the {kind} file cannot be read; it may be cut short ({error})") from None
        self.descriptions = [label or "" for label in about.column_labels]
        self._columns = [data.get(name, ()) for name in self.titles]
        _check_rows(len(self._columns[0]), most_rows)
        for position, name in enumerate(self.titles):
            if about.readstat_variable_types.get(name) == "float":  # Stata's usual type
                self._columns[position] = _as_written(self._columns[position])
            labels = about.variable_value_labels.get(name, {})
            if labels or name in about.missing_ranges:
                self._declare(position, labels, about.missing_ranges.get(name, ()))

    def _declare(self, position: int, labels: Mapping[Any, str], ranges: Sequence[Mapping[str, Any]]) -> None:
        seen = {value for value in self._columns[position] if _cell(value)}
        within = {v for v in seen for r in ranges if type(v) is type(r["lo"]) and r["lo"] <= v <= r["hi"]}
        if len(within) > _MOST_CODES_IN_A_RANGE:  # these are values, which a schema must not list
            self._columns[position] = [
                None if value in within else value for value in self._columns[position]
            ]
        codes = within if len(within) <= _MOST_CODES_IN_A_RANGE else set()
        codes = codes | {r["lo"] for r in ranges if r["lo"] == r["hi"]}
        codes |= {code for code, label in labels.items() if _says_missing(label, labels) and _cell(code)}
        if codes:
            self.missing[position] = tuple(sorted(map(_cell, codes)))
        # Labels on a few values of a measurement, such as its ends, do not make it a category.
        if seen - codes - within <= labels.keys():
            named = {_cell(code): label for code, label in labels.items() if code not in codes}
            if named and all(map(str.strip, named.values())):
                self.value_labels[position] = named

    def rows(self) -> Iterator[Row]:
        cells = (map(_cell, column) for column in self._columns)
        return enumerate(map(list, zip(*cells, strict=True)), 1)


def _as_written(column: Sequence[Any]) -> list[Any]:
    """Undo the rounding of single precision, which holds 6.2 as 6.19999981."""
    written = {value: float(str(np.float32(value))) for value in set(column) if isinstance(value, float)}
    return [written.get(value, value) for value in column]


def _says_missing(label: str, labels: Mapping[Any, str]) -> bool:
    """Whether a value label means missing. Beside "Done", "Not done" is an answer."""
    word = tidy(label)
    return bool(word) and says_missing(word) and word.partition(" ")[2] not in map(tidy, labels.values())


def _cell(value: object) -> str:
    return "" if value is None or value != value else typed_cell(value)


def _check_rows(rows: int, most: int) -> None:
    if rows > most:
        raise LimitError(f"the file is past the limit of {MAX_LOADED_CELLS:,} cells; save it as CSV")


class ParquetFile(TitledSource):
    """Streamed, with rows numbered from 1."""

    def __init__(self, path: Path) -> None:
        self._arrow, self._parquet = library("pyarrow", "Parquet"), library("pyarrow.parquet", "Parquet")
        self._path = path
        try:
            with self._parquet.ParquetFile(path) as file:
                about, titles = file.metadata, file.schema_arrow.names
        except (self._arrow.ArrowException, OSError) as error:
            raise _unreadable(error) from None
        check_width(about.num_columns)
        check_unpacked(sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
        check_unpacked(about.num_rows * about.num_columns)  # a run of one value packs into nothing
        super().__init__(list(titles))
        # Long texts stay packed until a batch of them has been measured.
        self._texts = [about.schema.column(i).path for i in range(about.num_columns)]

    def rows(self) -> Iterator[Row]:
        import narwhals as nw

        first, size = 1, 0
        try:
            with self._parquet.ParquetFile(self._path, read_dictionary=self._texts) as file:
                for batch in file.iter_batches(_PARQUET_BATCH_ROWS, use_threads=False):
                    size += sum(map(self._text_bytes, batch.columns))
                    check_unpacked(size)
                    series = (
                        nw.from_native(
                            self._arrow.chunked_array([self._in_microseconds(c)]), series_only=True
                        )
                        for c in batch.columns
                    )
                    yield from enumerate(map(list, zip(*map(column_cells, series), strict=True)), first)
                    first += batch.num_rows
        except (self._arrow.ArrowException, OSError, OverflowError, UnicodeError) as error:
            raise _unreadable(error) from None

    def _in_microseconds(self, column: Any) -> Any:
        """Python's own times hold no nanoseconds, and pandas' may not be installed."""
        arrow, kind = self._arrow, column.type
        if getattr(kind, "unit", "") != "ns":
            return column
        if arrow.types.is_timestamp(kind):
            return column.cast(arrow.timestamp("us", kind.tz), safe=False)
        return column.cast(
            (arrow.duration if arrow.types.is_duration(kind) else arrow.time64)("us"), safe=False
        )

    def _text_bytes(self, column: Any) -> int:
        types, compute = self._arrow.types, library("pyarrow.compute", "Parquet")
        if not types.is_dictionary(column.type) or types.is_primitive(column.type.value_type):
            return 0
        return int(compute.sum(compute.binary_length(column.dictionary).take(column.indices)).as_py() or 0)


def _unreadable(error: Exception) -> InputError:
    return InputError(f"the Parquet file cannot be read; it may be cut short ({str(error)[:200]})")
