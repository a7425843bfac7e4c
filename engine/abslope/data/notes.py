"""Collects the notices and warnings that reading a table gives."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from abslope.data.table import Table
from abslope.wording import counted, listed, shown

_LISTED_ROWS = 20
_UNAUDITED = "The choice of sheets or files is in doubt."
_SENTENCES = {
    "untargeted": "{n} without {name} left out",
    "text": "{n} of text, not data, left out",
    "bad target": "{n} with an implausible {name} left out",
    "implausible": "{name}: {n} outside the plausible range treated as missing",
    "bound": "{name}: {n} written as a bound, such as < or >, read as the bound",
    "thousands": "{name}: {n} that could be read two ways, read with a thousands separator",
    "pooled": "{name}: {n} with a rare label pooled in one level",
    "contradicted": "{name}: {n} kept as given, though at odds with the readings",
    "underivable": "{name}: {n} not derived because the readings do not allow it",
    "out_of_order": "{name}: {n} kept as given, though at odds with another input",
    "incompatible": "{name}: {n} left missing, since deriving it gave an implausible value",
    "overruled": "{name}: {n} replaced by a more extreme reading",
    "zeroed": "{name}: {n} set to 0 because there was no pulse",
    "ratio_held": "{name}: {n} past the plausible range held at its limit",
    "unit_slip": "{name}: {n} kept as given, though perhaps in another unit",
    "stray": "{name}: {n} with a stray label treated as missing",
    "unreadable": "{name}: {n} that could not be read treated as missing",
    "bare": "{name}: {n} written as a number read as a label",
    "converted": "{name}: {n} in another unit converted",
    "flagged": "{name}: {n} with a laboratory's flag read as the number",
    "duration": "{name}: {n} of more than four hours read as a duration, not as a time of day",
    "summary": "{n} of totals or statistics left out",
    "later instance": "{n} of a record's later instances left out; --patient {name} keeps them",
}
_TOPICS = {
    "spelling": "{n} with several spellings of one label, read as one: {briefs}.",
    "unit": "{n} read in the unit that their cells state: {briefs}.",
    "code": "{n} with values written as a code, treated as missing: {briefs}.",
}
_MOST_OF_A_TOPIC = 8
_ABOUT_ROWS = ("untargeted", "text", "bad target", "summary", "later instance")


@dataclass
class _Tally:
    example: str
    count: int = 0
    rows: list[str] = field(default_factory=list)


class ReadingNotes:
    """Collects sentences in two forms: `notices` may name rows and quote cells, `audit` never does."""

    def __init__(self, table: Table) -> None:
        self.gaps: Counter[str] = Counter()
        self.left_out: dict[str, str] = {}
        """Why each column was left out, by title."""
        self.column_warnings: list[tuple[str, str]] = []
        """Each warning, after the name of the column that it is about, if any."""
        self._row_name = table.row_name
        self._by_reason: dict[str, list[str]] = defaultdict(list)
        self._sentences: list[tuple[str, str] | str] = [
            (text, "" if text in table.unaudited else text) for text in table.notices
        ]
        self._audited_warnings: list[str] = []
        self._tallies: dict[tuple[str, str], _Tally] = {}
        self._topics: dict[str, list[tuple[str, str, str]]] = defaultdict(list)
        for sentence in table.warnings:
            self.warn("", sentence, _UNAUDITED if sentence in table.unaudited else None)

    def note(self, sentence: str, audit: str | None = None) -> None:
        """Add a notice. If it quotes a cell, give as `audit` a version that a model file may keep."""
        self._sentences.append((sentence, sentence if audit is None else audit))

    def note_column(self, topic: str, brief: str, sentence: str, audit: str | None = None) -> None:
        """Add a notice on one column. Many on one topic are merged into a list of their `brief` forms."""
        self._topics[topic].append((brief, sentence, sentence if audit is None else audit))

    def warn(self, column: str, sentence: str, audit: str | None = None) -> None:
        self.column_warnings.append((column, sentence))
        self._audited_warnings.append(sentence if audit is None else audit)

    def leave_out(self, titles: Iterable[str], reason: str) -> None:
        """Record why columns are left out. Those with one reason share a notice."""
        for title in titles:
            if reason not in self._by_reason:
                self._sentences.append(reason)
            self.left_out[title] = reason
            self._by_reason[reason].append(shown(title) or "an unnamed column")

    def count(self, kind: str, name: str, row: int, example: str = "") -> None:
        tally = self._tallies.get((kind, name)) or self._tallies.setdefault((kind, name), _Tally(example))
        tally.count += 1
        if len(tally.rows) < _LISTED_ROWS:
            tally.rows.append(self._row_name(row))

    def counted(self, kind: str, name: str) -> int:
        return self._tallies[kind, name].count if (kind, name) in self._tallies else 0

    def rows_named(self, rows: Iterable[int]) -> str:
        return listed(map(self._row_name, rows), _LISTED_ROWS)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(sentence for _, sentence in self.column_warnings)

    @property
    def notices(self) -> tuple[str, ...]:
        return (*(notice for notice, _ in self._all()), *self.warnings)

    @property
    def audit(self) -> tuple[str, ...]:
        return tuple(filter(None, [*(audit for _, audit in self._all()), *self._audited_warnings]))

    def _all(self) -> list[tuple[str, str]]:
        left = {
            why: f"Left out {listed(dict.fromkeys(names), 50)}: {why}."
            for why, names in self._by_reason.items()
        }
        sentences = [(left[each], left[each]) if isinstance(each, str) else each for each in self._sentences]
        for topic, said in self._topics.items():
            briefs = listed((brief for brief, _, _ in said), 50)
            summary = _TOPICS[topic].format(n=counted(len(said), "column"), briefs=briefs)
            sentences += [(summary, summary)] if len(said) > _MOST_OF_A_TOPIC else [own[1:] for own in said]
        for (kind, name), tally in sorted(
            self._tallies.items(), key=lambda item: item[0][0] not in _ABOUT_ROWS
        ):
            if name in self.left_out and kind not in _ABOUT_ROWS:
                continue
            number = counted(tally.count, "row" if kind in _ABOUT_ROWS else "value")
            template = _SENTENCES.get(kind, "{name}: {n} with a warning")
            sentence = template.format(n=number, name=shown(name)) + "."
            sentences.append((sentence + _detail(name, tally), sentence))
        if self.gaps.total():
            columns = listed((f"{shown(name)} {number:,}" for name, number in self.gaps.items()), 50)
            cells = counted(self.gaps.total(), "cell")
            sentence = f"{cells} treated as missing (empty, coded or implausible): {columns}."
            sentences.append((sentence, sentence))
        return sentences


def _detail(name: str, tally: _Tally) -> str:
    rest = f" and {tally.count - len(tally.rows):,} more" if tally.count > len(tally.rows) else ""
    rows = f" {'Row' if tally.count == 1 else 'Rows'} {', '.join(tally.rows)}{rest}"
    example = tally.example.removeprefix(f"{shown(name)}: ")
    return f"{rows}; {'' if tally.count == 1 else 'in the first, '}{example}." if example else f"{rows}."


def option(flag: str, value: str) -> str:
    """Quote an option so that it can be pasted into a shell."""
    return f"{flag} {shlex.quote(value if value.isprintable() else shown(value))}"
