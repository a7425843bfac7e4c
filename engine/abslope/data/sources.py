"""Declares a local table by the models that training starts from."""

from collections.abc import Sequence
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict, replace

from abslope.data.choices import ReadingChoices
from abslope.data.columns.levels import with_labels
from abslope.data.columns.target import target_titled
from abslope.data.compatibility import counterpart
from abslope.data.declaration import Declaration, check
from abslope.schema.names import NameIndex, fold
from abslope.schema.variables import Schema, Variable

_INPUTS = ("variables", "readings")
_RELATIONS = ("derivations", "extremes", "orderings", "pairs", "groups")
_DEFAULTS = asdict(Variable(""))


def with_sources(own: Declaration | None, sources: Sequence[Schema], choices: ReadingChoices) -> Declaration:
    """Declare each input as the first source that has it does, and add what the user's own schema says."""
    own = own or Declaration(unlisted="use")
    declared = replace(own, **asdict(sources[0]))
    for source in sources[1:]:
        declared = _with_inputs(declared, source)
    renames, named = (
        {fold(title): name for title, name in (own.rename | choices.rename).items()},
        choices.target,
    )
    wanted = own.target or (target_titled(renames.get(fold(named), named)) if named else None)
    if wanted and not any(map(declared.may_be_target, (wanted.name, *wanted.aliases))):
        return replace(own, target=wanted)  # Training refuses a source of another target.
    known, units = NameIndex(declared.inputs), dict(own.unit)
    names: dict[str, str] = {}
    overlaid = {variable.name: variable for variable in declared.everything}
    for variable in own.everything:
        if base := declared.target if variable is own.target else counterpart(variable, known):
            names[variable.name], overlaid[base.name] = base.name, _overlaid(base, variable)
            if variable.unit not in ("", base.unit):
                units.setdefault(base.name, variable.unit)
    parts: dict[str, Any] = {
        part: tuple(overlaid[v.name] for v in getattr(declared, part)) for part in _INPUTS
    }
    for part in _RELATIONS:
        entries = (*getattr(declared, part), *(_renamed(entry, names) for entry in getattr(own, part)))
        parts[part] = tuple({getattr(entry, "name", entry): entry for entry in entries}.values())
    parts |= {"target": overlaid[sources[0].target.name], "thresholds": own.thresholds or declared.thresholds}
    check(declared := _with_inputs(replace(declared, **parts, unit=units), own))
    return declared


def _with_inputs(declared: Declaration, other: Schema | Declaration) -> Declaration:
    """Add the inputs that only `other` has."""
    known = NameIndex(declared.everything)
    added = {part: tuple(v for v in getattr(other, part) if not counterpart(v, known)) for part in _INPUTS}
    return replace(declared, **{part: getattr(declared, part) + new for part, new in added.items()})


def _renamed(relation: Struct, names: dict[str, str]) -> Struct:
    """Make a relation refer to inputs by the names that a source has for them."""
    fields = {key: value for key, value in asdict(relation).items() if isinstance(value, str | tuple)}
    return replace(
        relation,
        **{
            key: names.get(v, v) if isinstance(v, str) else tuple(map(names.get, v, v))
            for key, v in fields.items()
        },
    )


def _overlaid(base: Variable, own: Variable) -> Variable:
    """Add to a source's variable what a schema file says of it. Its name, unit and levels stay."""
    stated = {key: value for key, value in asdict(own).items() if value != _DEFAULTS[key]}
    if own.unit not in (
        "",
        base.unit,
    ):  # Its figures are in another unit, from which the column is converted.
        stated = {key: stated[key] for key in ("missing", "loinc", "labels") if key in stated}
    for key in ("name", "unit", "kind", "levels", "pooled"):
        stated.pop(key, None)
    stated["aliases"] = tuple(
        name for name in dict.fromkeys((*base.aliases, own.name, *own.aliases)) if name != base.name
    )
    is_relabelled = base.kind != "number" and own.levels and set(own.levels) != set(base.levels)
    return replace(with_labels(base, own.levels) if is_relabelled else base, **stated)
