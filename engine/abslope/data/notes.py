"""Notes on what reading did to a table."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from abslope.wording import counted, listed, shown

_LISTED_ROWS = 20
_SENTENCES = {
    "untargeted": "{n} without {name} left out",
    "remark": "{n} of text, not data, left out",
    "bad target": "{n} with an implausible {name} left out",
    "implausible": "{name}: {n} outside the plausible range treated as missing",
    "bound": "{name}: {n} written as a bound, such as < or >, read as the bound",
    "thousands": "{name}: {n} that could be read two ways read with a thousands separator",
    "pooled": "{name}: {n} with a rare label pooled in one level",
    "contradicted": "{name}: {n} at odds with the readings kept as given",
    "underivable": "{name}: {n} not derived because the readings do not allow it",
}
_ABOUT_ROWS = ("untargeted", "remark", "bad target")


@dataclass
class _Tally:
    example: str
    count: int = 0
    rows: list[str] = field(default_factory=list)


class ReadingNotes:
    """Collects sentences in two forms: `notices` may name rows and quote cells, `audit` never does."""

    def __init__(self, sentences: Iterable[str], row_name: Callable[[int], str]) -> None:
        self._row_name = row_name
        self.gaps: Counter[str] = Counter()
        self._sentences = list(sentences)
        self._tallies: dict[tuple[str, str], _Tally] = {}

    def say(self, sentence: str) -> None:
        self._sentences.append(sentence)

    def leave_out(self, titles: Iterable[str], reason: str) -> None:
        if names := [shown(title) or "an unnamed column" for title in titles]:
            self.say(f"Left out {listed(names, 50)}: {reason}.")

    def count(self, kind: str, name: str, row: int, example: str = "") -> None:
        tally = self._tallies.get((kind, name)) or self._tallies.setdefault((kind, name), _Tally(example))
        tally.count += 1
        if len(tally.rows) < _LISTED_ROWS:
            tally.rows.append(self._row_name(row))

    @property
    def notices(self) -> tuple[str, ...]:
        return tuple(sentence + detail for sentence, detail in self._all())

    @property
    def audit(self) -> tuple[str, ...]:
        return tuple(sentence for sentence, _ in self._all())

    def _all(self) -> list[tuple[str, str]]:
        sentences = [(sentence, "") for sentence in self._sentences]
        for (kind, name), tally in sorted(
            self._tallies.items(), key=lambda item: item[0][0] not in _ABOUT_ROWS
        ):
            number = counted(tally.count, "row" if kind in _ABOUT_ROWS else "value")
            sentences.append(
                (_SENTENCES[kind].format(n=number, name=shown(name)) + ".", _detail(name, tally))
            )
        if self.gaps.total():
            columns = listed((f"{shown(name)} {number:,}" for name, number in self.gaps.items()), 50)
            cells = counted(self.gaps.total(), "cell")
            sentences.append((f"{cells} treated as missing (empty, coded or implausible): {columns}.", ""))
        return sentences


def _detail(name: str, tally: _Tally) -> str:
    rest = f" and {tally.count - len(tally.rows):,} more" if tally.count > len(tally.rows) else ""
    rows = f" {'Row' if tally.count == 1 else 'Rows'} {', '.join(tally.rows)}{rest}"
    example = tally.example.removeprefix(f"{shown(name)}: ")
    return f"{rows}; {'' if tally.count == 1 else 'in the first, '}{example}." if example else f"{rows}."
