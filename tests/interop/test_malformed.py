"""No damage to a valid body brings a 500, or an error in another protocol's form."""

import copy
import json
import threading
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from interop.builders import (
    CDS,
    FHIR,
    INFER,
    INSPECT,
    admission,
    ago,
    bundle,
    during,
    encounter,
    fluid,
    has_no_empty_value,
    hook_call,
    observation,
    parameters,
    patient,
    tensor,
    transfusion,
)

VISIT, *READINGS = admission(datetime.now(UTC) - timedelta(hours=1))[0]
DIRECT = parameters(
    VE={"valueQuantity": {"value": 1, "code": "L", "comparator": ">"}}, RBC={"valueBoolean": True}
)
PERSON = {"fullUrl": "urn:uuid:1f", "resource": patient(identifier=[{"system": "urn:mrn", "value": "7"}])}
MISSION = encounter(ago(100), "FLD", ago(60), partOf={"reference": "Encounter/x"}, type=[{"text": "EMS"}])
MORE = [
    MISSION,
    *during(MISSION, fluid(500, ago(70)), observation("HR", 99, ago(80))),
    transfusion(ago(30)),
    observation(
        "Platelet", 38, ago(9), hasMember=[{"reference": "#m"}], contained=[READINGS[0] | {"id": "m"}]
    ),
]
BODIES = {
    INSPECT: bundle(PERSON, VISIT, *MORE, total=9),
    FHIR: bundle(PERSON, VISIT, DIRECT, *READINGS[2:7], *MORE, link=[{"relation": "next"}]),
    CDS: hook_call(*READINGS[2:7], *MORE, patient=patient(), encounter=VISIT)
    | {"extension": {"abslope-values": {"VE": 5}}},
    f"{CDS}/feedback": {"feedback": [{"card": "c", "outcome": "accepted", "outcomeTimestamp": "2024"}]},
    INFER: {
        "id": "1",
        "parameters": {"seed": 1, "level": 0.5, "samples": 10, "method": "exact"},
        "inputs": [tensor("Age", [[54.5], [None]], "FP32", [2, 1]), tensor("RBC", ["1", ""], "BYTES")],
        "outputs": [{"name": "warnings", "parameters": {"binary_data": False}}],
    },
}
ODD = [
    *(
        None,
        True,
        0,
        -1,
        2**64,
        10**300,
        10**400,
        1e308,
        float("inf"),
        float("nan"),
        [],
        {},
        [[]],
        [None],
        [{}],
    ),
    *(
        "",
        " ",
        "\0",
        "\ud800",
        "x" * 3000,
        "0001-01-01T00:00:00+14:00",
        "9999-12-31T23:59:60-14:00",
        "0000",
        "٢٠٢٤",
    ),
    *("Bundle", "Patient", "Encounter", "Observation", "Parameters", "OperationOutcome", "FP16", "BOOL"),
]
ROUNDS = settings(max_examples=100)


def places(value):
    members = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    for key, member in members:
        yield value, key
        yield from places(member)


def check(path, reply):
    assert reply.status_code in (200, 400, 412, 422), reply.text
    answer = json.loads(reply.content, parse_constant=pytest.fail)
    if reply.status_code != 200:
        assert answer["error"] if path == INFER else answer["issue"][0]["diagnostics"]
    elif path in (FHIR, CDS):
        assert answer == {"cards": []} or has_no_empty_value(answer)


@pytest.mark.parametrize("path", BODIES)
def test_the_bodies_are_valid_to_begin_with(demo, path):
    reply = demo.post(path, json=BODIES[path])
    assert reply.status_code == 200 and reply.json() != {"cards": []}


@pytest.mark.parametrize("path", BODIES)
@ROUNDS
@given(data=st.data())
def test_replaced_moved_and_removed_values(demo, path, data):
    body = copy.deepcopy(BODIES[path])
    for _ in range(data.draw(st.integers(1, 3))):
        if not (spots := list(places(body))):
            break
        spot = st.integers(0, len(spots) - 1).map(spots.__getitem__)
        parent, key = data.draw(spot)
        action = data.draw(st.sampled_from(["replace", "replace", "move", "remove"]))
        if action == "remove":
            del parent[key]
        else:
            source = st.sampled_from(ODD) if action == "replace" else spot.map(lambda at: at[0][at[1]])
            parent[key] = copy.deepcopy(data.draw(source))
    check(path, demo.post(path, content=json.dumps(body)))


@ROUNDS
@given(
    datatype=st.sampled_from(["BYTES", "BOOL", "UINT64", "INT8", "FP16", "FP32", "FP64"]),
    shape=st.lists(st.sampled_from([0, 1, 2, 4, 15, 2**31, 2**63]), max_size=3),
    content=st.sampled_from([0, 1, 2, 4, 8, 16]).flatmap(
        lambda size: st.binary(min_size=size, max_size=size)
    ),
    name=st.sampled_from(["Age", "matrix"]),
    shift=st.sampled_from([0, 0, 0, 0, -1, 1]),
)
def test_arbitrary_binary_tensors(demo, datatype, shape, content, name, shift):
    described = {
        "name": name,
        "datatype": datatype,
        "shape": shape,
        "parameters": {"binary_data_size": len(content)},
    }
    header = json.dumps({"inputs": [described]}).encode()
    length = {"Inference-Header-Content-Length": str(len(header) + shift)}
    check(INFER, demo.post(INFER, content=header + content, headers=length))


@pytest.mark.parametrize("path", BODIES)
def test_bodies_that_are_no_object(demo, path):
    nested = '{"resourceType":"Bundle","entry":[{"resource":' * 2000 + "{}" + "}]}" * 2000
    for content in (b"", b"\xff\xfe", b"null", b"[]", b'"x"', b'{"a":1,"a":2}', nested):
        reply = demo.post(path, content=content)
        check(path, reply)
        assert reply.status_code != 200


@pytest.mark.parametrize(
    ("path", "module"),
    [
        (FHIR, "routes.fhir"),
        (CDS, "routes.cds"),
        (f"{CDS}/feedback", "routes.cds"),
        (INFER, "protocols.inference.request"),
    ],
)
def test_a_large_body_is_parsed_off_the_event_loop(demo, monkeypatch, path, module):
    threads = []

    def parse(body):
        threads.append(threading.get_ident())
        return json.loads(body)

    monkeypatch.setattr(f"abslope_service.{module}.parse_json", parse)
    for padding in (0, 1_000_000):
        assert demo.post(path, content=json.dumps(BODIES[path]) + " " * padding).status_code == 200
    loop = demo.portal.call(threading.get_ident)
    assert [thread == loop for thread in threads] == [True, False]
