"""What a model's inputs and target are: names, aliases, units, plausible ranges and clinical codes."""

import sys
from typing import Literal

from msgspec import Struct
from msgspec.structs import force_setattr

Kind = Literal["number", "binary", "category"]
Moment = Literal["arrival", "ambulance", "ambulance_highest", "ambulance_lowest"]
Formula = Literal["ratio", "mean_pressure", "difference"]


class Labels(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """The plain words that a form shows for a name, in English and French."""

    en: str = ""
    fr: str = ""


class Slip(Struct, frozen=True, forbid_unknown_fields=True):
    """A range of values that are possible, but more likely to be in another `unit`. They get a warning."""

    unit: str
    above: float
    up_to: float


class Variable(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """An input or the target.

    Parameters
    ----------
    name : str
        The name under which answers list it.
    unit : str
        The unit in which values are given.
    description : str
        A short description for people to read.
    aliases : tuple of str
        Other names under which it may be given.
    minimum, maximum : float, optional
        The plausible range; a value outside it is refused.
    kind : {"number", "binary", "category"}
        The type of its values.
    levels : tuple of str
        The labels of 0 and 1 for a binary variable, if it has any; a category's levels, reference first.
    loinc : str, optional
        Its code in FHIR feeds.
    moment : str
        When it is measured.
    missing : tuple of str
        Further codes for a missing value, such as -99.
    pooled : bool
        Whether a category's last level stands for every label that is not listed.
    spellings : tuple of (str, str)
        Other spellings or codes of a level, each with the level that it stands for.
    gap_of : str
        If set, the model fills in this variable itself: it is 1 when the input named here is missing.
    labels : Labels, optional
        Its name in plain words, without the name of its group.
    slips : tuple of Slip
        Ranges in which a value is probably in another unit.
    critical_below : float, optional
        With the rest fixed, no value below this level gets a milder answer than the level itself.
    critical_steps : tuple of float
        Lower levels, for which the same holds.
    worse_below, worse_above : float, optional
        Past this level, with the rest fixed, a value that is further out never gets a milder answer.
    point_mass : float, optional
        A value that is a state of its own, such as a pulse of 0. It is modelled apart from the others.
    reversible : bool
        Whether the point mass may be milder than the values before it, as a reversed arrest is.
    normal_range : (float, float), optional
        An answer names a value outside it that counted only through a difference.
    titles : tuple of (str, str)
        The titles under which a hospital's tables hold it, each with the unit of that column if it differs.
        They hold for tables only: a request gives the variable in `unit`.
    """

    name: str
    unit: str = ""
    description: str = ""
    aliases: tuple[str, ...] = ()
    minimum: float | None = None
    maximum: float | None = None
    kind: Kind = "number"
    levels: tuple[str, ...] = ()
    loinc: str | None = None
    moment: Moment = "arrival"
    missing: tuple[str, ...] = ()
    pooled: bool = False
    spellings: tuple[tuple[str, str], ...] = ()
    gap_of: str = ""
    labels: Labels | None = None
    slips: tuple[Slip, ...] = ()
    critical_below: float | None = None
    critical_steps: tuple[float, ...] = ()
    worse_below: float | None = None
    worse_above: float | None = None
    point_mass: float | None = None
    reversible: bool = False
    normal_range: tuple[float, float] | None = None
    titles: tuple[tuple[str, str], ...] = ()

    def __post_init__(self) -> None:
        # `omit_defaults` compares by identity; equal variables must encode alike, also after pickling.
        force_setattr(self, "kind", sys.intern(self.kind))
        force_setattr(self, "moment", sys.intern(self.moment))

    @property
    def directions(self) -> list[tuple[float, int]]:
        """Each level past which it worsens, with -1 for below or 1 for above. A critical level is one too."""
        below = max((x for x in (self.critical_below, self.worse_below) if x is not None), default=None)
        return [(level, side) for level, side in ((below, -1), (self.worse_above, 1)) if level is not None]

    @property
    def width(self) -> int:
        """How many columns of the design matrix it fills."""
        return len(self.levels) - 1 if self.kind == "category" else 1


class Derivation(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """How a variable follows from two others when it is not given."""

    name: str
    formula: Formula
    """`ratio` is a / b, `mean_pressure` is (a + 2 b) / 3 and `difference` is a - b."""
    inputs: tuple[str, str]
    tolerance: float
    """A given value further than this from the derived one is a contradiction."""
    nonzero: bool = False
    """Whether a numerator of 0 leaves a ratio missing: a pulse of 0 would give a healthy shock index of 0."""


class Extreme(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """The input `name` is the lowest or highest of a series, and `reading` is one of that series.

    The reading replaces the extreme where that is missing, or is less extreme than the reading.
    """

    name: str
    side: Literal["lowest", "highest"]
    reading: str
    zero_with: str = ""
    """In an answer, a zero of this input makes the extreme zero: without a pulse there is no pressure."""


class Ordering(Struct, frozen=True, forbid_unknown_fields=True):
    """A `lower` above its `upper` is a contradiction, and gets a warning."""

    lower: str
    upper: str


class Pair(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """One value, such as 120/80, that holds two inputs."""

    name: str
    parts: tuple[str, str]
    aliases: tuple[str, ...] = ()


class Group(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """One section of a form, with its inputs in the order in which people take them."""

    name: str
    inputs: tuple[str, ...]
    labels: Labels | None = None


class Column(Struct, frozen=True):
    """One column of the design matrix: a variable, or one level of a category."""

    name: str
    variable: Variable


class Schema(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """What a model reads and predicts.

    Parameters
    ----------
    target : Variable
        What is predicted.
    variables : tuple of Variable
        The candidates for selection.
    name : str
        The registry's name.
    thresholds : tuple of float
        Answers give the risk of a target below each.
    readings : tuple of Variable
        Inputs that inform the variables, and cannot be selected themselves.
    derivations : tuple of Derivation
        How variables follow from other inputs.
    extremes : tuple of Extreme
        Which readings bound a lowest or highest value, and stand in for it.
    orderings : tuple of Ordering
        Which inputs cannot be above which.
    pairs : tuple of Pair
        Names under which two inputs are given at once.
    groups : tuple of Group
        The sections of a form, in the order in which a patient meets them.
    """

    target: Variable
    variables: tuple[Variable, ...]
    name: str = ""
    thresholds: tuple[float, ...] = ()
    readings: tuple[Variable, ...] = ()
    derivations: tuple[Derivation, ...] = ()
    extremes: tuple[Extreme, ...] = ()
    orderings: tuple[Ordering, ...] = ()
    pairs: tuple[Pair, ...] = ()
    groups: tuple[Group, ...] = ()

    @property
    def inputs(self) -> tuple[Variable, ...]:
        return self.variables + self.readings

    @property
    def positions(self) -> dict[str, int]:
        """The place of each name among `inputs`."""
        return {variable.name: position for position, variable in enumerate(self.inputs)}

    @property
    def columns(self) -> tuple[Column, ...]:
        columns: list[Column] = []
        for variable in self.variables:
            if variable.kind == "category":
                columns += [Column(f"{variable.name}={level}", variable) for level in variable.levels[1:]]
            else:
                columns.append(Column(variable.name, variable))
        return tuple(columns)
