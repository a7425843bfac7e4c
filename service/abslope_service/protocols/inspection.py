"""Shows an integrator what becomes of each resource of a Bundle or a hook call."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

from msgspec import Struct

from abslope.course.results import CoursePoint
from abslope.course.track import Track, utc_text
from abslope.errors import InputError
from abslope.model.model import Model
from abslope.model.results import ModelLabel, Prediction
from abslope_service.protocols.cds.call import read_call
from abslope_service.protocols.fhir import wording
from abslope_service.protocols.fhir.account import label_of, why
from abslope_service.protocols.fhir.answer import conclude, risk_clause
from abslope_service.protocols.fhir.bundle import Entry, read_bundle
from abslope_service.protocols.fhir.case import Case, read_case
from abslope_service.protocols.fhir.local_codes import LocalCodes
from abslope_service.protocols.fhir.times import MINUTE, in_future, instant, time_or_none, time_text
from abslope_service.protocols.native import DEFAULTS

_YEAR_9999 = 253_370_764_800.0


class UsedValue(Struct):
    name: str
    value: Any
    unit: str


class ResourceAccount(Struct):
    """A resource with both `used` and `reason` is used in part."""

    resource: str
    label: str
    """What it says, in the feed's own words."""
    used: list[UsedValue]
    role: str
    """What it is used for, other than a value."""
    reason: str


class FeedInspection(Struct):
    model: ModelLabel
    as_of: str
    placement: str
    record: dict[str, Any]
    """The values that count, by input."""
    resources: list[ResourceAccount]
    measured: str | None
    estimate: str | None
    no_estimate: str | None
    """Why a card would show no estimate."""
    warnings: list[str]
    no_estimate_code: str | None
    measured_result: dict[str, Any] | None
    """The `text`, `value` and `time` of the measured result."""
    arrival: str | None
    on_arrival: Prediction | None
    latest: Prediction | None
    """These two are absent where a card would not show them; `latest` also without later readings."""
    as_now: str | None
    """The worsening, if there is one, and `latest`, in words."""
    worsening: bool
    course: list[CoursePoint]


def inspect_feed(body: object, model: Model, local: LocalCodes, now: float | None) -> FeedInspection:
    case = read_feed(body, model, local, now)
    predictions = model.predict(case.records) if case.is_answered else []
    track = Track(case.series, case.readings.times if predictions and not case.gaps else ())
    return inspection(
        case, model, predictions, track.points(model, track.figures(model, DEFAULTS), DEFAULTS.level)
    )


def read_feed(body: object, model: Model, local: LocalCodes, now: float | None) -> Case:
    """Read a Bundle or a hook call. If `now` is None, the clock is set to just after its last event."""
    return _read(
        body, model, local, _replayed(_read(body, model, local, time.time())) if now is None else now
    )


def inspection(
    case: Case, model: Model, predictions: Sequence[Prediction], course: list[CoursePoint]
) -> FeedInspection:
    answer = conclude(case, model, *predictions)
    shown, doubt, arrival = answer.shown, None if answer.shown else answer.doubt, case.timeline.arrival
    return FeedInspection(
        model=model.label,
        as_of=instant(case.timeline.now).text,
        placement=case.timeline.describe(),
        record=case.record,
        resources=[_account(entry, case) for entry in case.entries],
        measured=case.measured.describe(model.label.target) if case.measured else None,
        estimate=wording.estimate(model.label, shown) + risk_clause(shown) if shown else None,
        no_estimate=doubt and doubt.text,
        warnings=[*([answer.doubt.text] if shown and answer.doubt else []), *map(str, answer.warnings)],
        no_estimate_code=doubt and doubt.code,
        measured_result=case.measured.figures if case.measured else None,
        arrival=utc_text(arrival.time.start) if arrival and not arrival.under_way else None,
        on_arrival=shown,
        latest=answer.latest_shown,
        as_now=f"{answer.worsening} {answer.as_now}".strip() or None,
        worsening=bool(answer.worsened),
        course=[] if answer.doubt else course,
    )


def _read(body: object, model: Model, local: LocalCodes, now: float) -> Case:
    if isinstance(body, dict) and "hook" in body:
        return read_call(body, model, now, local)
    if not isinstance(body, dict) or body.get("resourceType") != "Bundle":
        raise InputError(
            'this is neither a Bundle, with "resourceType": "Bundle", nor a hook call, with "hook"'
        )
    return read_case(read_bundle(body), model, now, local)


def _replayed(case: Case) -> float:
    """Return the time of the feed's last event. Future times are mistakes, unless all of them are."""
    now = case.timeline.now
    texts = (text for entry in case.entries if not entry.foreign for text in _times(entry))
    times = [each for each in map(time_or_none, texts) if each and 0 < each.start < _YEAR_9999]
    past = [each for each in times if not in_future(each, now)]
    return max((each.start + MINUTE for each in past or times), default=now)


def _times(entry: Entry) -> Iterator[object]:
    resource = entry.resource
    if entry.kind in ("Observation", "DiagnosticReport", "Procedure", "MedicationAdministration"):
        yield time_text(entry) or resource.get("issued")
    elif entry.kind == "Encounter" and isinstance(period := resource.get("period"), dict):
        yield period.get("start") if resource.get("status") not in ("planned", "cancelled") else None
        yield period.get("end") if resource.get("status") == "finished" else None


def _account(entry: Entry, case: Case) -> ResourceAccount:
    inputs = [case.inputs[name] for name in entry.gives]
    used = [UsedValue(each.variable.name, each.value, each.variable.unit) for each in inputs]
    return ResourceAccount(entry.name, label_of(entry), used, entry.role, why(entry))
