import gzip
import json
import struct
import zlib

import numpy as np
import pytest

from abslope.data.cohort import synthetic_cohort
from abslope.training.train import train_model
from interop.builders import INFER, OWN_SCHEMA, native, tensor

LENGTH = "Inference-Header-Content-Length"
RECORDS = [{"Age": 54, "SI": 1.3, "RBC": 1}, {"Age": 30, "RBC": 0}]


def outputs(reply):
    assert reply.status_code == 200, reply.text
    return {output["name"]: output["data"] for output in reply.json()["outputs"]}


def predictions(client, *records):
    return [each["prediction"] for each in native(client, *records)]


def raw(name, content, datatype, shape, size=None):
    parameters = {"binary_data_size": len(content) if size is None else size}
    return {"name": name, "shape": shape, "datatype": datatype, "parameters": parameters}, content


def send(client, *inputs, length=None, **members):
    """Each input is a JSON tensor, or a tensor with its bytes."""
    pairs = [each if isinstance(each, tuple) else (each, b"") for each in inputs]
    header = json.dumps({"inputs": [described for described, _ in pairs], **members}).encode()
    body = header + b"".join(content for _, content in pairs)
    return client.post(INFER, content=body, headers={LENGTH: length or str(len(header))})


def strings(*texts):
    return b"".join(struct.pack("<I", len(text)) + text for text in texts)


def test_every_route_that_describes(demo, demo_model):
    for path in ("/v2", "/v2/"):
        assert demo.get(path).json()["extensions"] == ["binary_tensor_data"]
    assert demo.get("/v2/health/live").json() == {"live": True}
    assert demo.get("/v2/health/ready").json() == {"live": True, "ready": True}
    for path in ("/v2/models/abslope", f"/v2/models/abslope/versions/{demo_model.version}"):
        assert demo.get(f"{path}/ready").json() == {"name": "abslope", "ready": True}
        described = demo.get(path).json()
        assert (
            described["versions"] == [demo_model.version] and described["properties"]["synthetic"] == "true"
        )
        assert [each["name"] for each in described["inputs"]] == [
            each.name for each in demo_model.schema.inputs
        ]
        answer = demo.post(f"{path}/infer", json={"inputs": [tensor("Age", [54])]}).json()
        assert [each | {"shape": [1]} for each in described["outputs"]] == [
            {name: each[name] for name in ("name", "datatype", "shape")} for each in answer["outputs"]
        ]
        assert answer["id"] and answer["model_version"] == demo_model.version


@pytest.mark.parametrize("path", ["models/other", "models/other/ready", "models/abslope/versions/1", "other"])
def test_an_unknown_name_or_version_is_not_found(demo, path):
    reply = demo.get(f"/v2/{path}")
    assert reply.status_code == 404 and list(reply.json()) == ["error"]


def test_without_a_model_the_server_is_live_but_not_ready(client_for, tmp_path):
    client = client_for(None, store=tmp_path)
    assert client.get("/v2/health/live").status_code == 200
    for reply in (client.get("/v2/health/ready"), client.get("/v2/models/abslope/ready"), client.post(INFER)):
        assert reply.status_code == 503 and reply.json()["error"] and reply.headers["retry-after"]


def test_keys_and_limits_are_the_services(client_for):
    client = client_for(api_keys=["k"], max_records=2)
    for reply in (client.get("/v2/models/abslope"), send(client, tensor("Age", [54]))):
        assert reply.status_code == 401 and reply.json()["error"]
    assert all(client.get(f"/v2{path}").is_success for path in ("", "/health/ready", "/models/abslope/ready"))
    client.headers["Authorization"] = "Bearer k"
    assert send(client, tensor("Age", [54] * 2)).status_code == 200
    assert "limit of 2" in send(client, tensor("Age", [54] * 3)).json()["error"]


def test_every_output_equals_the_native_routes(demo):
    options = {"samples": 500, "seed": 3, "level": 0.8}
    inputs = [tensor("age", [54, 30, None]), tensor("SI", [1.3, float("nan"), None])]
    reply = send(demo, *inputs, id="mine", parameters=options | {"priority": 1})
    expected = native(demo, {"Age": 54, "SI": 1.3}, {"Age": 30}, {}, **options)
    assert outputs(reply) == {
        **{name: [each[name] for each in expected] for name in ("prediction", "mode", "mc_error")},
        **{name: [each["interval"][name] for each in expected] for name in ("lower", "upper")},
        **{f"risk_below_{at}": [each["risk_below"][at] for each in expected] for at in ("50", "100", "150")},
        "synthetic": [True] * 3,
        "warnings": ["\n".join(each["warnings"]) for each in expected],
    }
    assert reply.json()["id"] == "mine"


def test_the_mark_stays_when_one_output_is_asked_for(demo):
    reply = send(demo, tensor("Age", [54]), outputs=[{"name": "upper"}])
    assert list(outputs(reply)) == ["upper"] and reply.json()["parameters"]["synthetic"] is True


def test_the_requests_of_kserves_client(demo):
    ages, transfused = tensor("Age", [54, 30], "FP32"), raw("RBC", strings(b"yes", b"0"), "BYTES", [2])
    for index in (
        tensor("SI", [1.2999999523162842, None], "FP32", [2, 1]),
        raw("SI", b"ff\xa6?\x00\x00\xc0\x7f", "FP32", [2, 1]),
    ):
        reply = send(demo, ages, index, transfused, id="8d5e", model_name="abslope")
        assert outputs(reply)["prediction"] == predictions(demo, *RECORDS)
        assert reply.json()["model_name"] == "abslope"


def test_the_requests_of_mlservers_codecs(demo):
    columns = [
        tensor("Age", [54, 30], "INT64", [2, 1]) | {"parameters": None},
        tensor("SI", [1.3, None], "FP64", [2, 1]),
        tensor("RBC", [True, False], "BOOL", [2, 1]),
        tensor("VE", [None, None], "BYTES", [2, 1]) | {"parameters": {"content_type": "str"}},
    ]
    frame = {
        "id": None,
        "parameters": {"content_type": "pd", "headers": None},
        "inputs": columns,
        "outputs": None,
    }
    assert outputs(demo.post(INFER, json=frame))["prediction"] == predictions(demo, *RECORDS)
    array = tensor("input-1", [54, 1.3, *[None] * 13], shape=[1, 15]) | {"parameters": {"content_type": "np"}}
    reply = demo.post(INFER, json={"inputs": [array]})
    assert outputs(reply)["prediction"] == predictions(demo, {"Age": 54, "SI": 1.3})


@pytest.mark.parametrize("order", ["variables", "inputs"])
def test_a_matrix_in_the_models_order(demo, demo_model, order):
    rows = [[record.get(each.name) for each in getattr(demo_model.schema, order)] for record in RECORDS]
    shape = [2, len(rows[0])]
    content = np.array(rows, dtype="<f4").tobytes()
    for matrix in (tensor("x", rows, shape=shape), raw("x", content, "FP32", shape)):
        assert outputs(send(demo, matrix))["prediction"] == predictions(demo, *RECORDS)


@pytest.mark.parametrize(
    ("datatype", "code"),
    [
        *zip(("UINT8", "UINT16", "UINT32", "UINT64"), "BHIQ", strict=True),
        *zip(("INT8", "INT16", "INT32", "INT64"), "bhiq", strict=True),
        *zip(("FP16", "FP32", "FP64"), "efd", strict=True),
    ],
)
def test_every_numeric_datatype(demo, datatype, code):
    inputs = [raw("Age", struct.pack(f"<2{code}", 54, 30), datatype, [2]), raw("RBC", b"\1\0", "BOOL", [2])]
    assert outputs(send(demo, *inputs, tensor("SI", [1.3, None])))["prediction"] == predictions(
        demo, *RECORDS
    )


def test_categories_are_bytes(own):
    assert own.get("/v2/models/abslope").json()["inputs"][-1] == {
        "name": "ward",
        "datatype": "BYTES",
        "shape": [-1],
    }
    expected = predictions(own, {"ward": "é"}, {"ward": "b"}, {})
    assert len(set(expected)) == 3
    for wards in (
        tensor("ward", ["é", "b", None], "BYTES"),
        raw("ward", strings("é".encode(), b"b", b""), "BYTES", [3]),
    ):
        answer = outputs(send(own, wards))
        assert answer["prediction"] == expected and answer["synthetic"] == [False] * 3


@pytest.mark.parametrize(("datatype", "dtype"), [("FP32", "<f4"), ("FP16", "<f2")])
def test_a_narrow_float_at_the_edge_of_a_range_is_the_edge(own, datatype, dtype):
    for variable in (OWN_SCHEMA.variables[0], OWN_SCHEMA.variables[3]):
        edges = np.array([variable.minimum, variable.maximum], dtype)
        expected = predictions(own, {variable.name: variable.minimum}, {variable.name: variable.maximum})
        assert (
            outputs(send(own, raw(variable.name, edges.tobytes(), datatype, [2])))["prediction"] == expected
        )
        past = np.nextafter(edges[1:], np.array([np.inf], dtype))
        assert send(own, raw(variable.name, past.tobytes(), datatype, [1])).status_code == 400


def test_an_outputs_own_choice_overrides_the_requests(demo):
    asked = [
        {"name": "warnings"},
        {"name": "lower", "parameters": {"binary_data": False}},
        {"name": "prediction"},
    ]
    reply = send(demo, tensor("Age", [None]), outputs=asked, parameters={"binary_data_output": True})
    split = int(reply.headers[LENGTH])
    (expected,) = native(demo, {})
    warnings, lower, prediction = json.loads(reply.content[:split])["outputs"]
    text = strings(expected["warnings"][0].encode())
    assert reply.content[split:] == text + struct.pack("<d", expected["prediction"])
    assert [each["parameters"]["binary_data_size"] for each in (warnings, prediction)] == [len(text), 8]
    assert lower["data"] == [expected["interval"]["lower"]] and "data" not in prediction
    assert reply.headers["content-type"] == "application/octet-stream"


@pytest.mark.parametrize(("name", "compress"), [("gzip", gzip.compress), ("deflate", zlib.compress)])
def test_compression_both_ways(demo, name, compress):
    body = compress(json.dumps({"inputs": [tensor("Age", [54] * 20)]}).encode())
    reply = demo.post(
        INFER, content=body, headers={"Content-Encoding": name, "Accept-Encoding": f"br, {name};q=0.5"}
    )
    assert reply.headers["content-encoding"] == name and len(outputs(reply)["prediction"]) == 20
    declined = demo.post(
        INFER, content=body, headers={"Content-Encoding": name, "Accept-Encoding": f"{name}; q=0"}
    )
    assert "content-encoding" not in declined.headers


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ([], "inputs must hold"),
        ([tensor("lactat", [2])], "Lactate"),
        ([tensor("lactat", [2] * 15)], "Lactate"),
        ([tensor("lactat", [2], shape=[1, 1])], "Lactate"),
        ([tensor("Age", [54] * 15, shape=[1, 15])], "[N] or [N, 1]"),
        ([tensor("x", [1] * 14, shape=[1, 14])], "needs 15: Age, SI"),
        ([tensor("x", [[1] * 14, [1] * 16], shape=[2, 15])], "rows that do not fit"),
        ([tensor("Age", [54]), tensor("AGE", [54])], "second time"),
        ([tensor("Age", [54]), tensor("SI", [1, 1])], "2 rows"),
        ([tensor("Age", [])], "no rows"),
        ([tensor("Age", [54], shape=[2])], "1 values"),
        ([tensor("Age", [54], shape=[-1])], "shape"),
        ([tensor("Age", [54], shape=[10**18])], "limit"),
        ([tensor("Age", [54], shape=[10**40])], "shape"),
        ([tensor("Age", [], shape=[10**18, 0])], "[N] or [N, 1]"),
        ([tensor("Age", [54], "BF16")], "datatypes"),
        ([tensor("Age", None, shape=[1])], "either data or"),
        ([tensor("Age", [54, True])], "row 1: Age"),
        ([tensor("Age", [[54]])], "row 0: Age"),
        ([tensor("Age", [float("inf")], "FP32")], "finite"),
        ([tensor("Temp", [37, 98.6])], "row 1: Temp"),
        ([raw("Age", b"1234", "FP64", [1])], "4 bytes"),
        ([raw("Age", b"1234", "FP32", [1], size=10**15)], "4 follow"),
        ([raw("Age", b"12345", "FP32", [1], size=4)], "5 follow"),
        ([raw("Age", b"1234", "FP32", [1], size=-4)], "binary_data_size"),
        ([raw("Age", b"\xff\xff\xff\xff54", "BYTES", [1])], "length-prefixed"),
        ([raw("Age", strings(b"54"), "BYTES", [2])], "length-prefixed"),
        ([raw("Age", strings(b"54", b"30"), "BYTES", [1])], "length-prefixed"),
        ([raw("Age", strings(b"\xff"), "BYTES", [1])], "UTF-8"),
    ],
)
def test_a_bad_tensor_is_a_400_that_names_the_cause(demo, inputs, cause):
    reply = send(demo, *inputs)
    assert reply.status_code == 400 and cause in reply.json()["error"], reply.text


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"outputs": [{"name": "count"}]}, "prediction"),
        ({"outputs": [{"name": "prediction", "parameters": {"classification": 2}}]}, "not offered"),
        ({"parameters": {"level": 2}}, "level"),
        ({"id": 7}, "id"),
        *(({"length": length}, LENGTH) for length in ("0", "-1", "99999", "x", "9" * 5000)),
    ],
)
def test_a_bad_request_is_a_400_that_names_the_cause(demo, members, cause):
    reply = send(demo, tensor("Age", [54]), **members)
    assert reply.status_code == 400 and cause in reply.json()["error"]


@pytest.mark.parametrize("form", ["linear", "flexible"])
def test_both_forms_name_what_they_could_not_use(client_for, form):
    client = client_for(train_model(synthetic_cohort(rows=800), form=form))
    inputs = [tensor("SBP", [50, 120]), tensor("Hb", [5, None])]
    expected = native(client, {"SBP": 50, "Hb": 5}, {"SBP": 120})
    (unused,) = expected[0]["unused"]
    usual = outputs(send(client, *inputs))
    assert usual["prediction"] == [each["prediction"] for each in expected]
    assert [unused["reason"] in each for each in usual["warnings"]] == [True, False]
    named = outputs(send(client, *inputs, outputs=[{"name": "unused"}]))["unused"]
    assert [json.loads(each or "[]") for each in named] == [[unused], []] and unused["name"] == "Hb"
