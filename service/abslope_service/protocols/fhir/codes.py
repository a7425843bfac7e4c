"""Which codes, standard or local, feed which of a model's inputs."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, cast

from abslope.schema.units import dimension_of
from abslope.schema.variables import Schema, Variable
from abslope_service.protocols.fhir.local_codes import NO_LOCAL_CODES, LocalCodes, Setting
from abslope_service.protocols.fhir.resources import Concept
from abslope_service.protocols.fhir.terminology import (
    FLUIDS,
    LOINC,
    NOT_BLOOD_COUNTS,
    PLATELETS,
    RED_CELLS,
    Code,
    code_of,
    family_of,
    keys_of,
)

_OF_PLATELETS = (
    "platelet platelets plt plts thrombocyte thrombocytes plaquettes plaquettaire thrombozyten "
    "thrombozytenzahl trombocyten trombocytter trombocyter plaquetas piastrine"
)
_OF_A_COUNT = (
    "count cnt ct auto automated manual estimate estimated optical fluorescent impedance citrate citrated "
    "edta blood bld b whole venous in by of poc stat total level cbc fbc numeration des recuento de conta"
)
_PLATELETS = set(_OF_PLATELETS.split())
_COUNT_WORDS = _PLATELETS | set(_OF_A_COUNT.split())
_ANOTHER_TEST = re.compile(r"plasma|fluid|\bcord\b|f(o)?etus|(?<!/)volume|width|immature", re.IGNORECASE)
_UNIT = re.compile(r"[^\s(\[]*/(volume|[um]?l|mcl|mm3)\b")
_LONGEST_NAME = 200


class Meaning(NamedTuple):
    variables: tuple[Variable, ...]
    """The inputs that a code can feed; none for the target's."""
    unit: str = ""
    """The unit of a value that states none."""
    in_ambulance: bool = False
    """Whether the code itself says that the reading is the ambulance's."""


@dataclass(slots=True)
class CodeIndex:
    schema: Schema
    standard: dict[Code, Meaning] = field(default_factory=dict)
    local: dict[Code, Meaning] = field(default_factory=dict)
    settings: dict[Code, Setting] = field(default_factory=dict)
    treatments: dict[Code, Meaning] = field(default_factory=dict)
    red_cells: Variable | None = None
    fluid: Variable | None = None
    transport: Variable | None = None
    searches: dict[tuple[bool, bool], dict[Code, None]] = field(default_factory=dict)
    """The codes to ask a server for, by whether they are vital signs and whether they are local."""
    faults: list[str] = field(default_factory=list)
    """Entries of the operator's map that do not fit this model."""

    @property
    def reads_anything(self) -> bool:
        return any(meaning.variables for meaning in (*self.standard.values(), *self.local.values()))

    def meaning(self, concept: Concept) -> Meaning | None:
        """Look a concept up, first in the operator's map and then among the standard codes."""
        keys = sorted(set(keys_of(concept)))
        for table in (self.local, self.standard):
            if found := [table[key] for key in keys if key in table]:
                if len(found) == 1:
                    return found[0]
                variables = {each.name: each for meaning in found for each in meaning.variables}
                return found[0]._replace(variables=tuple(variables.values()))
        return Meaning(()) if self._is_named_as_a_count(concept, keys) else None

    def _is_named_as_a_count(self, concept: Concept, keys: list[Code]) -> bool:
        """A platelet result is too important to be missed for want of a map. It feeds no input."""
        return (
            family_of(self.schema.target) is PLATELETS
            and not any(key in NOT_BLOOD_COUNTS for key in keys)
            and not any(_ANOTHER_TEST.search(name[:_LONGEST_NAME]) for name in concept.names())
            and any(map(_names_a_count, concept.names()))
        )

    def search_for(self, variable: Variable, wanted: Iterable[Code], local: bool) -> None:
        self.searches.setdefault((family_of(variable).vital, local), {}).update(dict.fromkeys(wanted))


def _names_a_count(name: str) -> bool:
    """Any other word, as in "mean platelet volume", makes it another test."""
    plain = unicodedata.normalize("NFKD", name[:_LONGEST_NAME]).encode("ascii", "ignore").decode()
    words = set(re.findall("[a-z]+", _UNIT.sub("", plain.lower())))
    return bool(words & _PLATELETS) and words <= _COUNT_WORDS


@lru_cache(maxsize=4)
def code_index(schema: Schema, local: LocalCodes = NO_LOCAL_CODES) -> CodeIndex:
    lookup = CodeIndex(schema)
    _add_measurements(lookup)
    _add_treatments(lookup)
    _add_local(lookup, local)
    return lookup


def _add_measurements(lookup: CodeIndex) -> None:
    schema = lookup.schema
    own = {(code_of(variable), variable.moment) for variable in schema.inputs}
    for variable in (*schema.inputs, schema.target):
        if (code := code_of(variable)) is None:
            continue
        family = family_of(variable)
        # A schema that tells arterial from venous lactate must not have one stand in for the other.
        told_apart = any(other != code and (other, variable.moment) in own for other in family.codes)
        accepted = (code,) if told_apart else family.codes
        fed = () if variable is schema.target else (variable,)
        for each in accepted:
            lookup.standard[each] = Meaning(lookup.standard.get(each, Meaning(())).variables + fed)
        if code[0] == LOINC:
            lookup.search_for(
                variable, (each for each in accepted + family.panels if each[0] == LOINC), False
            )
        else:
            system, _, written = (variable.loinc or "").rpartition("|")
            lookup.search_for(variable, [(system, written)], True)


def _add_treatments(lookup: CodeIndex) -> None:
    """Find red cells, fluid and transport time by the registry's names, since no code stands for them."""
    named = {variable.name: variable for variable in lookup.schema.inputs}
    if (red_cells := named.get("RBC")) and red_cells.kind == "binary":
        lookup.red_cells = red_cells
        lookup.treatments |= dict.fromkeys(RED_CELLS, Meaning((red_cells,)))
    if (fluid := named.get("VE")) and dimension_of(fluid.unit) == "volume":
        lookup.fluid = fluid
        lookup.treatments |= dict.fromkeys(FLUIDS, Meaning((fluid,)))
    if (transport := named.get("Time.amb")) and dimension_of(transport.unit) == "time":
        lookup.transport = transport


def _add_local(lookup: CodeIndex, local: LocalCodes) -> None:
    fitting, lookup.faults = local.resolved(lookup.schema)
    for entry, variable in fitting:
        in_ambulance = variable.moment != "arrival"
        code = code_of(variable)
        kin = lookup.standard[code].variables if code else (variable,)
        fed = tuple(each for each in kin if each.moment != "arrival" or not in_ambulance)
        if variable.moment in ("ambulance_highest", "ambulance_lowest"):
            fed = (variable,)
        is_target = variable is lookup.schema.target
        lookup.local[entry.key] = Meaning(() if is_target else fed, entry.unit, in_ambulance)
        if not is_target and code is None:
            lookup.treatments[entry.key] = Meaning((variable,), entry.unit)
        lookup.search_for(variable, [(entry.system, str(entry.code))], True)
    lookup.settings = {entry.key: cast(Setting, entry.setting) for entry in local.classes}
