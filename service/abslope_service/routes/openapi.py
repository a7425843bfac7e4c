"""The OpenAPI document, with the inputs of the model being served, and Swagger UI from our own host."""

import re
from collections.abc import Iterable
from copy import deepcopy
from importlib.resources import files
from pathlib import Path
from types import ModuleType
from urllib.parse import urlsplit

import msgspec
from fastapi import APIRouter, FastAPI, HTTPException, Request, Response
from fastapi.responses import FileResponse

from abslope.model.card import InputCard, ModelCard
from abslope.model.model import Model
from abslope.model.options import (
    MAX_ID_LENGTH,
    MAX_IGNORED,
    MAX_SAMPLES,
    MAX_SEED,
    METHODS,
    MIN_SAMPLES,
    ON_ERROR,
)
from abslope.model.results import Prediction, RefusedRecord
from abslope_service.console import SYNTHETIC_MARK
from abslope_service.gateway import gateway_of
from abslope_service.protocols.native import DEFAULTS, PredictReply
from abslope_service.routes.predict import ROUTE
from abslope_service.routes.replies import DESCRIBED, EXAMPLE_ID, SCHEMAS, TEXT, Json, json_reply, list_of
from abslope_service.settings import Settings

ABOUT = (
    "Predictions from partly observed records, with intervals and risks, by Adaptive Bayesian SLOPE. "
    "The service supports decisions; it is not a medical device."
)
_CELL = ["number", "string", "boolean", "null"]
_EXAMPLE_INPUTS = 12
_FORMER_NAMES = {
    "Predictions": "PredictReply",
    "LedgerPerformance": "LivePerformance",
    "Inspection": "FeedInspection",
}
"""A generated client names its types after the schemas, so a renamed one keeps its released name too."""
_SKIP_DRIFT = {
    "name": "Abslope-Drift",
    "in": "header",
    "schema": {"type": "string", "enum": ["skip"]},
    "description": "Keeps trial or hypothetical records out of `/v1/drift`.",
}
# The parts of a numpy-style docstring.
_SECTION = re.compile(r"^\w+\n-+$", re.MULTILINE)
_PARAMETER = re.compile(r"^([\w, ]+) : .*\n((?: +.*\n?)+)", re.MULTILINE)

router = APIRouter(include_in_schema=False)
_OWN = Path(__file__).with_name("assets")
_SWAGGER = Path(str(files("fastapi_swagger.resources")))
_ASSETS = {
    "docs.js": (_OWN, "text/javascript"),
    "swagger-ui-bundle.js": (_SWAGGER, "text/javascript"),
    "swagger-ui.css": (_SWAGGER, "text/css"),
    "favicon-32x32.png": (_SWAGGER, "image/png"),
}
_POLICY = "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'"


@router.get("/openapi.json")
async def openapi(request: Request) -> Response:
    gateway = gateway_of(request)
    model = gateway.source.model if gateway.admits(request) else None
    return json_reply(document(request.app, gateway.settings, model, request.app.route_modules))


@router.get("/docs")
async def reference() -> Response:
    return FileResponse(_OWN / "docs.html", headers={"Content-Security-Policy": _POLICY})


@router.get("/docs/{name}")
async def asset(request: Request) -> Response:
    if (name := request.path_params["name"]) not in _ASSETS:
        raise HTTPException(404)
    folder, media_type = _ASSETS[name]
    return FileResponse(folder / name, media_type=media_type, headers={"Cache-Control": "max-age=3600"})


def document(
    app: FastAPI, settings: Settings, model: Model | None, modules: Iterable[ModuleType] = ()
) -> Json:
    """Build the document. Without a model it names no variable, and its one example suits any model."""
    card = model.describe() if model else None
    result = deepcopy(app.openapi())
    result["info"]["description"] = f"**{SYNTHETIC_MARK}**\n\n{ABOUT}" if card and card.synthetic else ABOUT
    if prefix := urlsplit(settings.public_url or "").path:
        result["servers"] = [{"url": prefix}]
    components = result.setdefault("components", {})
    own = {"PredictRequest": _request(settings), "PatientRecord": _record(card)}
    components.setdefault("schemas", {}).update(_struct_schemas() | own)
    components.setdefault("securitySchemes", {})["apiKey"] = {"type": "http", "scheme": "bearer"}
    examples = _examples(card)
    content = {"schema": {"$ref": SCHEMAS + "PredictRequest"}, "examples": examples}
    if card:
        for module in modules:
            if hasattr(module, "set_examples"):
                module.set_examples(result, examples["partial"]["value"]["records"][0])
        for operation in (operation for path in result["paths"].values() for operation in path.values()):
            for parameter in operation.get("parameters", ()):
                if (parameter["name"], parameter["in"]) == ("version", "path"):
                    parameter["example"] = card.version
    result["paths"][ROUTE.path]["post"] |= {
        "parameters": [_SKIP_DRIFT],
        "requestBody": {"required": True, "content": {"application/json": content}},
    }
    return result


def _struct_schemas() -> Json:
    """The schemas of the routes' structs, in the plain form that generators of clients agree on."""
    _, schemas = msgspec.json.schema_components(
        [*DESCRIBED.values(), Prediction, RefusedRecord], ref_template=SCHEMAS + "{name}"
    )
    for schema in schemas.values():
        summary, *sections = _SECTION.split(schema.pop("description", ""))
        if summary:
            schema["description"] = summary.strip()
        notes = {
            name: " ".join(text.split())
            for names, text in _PARAMETER.findall("".join(sections))
            for name in names.split(", ")
        }
        for name, field in schema.get("properties", {}).items():
            field.pop("default", None)  # a generator takes a field with a default to be always present
            if name in notes:
                field["description"] = notes[name]
    either = [{"$ref": SCHEMAS + struct.__name__} for struct in (Prediction, RefusedRecord)]
    schemas[PredictReply.__name__]["properties"]["predictions"] = list_of({"oneOf": either})
    _flatten_tuples(schemas)
    return schemas | {former: {"$ref": SCHEMAS + name} for former, name in _FORMER_NAMES.items()}


def _flatten_tuples(part: object) -> None:
    """Describe a tuple of one type as an array, since few generators read `prefixItems`."""
    if isinstance(part, dict):
        items = part.get("prefixItems")
        if items and all(item == items[0] for item in items):
            part["items"] = part.pop("prefixItems")[0]
        part = list(part.values())
    for child in part if isinstance(part, list) else ():
        _flatten_tuples(child)


def _request(settings: Settings) -> Json:
    def option(kind: str, default: object, description: str, **rules: object) -> Json:
        # In words, since a generator makes an option with a `default` a required one.
        told = f"{description} Default: `{msgspec.json.encode(default).decode()}`."
        return {"type": [kind, "null"], "description": told, **rules}

    draws = f"Monte Carlo draws a record; records × samples may be {settings.max_draws:,} at most."
    records = {"type": "array", "items": {"$ref": SCHEMAS + "PatientRecord"}}
    properties = {
        "records": records | {"maxItems": settings.max_records},
        "method": option("string", DEFAULTS.method, "`exact` needs a closed form.", enum=[*METHODS, None]),
        "samples": option("integer", DEFAULTS.samples, draws, minimum=MIN_SAMPLES, maximum=MAX_SAMPLES),
        "seed": option("integer", DEFAULTS.seed, "The seed of the draws.", minimum=0, maximum=MAX_SEED),
        "level": option(
            "number",
            DEFAULTS.level,
            "The share of patients that the interval holds.",
            exclusiveMinimum=0,
            exclusiveMaximum=1,
        ),
        "distribution": option("boolean", DEFAULTS.distribution, "Also return the predicted density."),
        "explain": option("boolean", DEFAULTS.explain, "Also return `evidence` and `next`."),
        "ids": option(
            "array",
            None,
            "One for each record, which its answer repeats as `id`. Never logged.",
            items=TEXT | {"minLength": 1, "maxLength": MAX_ID_LENGTH},
        ),
        "on_error": option(
            "string",
            DEFAULTS.on_error,
            "With `record`, a bad record gets its error in the place of an answer.",
            enum=[*ON_ERROR, None],
        ),
        "ignore": option("array", DEFAULTS.ignore, "Names to pass over.", items=TEXT, maxItems=MAX_IGNORED),
    }
    return {
        "type": "object",
        "required": ["records"],
        "properties": properties,
        "additionalProperties": False,
    }


def _record(card: ModelCard | None) -> Json:
    return {
        "type": "object",
        "description": (
            "Values by name or alias, in any letter case; `/v1/model` lists them. An absent name and null "
            "both mean missing, and a string is read as a table cell is. An unknown name is refused."
        ),
        "properties": {item.name: _input(item) for item in card.inputs} if card else {},
        "additionalProperties": {"type": _CELL},
    }


def _input(item: InputCard) -> Json:
    notes = [item.description, item.unit and f"in {item.unit}", " or ".join(item.levels)]
    bounds = {"minimum": item.minimum, "maximum": item.maximum}
    return {
        "type": [kind for kind in _CELL if kind != "boolean" or item.kind != "number"],
        "description": ", ".join(filter(None, notes)),
        **{name: bound for name, bound in bounds.items() if bound is not None},
    }


def _examples(card: ModelCard | None) -> Json:
    nothing = {
        "nothing": {
            "summary": "Nothing observed: the population's answer",
            "value": {"records": [{}], "ids": [EXAMPLE_ID]},
        }
    }
    if card is None:
        return nothing
    inputs = sorted((item for item in card.inputs if not item.reading), key=lambda item: not item.selected)
    typical = [(item.name, _typical(item)) for item in inputs[:_EXAMPLE_INPUTS]]
    partial = dict(typical[:3]) | {name: None for name, _ in typical[3:4]}
    batch = {"records": [dict(typical), dict(typical[::2])], "samples": 5000, "seed": 1, "level": 0.8}
    board = {
        "records": [partial | {"bed": 4}, {"bed": 5}],
        "ids": ["example-2", "example-3"],
        "ignore": ["bed"],
        "on_error": "record",
        "explain": True,
    }
    return {
        "partial": {
            "summary": "One partly observed record",
            "value": {"records": [partial], "ids": [EXAMPLE_ID]},
        },
        "batch": {"summary": "Two records, with options", "value": batch},
        "board": {"summary": "A dashboard's request, explained", "value": board},
        **nothing,
    }


def _typical(item: InputCard) -> float | str | None:
    if item.levels:
        return item.levels[0]
    if item.mean is None or item.training_range is None or item.missing_rate == 1:
        return None
    if item.kind == "binary":
        return round(item.mean)
    low, high = item.training_range
    rounded = float(f"{item.mean:.3g}")
    return rounded if low <= rounded <= high else item.mean
