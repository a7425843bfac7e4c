"""The manual against the product."""

import json
import re

from abslope_service.settings import Settings
from support import ROOT

API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
OPERATIONS = (ROOT / "docs" / "operations.md").read_text(encoding="utf-8")


def test_the_settings_in_the_manual_are_the_service_s():
    assert set(re.findall(r"ABSLOPE_(\w+)", OPERATIONS)) == {name.upper() for name in Settings.model_fields}


def test_the_metrics_in_the_manual_are_the_service_s(client):
    exposed = re.findall(r"^# TYPE (\w+)", client.get("/metrics").text, re.MULTILINE)
    assert set(re.findall(r"`(abslope_\w+)", OPERATIONS)) == set(exposed)


def test_the_examples_work_and_every_field_of_an_answer_is_described(client):
    fields = set(client.get("/v1/model").json())
    for example in re.findall(r"--json '(.*)'", API):
        answer = client.post("/v1/predict", content=example).raise_for_status().json()
        fields.update(json.loads(example), answer, *answer["predictions"])
    assert {"evidence", "error"} <= fields <= set(re.findall(r'[`"](\w+)[`"]', API))
