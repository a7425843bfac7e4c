"""Joins columns of one name that agree wherever both are filled, as a merge of two exports leaves them."""

from collections import Counter
from collections.abc import Mapping

from abslope.data.notes import ReadingNotes
from abslope.data.table import Chunk, Table, comparable
from abslope.schema.labels import says_missing
from abslope.schema.numerals import tidy
from abslope.wording import listed, shown

_FEWEST_SHARED = 5


def join_twins(table: Table, twins: Mapping[int, int], notes: ReadingNotes) -> list[int]:
    """Fill the gaps of each column from its later twins, and return those. `twins` maps later to first."""
    twins, unequal = dict(twins), set()
    counts = {later: Counter[tuple[bool, bool]]() for later in twins}
    for chunk in table.chunks() if twins else ():
        for later, first in list(twins.items()):
            pairs = Counter(zip(chunk.columns[first], chunk.columns[later], strict=True))
            for (one, other), rows in pairs.items():
                counts[later][filled := (_is_filled(one), _is_filled(other))] += rows
                unequal.update([later] if one != other else [])
                if all(filled) and comparable(one) != comparable(other):
                    twins.pop(later, None)
            _fill(chunk, {later: first} if later in unequal else {})
    # Columns that are hardly ever filled together may be two measurements.
    twins = {
        p: first
        for p, first in twins.items()
        if counts[p][True, True] >= min(_FEWEST_SHARED, counts[p][False, True], counts[p][True, False])
    }
    joined = {later: first for later, first in twins.items() if later in unequal}
    if joined:
        table.edits.append(lambda chunk: _fill(chunk, joined))
    for sentence, some in (
        ("Left out an identical copy of {}.", twins.keys() - joined),
        ("Joined the columns named {}, which agree wherever both are filled.", joined.keys()),
    ):
        if names := dict.fromkeys(shown(table.header[position]) for position in sorted(some)):
            notes.note(sentence.format(listed(names, 50)))
    return list(twins)


def _is_filled(cell: str) -> bool:
    return not says_missing(tidy(cell))


def _fill(chunk: Chunk, twins: Mapping[int, int]) -> None:
    for later, first in twins.items():
        pairs = zip(chunk.columns[first], chunk.columns[later], strict=True)
        chunk.columns[first] = tuple(one if _is_filled(one) else other for one, other in pairs)
