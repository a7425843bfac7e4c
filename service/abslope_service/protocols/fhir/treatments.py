"""Transfusions, fluids and the time in the ambulance. What has no record stays unknown, and is never 0."""

import math
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from abslope.course.series import AROUND_ARRIVAL
from abslope.schema.units import dimension_of
from abslope.schema.variables import Variable
from abslope.wording import counted, quoted
from abslope_service.protocols.fhir.bundle import Contents, Entry, Unusable
from abslope_service.protocols.fhir.codes import CodeIndex
from abslope_service.protocols.fhir.measurements import MODIFIED, TimedEntry, number_of, plausible
from abslope_service.protocols.fhir.products import Product, recognise, recognise_medication
from abslope_service.protocols.fhir.resources import Act, Concept, Dosage, Medication, Quantity
from abslope_service.protocols.fhir.terminology import SNOMED, codes, keys_of
from abslope_service.protocols.fhir.timeline import Timeline
from abslope_service.protocols.fhir.times import MINUTE, parse_time, time_or_none, time_text
from abslope_service.protocols.fhir.units import in_unit, stated_unit

_GIVEN = ("completed", "in-progress", "on-hold", "stopped")
_NOT_GIVEN = ("not-done", "entered-in-error", "preparation")
NO_TREATMENT = "it is no treatment that the model reads"
_OTHER_ROUTES = re.compile(
    r"oral|mouth|inhal|nebul|irrigat|topical|nasal|ophthal|flush|subcut", re.IGNORECASE
)
_OTHER_ROUTE_CODES = codes(SNOMED, "26643006 447694001 6064005 46713006 54485002 34206005")


@dataclass(slots=True, eq=False)
class Treatment(TimedEntry):
    act: Act
    product: Product
    medication: Entry | None


class Total(NamedTuple):
    variable: Variable
    value: float
    sources: list[Entry]


def read_acts(contents: Contents) -> list[tuple[Entry, Act]]:
    entries = contents.of_kind("Procedure", "MedicationAdministration")
    return [(entry, act) for entry in entries if (act := entry.read_or_skip(Act))]


def treatments_of(
    acts: Sequence[tuple[Entry, Act]], contents: Contents, lookup: CodeIndex
) -> list[Treatment]:
    found = []
    medications = {entry: entry.read_or_skip(Medication) for entry in contents.of_kind("Medication")}
    # One Medication may be named by many doses, so it is looked up once.
    products = {entry: recognise_medication(each, lookup) for entry, each in medications.items() if each}
    for entry, act in acts:
        if entry.reasons:
            continue
        medication = contents.find(entry, act.medication_reference)
        concepts = [act.code, act.medication_codeable_concept, *act.used_code]
        concepts += [
            Concept(text=each.display) for each in (act.medication_reference, *act.used_reference) if each
        ]
        product = (medication and products.get(medication)) or recognise(list(filter(None, concepts)), lookup)
        if product:
            found.append(Treatment(entry, None, act.encounter or act.context, act, product, medication))
        else:
            entry.skip(NO_TREATMENT)
    return found


def totals(
    treatments: Sequence[Treatment], timeline: Timeline, known: Container[str], cut: bool
) -> tuple[list[Total], list[str]]:
    """Total the treatments, with warnings: 1 for a yes-or-no input, and the sum of the doses for others.

    If the list of doses was `cut`, a sum could be too low, and is left unknown.
    """
    doses: dict[Variable, list[tuple[Treatment, float | None]]] = {}
    unsure = set()
    for treatment in _in_time(treatments, timeline):
        (variable,) = treatment.product.meaning.variables
        if variable.name in known:
            treatment.entry.skip(f"{variable.name}: a value given directly is used instead")
            continue
        if treatment.product.vague:
            treatment.entry.reject(f"{variable.name}: the transfusion names no product")
            unsure.add(variable)
            continue
        try:
            dose = 1.0 if variable.kind == "binary" else _dose(treatment, variable, timeline)
        except Unusable as reason:
            treatment.entry.reject(f"{variable.name}: {reason}")
            dose = None
        if dose == 0:  # as when a pump is stopped; it does not show that nothing was given
            treatment.entry.skip(f"{variable.name}: it gives no amount")
        else:
            doses.setdefault(variable, []).append((treatment, dose))
    found = []
    warnings = [
        f"{each.name} is left unknown: a transfusion is recorded, but names no product."
        for each in unsure - doses.keys()
    ]
    for variable, given in sorted(doses.items(), key=lambda each: each[0].name):
        if total := _total(variable, given, cut):
            found.append(total)
            warnings += _dose_warnings(variable, given)
        elif cut:
            warnings.append(f"{variable.name} is left unknown: not all of the doses could be seen.")
    return found, warnings


def transport_time(lookup: CodeIndex, timeline: Timeline) -> Total | None:
    """Return the time from the start of the first mission to the end of the last."""
    missions = [each for each in timeline.arrival.missions if each.entry] if timeline.arrival else []
    timed = [
        (each.start, each.closes) for each in missions if each.start and each.start.exact and each.closes
    ]
    if not missions or lookup.transport is None or not (entry := missions[0].entry):
        return None
    length = missions[0].length if len(missions) == 1 and missions[0].over else None
    if len(timed) == len(missions):
        seconds = max(end.start for _, end in timed) - min(start.start for start, _ in timed)
        length = Quantity(value=seconds / MINUTE, code="min") if seconds else length
    try:
        if length is None:
            raise Unusable("its period has no exact start and end")
        minutes = plausible(number_of(length, lookup.transport), lookup.transport)
    except Unusable as reason:
        entry.skip(f"{lookup.transport.name}: {reason}")
        return None
    return Total(lookup.transport, minutes, [each.entry for each in missions if each.entry])


def _in_time(treatments: Sequence[Treatment], timeline: Timeline) -> Iterator[Treatment]:
    """Yield the treatments given around the arrival or, if nothing else has a time, around the latest."""
    if timeline.anchor is None and not timeline.live:
        times = filter(None, (time_or_none(time_text(each.entry)) for each in treatments))
        timeline = replace(timeline, anchor=max(times, key=lambda time: time.start, default=None))
    for treatment in treatments:
        try:
            _check_it_was_given(treatment.act)
            text = time_text(treatment.entry)
            treatment.time = parse_time(text) if text else None
            timeline.place(treatment)
        except Unusable as reason:
            treatment.entry.skip(reason)
        else:
            yield treatment


def _check_it_was_given(act: Act) -> None:
    if act.status not in _GIVEN:
        raise Unusable(f"its status is {act.status if act.status in _NOT_GIVEN else 'not known'}")
    if act.modifier_extension:
        raise Unusable(MODIFIED)
    route = act.dosage.route or Concept()
    if any(map(_OTHER_ROUTES.search, route.names())) or any(
        key in _OTHER_ROUTE_CODES for key in keys_of(route)
    ):
        raise Unusable("it was not given into a vein")


def _dose(treatment: Treatment, variable: Variable, timeline: Timeline) -> float:
    dosage, period = treatment.act.dosage, treatment.act.effective_period
    dose = dosage.dose
    if dose and dimension_of(stated_unit(dose)) == "flow":  # an infusion may be ordered by its rate
        dosage, dose = Dosage(rate_quantity=dose), None
    if dose is None and period and period.start and period.end:
        start, end = parse_time(period.start), parse_time(period.end)
        if start.exact and end.exact and (flow := _flow(dosage)) is not None:
            until = min(
                end.start, max(timeline.now, start.start), (timeline.anchor or start).end + AROUND_ARRIVAL
            )
            dose = Quantity(value=round(flow * (until - start.start) / MINUTE, 6), code="mL")
    if dose is None:
        raise Unusable("it states no dose, nor a rate over a period")
    return plausible(number_of(dose, variable, treatment.product.meaning.unit), variable)


def _flow(dosage: Dosage) -> float | None:
    """Return the rate of an infusion in mL a minute."""
    if dosage.rate_quantity:
        return in_unit(dosage.rate_quantity, "mL/min")
    ratio = dosage.rate_ratio
    if ratio and ratio.numerator and ratio.denominator and (minutes := in_unit(ratio.denominator, "min")):
        return in_unit(ratio.numerator, "mL") / minutes
    return None


def _total(variable: Variable, given: list[tuple[Treatment, float | None]], cut: bool) -> Total | None:
    counted_in = [(treatment, dose) for treatment, dose in given if dose is not None]
    try:
        if cut and variable.kind != "binary":
            raise Unusable("only a part of the doses was given, so their sum is not known")
        value = 1.0 if variable.kind == "binary" else math.fsum(dose for _, dose in counted_in)
        plausible(value, variable)
    except Unusable as reason:
        for treatment, _ in counted_in:
            treatment.entry.reject(f"{variable.name}: {reason}")
        return None
    for treatment, _ in counted_in:
        if treatment.medication:
            treatment.medication.role = "names what was given"
    return Total(variable, value, [treatment.entry for treatment, _ in counted_in]) if counted_in else None


def _dose_warnings(variable: Variable, given: list[tuple[Treatment, float | None]]) -> Iterator[str]:
    if unread := sum(dose is None for _, dose in given):
        yield f"{variable.name} may be too low: {counted(unread, 'dose')} could not be read."
    if any(each.act.dosage.dose and each.act.dosage.dose.comparator for each, _ in given):
        yield f"A dose of {variable.name} is only a bound; that bound is used as its value."
    if any(each.link and not (each.time and each.time.exact) for each, _ in given):
        yield f"{variable.name} includes a treatment without a time of day, placed by its Encounter alone."
    if name := min((each.product.named for each, _ in given if each.product.named), default=""):
        yield f"{variable.name} includes {quoted(name)}, which is recognised by its name and not by a code."
