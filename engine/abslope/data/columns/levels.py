"""Finds the levels of a text column. Spellings are merged, and rare labels stay out of the schema."""

from collections import Counter
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from abslope.data.columns import identifiers
from abslope.data.columns.profile import CellCounts
from abslope.data.columns.vocabulary import ORDINARY
from abslope.errors import InputError
from abslope.schema.labels import (
    PLAIN_YES_NO,
    SEXES,
    SHORT_GAPS,
    YES_NO,
    label_key,
    opposites_in,
    yes_among,
)
from abslope.schema.numerals import format_number, parse_number, tidy
from abslope.schema.variables import Variable
from abslope.wording import listed, quoted

MAX_LEVELS = 30
MAX_LABEL_LENGTH = 60
MIN_LEVEL_ROWS = 5
"""A rarer label might point to a patient, so it stays out of the schema and of the model file."""
MAX_POOLED_SHARE = 0.25
POOLED_LEVEL = "other"
PERSONAL = "free text or an identifier"
_MAX_STRAY_SHARE = 0.03
_LONGEST_SHORT_CODE = 3


def _key(label: str) -> str:
    return label_key(tidy(label))


class LabelCounts:
    """Counts the rows of each label. Spellings of one label count under the commonest."""

    def __init__(self, content: CellCounts) -> None:
        self.rows: Counter[str] = Counter()
        self.joined: dict[str, str] = {}
        """Spellings that differ in more than case or accents, and the label that each joined."""
        spelt: dict[str, str] = {}
        cells = content.spellings or Counter()
        for cell, count in _commonest_first(cells + _gaps_that_are_labels(content)):
            label = " ".join(cell.split())
            if (number := parse_number(tidy(cell))) and not number.bound:
                label = format_number(number.value)
            self.rows[spelt.setdefault(_key(label), label)] += count
        self._join_synonyms()
        self._join_abbreviations()
        self.gaps = tuple(label for label in self.rows if _key(label) == "u" and self._has_opposites())
        """Beside Y and N, or F and M, a U is unknown."""
        for label in self.gaps:
            del self.rows[label]

    def _has_opposites(self) -> bool:
        return len(self.rows) == 3 and opposites_in([_key(label) for label in self.rows]) in (YES_NO, SEXES)

    def _join(self, spelling: str, label: str) -> None:
        if spelling != label:
            self.rows[label] += self.rows.pop(spelling)
            self.joined = {text: label if old == spelling else old for text, old in self.joined.items()}
            self.joined[spelling] = label

    def _join_synonyms(self) -> None:
        known = [
            label for label, count in self.rows.items() if count >= MIN_LEVEL_ROWS or _is_harmless(label)
        ]
        pair = opposites_in([_key(label) for label in known]) or opposites_in(
            [_key(label) for label in self.rows]
        )
        leaders: dict[int, str] = {}
        for label, _ in _commonest_first(self.rows) if pair else ():
            if pair and (side := pair.side(_key(label))) is not None:
                self._join(label, leaders.setdefault(side, label))

    def _join_abbreviations(self) -> None:
        """ "Pen." and "pen" join "penetrating", but "car" is a word. Initials join only if all can."""
        words = {label: _key(label) for label in self.rows if tidy(label).rstrip(".").isalpha()}
        longer = {
            short: [
                label for label, key in words.items() if key.startswith(start) and len(key) >= len(start) + 3
            ]
            for short, start in words.items()
        }
        initials = [short for short, key in words.items() if len(key) == 1]
        by_initial = len(initials) > 1 and all(len(longer[short]) == 1 for short in initials)
        for short, key in words.items():
            is_cut = len(key) in (3, 4) and key not in ORDINARY
            plain = short.endswith(".") or is_cut or (len(key) == 1 and by_initial)
            if plain and len(longer[short]) == 1 and longer[short][0] in self.rows:
                self._join(short, longer[short][0])

    def are_yes_and_no(self) -> bool:
        """Whether the column says only yes and no, or 0 and 1, but for numeric codes and a few strays."""
        said = {label: n for label, n in self.rows.items() if PLAIN_YES_NO.side(_key(label)) is not None}
        digits = self.rows["0"] + self.rows["1"]
        others = {label: n for label, n in self.rows.items() if label not in said and label not in ("0", "1")}
        strays = [n for label, n in others.items() if not (said and parse_number(tidy(label)))]
        if not said and not (self.rows["0"] and self.rows["1"]):
            return False
        few = max(strays, default=0) < MIN_LEVEL_ROWS and sum(strays) <= 0.1 * self.rows.total()
        return (
            few
            and len(others) - len(strays) <= 3
            and 2 * (sum(said.values()) + digits) > sum(others.values())
        )


def _commonest_first(counts: Counter[str]) -> list[tuple[str, int]]:
    return sorted(counts.items(), key=lambda item: (-item[1], item[0]))


def _gaps_that_are_labels(content: CellCounts) -> Counter[str]:
    """Count words for "missing" that are labels here: NC among short codes, or "Not done" beside "Done"."""
    if content.words <= content.numbers or not content.spellings:
        return Counter()
    keys = {_key(cell) for cell in content.spellings}
    short = opposites_in(keys) is None and sum(1 < len(key) <= _LONGEST_SHORT_CODE for key in keys) * 2 > len(
        keys
    )
    return Counter(
        {
            cell: count
            for cell, count in content.gap_words.items()
            if (short and tidy(cell) in SHORT_GAPS and cell.strip().isalpha())
            or any(yes_among([_key(cell), key]) == 1 for key in keys)
        }
    )


def _is_harmless(label: str) -> bool:
    return len(label) == 1 or SEXES.side(_key(label)) is not None or YES_NO.side(_key(label)) is not None


def as_binary(variable: Variable) -> Variable:
    return replace(variable, kind="binary", minimum=0.0, maximum=1.0)


def with_levels(variable: Variable, labels: LabelCounts) -> Variable | str:
    """Give the variable the column's common labels as levels, or return the reason why it has none."""
    rows = labels.rows
    common = [label for label, count in rows.items() if _may_be_kept(variable.name, label, count)]
    pair = opposites_in([_key(label) for label in common])
    if pair:  # beside F and M, one X is a stray like any other
        common = [
            label for label in common if pair.side(_key(label)) is not None or rows[label] >= MIN_LEVEL_ROWS
        ]
    rare = rows.total() - sum(rows[label] for label in common)
    if not common or rare > MAX_POOLED_SHARE * rows.total():
        return PERSONAL
    if len(common) > MAX_LEVELS:
        return f"text with more than {MAX_LEVELS} levels"
    common.sort(key=tidy)
    spellings = tuple(sorted((text, label) for text, label in labels.joined.items() if label in common))
    variable = replace(variable, spellings=variable.spellings or spellings)
    only_strays = rare <= (0.1 if pair else _MAX_STRAY_SHARE) * rows.total() and (
        pair or rare < MIN_LEVEL_ROWS
    )
    if len(common) == 2 and only_strays:
        if yes_among([_key(label) for label in common]) == 0:
            common.reverse()
        return as_binary(replace(variable, levels=tuple(common)))
    common.sort(key=lambda label: -rows[label])  # the commonest level is the reference
    if rare:
        common = [label for label in common if tidy(label) != POOLED_LEVEL] + [POOLED_LEVEL]
    if len(common) == 1:
        return "the same text in every row"
    spellings = tuple(entry for entry in variable.spellings if entry[1] in common)
    return replace(variable, kind="category", levels=tuple(common), pooled=rare > 0, spellings=spellings)


def _may_be_kept(title: str, label: str, count: int) -> bool:
    return _is_harmless(label) or (
        count >= MIN_LEVEL_ROWS and len(label) <= MAX_LABEL_LENGTH and identifiers.may_be_kept(title, label)
    )


def with_codes(variable: Variable, value_labels: Mapping[str, str]) -> Variable:
    """Let the variable also accept the codes under which a statistical file holds its labels."""
    if variable.kind == "number" or not value_labels:
        return variable
    levels = variable.levels or ("no", "yes")
    spelt = {_key(text): level for text, level in (*variable.spellings, *zip(levels, levels, strict=True))}
    if not variable.levels:
        spelt = dict.fromkeys(YES_NO.first, "no") | dict.fromkeys(YES_NO.second, "yes")
    codes = tuple((code, spelt[_key(label)]) for code, label in value_labels.items() if _key(label) in spelt)
    if not variable.levels and set(codes) <= {("0", "no"), ("1", "yes")}:
        return variable
    return replace(variable, levels=levels, spellings=(*variable.spellings, *codes))


def with_labels(variable: Variable, labels: Sequence[str]) -> Variable:
    """Give a variable the labels that a user listed. Each stands for the level in its place, if any."""
    if not variable.levels and variable.kind != "binary":
        variable = replace(variable, kind="category", levels=tuple(labels))
        return as_binary(variable) if len(labels) == 2 else variable
    if len(labels) != len(own := variable.levels or ("0", "1")):
        raise InputError(
            f"{quoted(variable.name)} needs one label for each of {listed(map(quoted, own))}, in order",
            field="levels",
        )
    if not variable.levels:
        return replace(variable, levels=tuple(labels))
    added = ((label, level) for label, level in zip(labels, own, strict=True) if tidy(label) != tidy(level))
    return replace(variable, spellings=tuple(dict([*variable.spellings, *added]).items()))


def is_too_rare(label: str, patients: int) -> bool:
    return patients < MIN_LEVEL_ROWS and not _is_harmless(label)
