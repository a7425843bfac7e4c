"""Retries, batches and records, against a scripted service."""

import copy
import json
import math
import pickle
import subprocess
import sys
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import httpx
import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abslope import InputError
from abslope_service import client as client_module
from abslope_service.client import Client, InvalidInput, ModelChanged, ServiceError
from abslope_service.client.course import plain_course
from support import oracle


class Service:
    """Predicts each record's `x`. `script` holds what to do first: a response, an error or None."""

    def __init__(self, *script, limit=math.inf, too_big=None, versions=lambda call: "v1"):
        self.script, self.limit, self.too_big, self.versions = list(script), limit, too_big, versions
        self.requests = []
        self.transport = httpx.MockTransport(self.answer)

    @property
    def bodies(self):
        return [json.loads(request.content, parse_constant=pytest.fail) for request in self.requests]

    def answer(self, request):
        self.requests.append(request)
        if self.script and (step := self.script.pop(0)) is not None:
            if isinstance(step, Exception):
                raise step
            return copy.copy(step)
        values = [record.get("x") or 0 for record in json.loads(request.content)["records"]]
        if len(values) > self.limit:
            return copy.copy(self.too_big)
        if "bad" in values:
            place = values.index("bad")
            return problem(422, f"record {place}: x must be a number", field="x", record=place)
        return httpx.Response(200, json=reply(values, self.versions(len(self.requests))))


def reply(values, version="v1"):
    rest = {"mode": 0, "mc_error": 0, "baseline": 0, "variables": [], "warnings": [], "new": 1}
    rest |= {"interval": {"level": 0.9, "lower": -1, "upper": 1}, "risk_below": {"50": 0.25}}
    return {
        "model": {"version": version, "target": "y", "unit": "", "synthetic": True, "new": 1},
        "selected_variables": ["x"],
        "predictions": [{"prediction": value, **rest} for value in values],
        "new": {},
    }


def problem(status, detail="", headers=None, **place):
    return httpx.Response(status, json={"detail": detail, **place}, headers=headers)


def numbered(count):
    return ({"x": index} for index in range(count))


def values_of(result):
    return [one.prediction for one in result]


TOO_BIG = [problem(413, "too large"), problem(422, "too many", field="records")]


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    taken = []

    async def pause(seconds):
        taken.append(seconds)

    monkeypatch.setattr(client_module, "time", SimpleNamespace(sleep=taken.append))
    monkeypatch.setattr(client_module, "asyncio", SimpleNamespace(sleep=pause))
    return taken


def test_the_request_has_the_prefix_key_timeout_and_only_the_given_options(connect):
    service = Service()
    client = connect("http://127.0.0.1/apps/abslope/", api_key="k\n", timeout=7, transport=service.transport)
    client.predict({"x": 1}, seed=np.int64(3))
    (request,) = service.requests
    assert request.url.path == "/apps/abslope/v1/predict"
    assert request.headers["Authorization"] == "Bearer k"
    assert request.extensions["timeout"]["read"] == 7
    assert service.bodies == [{"records": [{"x": 1}], "seed": 3}]


def test_rows_carry_the_synthetic_mark(connect):
    result = connect(transport=Service().transport).predict([{"x": 5}])
    figures = {"prediction": 5, "lower": -1, "upper": 1, "risk_below_50": 0.25}
    assert result.rows() == [figures | {"warnings": "", "model_version": "v1", "synthetic": True}]


def test_new_fields_in_the_card_are_passed_over(connect, linear_model):
    card = json.loads(msgspec.json.encode(linear_model.describe()))
    for part in (card, card["training"], card["inputs"][0], card["derivations"][0]):
        part["new"] = 1
    assert (
        connect(transport=Service(httpx.Response(200, json=card)).transport).model()
        == linear_model.describe()
    )


@pytest.mark.parametrize(
    "headers",
    [
        {"Retry-After": "12"},
        {"Retry-After": "Wed, 21 Oct 2015 07:28:12 GMT", "Date": "Wed, 21 Oct 2015 07:28:00 GMT"},
        {"Retry-After": "Wed Oct 21 07:28:12 2015", "Date": "Wed, 21 Oct 2015 07:28:00 GMT"},
    ],
)
@pytest.mark.parametrize("status", [429, 503])
def test_retry_after_is_honoured(connect, pauses, headers, status):
    result = connect(transport=Service(problem(status, headers=headers)).transport).predict({"x": 1})
    assert values_of(result) == [1]
    assert pauses == [12]


@pytest.mark.parametrize("text", ["soon", "-5", "nan", "Wed, 21 Oct 2015 07:28:00 GMT", "1 Jan 99999999 0:0"])
def test_a_past_or_unreadable_retry_after_gives_the_usual_pause(connect, pauses, text):
    connect(transport=Service(problem(503, headers={"Retry-After": text})).transport).predict({})
    assert pauses == [pytest.approx(0.5, rel=0.25)]


def test_a_wait_past_the_bound_is_left_to_the_caller(connect, pauses):
    with pytest.raises(ServiceError, match="busy") as caught:
        connect(transport=Service(problem(503, "busy", {"Retry-After": "3600"})).transport).predict({})
    assert (caught.value.status, caught.value.retry_after, pauses) == (503, 3600, [])


def test_pauses_grow_to_the_bound_and_retries_end(connect, pauses):
    faults = [httpx.ConnectError("refused"), httpx.Response(502, text="<html>"), *[httpx.ReadTimeout("")] * 9]
    service = Service(*faults)
    client = connect("http://user:secret@127.0.0.1", transport=service.transport, retries=5, max_wait=3)
    with pytest.raises(ServiceError, match=r"no reply from http://127\.0\.0\.1/v1/predict") as caught:
        client.predict({})
    assert isinstance(caught.value.__cause__, httpx.ReadTimeout)
    assert len(service.requests) == 6
    assert pauses == [*(pytest.approx(pause, rel=0.25) for pause in (0.5, 1, 2)), 3, 3]


@pytest.mark.parametrize(
    "response",
    [
        problem(401),
        problem(500),
        httpx.Response(404, content=b"\xff"),
        httpx.Response(302, headers={"Location": "/login"}),
        httpx.Response(200, text="<html>Sign in</html>"),
        httpx.Response(200, json=reply([1, 2])),
    ],
)
def test_a_lasting_failure_is_not_retried(connect, response):
    service = Service(response)
    with pytest.raises(ServiceError, match=r"\w") as caught:
        connect(transport=service.transport).predict({})
    assert (type(caught.value), caught.value.status) == (ServiceError, response.status_code)
    assert len(service.requests) == 1


@given(st.integers(1, 60), st.integers(1, 70), st.integers(1, 20), st.sampled_from(TOO_BIG), st.data())
def test_batches_keep_order_and_record_numbers(count, batch_size, limit, too_big, data):
    service = Service(limit=limit, too_big=too_big)
    with Client(transport=service.transport, batch_size=batch_size) as client:
        assert values_of(client.predict(numbered(count))) == list(range(count))
        sizes = [len(body["records"]) for body in service.bodies]
        assert max(sizes) <= batch_size
        assert sum(size > limit for size in sizes) <= math.ceil(math.log2(count))
        records, place = list(numbered(count)), data.draw(st.integers(0, count - 1))
        records[place] = {"x": "bad"}
        with pytest.raises(InputError, match=f"^record {place}: x must be a number$") as caught:
            client.predict(records)
    restored = pickle.loads(pickle.dumps(caught.value))
    assert (restored.record, restored.field, restored.status) == (place, "x", 422)


def test_a_single_record_that_is_too_large_is_named(connect):
    with pytest.raises(InvalidInput, match="record 2: too large"):
        connect(transport=Service(None, None, TOO_BIG[0]).transport, batch_size=1).predict(numbered(4))


def test_a_change_of_model_starts_the_input_again(connect):
    service = Service(versions=lambda call: "old" if call <= 2 else "new")
    result = connect(transport=service.transport, batch_size=2).predict(numbered(6))
    assert (result.model.version, values_of(result)) == ("new", list(range(6)))
    assert [body["records"][0]["x"] for body in service.bodies] == [0, 2, 4, 0, 2, 4]


def test_versions_are_never_mixed(connect):
    with pytest.raises(ModelChanged):
        connect(transport=Service(versions=str).transport, batch_size=2).predict(numbered(6))


def sent(records):
    service = Service()
    with Client(transport=service.transport) as client:
        client.predict(records)
    return json.dumps(service.bodies[0]["records"])


def test_numpy_and_pandas_values_become_json():
    pd = oracle("pandas")
    missing = [None, math.nan, np.float32("nan"), Decimal("NaN"), pd.NA, pd.NaT, np.ma.masked]
    known = [np.float32(1.5), np.uint8(7), np.bool_(True), np.str_("2,4"), Decimal("0.1"), False]
    expected = [None] * len(missing) + [1.5, 7, True, "2,4", 0.1, False]
    assert sent({"a": value} for value in missing + known) == json.dumps([{"a": value} for value in expected])


def test_a_data_frame_keeps_each_column_type_and_leaves_out_its_index():
    pd = oracle("pandas")
    columns = {"a b": [1.5, np.nan], "n": pd.array([None, 2], "Int64"), 3: pd.Categorical(["f", None])}
    frame = pd.DataFrame(columns, index=["p", "q"])
    rows = [{"a b": 1.5, "n": None, "3": "f"}, {"a b": None, "n": 2, "3": None}]
    assert sent(frame) == json.dumps(rows)
    assert sent(frame.loc["p"]) == json.dumps(rows[:1])
    assert sent(frame[[]]) == "[{}, {}]"
    with pytest.raises(InvalidInput, match="n is given twice"):
        sent(frame[["n", "n"]])


@pytest.mark.parametrize(
    "value", [math.inf, np.float32("-inf"), [1], np.datetime64(1, "ns"), np.timedelta64(1, "ns"), "\ud800"]
)
def test_a_value_that_json_cannot_carry_is_refused_before_any_request(value):
    service = Service()
    with pytest.raises(InvalidInput) as caught:
        Client(transport=service.transport, batch_size=1).predict([{}, {"Age": value}])
    assert (caught.value.record, caught.value.field, service.requests) == (1, "Age", [])


@pytest.mark.parametrize("records", [None, "", "patients.csv", [[54, 1.3]], np.ones((2, 2))])
def test_records_must_have_names(records):
    with pytest.raises(InvalidInput, match="must map variable names"):
        sent(records)


@pytest.mark.parametrize("option", [{"url": "localhost"}, {"batch_size": 0}, {"api_key": "a\nb"}])
def test_a_bad_setting_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        Client(**option)


def test_importing_the_client_loads_no_server_and_no_numerics():
    code = "import sys, abslope_service.client; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "httpx" in loaded
    assert not loaded & {"fastapi", "starlette", "uvicorn", "pydantic", "numpy", "pandas"}


def test_an_ignored_value_and_the_key_of_the_ids_stay_out_of_the_records(connect):
    service = Service()
    connect(transport=service.transport).predict({"x": 1, "Name": "Ada", "mrn": 7}, ids="mrn", ignore="name")
    assert service.bodies == [{"records": [{"x": 1, "Name": "withheld"}], "ids": ["7"], "ignore": ["name"]}]


def test_an_ignored_reading_of_a_course_is_not_sent():
    body = plain_course(
        [{"name": "Name", "value": "Ada", "time": "now"}], {"name": "Ada"}, {"ignore": "name"}
    )
    assert b"Ada" not in msgspec.json.encode(body) and len(body["readings"]) == 1


@pytest.mark.parametrize("ids", [["a"], ["a", "b", "c"], ["a", 2.0], ["a", None], "mrn"])
def test_ids_that_do_not_fit_are_refused_before_any_request(connect, ids):
    service = Service()
    with pytest.raises(InvalidInput, match="id"):
        connect(transport=service.transport).predict(numbered(2), ids=ids)
    assert not service.requests


def test_a_lazy_frame_is_refused_with_the_remedy():
    with pytest.raises(InvalidInput, match="collect"):
        sent(oracle("polars").LazyFrame({"x": [1]}))


def test_the_answers_and_the_card_of_release_one_are_still_read(connect):
    replies = json.loads((Path(__file__).parent / "replies-0.1.0.json").read_text(encoding="utf-8"))
    client = connect(
        transport=httpx.MockTransport(lambda request: httpx.Response(200, json=replies[request.url.path]))
    )
    answers = client.predict_frame(oracle("pandas").DataFrame({"Age": [54]}, index=["a"]))
    assert answers.loc["a", "prediction"] == replies["/v1/predict"]["predictions"][0]["prediction"]
    assert client.model().version == replies["/v1/model"]["version"]
