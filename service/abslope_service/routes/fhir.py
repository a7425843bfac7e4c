"""`POST /v1/fhir/predict` and `POST /v1/fhir/inspect`."""

import time
from functools import partial

import msgspec
from fastapi import APIRouter, Request, Response

from abslope.course.track import Track
from abslope.errors import InputError, LimitError
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope.model.results import Prediction
from abslope_service.gateway import caller_of, gateway_of, is_trial
from abslope_service.protocols.fhir.answer import conclude
from abslope_service.protocols.fhir.assessment import risk_assessment
from abslope_service.protocols.fhir.bundle import read_bundle
from abslope_service.protocols.fhir.case import Case, read_case, require_codes
from abslope_service.protocols.fhir.local_codes import LocalCodes
from abslope_service.protocols.fhir.terminology import LOINC
from abslope_service.protocols.fhir.units import UCUM
from abslope_service.protocols.inspection import FeedInspection, inspection, read_feed
from abslope_service.protocols.native import DEFAULTS
from abslope_service.routes.course import track_figures
from abslope_service.routes.replies import (
    OBJECT,
    TEXT,
    WITH_BODY,
    Json,
    content,
    having,
    json_reply,
    list_of,
    resource,
    responses,
    schema_of,
    takes,
)
from abslope_service.web.strict_json import parse_json

router = APIRouter(tags=["FHIR R4"], default_response_class=Response)
FHIR_JSON = "application/fhir+json"

_ISSUE_TYPES = {
    400: "structure",
    401: "login",
    404: "not-found",
    405: "not-supported",
    412: "required",
    413: "too-long",
    415: "not-supported",
    422: "invalid",
    429: "throttled",
    503: "transient",
}


def operation_outcome(status: int, detail: str, field: str | None) -> Response:
    issue: dict[str, object] = {
        "severity": "error",
        "code": _ISSUE_TYPES.get(status, "exception"),
        "diagnostics": detail,
    }
    if field and field.startswith("Bundle"):
        issue["expression"] = [field]
    outcome = {"resourceType": "OperationOutcome", "issue": [issue]}
    return Response(msgspec.json.encode(outcome), status, media_type=FHIR_JSON)


ERROR_FORMAT = ("/v1/fhir", operation_outcome)

OPERATION_OUTCOME = content(
    resource("OperationOutcome", issue=list_of(having(severity=TEXT, code=TEXT, diagnostics=TEXT))), FHIR_JSON
)
_ASSESSMENT = resource("RiskAssessment", status=TEXT, subject=OBJECT, extension=list_of(having(url=TEXT)))
_ERRORS = WITH_BODY | {
    404: "The model's schema has no clinical codes.",
    422: "The body is not a Bundle of one patient's resources, or a value given directly is wrong.",
}


def example_bundle(taken: str = "2025-11-03T14:10:00+01:00") -> Json:
    patient = {"resourceType": "Patient", "id": "example", "birthDate": "1971-05-20"}
    readings = [
        {
            "resourceType": "Observation",
            "id": name,
            "status": "final",
            "code": {"coding": [{"system": LOINC, "code": code}]},
            "subject": {"reference": "Patient/example"},
            "effectiveDateTime": taken,
            "valueQuantity": {"value": value, "system": UCUM, "code": unit},
        }
        for name, code, value, unit in (
            ("pulse", "8867-4", 118, "/min"),
            ("lactate", "2524-7", 4.2, "mmol/L"),
        )
    ]
    entries = [{"resource": each} for each in (patient, *readings)]
    return {"resourceType": "Bundle", "type": "collection", "entry": entries}


_BUNDLE = resource("Bundle")
_BUNDLE["properties"]["entry"] = list_of(OBJECT)
_REPLAY = {
    "name": "replay",
    "in": "query",
    "description": "Set the clock to the last thing that happened, so that a saved hook call is not stale.",
    "schema": {"type": "boolean"},
}


@router.post(
    "/v1/fhir/predict",
    summary="Predict from a Bundle of one patient's resources",
    operation_id="fhir_predict",
    responses=responses(content(_ASSESSMENT, FHIR_JSON), OPERATION_OUTCOME, _ERRORS),
    openapi_extra=takes(_BUNDLE, example_bundle(), FHIR_JSON, "application/json"),
)
async def predict(request: Request) -> Response:
    """Observations are matched by LOINC and converted by UCUM; a Parameters resource gives other values.

    The RiskAssessment has one prediction per threshold, in percent. Its extensions hold the estimate with its
    interval, the values that were read, and each resource that was skipped, with the reason.
    The header `Abslope-Drift: skip` keeps a trial out of `/v1/drift`.
    """
    gateway = gateway_of(request)
    gateway.authorise(request)
    local = local_codes(request)
    model = require_codes(gateway.model(), local)
    body = await gateway.read_body(request, one_patient=True)
    case = await gateway.run(request, len(body), partial(_read, body, model, local))
    predictions = await estimate(request, model, case)
    # The answer accounts for every resource, so it grows with the Bundle.
    text = await gateway.run(
        request, len(body), lambda: msgspec.json.encode(risk_assessment(conclude(case, model, *predictions)))
    )
    return Response(text, media_type=FHIR_JSON)


@router.post(
    "/v1/fhir/inspect",
    summary="Show what becomes of each resource of a Bundle or a hook call",
    operation_id="fhir_inspect",
    responses=responses(
        content(schema_of(FeedInspection)), OPERATION_OUTCOME, _ERRORS | {412: "A call has no Observations."}
    ),
    openapi_extra=takes(OBJECT, example_bundle(), FHIR_JSON, "application/json") | {"parameters": [_REPLAY]},
)
async def inspect(request: Request) -> Response:
    """For each resource: whether it is used, as which input, or why not. Nothing counts for `/v1/drift`."""
    gateway = gateway_of(request)
    gateway.authorise(request)
    local = local_codes(request)
    model = require_codes(gateway.model(), local)
    replay = request.query_params.get("replay", "false")
    if replay not in ("true", "false"):
        raise InputError("replay must be true or false", field="replay")
    body = await gateway.read_body(request, one_patient=True)
    now = None if replay == "true" else time.time()
    case = await gateway.run(request, len(body), lambda: read_feed(parse_json(body), model, local, now))
    predictions, course = [], []
    if case.is_answered:
        predictions = await gateway.predict(
            request, model, case.records, DEFAULTS, Forecast.predictions, watched=0
        )
    if predictions and not case.gaps:
        try:
            track = await gateway.run(request, len(body), lambda: Track(case.series, case.readings.times))
            course = track.points(model, await track_figures(request, model, track, DEFAULTS), DEFAULTS.level)
        except LimitError as error:
            case.warnings.append(f"The course is left out: {error}.")
    return await gateway.run(
        request, len(body), lambda: json_reply(inspection(case, model, predictions, course))
    )


def local_codes(request: Request) -> LocalCodes:
    local: LocalCodes = request.app.local_codes
    return local


async def estimate(request: Request, model: Model, case: Case) -> list[Prediction]:
    """Answer `case.records`. The ledger keeps the answer on arrival, and any first measured result."""
    gateway, records = gateway_of(request), case.records
    # A feed cannot leave its Encounter out for a trial.
    stay = _stay_id(case, gateway.settings.ledger_visit_system) if not is_trial(request) else None
    predictions = []
    if case.is_answered:
        ids = [stay, None][: len(records)] if stay and case.is_estimated else None
        watched = None if case.is_estimated and len(records) == 1 else int(case.is_estimated)
        predictions = await gateway.predict(
            request, model, records, DEFAULTS, Forecast.predictions, ids=ids, watched=watched
        )
    outcome = case.measured.outcome if case.measured else None
    # Where results are hidden, the first that was seen may not be the first.
    if gateway.ledger and gateway.settings.ledger_feed_outcomes and stay and outcome and not case.withheld:
        gateway.ledger.add_measured(
            model, stay, outcome.value, outcome.known, caller_of(request), outcome.status
        )
    return predictions


def _stay_id(case: Case, system: str | None) -> str | None:
    arrival, stay = case.timeline.arrival, case.timeline.stay
    if not (arrival and stay):
        return None
    if system and (number := arrival.visit_number(system, stay)):
        return number
    if system and arrival.door:
        case.warnings.append(
            f"No Encounter of the stay has a visit number of {system}, which the ledger asks for."
        )
    encounter = arrival.source.entry
    return encounter.name if encounter and encounter.id else None


def _read(body: bytes, model: Model, local: LocalCodes) -> Case:
    case = read_case(read_bundle(parse_json(body)), model, time.time(), local)
    if case.subject.reference is None and not case.inputs and not case.measured:
        raise InputError("the Bundle holds no Patient and no usable Observation", field="Bundle")
    return case
