"""What a model's inputs and target are: names, aliases, units, plausible ranges and clinical codes."""

import sys
from typing import Literal

from msgspec import Struct
from msgspec.structs import force_setattr

Kind = Literal["number", "binary", "category"]
Moment = Literal["arrival", "ambulance", "ambulance_highest", "ambulance_lowest"]
Formula = Literal["ratio", "mean_pressure", "difference"]


class Variable(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """An input or the target.

    Parameters
    ----------
    name : str
        As answers spell it.
    unit : str
        The unit in which values are given.
    description : str
        For people.
    aliases : tuple of str
        Other names that it answers to.
    minimum, maximum : float, optional
        The plausible range; a value outside it is refused.
    kind : {"number", "binary", "category"}
        What its values are.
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

    def __post_init__(self) -> None:
        # `omit_defaults` compares by identity; equal variables must encode alike, also after pickling.
        force_setattr(self, "kind", sys.intern(self.kind))
        force_setattr(self, "moment", sys.intern(self.moment))

    @property
    def width(self) -> int:
        """How many columns of the design matrix it fills."""
        return len(self.levels) - 1 if self.kind == "category" else 1


class Derivation(Struct, frozen=True, forbid_unknown_fields=True):
    """How a variable follows from two others when it is not given."""

    name: str
    formula: Formula
    """`ratio` is a / b, `mean_pressure` is (a + 2 b) / 3 and `difference` is a - b."""
    inputs: tuple[str, str]
    tolerance: float
    """A given value further than this from the derived one is a contradiction."""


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
        Accepted inputs that only feed derivations.
    derivations : tuple of Derivation
        How variables follow from other inputs.
    """

    target: Variable
    variables: tuple[Variable, ...]
    name: str = ""
    thresholds: tuple[float, ...] = ()
    readings: tuple[Variable, ...] = ()
    derivations: tuple[Derivation, ...] = ()

    @property
    def inputs(self) -> tuple[Variable, ...]:
        return self.variables + self.readings

    @property
    def columns(self) -> tuple[Column, ...]:
        columns: list[Column] = []
        for variable in self.variables:
            if variable.kind == "category":
                columns += [Column(f"{variable.name}={level}", variable) for level in variable.levels[1:]]
            else:
                columns.append(Column(variable.name, variable))
        return tuple(columns)
