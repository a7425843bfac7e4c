"""The declared part of a schema, which is known before the table is read, and its validation."""

from collections.abc import Iterable, Iterator
from typing import Literal, Self

from msgspec import Struct
from msgspec.structs import asdict, replace

from abslope.data.columns.target import counts_platelets, with_platelet_defaults
from abslope.errors import InputError
from abslope.schema.cells import LARGEST
from abslope.schema.consistency import relation_faults
from abslope.schema.names import MAX_NAME_LENGTH, NameIndex, fold, nearest
from abslope.schema.numerals import tidy
from abslope.schema.variables import Derivation, Extreme, Group, Ordering, Pair, Schema, Variable
from abslope.wording import quoted, shown

MAX_THRESHOLDS = 20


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
    rename: dict[str, str] = {}
    unit: dict[str, str] = {}
    """Like `rename`, it acts as the option of that name, on those of its columns that a table has."""

    @classmethod
    def of(cls, schema: Schema) -> Self:
        return cls(**asdict(schema))

    @property
    def inputs(self) -> tuple[Variable, ...]:
        return self.variables + self.readings

    @property
    def everything(self) -> tuple[Variable, ...]:
        return (self.target, *self.inputs) if self.target else self.inputs

    def may_be_target(self, title: str) -> bool:
        """Whether a column of this title may be the target: PLT is a name for any platelet count."""
        assert self.target is not None
        if claim := NameIndex(self.everything).find(title):
            return claim is self.target
        is_learnt = any(fold(title) == fold(own) for own, _ in self.target.titles)
        return is_learnt or (counts_platelets(self.target) and counts_platelets(Variable(title)))


def with_target_defaults(declared: Declaration) -> Declaration:
    if declared.target is None or not counts_platelets(declared.target):
        return declared
    target, thresholds = with_platelet_defaults(declared.target)
    return replace(declared, target=target, thresholds=declared.thresholds or thresholds)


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
    for fault in relation_faults(declared):
        raise InputError(fault)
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
    levels = set(variable.levels)
    for spelling, level in variable.spellings:
        if level not in levels or (tidy(spelling) in labels and tidy(spelling) != tidy(level)):
            yield f"the spelling {quoted(spelling)} must stand for one of its levels, and not be another"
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
