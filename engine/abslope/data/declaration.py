"""What is known of a table before it is read, and the checks that make it a sound schema."""

import re
from collections.abc import Iterable, Iterator
from typing import Literal, Self

from msgspec import Struct
from msgspec.structs import asdict, replace

from abslope.data.traumabase import PLATELET, PLATELET_THRESHOLDS
from abslope.errors import InputError
from abslope.schema.cells import LARGEST, tidy
from abslope.schema.names import MAX_NAME_LENGTH, NameIndex, fold, nearest
from abslope.schema.variables import Derivation, Extreme, Group, Ordering, Pair, Schema, Variable
from abslope.wording import quoted, shown

MAX_THRESHOLDS = 20
_PLATELET_NAMES = NameIndex([PLATELET])
_PER_CUBIC_MILLIMETRE = re.compile(r"(cells|platelets)? ?(/|per) ?(mm\^?[3³]|[μu]l|mcl)")


class Declaration(Struct, frozen=True):
    """A schema that may leave its target to an option, and further variables to the table."""

    target: Variable | None = None
    variables: tuple[Variable, ...] = ()
    name: str = ""
    thresholds: tuple[float, ...] = ()
    readings: tuple[Variable, ...] = ()
    derivations: tuple[Derivation, ...] = ()
    extremes: tuple[Extreme, ...] = ()
    orderings: tuple[Ordering, ...] = ()
    pairs: tuple[Pair, ...] = ()
    groups: tuple[Group, ...] = ()
    unlisted: Literal["ignore", "use"] = "ignore"
    missing: tuple[str, ...] = ()
    """Codes for a missing value in every column."""

    @classmethod
    def of(cls, schema: Schema) -> Self:
        return cls(**asdict(schema))

    @property
    def everything(self) -> tuple[Variable, ...]:
        return (*([self.target] if self.target else []), *self.variables, *self.readings)


def counts_platelets(target: Variable) -> bool:
    return _PLATELET_NAMES.find(target.name) is not None or target.loinc == PLATELET.loinc


def may_be_per_cubic_millimetre(target: Variable) -> bool:
    """Whether a table may hold the target at a thousand times its declared unit."""
    return counts_platelets(target) and not _PER_CUBIC_MILLIMETRE.fullmatch(tidy(target.unit))


def with_platelet_defaults(declared: Declaration) -> Declaration:
    """A platelet count gets its usual unit, range and thresholds, where none are declared."""
    target = declared.target
    if target is None or not counts_platelets(target):
        return declared
    assert PLATELET.maximum is not None
    scale = 1 if may_be_per_cubic_millimetre(target) else 1000
    target = replace(
        target,
        unit=target.unit or PLATELET.unit,
        minimum=PLATELET.minimum if target.minimum is None else target.minimum,
        maximum=PLATELET.maximum * scale if target.maximum is None else target.maximum,
    )
    thresholds = declared.thresholds or tuple(threshold * scale for threshold in PLATELET_THRESHOLDS)
    return replace(declared, target=target, thresholds=thresholds)


def check(declared: Declaration) -> None:
    """Raise InputError at the first thing that would make a model ambiguous or unusable."""
    owners: dict[str, int] = {}
    everything = declared.everything
    for position, variable in enumerate(everything):
        for fault in _faults(variable):
            raise InputError(f"variable {quoted(variable.name)}: {fault}", field=shown(variable.name))
        dummies = [f"{variable.name}={level}" for level in variable.levels if variable.kind == "category"]
        for name in (variable.name, *variable.aliases, *dummies):
            if owners.setdefault(fold(name), position) != position:
                both = f"{quoted(everything[owners[fold(name)]].name)} and {quoted(variable.name)}"
                raise InputError(f"the name {quoted(name)} is used by both {both}", field=shown(name))
    if declared.target and declared.target.kind != "number":
        raise InputError("the target must be a number")
    if len(declared.thresholds) > MAX_THRESHOLDS or not _are_ordinary(declared.thresholds):
        raise InputError(f"thresholds must be at most {MAX_THRESHOLDS} finite numbers")
    for derivation in declared.derivations:
        for fault in _derivation_faults(derivation, declared):
            raise InputError(f"derivation of {quoted(derivation.name)}: {fault}")


def _are_ordinary(numbers: Iterable[float | None]) -> bool:
    return all(number is None or abs(number) <= LARGEST for number in numbers)


def _faults(variable: Variable) -> Iterator[str]:
    names = (variable.name, *variable.aliases)
    if not all(fold(name) and len(name) <= MAX_NAME_LENGTH for name in names):
        yield f"a name or alias must have 1 to {MAX_NAME_LENGTH} characters, not only points or spaces"
    if not _are_ordinary((variable.minimum, variable.maximum)):
        yield "minimum and maximum must be finite; leave one out for no limit"
    if variable.minimum is not None and variable.maximum is not None and variable.minimum >= variable.maximum:
        yield f"the minimum, {variable.minimum:g}, must be below the maximum, {variable.maximum:g}"
    labels = {tidy(level) for level in variable.levels}
    if len(labels) < len(variable.levels) or "" in labels:
        yield "levels must differ in more than letter case, and none may be empty"
    if variable.kind == "number" and labels:
        yield "a number has no levels"
    if variable.kind == "binary" and len(labels) not in (0, 2):
        yield "a binary variable has two levels: the labels of 0 and 1"
    if variable.kind == "category" and len(labels) == 1:
        yield "a category needs at least two levels"
    if variable.pooled and variable.kind != "category":
        yield "only a category can be pooled"


def _derivation_faults(derivation: Derivation, declared: Declaration) -> Iterator[str]:
    numeric = [v.name for v in (*declared.variables, *declared.readings) if v.kind == "number"]
    derived = [other.name for other in declared.derivations]
    for name in (derivation.name, *derivation.inputs):
        if name not in numeric:
            yield f"{quoted(name)} is not a numeric input; the nearest is {quoted(nearest(name, numeric)[0])}"
    if any(reading.name == derivation.name for reading in declared.readings):
        yield "only a variable can be derived, not a reading"
    if derived.count(derivation.name) > 1:
        yield "a variable can have one derivation only"
    if any(name in derived for name in derivation.inputs):
        yield "its inputs must not be derived themselves"
    if not 0 <= derivation.tolerance <= LARGEST:
        yield "the tolerance must be a finite number, zero or more"
