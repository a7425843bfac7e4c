"""What a board of patients needs: `ids`, `on_error`, `ignore` and `explain`, on both JSON routes."""

import json
import re

import httpx
import msgspec
import pytest

from abslope.model.options import PredictOptions
from abslope_service.gateway import MAX_EXPLAINED

INFER = "/v2/models/abslope/infer"
BOARD = [{"Age": 60, "SBP": 50, "Hb": 5, "bed": 1}, {"Age": -3, "bed": 2}, {"Lactate": 7.5, "bed": 3}]
OPTIONS = {"ids": ["a", 'é"', "c"], "ignore": ["Bed"], "on_error": "record", "explain": True}


def predict(client, records, **options):
    response = client.post("/v1/predict", json={"records": records, **options})
    assert response.status_code == 200, response.text
    return json.loads(response.text, parse_constant=pytest.fail)["predictions"]


def tensors(records, **more):
    columns = {name: [record.get(name) for record in records] for each in records for name in each} | more
    return [
        {"name": name, "shape": [len(data)], "datatype": "BYTES" if name in more else "FP64", "data": data}
        for name, data in columns.items()
    ]


def outputs(response):
    assert response.status_code == 200, response.text
    return {output["name"]: output["data"] for output in response.json()["outputs"]}


def test_a_real_server_answers_a_board_as_the_library_does_and_logs_no_id(server, demo_model):
    options = OPTIONS | {"ids": ["Dupont-1", "Dupont-2", "Dupont-3"]}
    with httpx.Client(base_url=server.url, timeout=60) as client:
        first, refused, last = answers = predict(client, BOARD, **options)
        assert answers == json.loads(msgspec.json.encode(demo_model.predict(BOARD, **options)))
        (empty,) = predict(client, [{}])
        assert [last] == predict(client, [{"Lactate": 7.5}], ids=["Dupont-3"], explain=True)
    assert set(refused) == {"id", "error"} and refused["error"]["field"] == "Age"
    assert sum(each["effect"] for each in first["evidence"]) == pytest.approx(
        first["prediction"] - empty["prediction"]
    )
    assert first["next"] and not {"evidence", "next", "id"} & set(empty) and empty["unused"] == []
    assert "Dupont" not in server.logs()


@pytest.mark.parametrize(
    ("record", "field", "code"),
    [
        ('{"Age": 54, "Age": 55}', "Age", "given_twice"),
        ('{"Age": ' + "9" * 5000 + "}", "Age", "unreadable"),
        (r'{"A\udc00": 5}', r"A\udc00", "unreadable"),
        ('{"Age": Infinity}', "Age", None),
        ('{"Age": [54]}', "Age", None),
        ('{"Temp": 98.6}', "Temp", "implausible"),
        ('{"ward": "B"}', "ward", "unknown_name"),
        ("null", None, "not_a_record"),
        (r'"\udc00"', "records[1]", None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_no_kind_of_bad_record_costs_the_others_their_answers(client, record, field, code):
    def post(on_error):
        records = f'[{{"Age": 54}}, {record}, {{"SI": 2}}]'
        return client.post("/v1/predict", content=f'{{"records": {records}, "on_error": "{on_error}"}}')

    first, refused, last = post("record").json()["predictions"]
    assert [first, last] == predict(client, [{"Age": 54}]) + predict(client, [{"SI": 2}])
    problem = post("refuse").json()
    assert problem["status"] == 422 and refused["error"]["detail"] in problem["detail"]
    assert refused["error"]["field"] == problem.get("field") == field
    assert code is None or refused["error"]["code"] == problem["code"] == code


@pytest.mark.parametrize("count", [3, 1200])
def test_a_refused_record_is_counted_and_reaches_neither_drift_nor_ledger(
    connect, linear_model, tmp_path, count
):
    client = connect(linear_model, ledger=tmp_path / "ledger.db")
    records, ids = [{"Age": 54}] * (count - 2) + [{"Age": -3}, {"Age": 80}], list(map(str, range(count)))
    answers = predict(client, records, ids=ids, on_error="record")
    assert [answer["id"] for answer in answers] == ids
    assert predict(client, [{"Age": -3}], ids=["x"], on_error="record")[0]["error"]
    outcomes = [{"id": each, "value": 100} for each in [*ids[-2:], "x"]]
    assert client.post("/v1/outcomes", json={"outcomes": outcomes}).json()["unknown"] == [ids[-2], "x"]
    assert client.get("/v1/performance").json()["bias"] == pytest.approx(answers[-1]["prediction"] - 100)
    counts = dict(re.findall(r"^abslope_(\w+) (\S+)", client.get("/metrics").text, re.MULTILINE))
    assert float(counts["predictions_total"]) == float(counts["drift_records"]) == count - 1
    assert float(counts["refused_records_total"]) == 2


@pytest.mark.parametrize(
    "option",
    [
        {"ids": ["a"]},
        {"ids": ["a", 7]},
        {"ids": "ab"},
        {"ignore": "bed"},
        {"ignore": [["bed"]]},
        {"explain": "yes"},
        {"on_error": "skip"},
        {"on_error": ["record"]},
    ],
    ids=str,
)
def test_a_bad_option_refuses_the_whole_request(client, option):
    problem = client.post("/v1/predict", json={"records": [{}, {}], "on_error": "record", **option}).json()
    assert (problem["status"], [problem["field"]]) == (422, list(option))


def test_explanations_and_exact_answers_count_against_the_limits(connect, demo_model, linear_model):
    def status(client, count, **options):
        body = {"records": [{}] * count, "on_error": "record", **options}
        response = client.post("/v1/predict", json=body)
        assert response.is_success or "over the limit of" in response.json()["detail"]
        return response.status_code

    explained = demo_model.marginalisation.draws(PredictOptions()) * (1 + demo_model.explanation_rows)
    client = connect(max_draws=2 * explained)
    assert [status(client, count, explain=True) for count in (2, 3)] == [200, 422]
    assert status(client, 100) == 200 and status(client, 100, method="exact") == 422
    assert status(connect(linear_model), MAX_EXPLAINED + 1, explain=True, method="exact") == 422
    connect().app.gateway.check_size(demo_model, 50, PredictOptions(explain=True))


def test_the_description_has_curves_rates_and_the_posterior(server, cohort):
    card = httpx.get(f"{server.url}/v1/model", timeout=60).json()
    assert card["form"] == "flexible" and list(card["curves"]) == card["selected_variables"]
    assert all(len(curve["values"]) == len(curve["effects"]) > 1 for curve in card["curves"].values())
    assert card["rates"]["100"] == pytest.approx((cohort.y < 100).mean(), abs=0.002)
    assert card["posterior"]


class TestOpenInference:
    @pytest.mark.parametrize(
        ("more", "parameters"),
        [({"id": OPTIONS["ids"]}, {"ignore": "ward, bed"}), ({}, {"ids": OPTIONS["ids"], "ignore": ["bed"]})],
    )
    def test_every_detail_is_the_native_route_s(self, client, more, parameters):
        parameters = parameters | {"on_error": "record", "explain": True}
        found = outputs(client.post(INFER, json={"inputs": tensors(BOARD, **more), "parameters": parameters}))
        expected = predict(client, BOARD, **OPTIONS)
        for name in ("id", "prediction"):
            assert found[name] == [answer.get(name) for answer in expected]
        for name in ("unused", "warning_details", "evidence", "next", "error"):
            assert [json.loads(text or "[]") for text in found[name]] == [a.get(name, []) for a in expected]
        assert found["warnings"][1] == expected[1]["error"]["detail"] and found["risk_below_100"][1] is None

    def test_an_unused_value_is_warned_of_and_can_be_asked_for(self, client):
        body = {"inputs": tensors([{"SI": 1, "HR": 80, "SBP": 80, "MBP": 60, "Hb": 5, "Delta.hemo": 1}])}
        found = outputs(client.post(INFER, json=body | {"outputs": [{"name": "unused"}]}))
        unused = json.loads(found["unused"][0])
        warnings = outputs(client.post(INFER, json=body))["warnings"][0]
        assert unused and all(each["reason"] in warnings for each in unused)

    def test_answers_with_ids_reach_the_ledger(self, connect, linear_model, tmp_path):
        client = connect(linear_model, ledger=tmp_path / "ledger.db")
        found = outputs(client.post(INFER, json={"inputs": tensors([{"Age": 54}], ids=["a"])}))
        client.post("/v1/outcomes", json={"outcomes": [{"id": "a", "value": 100}]})
        assert client.get("/v1/performance").json()["bias"] == pytest.approx(found["prediction"][0] - 100)

    @pytest.mark.parametrize(
        ("members", "cause"),
        [
            ({"inputs": tensors(BOARD), "parameters": {"on_error": "record"}}, "bed"),
            ({"inputs": tensors([{"Age": 54, "id": 7}])}, "string"),
            ({"inputs": tensors([{"Age": 54}], id=["a"]), "parameters": {"ids": ["a"]}}, "both"),
            ({"inputs": tensors([], id=["a"])}, "inputs must hold"),
            ({"inputs": tensors([{"Age": 54}]), "outputs": [{"name": "evidence"}]}, "these options"),
        ],
    )
    def test_a_bad_request_names_its_cause(self, client, members, cause):
        response = client.post(INFER, json=members)
        assert response.status_code == 400 and cause in response.json()["error"]
