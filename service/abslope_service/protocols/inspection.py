"""Shows an integrator what becomes of each resource of a Bundle or a hook call."""

import time
from collections.abc import Iterator
from typing import Any

from msgspec import Struct

from abslope.errors import InputError
from abslope.model.model import Model
from abslope.model.results import ModelLabel
from abslope_service.protocols.cds.call import read_call
from abslope_service.protocols.fhir import wording
from abslope_service.protocols.fhir.account import label_of, why
from abslope_service.protocols.fhir.answer import conclude, risk_clause
from abslope_service.protocols.fhir.bundle import Entry, read_bundle
from abslope_service.protocols.fhir.case import Case, read_case
from abslope_service.protocols.fhir.local_codes import LocalCodes
from abslope_service.protocols.fhir.times import MINUTE, in_future, instant, time_or_none, time_text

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


def inspect_feed(body: object, model: Model, local: LocalCodes, now: float | None) -> FeedInspection:
    """Read a feed and account for it. If `now` is None, the clock is set to just after its last event."""
    if now is None:
        now = _replayed(_read(body, model, local, time.time()))
    case = _read(body, model, local, now)
    wanted = not case.withheld and (case.has_readings or not case.timeline.live)
    answer = conclude(case, model, model.predict([case.record])[0] if wanted else None)
    shown = None if answer.no_estimate else answer.prediction
    return FeedInspection(
        model=model.label,
        as_of=instant(now).text,
        placement=case.timeline.describe(),
        record=case.record,
        resources=[_account(entry, case) for entry in case.entries],
        measured=case.measured.describe(model.label.target) if case.measured else None,
        estimate=wording.estimate(model.label, shown) + risk_clause(shown) if shown else None,
        no_estimate=None if shown else answer.no_estimate or "No usable reading was found.",
        warnings=[str(warning) for warning in answer.warnings],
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
