"""What callers send to /v1/predict, good and bad."""

import asyncio
import gzip
import json
import zlib
from unittest import mock

import httpx
import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from abslope.errors import InputError
from abslope_service.app import create_app
from abslope_service.protocols.native import PART_RECORDS
from abslope_service.settings import Settings
from abslope_service.web import strict_json
from abslope_service.web.problems import Refusal
from abslope_service.web.scheduling import Coalescer
from abslope_service.web.strict_json import parse_json

PATIENT = {"Age": 54, "SI": 1.3, "Lactate": None}
FRAGMENTS = [b"},", b"{}", b",", b"]", b"[", b'"', b'"a":1,', b'"records":[', b" "]


def strict(response):
    return json.loads(response.content.decode(), parse_constant=pytest.fail)


def predict(client, *records, **options):
    response = client.post("/v1/predict", json={"records": records, **options})
    assert response.status_code == 200, response.text
    return strict(response)["predictions"]


def refused(response, status):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    problem = strict(response)
    assert problem["status"] == status and problem["title"] and problem["type"]
    return problem


def test_the_answer_is_the_library_s(client, demo_model):
    options = {"samples": 500, "seed": 7, "level": 0.8, "distribution": True}
    response = client.post("/v1/predict", json={"records": [PATIENT], **options})
    assert response.json() == {
        "model": {"version": demo_model.version, "target": "Platelet", "unit": "10^9/L", "synthetic": True},
        "selected_variables": demo_model.selected_variables,
        "predictions": json.loads(msgspec.json.encode(demo_model.predict([PATIENT], **options))),
    }
    assert response.headers["cache-control"] == "no-store"


def test_the_model_is_described(client, demo_model):
    card = strict(client.get("/v1/model"))
    assert card["version"] == demo_model.version
    assert list(card["coefficients"]) == card["selected_variables"] == demo_model.selected_variables


@pytest.mark.parametrize(
    "lactate", [', "Lactate": null', ', "Lactate": NaN', ', "lactates": ""', ', "Lactate": "NA"']
)
def test_all_ways_to_be_missing_give_one_answer(client, lactate):
    response = client.post("/v1/predict", content=f'{{"records": [{{"Age": "54"{lactate}}}]}}')
    assert strict(response)["predictions"] == predict(client, {"Age": 54})


def test_an_empty_record_and_an_unusual_value_are_answered_with_a_warning(client):
    empty, cold, bound = predict(client, {}, {"Temp": 12}, {"Lactate": "<0.5"})
    assert "population" in empty["warnings"][0]
    assert "training range" in cold["warnings"][0]
    assert "0.5" in bound["warnings"][0]


def test_a_record_has_one_answer_alone_and_in_any_batch(client, records):
    batch = [record | {"Lactate": None} for record in records[:2100]]
    large = predict(client, *batch)
    assert len(large) == 2100
    assert refused(client.post("/v1/predict", json={"records": [*batch, {"Age": -1}]}), 422)["record"] == 2100
    assert predict(client, *batch[:5]) == large[:5]
    assert [predict(client, record)[0] for record in batch[-5:]] == large[-5:]


def test_simultaneous_callers_get_their_own_answers_and_errors(demo_model, records):
    bodies = [{"records": records[i : i + 1 + i % 3], "seed": i % 2} for i in range(150)]
    bodies[41] = {"records": [{}, {"Temp": 98.6}], "seed": 1}

    async def ask_at_once():
        transport = httpx.ASGITransport(create_app(Settings(), demo_model))
        async with httpx.AsyncClient(transport=transport, base_url="http://service") as client:
            responses = await asyncio.gather(*(client.post("/v1/predict", json=body) for body in bodies))
            return responses, (await client.get("/v1/drift")).json()

    responses, drift = asyncio.run(ask_at_once())
    assert refused(responses.pop(41), 422)["record"] == 1
    del bodies[41]
    for body, response in zip(bodies, responses, strict=True):
        assert response.json()["predictions"] == json.loads(msgspec.json.encode(demo_model.predict(**body)))
    assert drift["records"] == sum(len(body["records"]) for body in bodies)


def test_requests_a_turn_apart_share_one_call():
    calls = []

    async def ask():
        coalescer = Coalescer(lambda _, items: calls.append(items) or [-item for item in items])
        first = coalescer.submit("key", [1])
        await asyncio.sleep(0)
        second = coalescer.submit("key", [2, 3])
        return await first, await second, await coalescer.submit("key", [4])

    assert asyncio.run(ask()) == ([-1], [-2, -3], [-4]) and calls == [[1, 2, 3], [4]]


@pytest.mark.parametrize(
    ("member", "field", "hint"),
    [
        ('"Age": Infinity', "Age", "finite"),
        ('"Age": -Infinity', "Age", "finite"),
        ('"Age": 1e999', "Age", "finite"),
        ('"Age": ' + "9" * 400, "Age", ""),
        ('"Age": ' + "9" * 50_000, "Age", "too large"),
        (r'"Age": "\ud800"', "Age", "surrogate"),
        (r'"A\udc00": 5', r"A\udc00", "surrogate"),
        ('"Age": [54]', "Age", "list"),
        ('"Age": {"value": 54}', "Age", "object"),
        ('"Age": true', "Age", "number"),
        ('"Age": 54, "Age": 54', "Age", "twice"),
        (r'"Age": 54, "\u0041ge": 55', "Age", "twice"),
        ('"Age": 54, "age": 55', "age", "twice"),
        ('"lactat": 2', "lactat", "Lactate"),
        ('"ward": "B"', "ward", "ignore"),
        ('"Temp": 98.6', "Temp", "10 to 46 °C"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_value_is_refused_by_record_and_field(client, member, field, hint):
    response = client.post("/v1/predict", content=f'{{"records": [{{"RBC": true}}, {{{member}}}]}}')
    problem = refused(response, 422)
    assert (problem["record"], problem["field"]) == (1, field)
    assert hint in problem["detail"] and len(response.content) < 500


@pytest.mark.parametrize(
    ("option", "field", "hint"),
    [
        ('"sample": 10', "sample", "samples"),
        ('"Age": 54', "Age", "records"),
        ('"samples": 1', "samples", "100,000"),
        ('"samples": 1e12', "samples", "100,000"),
        ('"samples": 2.5', "samples", "whole"),
        ('"samples": true', "samples", "whole"),
        ('"seed": -1', "seed", "whole"),
        ('"seed": 1, "seed": 2', "seed", "twice"),
        ('"records": []', "records", "twice"),
        ('"level": 90', "level", "between"),
        ('"level": NaN', "level", "between"),
        ('"method": ["exact"]', "method", "monte_carlo"),
        ('"distribution": "yes"', "distribution", "true"),
    ],
)
def test_a_bad_option_is_refused_by_name(client, option, field, hint):
    problem = refused(client.post("/v1/predict", content=f'{{"records": [{{}}], {option}}}'), 422)
    assert problem["field"] == field and hint in problem["detail"]


def test_a_null_option_is_the_default_and_a_whole_float_is_whole(client):
    assert predict(client, PATIENT, samples=2000.0, seed=None, method=None) == predict(client, PATIENT)


def test_an_empty_batch_has_an_empty_answer(client):
    assert predict(client) == []


@pytest.mark.parametrize(
    ("body", "status", "hint"),
    [
        (b"", 400, "empty"),
        (b'{"records": [{"Age": 54}', 400, "column 25"),
        (b'{"records": [{"Age": "\xff"}]}', 400, "UTF-8"),
        (b'{"records": [{"Age": "\xed\xa0\x80"}]}', 400, "UTF-8"),
        (b"[]", 422, "object"),
        (b'{"Age": 54}', 422, "records is required"),
        (b'{"records": {"Age": 54}}', 422, "list"),
        (b'{"records": [54]}', 422, "record 0"),
        (b'{"records": ' + b"[" * 65 + b"]" * 65 + b"}", 422, "64 levels"),
        (b"[" * 200_000, 422, "64 levels"),
        (b'{"records": [' + b'{"a":' * 100_000, 422, "64 levels"),
        (b'{"records": [' + b"{}," * 1_000_000 + b"{}]}", 413, "1,000,000"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_a_bad_body_is_refused_and_the_next_request_works(client, body, status, hint):
    assert hint in refused(client.post("/v1/predict", content=body), status)["detail"]
    assert predict(client, PATIENT)


def test_limits_are_stated(connect):
    client = connect(max_records=50, max_draws=100_000)
    assert len(predict(client, *[{}] * 50)) == 50
    for body, limit in (
        ({"records": [{}] * 51}, "50"),
        ({"records": [{}] * 2, "samples": 50_001}, "100,000"),
    ):
        problem = refused(client.post("/v1/predict", json=body), 422)
        assert problem["field"] == "records" and f"limit of {limit}" in problem["detail"]


@pytest.mark.parametrize(("encoding", "compress"), [("gzip", gzip.compress), ("deflate", zlib.compress)])
def test_compressed_bodies(connect, records, encoding, compress):
    client = connect(max_body_bytes=200_000)

    def post(content):
        return client.post("/v1/predict", content=content, headers={"Content-Encoding": encoding})

    for count in (1, 500):
        packed = compress(json.dumps({"records": records[:count]}).encode())
        assert strict(post(packed))["predictions"] == predict(client, *records[:count])
    assert "200,000" in refused(post(compress(b" " * 200_001)), 413)["detail"]
    for damaged in (packed[:-5], packed + packed, b"plain"):
        refused(post(damaged), 400)
    refused(client.post("/v1/predict", content=packed, headers={"Content-Encoding": "br"}), 415)


def test_a_wrong_route_or_method_is_a_problem_too(client):
    refused(client.get("/v1/nothing"), 404)
    response = client.get("/v1/predict")
    assert refused(response, 405) and response.headers["allow"] == "POST"


values = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(':{[a\\"é')
members = st.lists(st.tuples(st.sampled_from(["a", "b", ":", '":']), values), max_size=4)


@given(st.lists(members, min_size=1, max_size=3))
def test_the_parser_agrees_with_python_s_unless_a_key_is_repeated(batch):
    objects = ["{" + ",".join(f"{json.dumps(k)}:{json.dumps(v)}" for k, v in pairs) + "}" for pairs in batch]
    body = f'{{"records":[{",".join(objects)}]}}'.encode()
    repeating = [index for index, pairs in enumerate(batch) if len(dict(pairs)) < len(pairs)]
    if repeating:
        with pytest.raises(InputError, match="twice") as caught:
            parse_json(body)
        assert caught.value.record == repeating[0]
    else:
        assert parse_json(body) == json.loads(body)


@given(st.integers(0, 50), st.binary(max_size=4))
def test_a_damaged_body_is_parsed_as_python_would_or_refused(position, noise):
    whole = json.dumps({"records": [PATIENT]}).encode()
    body = whole[:position] + noise + whole[position + 1 :]
    try:
        document = parse_json(body)
    except (InputError, Refusal):
        return
    assert document == json.loads(body)


def parsed_or_refused(body):
    try:
        return parse_json(body)
    except (InputError, Refusal) as error:
        return str(error)


@settings(max_examples=400)
@given(
    st.integers(0, 40),
    st.integers(0, 110),
    st.lists(st.sampled_from(FRAGMENTS), max_size=3),
    st.integers(0, 2),
)
def test_a_body_that_is_decoded_in_pieces_reads_as_it_does_whole(piece_bytes, position, noise, removed):
    whole = (
        b'{"seed":1,"records":[{"a":1},{},{"a":2,"b":null},{"a":3},{"b":"x"}],"ids":["p","q"],"level":0.5}'
    )
    body = whole[:position] + b"".join(noise) + whole[position + removed :]
    expected = parsed_or_refused(body)
    with mock.patch.object(strict_json, "_PIECE_BYTES", piece_bytes):
        assert parsed_or_refused(body) == expected


@pytest.mark.parametrize(
    "body",
    [
        b'{"records":[{"a":1},]}',
        b'{"records":[{"a":"},"},{}]}',
        b'{"records":[{}],"ids":[{},{}]}',
        b'{"records":[{},{}],"records":[{},{}]}',
        b'{"seed":1,"records":[{},{}],"seed":2}',
        b'{"records":[{"a":{},"b":1}]}',
        b'{"records":[{},',
    ],
)
def test_a_cut_in_an_awkward_place_changes_nothing(body, monkeypatch):
    expected = parsed_or_refused(body)
    for piece_bytes in range(len(body)):
        monkeypatch.setattr(strict_json, "_PIECE_BYTES", piece_bytes)
        assert parsed_or_refused(body) == expected


@pytest.mark.parametrize("count", [0, PART_RECORDS, 2 * PART_RECORDS + 1])
def test_an_answer_that_is_sent_in_parts_is_whole(client, demo_model, records, count):
    ids = [f"stay-{number}" for number in range(count)]
    response = client.post("/v1/predict", json={"records": records[:count], "ids": ids})
    assert int(response.headers["content-length"]) == len(response.content)
    expected = msgspec.json.encode(demo_model.predict(records[:count], ids=ids))
    assert strict(response)["predictions"] == json.loads(expected)
