"""A failure as an OperationOutcome."""

import msgspec
from fastapi import Response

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
