"""Finds the sheet, the separator and the rows that hold a table's header."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from abslope.data.formats.source import MAX_COLUMNS, Row, Source, TitledSource
from abslope.data.formats.workbook import Sheet
from abslope.errors import InputError
from abslope.schema.labels import says_missing
from abslope.schema.names import MAX_NAME_LENGTH, NameIndex, fold
from abslope.schema.numerals import parse_number, tidy
from abslope.schema.traumabase import TRAUMABASE
from abslope.schema.units import is_unit
from abslope.wording import listed, quoted

_SEARCH_ROWS = 100
_SEARCH_CELLS = 100_000
_ROWS_OF_EVIDENCE = 20
_RICHER = 4
_FIGURES = str.maketrans("", "", "0123456789.,-")
_LETTER = re.compile(r"[^\W\d_]")


class Header(NamedTuple):
    source: Source
    row: int
    """The number of its last row."""
    titles: list[str]
    """Tidied names; an unnamed column has the empty one."""
    lines: list[list[str]]
    """Its one or two rows as they stand in the file."""
    score: tuple[int, int] = (0, 0)
    """How many expected names it holds, and how many cells of text."""


def is_empty(cells: Iterable[str]) -> bool:
    return not any(map(str.strip, cells))


def tidy_titles(cells: Iterable[str]) -> list[str]:
    return [" ".join(unicodedata.normalize("NFC", cell).replace("\ufeff", "").split()) for cell in cells]


def repeats(cells: list[str], lines: list[list[str]]) -> bool:
    """Whether a row repeats the header."""
    first = cells[0].strip("\ufeff ")
    return any(first == line[0] and tidy_titles(cells[: len(line)]) == line for line in lines)


def find_header(source: Source, expected: NameIndex) -> Header | None:
    """Pick the early row with most expected names, joined to its neighbour if the header has two rows."""
    if isinstance(source, TitledSource):
        return Header(source, -1, tidy_titles(source.titles), [])
    rows: list[Row] = []
    budget = _SEARCH_CELLS
    for row in islice((row for row in source.rows() if not is_empty(row[1])), _SEARCH_ROWS):
        rows.append(row)
        budget -= len(row[1])
        if budget < 0 and len(rows) > 2:
            break
    if not rows:
        return None
    scores = [_score(cells, expected) for _, cells in rows]
    best = scores.index(max(scores))
    if scores[best][0] == 1 and any(parse_number(tidy(cell)) for cell in rows[best][1]):
        # In a long table, a result's row holds one expected name, as its test. Its header is all words.
        width = len(rows[best][1])
        best = next((i for i in range(best) if len(rows[i][1]) == width == scores[i][1]), best)
    number, titles = rows[best][0], tidy_titles(rows[best][1][: MAX_COLUMNS + 1])
    header = Header(source, number, titles, [titles], scores[best])
    if len(titles) > MAX_COLUMNS:
        return header._replace(titles=rows[best][1])
    for upper in (best, best - 1):
        if 0 <= upper < len(rows) - 2 and (
            joined := _two_rows(header, rows[upper:], upper != best, expected)
        ):
            header = joined
            break
    if isinstance(source, Sheet):
        return header._replace(source=source._replace(header_row=header.row))
    return header


def _score(cells: list[str], expected: NameIndex) -> tuple[int, int]:
    if len(cells) > _SEARCH_ROWS and not "".join(cells).translate(_FIGURES):  # a wide row of numbers
        return 0, 0
    words = [cell for cell in cells[: MAX_COLUMNS + 1] if _LETTER.search(cell, 0, MAX_NAME_LENGTH)]
    return len({variable.name for word in words if (variable := expected.find(word))}), len(words)


def _two_rows(header: Header, rows: list[Row], lower_leads: bool, expected: NameIndex) -> Header | None:
    """Join the first two rows, if together they name the columns that `header` leaves blank or repeats."""
    counts = Counter(map(fold, header.titles))
    unnamed = {p for p, title in enumerate(header.titles) if not title or counts[fold(title)] > 1}
    (top, upper), (bottom, lower), *below = rows[: _ROWS_OF_EVIDENCE + 2]
    width = max(len(upper), len(lower))
    if not unnamed or bottom > top + 1 + "".join(upper).count("\n") or width > MAX_COLUMNS:
        return None
    upper, lower = (tidy_titles(cells) + [""] * (width - len(cells)) for cells in (upper, lower))
    if not (_holds_groups(upper, unnamed) if lower_leads else _holds_names(upper, lower, below, unnamed)):
        return None
    titles = _joined(upper, lower, lower_leads, expected)
    counts = Counter(map(fold, titles))
    if not any(titles[p] and counts[fold(titles[p])] == 1 for p in unnamed):
        return None
    return Header(header.source, bottom, titles, [upper, lower], max(header.score, _score(titles, expected)))


def _holds_groups(upper: list[str], unnamed: set[int]) -> bool:
    """Whether the row above the header is more than a title, or a line such as "Exported by, J. Doe"."""
    return sum(map(bool, upper)) > 1 and not upper[0].endswith(":") and (any(upper[2:]) or unnamed != {0})


def _holds_names(upper: list[str], lower: list[str], below: list[Row], unnamed: set[int]) -> bool:
    """Whether the row below the header holds titles: above numeric columns it has words, or is blank."""
    spanned, words = _spanned(upper), [tidy(cell) for cell in lower]
    numeric = {
        p for _, cells in below for p, cell in enumerate(cells[: len(lower)]) if parse_number(tidy(cell))
    }
    if not any(lower[p] for p in unnamed & spanned):
        return False
    if any(parse_number(word) for p, word in enumerate(words) if p not in spanned):
        return False
    named = any(_LETTER.search(words[p]) and not says_missing(words[p]) for p in numeric & unnamed)
    return named or (bool(numeric - spanned) and not any(lower[p] for p in numeric - spanned))


def _spanned(upper: list[str]) -> set[int]:
    """The columns under a title that spans several."""
    first = next((p for p, title in enumerate(upper) if title), len(upper))
    continued = {p for p in range(first + 1, len(upper)) if upper[p] in ("", upper[p - 1])}
    return continued | {p - 1 for p in continued}


def _joined(upper: list[str], lower: list[str], lower_leads: bool, expected: NameIndex) -> list[str]:
    usual = NameIndex(TRAUMABASE.inputs)
    counts, spanned = Counter(map(fold, lower)), _spanned(upper)
    titles, group = [], ""
    for position, (above, below) in enumerate(zip(upper, lower, strict=True)):
        group = above or (group if below else "")
        is_name = counts[fold(below)] == 1 and (lower_leads or expected.find(below) or usual.find(below))
        if not below or not group or fold(below) == fold(group):
            title = below or group
        elif lower_leads and is_name:
            title = below
        elif position not in spanned and expected.find(above):
            title = above
        elif is_unit(below.strip("()[]")) and position not in spanned and not usual.find(below):
            title = f"{group} ({below.strip('()[]')})"
        else:
            title = below if is_name else f"{group} {below}"
        titles.append(title)
        group = group if below else ""
    return titles


def choose_header(sources: Iterable[Source], expected: NameIndex) -> tuple[Header, list[str], list[str]]:
    """Return the header of the file's table, with notices and warnings about the choice of sheet."""
    best: Header | None = None
    seen: dict[str, set[str]] = {}
    numbers: Counter[str] = Counter()
    for source in sources:
        header = find_header(source, expected)
        if isinstance(source, Sheet):
            seen[name := source.content.name] = set(map(fold, header.titles if header else ())) - {""}
            cells = (cell for _, row in islice(source.rows(), _SEARCH_ROWS) for cell in row[:_SEARCH_ROWS])
            numbers[name] = sum(parse_number(cell) is not None for cell in cells)
            # Where the titles do not decide, the patients' sheet has far more numbers than a codebook.
            if header and best and isinstance(best.source, Sheet) and header.score[0] == best.score[0]:
                fewer, more = sorted((numbers[name], numbers[rival := best.source.content.name]))
                if more > _RICHER * fewer and not _are_alike(seen[name], seen[rival]):
                    best = header if numbers[name] == more else best
                    continue
        if header and (best is None or header.score > best.score):
            best = header
    if best is None:
        raise InputError("the file holds no table")
    if not isinstance(best.source, Sheet) or len(seen) == 1:
        return best, [], []
    own = seen.pop(name := best.source.content.name)
    alike, others = [other for other in seen if _are_alike(seen[other], own)], listed(map(quoted, seen))
    if not best.score[0] and any(_RICHER * numbers[other] >= numbers[name] for other in seen.keys() - alike):
        raise InputError(
            f"no sheet has the expected columns: {quoted(name)}, {others}; name one with --sheet"
        )
    options = " ".join(f"--sheet {quoted(sheet)}" for sheet in [name, *alike][:20])
    warning = f"The same columns are in {listed(map(quoted, alike))}; to read all these rows, pass {options}."
    return best, [f"Read the sheet {quoted(name)}, not {others}."], [warning] if alike else []


def _are_alike(titles: set[str], others: set[str]) -> bool:
    return 2 * len(titles & others) > len(titles | others)


def named_sheets(sources: Iterable[Source], expected: NameIndex, names: Sequence[str]) -> dict[str, Header]:
    """Find the header of each sheet that the user names, in the user's order."""
    wanted, present, found = dict.fromkeys(map(fold, names)), [], {}
    for source in sources:
        if not isinstance(source, Sheet):
            raise InputError(
                "the table is not a workbook, so it has no sheets; leave out --sheet", field="sheet"
            )
        present.append(name := source.content.name)
        if fold(name) in wanted and (header := find_header(source, expected)):
            found[fold(name)] = name, header
    for name in names:
        if fold(name) not in found:
            sheets = listed(map(quoted, present))
            raise InputError(
                f"no sheet with a table is named {quoted(name)}; there are {sheets}", field="sheet"
            )
    return dict(found[key] for key in wanted)
