"""A DataFrame of any library, as the rows of text that its CSV would hold."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np

from abslope.arrays import Ints
from abslope.data.formats.source import Row, TitledSource, typed_cell
from abslope.errors import InputError
from abslope.wording import quoted, shown

if TYPE_CHECKING:
    import narwhals as nw
    from narwhals.typing import IntoDataFrame

TableLike: TypeAlias = "str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | IntoDataFrame | FrameRows"
_BLOCK_CELLS = 1_000_000
_FEWEST_BLOCK_ROWS = 500


def is_path(table: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(table, str | os.PathLike)


class FrameRows(TitledSource):
    """Rows are numbered by position, from 0."""

    def __init__(self, native: Any, is_key: Callable[[str], bool] | None = None) -> None:
        """A repeating level of the index whose name `is_key` becomes a column."""
        import narwhals as nw  # a file is read without it

        if nw.dependencies.is_pandas_like_dataframe(native):
            # Its titles may repeat, or not be text; the rules for a file's header judge them.
            titles = [_title(name) for name in native.columns]
            native = native.set_axis([str(position) for position in range(len(titles))], axis=1)
            for level, name in enumerate(native.index.names):
                keys = native.index.get_level_values(level)
                if is_key and name and name not in titles and is_key(str(name)) and not keys.is_unique:
                    native = native.assign(**{str(len(titles)): keys.to_numpy()})
                    titles.append(str(name))
            self.frame = nw.from_native(native, eager_only=True)
        else:
            frame = nw.from_native(native, pass_through=True)
            if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
                kind = shown(type(native).__name__)
                raise InputError(
                    f"a table must be a path, a list of paths, or a pandas or polars DataFrame, not a {kind}"
                )
            self.frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
            titles = self.frame.columns
        super().__init__(titles)
        self.index = nw.maybe_get_index(self.frame)

    def rows(self) -> Iterator[Row]:
        size = max(_FEWEST_BLOCK_ROWS, _BLOCK_CELLS // len(self.titles))
        for start in range(0, len(self.frame), size):
            columns = map(column_cells, self.frame[start : start + size].iter_columns())
            yield from enumerate(map(list, zip(*columns, strict=True)), start)

    def row_name(self, number: int) -> str:
        if self.index is None:
            return str(number)
        label = self.index[number : number + 1].tolist()[0]
        name = quoted(label) if isinstance(label, str) else shown(str(label))
        return name if self.index.is_unique else f"{name} (position {number})"

    def numbers(self, positions: Ints) -> Ints:
        """The rows' labels where they are distinct integers, else their positions."""
        if (
            self.index is None
            or self.index.dtype.kind != "i"
            or not self.index.is_unique
            or self.index.hasnans
        ):
            return positions
        return np.asarray(self.index[positions], dtype=np.int64)


def _title(name: object) -> str:
    parts = map(str, name) if isinstance(name, tuple) else [str(name)]
    return " ".join(part for part in parts if "_level_" not in part)  # pandas names blank levels so


def column_cells(column: "nw.Series[Any]") -> list[str]:
    import narwhals as nw

    values = column.to_list()
    if column.dtype == nw.Float32:  # 0.1 must not become 0.10000000149
        values = column.to_numpy().astype(np.float32).astype(str).astype(np.float64).tolist()
    gaps = column.is_null().to_list()
    return ["" if gap else typed_cell(value) for value, gap in zip(values, gaps, strict=True)]
