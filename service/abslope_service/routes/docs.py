"""The API reference: `/openapi.json`, and Swagger UI at `/docs` with no asset from another host."""

from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import FileResponse

from abslope_service.gateway import gateway_of
from abslope_service.openapi import document
from abslope_service.routes.replies import json_reply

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
    return json_reply(document(request.app, gateway.settings, model))


@router.get("/docs")
async def reference() -> Response:
    return FileResponse(_OWN / "docs.html", headers={"Content-Security-Policy": _POLICY})


@router.get("/docs/{name}")
async def asset(request: Request) -> Response:
    if (name := request.path_params["name"]) not in _ASSETS:
        raise HTTPException(404)
    folder, media_type = _ASSETS[name]
    return FileResponse(folder / name, media_type=media_type, headers={"Cache-Control": "max-age=3600"})
