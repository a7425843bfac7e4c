"""The user's options for reading a table."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from abslope.errors import InputError
from abslope.schema.names import NameIndex, fold, spellings
from abslope.schema.variables import Schema, Variable
from abslope.wording import quoted

Names = Iterable[str]
"""A single string is read as a list of one."""
Codes = Iterable[object] | Mapping[str, object]


def as_list(items: object) -> list[str]:
    if items is None:
        return []
    return (
        [str(item) for item in items]
        if isinstance(items, Iterable) and not isinstance(items, str)
        else [str(items)]
    )


class GivenCodes:
    """Codes for a missing value: `999` holds in every column, and `lactate=-1` in one."""

    def __init__(self, given: Codes = ()) -> None:
        self.everywhere: list[str] = []
        self.columns: list[str] = []
        """The names that the user gave, which must exist."""
        self._by_name: dict[str, list[str]] = defaultdict(list)
        if isinstance(given, Mapping):
            given = [f"{name}={code}" for name, codes in given.items() for code in as_list(codes)]
        for text in as_list(given):
            name, _, code = text.rpartition("=")
            if not any(map(str.isalnum, name)):  # a code such as >=100
                self.everywhere.append(text)
            elif not code.strip():
                raise InputError(f"{quoted(text)} names no code; write it as COLUMN=CODE", field="missing")
            else:
                self.columns.append(name.strip())
                self._by_name[fold(name)].append(code.strip())

    def of(self, variable: Variable, *titles: str) -> tuple[str, ...]:
        names = dict.fromkeys(map(fold, (*spellings(variable), *titles))) if self._by_name else ()
        return (*self.everywhere, *(code for name in names for code in self._by_name.get(name, ())))


@dataclass(frozen=True)
class ReadingChoices:
    target: str | None = None
    ignore: list[str] = field(default_factory=list)
    missing: GivenCodes = field(default_factory=GivenCodes)
    patient: str | None = None
    """Empty text says that each row is a patient."""
    sheets: list[str] = field(default_factory=list)
    group: str | None = None
    gap_is_signal: list[str] = field(default_factory=list)
    learnt: Schema | None = None
    """The schema of an earlier model, whose codes, units and gap flags still apply."""
    ignored_must_exist: bool = True
    lenient: bool = False
    """Whether an unreadable cell is reported and treated as missing, instead of raising an error."""

    @cached_property
    def earlier(self) -> NameIndex:
        return NameIndex((self.learnt.target, *self.learnt.inputs) if self.learnt else ())
