"""`POST /v1/course`."""

from collections.abc import Mapping
from functools import partial

from fastapi import APIRouter, Request, Response

from abslope.course.readings import MAX_READINGS
from abslope.course.results import Course
from abslope.course.track import Track, point_figures, point_options
from abslope.errors import InputError, LimitError
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope_service.gateway import gateway_of
from abslope_service.protocols.course import KEYS, read_course
from abslope_service.routes.replies import SCHEMAS, TEXT, Json, having, json_reply, list_of, replies, takes

router = APIRouter(tags=["Prediction"])
_PATH = "/v1/course"
_TIME = TEXT | {"format": "date-time"}
_READING = having(name=TEXT, value={"type": ["number", "string", "boolean", "null"]}, time=_TIME)
_READING["properties"]["unit"] = TEXT
_REQUEST: Json = having(readings=list_of(_READING) | {"maxItems": MAX_READINGS}) | {
    "additionalProperties": False
}
_REQUEST["properties"] |= {
    "record": {"$ref": SCHEMAS + "PatientRecord"},
    "arrival": _TIME | {"description": "Earlier readings are the ambulance's. Without it, all are."},
    "id": TEXT | {"description": "The ledger keeps `on_arrival` under it."},
    **{key: {"type": "integer"} for key in ("samples", "seed")},
    **{key: {"type": "boolean"} for key in ("distribution", "explain")},
    "method": TEXT,
    "level": {"type": "number"},
    "on_error": TEXT,
    "ignore": list_of(TEXT),
}


@router.post(
    _PATH,
    summary="Follow one patient's readings over time",
    operation_id="course",
    responses=replies(Course, 400, 401, 408, 413, 415, 422, 503),
    openapi_extra=takes(_REQUEST, {"readings": []}),
)
async def course(request: Request) -> Response:
    """`on_arrival` is the model's answer. `latest` is for a patient who arrived as this one is now.

    It is no forecast of a later value. The options are those of `/v1/predict`.
    """
    gateway = gateway_of(request)
    gateway.authorise(request)
    model = gateway.model()
    if key := next((key for key in request.query_params if key in KEYS), None):
        raise InputError(f"{key} belongs in the JSON body, not in the URL", field=key)
    body = await gateway.read_body(request, one_patient=True)
    plan = await gateway.run(request, len(body), partial(read_course, body, model))
    gateway.check_size(model, len(plan.records), plan.options)
    # The track comes first, so that the ledger keeps no answer of a request that is then refused.
    figures = await track_figures(request, model, plan.track, plan.options)
    ids = [plan.id, None] if plan.id else None
    answers = await gateway.predict(
        request, model, plan.records, plan.options, Forecast.predictions, ids=ids, watched=1
    )
    return await gateway.run(request, len(body), lambda: json_reply(plan.course(answers, figures)))


async def track_figures(
    request: Request, model: Model, track: Track, options: PredictOptions
) -> list[list[float]]:
    """Answer a track's records under the limits of a batch. They stay out of the drift."""
    gateway = gateway_of(request)
    try:
        return await gateway.predict(
            request, model, track.records, point_options(options), point_figures, watched=0
        )
    except LimitError as error:
        raise LimitError(f"each distinct time is a record, and {error}", field="readings") from None


def set_examples(document: Json, record: Mapping[str, object]) -> None:
    """Give the OpenAPI document an example with the inputs of the model being served."""
    given = [(name, value) for name, value in record.items() if value is not None]
    readings = [
        {"name": name, "value": value, "time": f"2026-03-01T14:{minute}:00Z"}
        for minute, (name, value) in enumerate(given[1:] or given, 10)
    ]
    example = {"record": dict(given[:-1][:1]), "arrival": "2026-03-01T14:00:00Z", "readings": readings}
    document["paths"][_PATH]["post"]["requestBody"]["content"]["application/json"]["example"] = example
