"""Declares a local table by the models that training starts from."""

from collections.abc import Sequence

from msgspec.structs import asdict, replace

from abslope.data.choices import ReadingChoices
from abslope.data.columns.levels import with_labels
from abslope.data.columns.target import target_titled
from abslope.data.declaration import Declaration, check
from abslope.schema.names import NameIndex, fold
from abslope.schema.variables import Schema, Variable

_RELATIONS = ("derivations", "extremes", "orderings", "pairs", "groups")
_DEFAULTS = asdict(Variable(""))


def with_sources(own: Declaration | None, sources: Sequence[Schema], choices: ReadingChoices) -> Declaration:
    """Declare each input as the first source that has it does, and add what the user's own schema says."""
    own = own or Declaration(unlisted="use")
    declared = replace(own, **asdict(sources[0]))
    for source in sources[1:]:
        known = NameIndex(declared.everything)
        added = {
            part: [v for v in getattr(source, part) if not _counterpart(v, known)]
            for part in ("variables", "readings")
        }
        declared = replace(
            declared, **{part: (*getattr(declared, part), *new) for part, new in added.items()}
        )
    renames = {fold(title): name for title, name in (own.rename | choices.rename).items()}
    wanted = own.target or (
        target_titled(renames.get(fold(choices.target), choices.target)) if choices.target else None
    )
    if wanted and not any(map(declared.may_be_target, (wanted.name, *wanted.aliases))):
        return replace(own, target=wanted)  # Training refuses a source of another target.
    known, parts, units = (
        NameIndex(declared.everything),
        {v.name: v for v in declared.everything},
        dict(own.unit),
    )
    for variable in own.everything:
        if base := declared.target if variable is own.target else _counterpart(variable, known):
            parts[base.name] = _overlaid(base, variable)
            if variable.unit and variable.unit != base.unit:
                units.setdefault(base.name, variable.unit)
    merged = {
        part: (
            *(parts[v.name] for v in getattr(declared, part)),
            *(v for v in getattr(own, part) if not _counterpart(v, known)),
        )
        for part in ("variables", "readings")
    }
    for part in _RELATIONS:
        entries = (*getattr(declared, part), *getattr(own, part))
        merged[part] = tuple({getattr(entry, "name", entry): entry for entry in entries}.values())
    thresholds = own.thresholds or declared.thresholds
    check(
        declared := replace(
            declared, **merged, target=parts[sources[0].target.name], thresholds=thresholds, unit=units
        )
    )
    return declared


def _counterpart(variable: Variable, known: NameIndex) -> Variable | None:
    return next(filter(None, map(known.find, (variable.name, *variable.aliases))), None)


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
