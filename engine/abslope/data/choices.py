"""The user's options for reading a table."""

import csv
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from abslope.errors import InputError
from abslope.schema.names import NameIndex, fold, nearest, spellings
from abslope.schema.variables import Schema, Variable
from abslope.wording import quoted

if TYPE_CHECKING:
    from abslope.model.model import Model

QUERY_SECONDS = 600.0
Names = Iterable[str]
"""A single string is read as a list of one."""
Codes = Iterable[object] | Mapping[str, object]
Settings = Iterable[str] | Mapping[str, object]
"""Texts such as "crea=Creatinine", or the same as a mapping."""


def as_list(items: object) -> list[str]:
    if items is None:
        return []
    return (
        [str(item) for item in items]
        if isinstance(items, Iterable) and not isinstance(items, str)
        else [str(items)]
    )


def _pairs(given: Settings | None, flag: str, what: str) -> list[tuple[str, str]]:
    if isinstance(given, Mapping):
        return [(str(column), value) for column, values in given.items() for value in as_list(values)]
    pairs = []
    for text in as_list(given):
        # A value to look for may hold an equals sign; in the other options, only a title may.
        column, sign, value = text.partition("=") if flag == "where" else text.rpartition("=")
        if not sign or not column.strip() or not (value.strip() or flag == "where"):
            raise InputError(f"--{flag} takes COLUMN={what}, not {quoted(text)}", field=flag)
        pairs.append((column.strip(), value.strip()))
    return pairs


def _one_each(given: Settings | None, flag: str, what: str) -> dict[str, str]:
    chosen: dict[str, str] = {}
    for column, value in _pairs(given, flag, what):
        if not fold(value) or chosen.setdefault(column, value) != value:
            raise InputError(f"--{flag} needs one {what.lower()} for {quoted(column)}", field=flag)
    return chosen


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


class UsualValues(NamedTuple):
    """What a model's training saw of one input: about its first, fifth and ninth deciles, and its spread."""

    low: float
    median: float
    high: float
    sd: float

    def include(self, value: float) -> bool:
        return self.low <= value <= self.high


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
    where: list[tuple[str, str]] = field(default_factory=list)
    long: list[str] = field(default_factory=list)
    """The columns of a long table: the test's name, its value, and perhaps its unit and its time."""
    rename: dict[str, str] = field(default_factory=dict)
    unit: dict[str, str] = field(default_factory=dict)
    levels: dict[str, list[str]] = field(default_factory=dict)
    query: str | os.PathLike[str] | None = None
    query_timeout: float = QUERY_SECONDS
    aside: list[str] = field(default_factory=list)
    models: "tuple[Model, ...]" = ()
    """The trained models that the table must meet."""

    @classmethod
    def of(cls, **options: Any) -> Self:
        """Parse and check the keywords of `load_dataset`. None stands for the default."""
        given = {name: value for name, value in options.items() if value is not None}
        known = [*(each.name for each in fields(cls) if each.name != "sheets"), "sheet"]
        for name in given.keys() - known:
            raise InputError(
                f"unknown keyword {name!r}; the nearest is {nearest(name, known)[0]!r}", field=name
            )
        given["sheets"] = as_list(given.pop("sheet", None))
        for name in ("ignore", "gap_is_signal", "aside"):
            given[name] = as_list(given.get(name))
        given["missing"] = GivenCodes(given.get("missing", ()))
        given["where"] = _pairs(given.get("where"), "where", "VALUE")
        given["rename"] = _one_each(given.get("rename"), "rename", "NAME")
        given["unit"] = _one_each(given.get("unit"), "unit", "UNIT")
        levels = given.get("levels")
        if not isinstance(levels, Mapping):
            levels = _one_each(levels, "levels", "LABEL,LABEL")
        given["levels"] = {column: _split(labels) for column, labels in levels.items()}
        if any(len(labels) < 2 for labels in given["levels"].values()):
            raise InputError("--levels takes a column's labels in order, as sex=F,M", field="levels")
        long = given["long"] = _split(given.get("long"))
        named = [fold(name) for name in long if name]
        if long and not (2 <= len(long) <= 4 and all(long[:2]) and len(set(named)) == len(named)):
            raise InputError("--long takes different columns, as NAME,VALUE[,UNIT[,TIME]]", field="long")
        if not 0 < given.get("query_timeout", 1) <= 86_400:
            raise InputError("--query-timeout takes seconds, up to a day's", field="query_timeout")
        return cls(**given)

    @cached_property
    def usual(self) -> dict[str, UsualValues]:
        """By input, from the first of the models that saw it."""
        found = {}
        for model in self.models[::-1]:
            names = (column.name for column in model.schema.columns)
            for name, p in (*zip(names, model.profiles, strict=True), *model.document.readings.items()):
                if p.edges:
                    median = np.interp(0.5, np.cumsum([0, *p.shares]), [p.low, *p.edges, p.high])
                    found[name] = UsualValues(p.edges[0], float(median), p.edges[-1], p.sd)
        return found

    @cached_property
    def earlier(self) -> NameIndex:
        return NameIndex((self.learnt.target, *self.learnt.inputs) if self.learnt else ())


def _split(items: Any) -> list[str]:
    parts = next(csv.reader([items], skipinitialspace=True), []) if isinstance(items, str) else items or ()
    return ["" if part is None else str(part).strip() for part in parts]
