"""The operator's map of local codes to variables, and of local encounter classes to settings."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

import msgspec

from abslope.errors import InputError
from abslope.files import read_config
from abslope.schema.names import NameIndex
from abslope.schema.variables import Schema, Variable
from abslope.wording import quoted, shown
from abslope_service.protocols.fhir.bundle import Unusable
from abslope_service.protocols.fhir.resources import Quantity
from abslope_service.protocols.fhir.terminology import Code, coded
from abslope_service.protocols.fhir.units import in_unit

FORMAT = 1
MAX_BYTES = 1_000_000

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
    """The unit of a value that states none."""


class LocalClass(_Coded, frozen=True):
    setting: str


T = TypeVar("T", bound=_Coded)


@dataclass(frozen=True, eq=False)
class LocalCodes:
    codes: tuple[LocalCode, ...] = ()
    classes: tuple[LocalClass, ...] = ()

    def resolved(self, schema: Schema) -> tuple[list[tuple[LocalCode, Variable]], list[str]]:
        """Pair each entry with its variable, and describe the entries that do not fit the schema."""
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
    """Read a feed map in TOML or JSON. If a schema is given, every entry must fit it."""
    if path is None:
        return NO_LOCAL_CODES
    try:
        document = read_config(path, MAX_BYTES)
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
