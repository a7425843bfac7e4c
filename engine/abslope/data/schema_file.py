"""Schema files, in TOML or JSON: reading a user's, and writing one to edit."""

import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec.structs import asdict, replace

from abslope.data.columns.target import counts_platelets
from abslope.data.declaration import Declaration, check
from abslope.data.formats.source import MAX_COLUMNS
from abslope.errors import InputError, LimitError
from abslope.files import read_config
from abslope.schema.consistency import MAX_RELATIONS, restricted
from abslope.schema.names import NameIndex, nearest
from abslope.schema.numerals import format_number
from abslope.schema.traumabase import TRAUMABASE
from abslope.schema.variables import Derivation, Extreme, Group, Ordering, Pair, Schema, Variable
from abslope.wording import quoted, shown

FORMAT = 1
MAX_BYTES = 8_000_000
MAX_ENTRIES = MAX_COLUMNS
_RELATIONS = {
    "derivations": Derivation,
    "extremes": Extreme,
    "orderings": Ordering,
    "pairs": Pair,
    "groups": Group,
}
_LISTS_OF_TEXT = ("aliases", "levels", "missing")
_KEYS = (*Declaration.__struct_fields__, "format", "extends")
_ADVICE = """# Edit this file, then pass it with --schema. Only the columns that it lists are used.
# Give each number its unit, minimum and maximum, so that a value in another unit is refused.
"""
T = TypeVar("T")


def read_schema_file(path: Path) -> Declaration:
    try:
        if not path.is_file():
            raise InputError(f'no such schema file; the one built-in schema is "{TRAUMABASE.name}"')
        declared = _declaration(read_config(path, MAX_BYTES))
        check(declared)
    except InputError as error:
        error.args = (f"{path}: {error}",)
        raise
    return declared


def _declaration(document: Any) -> Declaration:
    given = _entry(document, _KEYS, "the schema")
    if given.pop("format", FORMAT) not in (FORMAT, str(FORMAT)):
        raise InputError(f"this version of abslope reads schemas of format {FORMAT} only")
    base = given.pop("extends", None)
    if base is not None and str(base).lower() != TRAUMABASE.name:
        raise InputError(f'extends must be "{TRAUMABASE.name}"')
    inherited = Declaration.of(TRAUMABASE) if base else Declaration()
    parts = asdict(inherited)
    if "target" in given:
        target = _variable(given.pop("target"), "the target", inherited, NameIndex(inherited.inputs))
        parts = asdict(Declaration.of(_predicting(target)) if base else Declaration(target))
    for key in ("variables", "readings", *_RELATIONS):
        entries = given.pop(key, [])
        if not isinstance(entries, list):
            raise InputError(f"{key} must be a list; in TOML, start each entry with [[{key}]]")
        if len(entries) > (most := MAX_RELATIONS if key in _RELATIONS else MAX_ENTRIES):
            raise LimitError(f"a schema may have at most {most:,} {key}")
        own = [
            _part(key, entry, f"entry {number} of {key}", inherited)
            for number, entry in enumerate(entries, 1)
        ]
        names = set(map(_identity, parts[key]))
        replaced = {_identity(item): item for item in own}
        parts[key] = [replaced.get(_identity(item), item) for item in parts[key]]
        parts[key] += [item for item in own if _identity(item) not in names]
    parts["unlisted"] = "ignore" if parts["variables"] else "use"
    declared = _convert(parts | given, Declaration, "the schema")
    return replace(declared, thresholds=tuple(sorted(set(declared.thresholds))))


def _predicting(target: Variable) -> Schema:
    """Give the built-in schema another target, which is then no input and has no part in a relation."""
    if not (taken := NameIndex(TRAUMABASE.inputs).find(target.name)):
        return replace(
            TRAUMABASE, target=target, thresholds=TRAUMABASE.thresholds if counts_platelets(target) else ()
        )
    variables, readings = (
        tuple(v for v in part if v is not taken) for part in (TRAUMABASE.variables, TRAUMABASE.readings)
    )
    derivations = tuple(d for d in TRAUMABASE.derivations if taken.name not in (d.name, *d.inputs))
    return restricted(
        replace(
            TRAUMABASE,
            target=target,
            variables=variables,
            readings=readings,
            derivations=derivations,
            thresholds=(),
        )
    )


def _variable(entry: Any, place: str, inherited: Declaration, others: NameIndex | None = None) -> Variable:
    if isinstance(entry, str):
        entry = {"name": entry}
    if isinstance(entry, dict) and isinstance(entry.get("name"), str):
        place = f"{place} ({shown(entry['name'])})"
    given = _entry(entry, Variable.__struct_fields__, place)
    if isinstance(levels := given.get("levels"), list) and levels:
        given.setdefault("kind", "binary" if len(levels) == 2 and not given.get("pooled") else "category")
    name = str(given.get("name"))
    base = next((v for v in inherited.everything if v.name == name), others and others.find(name))
    if base and given.get("unit", base.unit) != base.unit:  # These levels hold in the inherited unit only.
        base = replace(base, worse_below=None, worse_above=None, normal_range=None)
    return _convert(asdict(base) | given | {"name": base.name} if base else given, Variable, place)


def _part(key: str, entry: Any, place: str, inherited: Declaration) -> Any:
    if key not in _RELATIONS:
        return _variable(entry, place, inherited)
    kind: Any = _RELATIONS[key]
    return _convert(_entry(entry, kind.__struct_fields__, place), kind, place)


def _identity(item: object) -> object:
    """An entry takes the place of an inherited one of the same name. An ordering has none."""
    return getattr(item, "name", item)


def _entry(entry: Any, keys: Collection[str], place: str) -> dict[str, Any]:
    """Check an entry's keys. A single string or number is accepted in the place of a list of strings."""
    if not isinstance(entry, dict):
        raise InputError(f"{place} must be a table of keys and values")
    given = {}
    for key, value in entry.items():
        if key not in keys:
            hint = f"the nearest known key is {quoted(nearest(key, keys)[0])}"
            if key in _KEYS:
                hint = "in TOML it belongs above the first [section]"
            raise InputError(f"{place} has an unknown key {quoted(key)}; {hint}")
        if isinstance(value, list) and len(value) > MAX_ENTRIES:
            raise LimitError(f"{place} may have at most {MAX_ENTRIES:,} {key}")
        if value is not None and key in _LISTS_OF_TEXT:
            value = [_as_text(item) for item in (value if isinstance(value, list) else [value])]
        if value is not None:
            given[key] = value
    return given


def _as_text(item: object) -> object:
    return format_number(item) if type(item) is float else str(item) if type(item) is int else item


def _convert(entry: dict[str, Any], kind: type[T], place: str) -> T:
    try:
        return msgspec.convert(entry, kind)
    except msgspec.ValidationError as error:
        reason = re.sub(r"(.*) - at `\$\.(.*)`", r"\2: \1", str(error)).replace("`", "")
        raise InputError(f"{place}: {reason[:300]}") from None


def schema_text(schema: Schema, suffix: str = ".toml") -> str:
    """Write the content of a file that `read_schema_file` reads as this schema."""
    document = {"format": FORMAT} | msgspec.to_builtins(schema)
    if suffix.lower() == ".json":
        return json.dumps(document, ensure_ascii=False, indent=2) + "\n"
    sections = [("", {key: document.pop(key) for key in ("format", "name", "thresholds") if key in document})]
    sections.append(("\n[target]\n", document.pop("target")))
    sections += [(f"\n[[{key}]]\n", entry) for key, entries in document.items() for entry in entries]
    return _ADVICE + "".join(
        heading + "".join(f"{key} = {_toml(value)}\n" for key, value in entry.items())
        for heading, entry in sections
    )


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, float):
        return format_number(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
