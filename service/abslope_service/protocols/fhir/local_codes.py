"""The operator's map of local codes to variables, and of local encounter classes to settings."""

import json
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

import msgspec

from abslope.errors import InputError
from abslope.schema.names import NameIndex
from abslope.schema.variables import Schema, Variable
from abslope.wording import quoted, shown
from abslope_service.protocols.fhir.bundle import Unusable
from abslope_service.protocols.fhir.resources import Quantity
from abslope_service.protocols.fhir.terminology import Code, coded
from abslope_service.protocols.fhir.units import in_unit

FORMAT = 1
MAX_BYTES = 1_000_000
_MOST_DOTS = 100
"""In a line. TOML's reader takes quadratic time and memory on a dotted key."""

Setting = Literal["ambulance", "emergency", "ward", "other"]


class _Coded(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    system: str
    code: str | int

    @property
    def key(self) -> Code:
        return coded(self.system, str(self.code))


class LocalCode(_Coded, frozen=True):
    variable: str
    unit: str = ""
    """Of a value that states none."""


class LocalClass(_Coded, frozen=True):
    setting: str


T = TypeVar("T", bound=_Coded)


@dataclass(frozen=True, eq=False)
class LocalCodes:
    codes: tuple[LocalCode, ...] = ()
    classes: tuple[LocalClass, ...] = ()

    def resolved(self, schema: Schema) -> tuple[list[tuple[LocalCode, Variable]], list[str]]:
        """Each entry with its variable, and what is wrong with the entries that do not fit the schema."""
        variables = (schema.target, *(each for each in schema.inputs if not each.gap_of))
        names = NameIndex(variables)
        fitting = []
        faults: list[str] = []
        for number, entry in enumerate(self.codes, 1):
            variable = names.find(entry.variable)
            if variable is None:
                likely = None if faults else names.likely(entry.variable)
                fault = f"the model has no variable {quoted(entry.variable)}"
                fault += f"; the nearest is {quoted(likely.name)}" if likely else ""
            elif not (fault := _unit_fault(entry.unit, variable)):
                fitting.append((entry, variable))
                continue
            faults.append(f"{_named('code', number, entry.code)}: {fault}")
        return fitting, faults


NO_LOCAL_CODES = LocalCodes()


def read_local_codes(path: Path | None, schema: Schema | None = None) -> LocalCodes:
    """A TOML or JSON file. With a schema, every entry must fit it."""
    if path is None:
        return NO_LOCAL_CODES
    try:
        document = _parse(path)
        if unknown := sorted(document.keys() - {"format", "code", "encounter"}):
            raise InputError(f"{quoted(unknown[0])} is none of format, code and encounter")
        if (stated := document.get("format", FORMAT)) not in (FORMAT, str(FORMAT)):
            raise InputError(f"this release reads format {FORMAT}, not {quoted(str(stated))}")
        local = LocalCodes(_entries(document, "code", LocalCode), _entries(document, "encounter", LocalClass))
        if not local.codes and not local.classes:
            raise InputError("it has no [[code]] or [[encounter]] entry")
        for number, entry in enumerate(local.classes, 1):
            if entry.setting not in get_args(Setting):
                settings = ", ".join(get_args(Setting))
                raise InputError(
                    f"{_named('encounter', number, entry.code)}: setting must be one of {settings}"
                )
        if schema and (faults := local.resolved(schema)[1]):
            raise InputError(faults[0])
    except InputError as error:
        raise InputError(f"the feed map {path}: {error}") from None
    return local


def text_of(content: bytes) -> str:
    """A file as an editor or a shell on any system saves it."""
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(error.strerror or "it cannot be read") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"it is over the limit of {MAX_BYTES:,} bytes")
    text = text_of(content).replace("\r\n", "\n").replace("\r", "\n")
    is_json = text.lstrip().startswith("{")
    try:
        if is_json:
            return dict(json.loads(text, object_pairs_hook=_without_repeats))
        if any(line.count(".") > _MOST_DOTS for line in text.split("\n")):
            raise ValueError(f"a line has over {_MOST_DOTS} dots")
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid {'JSON' if is_json else 'TOML'}: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(members := dict(pairs)) < len(pairs):
        raise ValueError("an object has one key twice")
    return members


def _entries(document: dict[str, Any], section: str, shape: type[T]) -> tuple[T, ...]:
    listed = document.get(section, [])
    if not isinstance(listed, list):
        raise InputError(f"{section} must be a list; in TOML, start each entry with [[{section}]]")
    entries: dict[Code, T] = {}
    for number, given in enumerate(listed, 1):
        name = _named(section, number, given.get("code") if isinstance(given, dict) else None)
        try:
            entry = msgspec.convert(given, shape)
        except msgspec.ValidationError as error:
            raise InputError(f"{name}: {error}") from None
        if not entry.key[1]:
            raise InputError(f"{name}: its code is empty")
        if entries.setdefault(entry.key, entry) is not entry:
            raise InputError(f"{name}: an earlier entry has the same system and code")
    return tuple(entries.values())


def _named(section: str, number: int, code: object) -> str:
    return f"{section} entry {number}" + (f" ({shown(str(code))})" if code else "")


def _unit_fault(unit: str, variable: Variable) -> str:
    try:
        if unit:
            in_unit(Quantity(value=1, unit=unit), variable)
    except Unusable as reason:
        return str(reason)
    return ""
