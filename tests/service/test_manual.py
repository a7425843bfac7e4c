"""The manual against the product."""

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


def test_the_example_works_and_every_field_of_an_answer_is_described(client):
    answer = client.post("/v1/predict", content=re.search(r"--json '(.*)'", API)[1]).json()
    fields = {*answer, *answer["predictions"][0], *client.get("/v1/model").json()}
    assert fields <= set(re.findall(r'[`"](\w+)[`"]', API))
