"""Our own JSON: the request of `POST /v1/course`."""

from dataclasses import fields

from abslope.course.predict import CoursePlan
from abslope.errors import InputError
from abslope.model.model import Model
from abslope.model.options import PredictOptions
from abslope.wording import quoted
from abslope_service.protocols.native import read_options
from abslope_service.web.strict_json import parse_json

_PARTS = ("readings", "record", "arrival", "id")
KEYS = (*_PARTS, *(option.name for option in fields(PredictOptions)))


def read_course(body: bytes, model: Model) -> CoursePlan:
    document = parse_json(body)
    if not isinstance(document, dict):
        raise InputError('the body must be an object, such as {"record": {"Age": 56}, "readings": []}')
    for key in document:
        if key not in KEYS:
            raise InputError(f"unknown key {quoted(key)}; a course may have {', '.join(KEYS)}", field=key)
    readings, record, arrival, patient_id = (document.pop(key, None) for key in _PARTS)
    return CoursePlan(model, readings, record, arrival, patient_id, read_options(document))
