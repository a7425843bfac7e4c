"""Transfusions, fluids and the time in the ambulance. What has no record stays unknown, and is never 0."""

import math
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from abslope.schema.variables import Variable
from abslope.wording import counted, quoted
from abslope_service.protocols.fhir.bundle import Contents, Entry, Unusable
from abslope_service.protocols.fhir.codes import CodeBook, Meaning
from abslope_service.protocols.fhir.measurements import MODIFIED, Event, number_of, plausible
from abslope_service.protocols.fhir.resources import Act, Concept, Medication, Quantity
from abslope_service.protocols.fhir.selection import GIVEN_INSTEAD
from abslope_service.protocols.fhir.terminology import SNOMED, coded, codes
from abslope_service.protocols.fhir.timeline import Timeline
from abslope_service.protocols.fhir.times import MINUTE, Span, parse_time
from abslope_service.protocols.fhir.units import in_unit

_GIVEN = ("completed", "in-progress", "on-hold", "stopped")
_NOT_GIVEN = ("not-done", "entered-in-error", "preparation")
_LONGEST_NAME = 200

# A name counts only if it has no other words than these: a drug in saline is no volume expander.
_PLAIN_WORDS = (
    "of for in the iv intravenous infusion injection injectable solution soln bolus bag ml mg meq l g "
    "unit units product procedure substance de s"
)
_RED_CELLS = re.compile(r"red (blood )?cell|packed cell|\bp?rbcs?\b|whole blood|\bcgr\b")
_RED_CELL_WORDS = (
    "red blood cell cells packed rbc rbcs prbc prbcs whole cgr transfusion transfuse leukoreduced"
)
_FLUID = re.compile(
    r"saline|sodium chloride|chlorure de sodium|nacl|ringer|hartmann|plasma-?lyte|isolyte|normosol"
    r"|crystalloid|gelofusine|hetastarch|voluven|albumin|sodium lactate"
)
_FLUID_WORDS = (
    "normal isotonic saline ns sodium chloride chlorure nacl lactated lactate ringer ringers lr hartmann "
    "hartmanns plasma lyte plasmalyte a isolyte normosol r crystalloid fluid gelofusine hetastarch voluven "
    "albumin human calcium potassium"
)
_OTHER_ROUTES = re.compile(
    r"oral|mouth|inhal|nebul|irrigat|topical|nasal|ophthal|flush|subcut", re.IGNORECASE
)
_OTHER_ROUTE_CODES = codes(SNOMED, "26643006 447694001 6064005 46713006 54485002 34206005")


@dataclass(slots=True, eq=False)
class Treatment(Event):
    act: Act
    meaning: Meaning
    named: str
    """The name by which it was recognised, where no code was."""
    product: Entry | None


class Total(NamedTuple):
    variable: Variable
    value: float
    sources: list[Entry]


def read_acts(contents: Contents) -> list[tuple[Entry, Act]]:
    entries = contents.of_kind("Procedure", "MedicationAdministration")
    return [(entry, act) for entry in entries if (act := entry.read_or_skip(Act))]


def treatments_of(acts: Sequence[tuple[Entry, Act]], contents: Contents, book: CodeBook) -> list[Treatment]:
    found = []
    products = {entry: entry.read_or_skip(Medication) for entry in contents.of_kind("Medication")}
    # One Medication may be named by many doses, so it is looked up once.
    meanings = {entry: _recognised([each.code], book) for entry, each in products.items() if each}
    for entry, act in acts:
        if entry.reasons:
            continue
        reference = act.medication_reference
        product = contents.find(entry, reference)
        concepts = [act.code, act.medication_codeable_concept, *act.used_code]
        concepts.append(Concept(text=reference.display) if reference else None)
        recognised = (product and meanings.get(product)) or _recognised(list(filter(None, concepts)), book)
        if recognised:
            found.append(Treatment(entry, None, act.encounter or act.context, act, *recognised, product))
        else:
            entry.skip("it is no treatment that the model reads")
    return found


def totals(
    treatments: Sequence[Treatment], contents: Contents, timeline: Timeline, known: Container[str]
) -> tuple[list[Total], list[str]]:
    """1 for a yes-or-no input and the sum of the doses for any other, with warnings."""
    doses: dict[Variable, list[tuple[Treatment, float | None]]] = {}
    for treatment in _in_time(treatments, timeline):
        (variable,) = treatment.meaning.variables
        if variable.name in known:
            treatment.entry.skip(f"{variable.name}: {GIVEN_INSTEAD}")
            continue
        try:
            dose = 1.0 if variable.kind == "binary" else _dose(treatment, variable)
        except Unusable as reason:
            treatment.entry.reject(f"{variable.name}: {reason}")
            dose = None
        doses.setdefault(variable, []).append((treatment, dose))
    cut = _is_cut(contents, timeline)
    found = []
    warnings: list[str] = []
    for variable, given in sorted(doses.items(), key=lambda each: each[0].name):
        if total := _total(variable, given, cut):
            found.append(total)
            warnings += _cautions(variable, given)
    return found, warnings


def transport_time(book: CodeBook, timeline: Timeline) -> Total | None:
    """From the start of the first mission to the end of the last."""
    missions = timeline.arrival.missions if timeline.arrival else []
    timed = [
        (each.start, each.closes) for each in missions if each.start and each.start.exact and each.closes
    ]
    if not missions or book.transport is None or not (entry := missions[0].entry):
        return None
    length = missions[0].length if len(missions) == 1 and missions[0].over else None
    if len(timed) == len(missions):
        seconds = max(end.start for _, end in timed) - min(start.start for start, _ in timed)
        length = Quantity(value=seconds / MINUTE, code="min") if seconds else length
    try:
        if length is None:
            raise Unusable("its period has no exact start and end")
        minutes = plausible(number_of(length, book.transport), book.transport)
    except Unusable as reason:
        entry.skip(f"{book.transport.name}: {reason}")
        return None
    return Total(book.transport, minutes, [each.entry for each in missions if each.entry])


def _recognised(concepts: list[Concept], book: CodeBook) -> tuple[Meaning, str] | None:
    keys = [coded(coding.system, coding.code) for concept in concepts for coding in concept.coding]
    if known := sorted((key not in book.local, key) for key in keys if key in book.treatments):
        return book.treatments[known[0][1]], ""
    kinds = ((book.red_cells, _RED_CELLS, _RED_CELL_WORDS), (book.fluid, _FLUID, _FLUID_WORDS))
    for name in (name for concept in concepts for name in concept.names() if len(name) <= _LONGEST_NAME):
        text = name.lower()
        words = set(re.findall(r"[^\W\d_]+", text)) - set(_PLAIN_WORDS.split())
        # Potassium and calcium are in Ringer's lactate, but in saline they are drugs.
        mixed = words & {"potassium", "calcium"} and "lactate" not in words
        for variable, core, allowed in kinds:
            if variable and core.search(text) and words <= set(allowed.split()) and not mixed:
                return Meaning((variable,)), name
    return None


def _in_time(treatments: Sequence[Treatment], timeline: Timeline) -> Iterator[Treatment]:
    """Those that were given, around the arrival. Where nothing else has a time, the latest one stands in."""
    if timeline.anchor is None and not timeline.live:
        times = filter(None, (_stated_time(each.entry) for each in treatments))
        timeline = replace(timeline, anchor=max(times, key=lambda time: time.start, default=None))
    for treatment in treatments:
        try:
            _check_it_was_given(treatment.act)
            text = _time_text(treatment.entry)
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
        coded(each.system, each.code) in _OTHER_ROUTE_CODES for each in route.coding
    ):
        raise Unusable("it was not given into a vein")


def _dose(treatment: Treatment, variable: Variable) -> float:
    dosage, period = treatment.act.dosage, treatment.act.effective_period
    dose = dosage.dose
    if dose is None and period and period.start and period.end:
        start, end = parse_time(period.start), parse_time(period.end)
        if start.exact and end.exact and (flow := _flow(treatment)) is not None:
            dose = Quantity(value=round(flow * (end.start - start.start) / MINUTE, 6), code="mL")
    if dose is None:
        raise Unusable("it states no dose")
    return plausible(number_of(dose, variable, treatment.meaning.unit), variable)


def _flow(treatment: Treatment) -> float | None:
    """In mL a minute."""
    dosage = treatment.act.dosage
    if dosage.rate_quantity:
        return in_unit(dosage.rate_quantity, "mL/min")
    ratio = dosage.rate_ratio
    if ratio and ratio.numerator and ratio.denominator and (minutes := in_unit(ratio.denominator, "min")):
        return in_unit(ratio.numerator, "mL") / minutes
    return None


def _is_cut(contents: Contents, timeline: Timeline) -> bool:
    """Whether a page of doses stops short of the stay's beginning, so that a sum would be too low."""
    pages = set(contents.cut_pages("MedicationAdministration"))
    begins = timeline.stay.opens.start if timeline.stay else -math.inf
    for entry in contents.of_kind("MedicationAdministration") if pages else ():
        if not entry.foreign and (time := _stated_time(entry)) and time.end < begins:
            pages.discard(entry.page)
    return bool(pages)


def _time_text(entry: Entry) -> str | None:
    stem = "performed" if entry.kind == "Procedure" else "effective"
    period = entry.resource.get(f"{stem}Period")
    bounds = (period.get("start"), period.get("end")) if isinstance(period, dict) else ()
    return next(
        (each for each in (entry.resource.get(f"{stem}DateTime"), *bounds) if isinstance(each, str)), None
    )


def _stated_time(entry: Entry) -> Span | None:
    try:
        return parse_time(_time_text(entry) or "")
    except Unusable:
        return None


def _total(variable: Variable, given: list[tuple[Treatment, float | None]], cut: bool) -> Total | None:
    counted_in = [(treatment, dose) for treatment, dose in given if dose is not None]
    try:
        if cut and variable.kind != "binary":
            raise Unusable("only one page of the doses was given, so their sum is not known")
        value = 1.0 if variable.kind == "binary" else math.fsum(dose for _, dose in counted_in)
        plausible(value, variable)
    except Unusable as reason:
        for treatment, _ in counted_in:
            treatment.entry.reject(f"{variable.name}: {reason}")
        return None
    for treatment, _ in counted_in:
        if treatment.product:
            treatment.product.role = "names what was given"
    return Total(variable, value, [treatment.entry for treatment, _ in counted_in]) if counted_in else None


def _cautions(variable: Variable, given: list[tuple[Treatment, float | None]]) -> Iterator[str]:
    if unread := sum(dose is None for _, dose in given):
        yield f"{variable.name} may be too low: {counted(unread, 'dose')} could not be read."
    if any(each.act.dosage.dose and each.act.dosage.dose.comparator for each, _ in given):
        yield f"A dose of {variable.name} is only a bound; that bound is used as its value."
    if name := min((each.named for each, _ in given if each.named), default=""):
        yield f"{variable.name} includes {quoted(name)}, which is recognised by its name and not by a code."
