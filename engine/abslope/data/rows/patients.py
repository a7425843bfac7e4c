"""Detects that a patient has several rows, and finds the column that identifies the patient."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from abslope.arrays import Floats, Ints
from abslope.data.columns import identifiers
from abslope.data.columns.codes import ValueCounts
from abslope.data.notes import ReadingNotes, option
from abslope.schema.labels import LONGEST_PHRASE, says_missing
from abslope.wording import counted, shown

FEWEST_PATIENTS = 10
_FEWEST_REPEATED = 8
_MOST_ROWS = 3000
_MOST_COLUMNS = 60
_ROWS_OF_A_SITE = 50
_ALIKE = 0.3
"""The squared distance between a patient's rows, as a share of that between patients."""
_NO_KEY = 0
_SURELY_PATIENTS = re.compile(r"patient|subj|mrn|nhs|ipp", re.IGNORECASE)
_RISK = "otherwise each row counts as a patient, and chance findings look firm."


def keys_of(cells: Sequence[str]) -> Ints:
    """Hash each cell, ignoring letter case and padding."""
    words = [cell.strip().lower().removesuffix(".0") for cell in cells]
    keys = [_NO_KEY if len(word) <= LONGEST_PHRASE and says_missing(word) else hash(word) for word in words]
    return np.array(keys, dtype=np.int64)


def numbered(keys: Ints) -> Ints:
    """Number the keys from 0 in order of appearance. A row without a key is a patient of its own."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    firsts = np.where(keys == _NO_KEY, np.arange(len(keys)), first[inverse])
    return np.unique(firsts, return_inverse=True)[1]


def keys_of_values(column: Floats) -> Ints:
    return np.where(np.isnan(column), _NO_KEY, np.unique(column, return_inverse=True)[1] + 1)


class RowSimilarity:
    """Compares rows by the numeric columns, in which two patients seldom agree but one patient's rows may."""

    def __init__(self, columns: Mapping[str, Floats], y: Floats) -> None:
        self._whole = [y, *islice(columns.values(), _MOST_COLUMNS)]
        self._names = list(islice(columns, _MOST_COLUMNS))
        self._table = np.column_stack(
            [column[:_MOST_ROWS] for column in (*map(columns.__getitem__, self._names), y)]
        )
        seen = [ValueCounts.of(column) for column in self._table.T]
        self._chance = np.array(
            [(counts**2).sum() / counts.sum() ** 2 if counts.size else 1.0 for _, counts in seen]
        )
        self._codes = np.array([len(v) if len(v) and np.ptp(v) == len(v) - 1 else 0 for v, _ in seen])
        """For a column of consecutive numbers, how many there are."""
        # In a table sorted by the target, the file's own order would make any key's rows look alike.
        self._shuffled = np.argsort(np.sin(np.arange(len(self._table)) ** 2))

    def fixed_by(self, keys: Ints, own: str = "", fewest: int = 1) -> bool:
        """Whether rows with one key share a trait, such as an age, that others hardly share."""
        patients = numbered(keys[:_MOST_ROWS])
        count, order = patients.max() + 1, np.argsort(patients, kind="stable")
        same = np.flatnonzero(np.diff(patients[order]) == 0)
        if len(set(patients[order][same].tolist())) < _FEWEST_REPEATED:
            return False
        first, second = self._table[order[same]], self._table[order[same + 1]]
        compared = (~np.isnan(first) & ~np.isnan(second)).sum(axis=0)
        fixed = ((first == second).sum(axis=0) >= 0.95 * compared) & (compared >= _FEWEST_REPEATED)
        fixed &= (self._chance < 0.2) & (self._codes != count)  # a label's own number is no trait
        if own in self._names:
            fixed[self._names.index(own)] = False
        # A centre has many rows, and may fix one trait: its size, say.
        return int(fixed.sum()) >= max(fewest, 2 if len(patients) > _ROWS_OF_A_SITE * count else 1)

    def likeness(self, keys: Floats | Ints) -> float:
        """Score from 0 to 1 how much closer the rows of one key are than those of neighbouring keys.

        It must hold for the target and most columns, so a measurement scores 0 however much it explains.
        """
        keys = keys[:_MOST_ROWS]
        order = self._shuffled[np.argsort(keys[self._shuffled], kind="stable")][
            : np.count_nonzero(keys == keys)
        ]
        same = np.diff(keys[order]) == 0
        count = len(same) - int(same.sum()) + 1
        if count < FEWEST_PATIENTS or not 1.25 * count <= len(order) <= _ROWS_OF_A_SITE * count:
            return 0.0
        if 5 * np.diff(np.flatnonzero(np.r_[True, ~same, True])).max() > len(order):  # a heap of zeros, say
            return 0.0
        for table in (self._table[:, -1:], self._table):  # the target alone spares most columns the rest
            steps = np.diff(table[order], axis=0) ** 2
            known = ~np.isnan(steps)
            within, between = (
                np.nansum(steps[rows], axis=0) / np.maximum(known[rows].sum(axis=0), 1)
                for rows in (same, ~same)
            )
            shares = np.sort(within[between > 0] / between[between > 0])
            if not shares.size or shares[len(shares) // 2] > _ALIKE:
                return 0.0
        return 1 - float(shares.clip(max=1).mean())

    @cached_property
    def clustering(self) -> list[str]:
        """The columns of whole numbers whose equal values mark similar rows, best first."""
        whole = (np.rint(self._table) == self._table) | np.isnan(self._table)
        names = [(name, at) for at, name in enumerate(self._names) if whole[:, at].all()]
        scores = {name: self.likeness(self._table[:, at]) for name, at in names}
        return sorted(filter(scores.__getitem__, scores), key=lambda name: -scores[name])

    def copies(self) -> int:
        """Count the rows that duplicate another, or return 0 if they are few or chance explains them."""
        rows = len(self._whole[0])
        sums, known = np.zeros(rows), np.zeros(rows, dtype=np.int64)
        for position, column in enumerate(self._whole):
            empty = np.isnan(column)
            sums += np.where(empty, -np.pi, column) * np.cos(position)
            known += ~empty
        counts = ValueCounts.of(sums[known > 2]).counts
        copies = int(counts.sum()) - len(counts)
        gaps = np.isnan(self._table).mean(axis=0)
        by_chance = rows**2 / 2 * np.prod(gaps**2 + (1 - gaps) ** 2 * self._chance)
        return copies if copies >= max(_FEWEST_REPEATED, 0.1 * rows, 10 * by_chance) else 0

    def near_copies(self) -> int:
        """Count the rows that have another's target and most of its values, as stacked imputations do."""
        y, *columns = self._whole
        varied = [columns[at] for at in np.argsort(self._chance[:-1]) if self._chance[at] < 0.2]
        if len(varied) < 3:
            return 0
        key = min(varied, key=lambda column: np.isnan(column).sum())
        order = np.lexsort((key, y))
        agree = sum(np.diff(column[order]) == 0 for column in varied if column is not key)
        copies = int(((np.diff(y[order]) == 0) & (agree >= max(2, len(varied) / 2))).sum())
        return copies if copies >= max(_FEWEST_REPEATED, 0.2 * len(y)) else 0

    def repeat(self) -> bool:
        """Whether many rows agree with another in three traits at once, without being its copy."""
        varied = np.flatnonzero(self._chance[:-1] < 0.1)
        if len(varied) < 3:
            return False
        agree = (self._table[1:] == self._table[:-1])[:, varied]
        alike = (agree.sum(axis=1) >= max(3, len(varied) // 4)) & (
            self._table[1:, -1] != self._table[:-1, -1]
        )
        return bool(alike.sum() >= max(_FEWEST_REPEATED, 0.25 * len(alike)))


def find_patients(
    candidates: Mapping[str, Ints], inferred: Collection[str], similarity: RowSimilarity, notes: ReadingNotes
) -> tuple[str, Ints] | None:
    """Find the repeating column that plainly identifies patients, and warn of any that only might."""
    uncertain: list[str] = []
    numbers = {title: numbered(keys) for title, keys in candidates.items()}
    # A patient's id comes before that of a stay, which has more values.
    for title in sorted(numbers, key=lambda t: (not identifiers.names_patients(t), numbers[t].max())):
        keys, count = candidates[title], int(numbers[title].max()) + 1
        is_titled, is_small = identifiers.names_patients(title), len(keys) <= _ROWS_OF_A_SITE * count
        named = count - np.count_nonzero(keys == _NO_KEY)
        is_suspect = title in inferred or identifiers.is_identifier(title) or identifiers.is_personal(title)
        if count == len(keys):
            if is_titled and keys[0] != _NO_KEY and 0.3 < np.mean(keys == _NO_KEY) < 0.98:
                notes.warn(
                    title,
                    f"{shown(title)} is often empty. If such a row is that of the patient above, fill the "
                    f"column down; {_RISK}",
                )
        elif count >= FEWEST_PATIENTS and (
            (is_titled and (is_small or _SURELY_PATIENTS.search(title)))
            or similarity.fixed_by(keys)
            or similarity.likeness(numbers[title])
        ):
            # A patient lies within one study or site. What cuts across the titled ids is a test's code.
            crossed = (
                t for t in uncertain if identifiers.names_patients(t) and _cross(numbers[t], numbers[title])
            )
            title = title if is_titled else next(crossed, title)
            return title, numbers[title]
        elif is_titled or (is_suspect and named >= FEWEST_PATIENTS and is_small and 1.5 * count <= len(keys)):
            uncertain.append(title)
    for title in uncertain[:3]:
        if not identifiers.names_sites(title):
            advice = f"If rows with one value are one patient's, pass {option('--patient', title)}"
            notes.warn(title, f"{shown(title)} repeats. {advice} to count them as one; {_RISK}")
    if not uncertain and similarity.clustering:
        title = similarity.clustering[0]
        notes.warn(
            title,
            f"Rows with one value of {shown(title)} are alike in most measurements, as one patient's are. "
            f"If it names the patient, pass {option('--patient', title)}, or add a column that does; {_RISK}",
        )
    elif not uncertain and similarity.repeat():
        notes.warn(
            "",
            "Many rows agree with the one above in several measurements, as the rows of one patient do. "
            f"Add a column that names the patient and pass it with --patient; {_RISK}",
        )
    elif not uncertain and (copies := similarity.copies()):
        notes.warn(
            "",
            f"{counted(copies, 'row')} repeat another in every number. Remove such copies from the file; "
            f"{_RISK}",
        )
    elif not uncertain and (copies := similarity.near_copies()):
        notes.warn(
            "",
            f"{counted(copies, 'row')} repeat another's target and most of its values, as stacked "
            f"imputations do. Train on the table with its gaps, or keep one copy with --where; {_RISK}",
        )
    return None


def _cross(titled: Ints, other: Ints) -> bool:
    """Whether there are enough titled ids to be patients, and each value of `other` occurs under several."""
    pairs = len(np.unique(titled * (other.max() + 1) + other))
    return bool(titled.max() + 1 >= FEWEST_PATIENTS and pairs >= 2 * (other.max() + 1))
