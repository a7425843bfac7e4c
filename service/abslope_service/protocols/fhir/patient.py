"""Who a request is about, and which resources are someone else's."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date
from urllib.parse import unquote

from abslope.errors import InputError
from abslope.schema.variables import Variable
from abslope_service.protocols.fhir.bundle import Contents, Entry, Unusable, split_reference
from abslope_service.protocols.fhir.resources import Identifier, Patient, PatientLinks, Quantity, Reference
from abslope_service.protocols.fhir.times import parse_time
from abslope_service.protocols.fhir.units import in_unit

OTHER_PATIENT = "it concerns another patient"
_BY_SEARCH = "Patient?identifier="

Claim = tuple[Entry, Reference | None]
"""A resource and its subject."""


@dataclass(slots=True)
class Subject:
    reference: dict[str, str] | None = None
    """How the answer names the patient; None where no resource does."""
    entry: Entry | None = None
    names: set[str | Identifier] = field(default_factory=set)
    server: str | None = None
    """Patient/1 of one server is not Patient/1 of another."""
    birth_date: str | None = None

    def age(self, variable: Variable, day: date) -> float | None:
        """Return the age in completed years, as registries record it, unless its unit is finer."""
        if self.birth_date is None:
            return None
        try:
            born = parse_time(self.birth_date).day
        except Unusable:
            raise Unusable("its birthDate is not a FHIR date") from None
        if born > day:
            raise Unusable("its birthDate is later than the readings")
        if variable.unit and in_unit(Quantity(value=1, code="a"), variable.unit) != 1:
            return in_unit(Quantity(value=(day - born).days, code="d"), variable.unit)
        return day.year - born.year - ((day.month, day.day) < (born.month, born.day))


def identify(
    contents: Contents, claims: Sequence[Claim], treatments: Sequence[Claim], patient_id: str | None
) -> Subject:
    """Find the one patient, and give each resource that may be someone else's its reason."""
    subject = _declared(contents, patient_id) or _implied([*claims, *treatments])
    for entry, reference in claims:
        if reference is not None and not _is_about(subject, entry, reference):
            if subject.entry is None and patient_id is None:
                raise _several(entry)
            entry.disown(OTHER_PATIENT if _name(entry, reference)[1] else "its subject cannot be identified")
    mixed = any(OTHER_PATIENT in entry.reasons for entry in contents.entries)
    for entry, reference in treatments:
        if reference is not None and not _is_about(subject, entry, reference):
            entry.disown(OTHER_PATIENT)
    if mixed:
        for entry, reference in (*claims, *treatments):
            if reference is None:
                entry.disown("it names no subject, and the request holds another patient's resources too")
    return subject


def _declared(contents: Contents, patient_id: str | None) -> Subject | None:
    """Return the patient whom the caller or a Patient resource names."""
    subject = None
    if patient_id is not None:
        subject = Subject({"reference": f"Patient/{patient_id}"}, names=_names_for(patient_id))
    merged = dict(sorted(_mergers(contents)))
    for entry in contents.of_kind("Patient"):
        if entry.name in merged and entry.id != patient_id:
            entry.skip("it was merged into another record")
        elif patient_id is not None and entry.id != patient_id:
            entry.disown(OTHER_PATIENT)
        elif subject is None or subject.entry is None:
            subject = _described_by(entry)
        elif _essentials(entry) == _essentials(subject.entry):
            entry.skip("it repeats the Patient")
        else:
            raise _several(entry)
    if subject:
        subject.names |= {old for old, new in merged.items() if new in subject.names}
    return subject


def _mergers(contents: Contents) -> Iterator[tuple[str, str]]:
    """Pair each merged record, such as an unidentified patient's, with the one that replaces it."""
    for entry in contents.of_kind("Patient"):
        links = entry.read_or_skip(PatientLinks) if "link" in entry.resource else None
        for link in links.link if links else ():
            other = contents.find(entry, link.other)
            name = other.name if other else split_reference(link.other.reference if link.other else None)[1]
            if name and link.type == "replaces":
                yield name, entry.name
            elif other and link.type == "replaced-by":
                yield entry.name, other.name


def _names_for(patient_id: str) -> set[str | Identifier]:
    """List the references to a patient. Those taken from a transaction Bundle are still UUIDs."""
    return {f"Patient/{patient_id}", f"urn:uuid:{patient_id}"}


def _essentials(entry: Entry) -> tuple[object, ...]:
    return entry.name, split_reference(entry.url)[0], entry.resource.get("birthDate")


def _described_by(entry: Entry) -> Subject:
    server, located = split_reference(entry.url)
    patient = entry.read(Patient)
    entry.role = "the patient"
    identifiers = [each for each in patient.identifier if each.value]
    names = {name for name in (entry.name, located, *identifiers) if name}
    names |= _names_for(entry.id) if entry.id else set()
    return Subject(entry.reference(), entry, names, server, patient.birth_date)


def _implied(claims: Sequence[Claim]) -> Subject:
    """Without a Patient resource, the patient is the one that all subjects name."""
    for entry, reference in claims:
        server, name = _name(entry, reference) if reference else (None, None)
        if isinstance(name, Identifier):
            return Subject({"display": f"The subject of {entry.name}"}, names={name})
        if name and name.startswith(("Patient/", "urn:")):
            return Subject({"reference": name}, names={name}, server=server)
    return Subject()


def _is_about(subject: Subject, entry: Entry, reference: Reference) -> bool:
    server, name = _name(entry, reference)
    if name not in subject.names:
        return False
    subject.server = subject.server or server
    return server in (None, subject.server)


def _name(entry: Entry, reference: Reference) -> tuple[str | None, str | Identifier | None]:
    if reference.reference is None:
        identifier = reference.identifier
        return None, identifier if identifier and identifier.value else None
    if reference.reference.startswith(_BY_SEARCH):
        system, _, value = unquote(reference.reference.removeprefix(_BY_SEARCH)).rpartition("|")
        return None, Identifier(system or None, value) if value else None
    server, name = split_reference(reference.reference)
    if name and not name.startswith("urn:"):
        # A relative reference is relative to the server of the resource that holds it.
        server = server or split_reference(entry.url)[0]
    return server, name


def _several(entry: Entry) -> InputError:
    message = f"the resources must be those of one patient, but {entry.place} may concern another"
    return InputError(message, field=entry.place)
