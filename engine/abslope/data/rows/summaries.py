"""Finds unlabelled rows of summary statistics, such as a mean below the last patient."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from abslope.arrays import Floats
from abslope.data.columns.codes import ValueCounts, has_code_shape
from abslope.schema.labels import says_missing
from abslope.schema.numerals import format_number, parse_number, tidy

FOOT = 8
_FEWEST_ABOVE = 10
_LABELS_ABOVE = 100
_MOST_COLUMNS = 40
_VARIED = 8
"""The distinct values that a column needs before a match in it means anything."""


def find_summaries(columns: Sequence[Floats]) -> tuple[list[int], list[int]]:
    """Return the rows that are statistics of the others, and those that may be."""
    certain, uncertain = _at_foot(columns)
    fractional = _with_fractions(columns)
    if fractional and fractional[0] < FOOT:
        # At the head only an exact match counts: an odd first patient deserves no warning.
        last = min([len(columns[0]), *certain, *uncertain]) - 1
        certain += [last - row for row in _at_foot([c[last::-1] for c in columns], exact=True)[0]]
    return sorted(certain), sorted({*uncertain, *fractional} - {*certain})


def find_counts(rows: list[list[str]], count: int, gaps: Sequence[int]) -> list[int]:
    """Among a table's last `rows`, find those that give each column's number or share of gaps or of values.

    `count` and `gaps` are those of the whole table, with these rows.
    """
    found: set[int] = set()
    foot: dict[int, Floats] = {}
    empty = np.array(gaps[:_MOST_COLUMNS], dtype=np.float64)
    for start in range(len(rows) - 1, max(len(rows) - 1 - min(FOOT, count - _FEWEST_ABOVE), -1), -1):
        cells, count = rows[start][:_MOST_COLUMNS], count - 1
        empty -= [cell in ("", "NA") for cell in cells]
        numbers = [parse_number(tidy(cell).rstrip("% ")) for cell in cells]
        foot[start] = np.array([number.value if number else np.nan for number in numbers])
        if _has_numbers_for_labels(
            foot[start], cells, rows[max(start - _LABELS_ABOVE, 0) : max(start - FOOT, 0)]
        ):
            found.add(start)
        for row, values in foot.items():
            seen = ~np.isnan(values)
            if len(set(values[seen])) < (2 if seen.sum() > 5 else 3):  # Chance could give these.
                continue
            slack = np.array([_rounding(value) for value in values[seen].tolist()])
            for figures in (empty[seen], count - empty[seen]):
                for scale, most in ((1, 0), (1 / count, 0.006), (100 / count, 0.6)):
                    if (np.abs(values[seen] - figures * scale) <= slack.clip(max=most)).all():
                        found.add(row)
    return sorted(found)


def _has_numbers_for_labels(values: Floats, cells: list[str], above: list[list[str]]) -> bool:
    """Whether a row has only numbers, even under several columns of text. Codes such as 99 do not count."""
    if np.isfinite(values).sum() < sum(map(bool, cells)) or len(above) < _FEWEST_ABOVE:
        return False
    places = [
        p
        for p, value in enumerate(values.tolist())
        if value > 0 and value != 1 and not above[0][p][:1].isdigit() and not has_code_shape(value)
    ]
    labels = (
        [row[p] for row in above if row[p][:1].isdigit() or not says_missing(tidy(row[p]))] for p in places
    )
    return sum(len(own) >= _FEWEST_ABOVE and all(cell[0].isalpha() for cell in own) for own in labels) > 1


def _with_fractions(columns: Sequence[Floats]) -> list[int]:
    """Find rows with fractions in the columns where patients have whole numbers, as a row of means has."""
    rows = len(columns[0])
    fractions, known = np.zeros(rows, dtype=np.int64), np.zeros(rows, dtype=np.int64)
    for column in columns[:_MOST_COLUMNS]:
        first = column[:200]
        if np.count_nonzero(first % 1 > 0) <= len(first) // 10:
            seen = column == column
            odd = seen & (np.rint(column) != column)
            if odd.sum() <= seen.sum() // 10:
                fractions += odd
                known += seen
    rows_found: list[int] = np.flatnonzero((fractions > 1) & (3 * fractions >= 2 * known)).tolist()
    return rows_found


def _at_foot(columns: Sequence[Floats], exact: bool = False) -> tuple[list[int], list[int]]:
    """Among the last rows, find those that are a statistic of the others, and those unlike any other."""
    certain: list[int] = []
    uncertain: list[int] = []
    varied = list(
        islice(
            (c for c in columns[: 5 * _MOST_COLUMNS] if len(ValueCounts.of(c[-200:]).values) >= _VARIED),
            _MOST_COLUMNS,
        )
    )
    start = max(len(columns[0]) - FOOT, _FEWEST_ABOVE)
    if len(varied) < 2 or start >= len(columns[0]):
        return certain, uncertain
    above = _Statistics([column[:start] for column in varied])
    for row, cells in enumerate(np.array([column[start:] for column in varied]).T, start):
        seen = ~np.isnan(cells) & (above.count > 1)
        slack = np.array([_rounding(cell) for cell in cells.tolist()])
        near = [np.abs(cells - figure) <= slack for figure in above.figures(cells)]
        matches = [seen.sum() > 1 and close[seen].all() for close in near]
        # One figure below one column, with digits that chance does not hit.
        is_lone = seen.sum() == 1 and any(close[seen].all() for close in near[:4]) and slack[seen][0] < 0.1
        margin = (above.high - above.low) / 20  # a sorted table ends a little past all that is above
        outside = ((cells < above.low - margin) | (cells > above.high + margin))[seen].sum()
        if any(matches if certain else matches[:4]) and seen.sum() > 2:
            certain.append(row)
        elif exact:
            above.add(cells)
        elif (
            is_lone
            or any(matches if seen.sum() > 2 else matches[:4])
            or (outside > 1 and 2 * outside > seen.sum())
            or (certain and seen.any())
        ):
            uncertain.append(row)
        elif not uncertain:
            above.add(cells)
    return certain, uncertain


def _rounding(value: float) -> float:
    text = format_number(value)
    return 0.501 * 10.0 ** -min(len(text.partition(".")[2]), 6) if "e" not in text else 0.0


class _Statistics:
    def __init__(self, columns: Sequence[Floats]) -> None:
        known = (column[column == column] for column in columns)
        parts = [
            (x.size, x.sum(), x @ x, *((x.min(), x.max()) if x.size else (np.nan, np.nan))) for x in known
        ]
        count, self._sum, self._squares, self.low, self.high = np.array(parts).T
        self.count = count.astype(np.int64)
        # Medians are computed for small tables only, since they need a sort.
        self._rows = np.array(columns).T if len(columns[0]) <= 10_000 else None

    def add(self, cells: Floats) -> None:
        known = np.nan_to_num(cells)
        self.count, self._sum, self._squares = (
            self.count + ~np.isnan(cells),
            self._sum + known,
            self._squares + known**2,
        )
        self.low, self.high = np.fmin(self.low, cells), np.fmax(self.high, cells)
        if self._rows is not None:
            self._rows = np.vstack([self._rows, cells])

    def figures(self, cells: Floats) -> list[Floats]:
        """Return the mean, both SDs and the sum, then the statistics that a patient could equal by chance."""
        count = np.maximum(self.count, 2)
        mean = self._sum / count
        squares = np.maximum(self._squares - count * mean**2, 0)
        figures = [
            mean,
            np.sqrt(squares / (count - 1)),
            np.sqrt(squares / count),
            self._sum,
            self.low,
            self.high,
            self.count * 1.0,
        ]
        may_be_medians = not (np.abs(cells - mean) > figures[1] + 0.5).any()  # none is an SD off its mean
        if self._rows is not None and may_be_medians:
            ordered, columns = np.sort(self._rows, axis=0), np.arange(len(mean))
            figures.append((ordered[(count - 1) // 2, columns] + ordered[count // 2, columns]) / 2)
        return figures
