"""Prints what the real Triton client gets. Run as a process, so that gevent stays out of pytest's."""

import json
import sys

import numpy as np
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

client = triton.InferenceServerClient(sys.argv[1])
key = {"Authorization": f"Bearer {sys.argv[2]}"}
COLUMNS = {
    "Age": np.array([54, 30], np.int32),
    "SI": np.array([[1.3], [np.nan]], np.float32),
    "RBC": np.array([b"yes", b""], object),
}


def infer(columns=COLUMNS, binary=True, model="abslope", headers=key, **options):
    inputs = [
        triton.InferInput(name, list(x.shape), np_to_triton_dtype(x.dtype)) for name, x in columns.items()
    ]
    for tensor, values in zip(inputs, columns.values(), strict=True):
        tensor.set_data_from_numpy(values, binary_data=binary)
    try:
        # The client writes one call's lengths into the headers that it is given.
        result = client.infer(model, inputs, headers=dict(headers), **options)
    except InferenceServerException as error:
        return {"status": error.status(), "message": error.message()}
    return {name: result.as_numpy(name).tolist() for name in ("prediction", "synthetic")}


matrix = np.full((2, 15), np.nan, np.float32)
matrix[:, 0], matrix[0, 1], matrix[0, 9] = (54, 30), 1.3, 1
many = {name: np.repeat(values, 100, axis=0) for name, values in COLUMNS.items()}
named = [
    triton.InferRequestedOutput("prediction"),
    triton.InferRequestedOutput("synthetic", binary_data=False),
]
version = client.get_model_metadata("abslope", headers=key)["versions"][0]
report = {
    "probes": [
        client.is_server_live(),
        client.is_server_ready(),
        *map(client.is_model_ready, ("abslope", "x")),
    ],
    "extensions": client.get_server_metadata()["extensions"],
    "answers": [
        infer(),
        infer(binary=False),
        infer({"input": matrix}),
        infer(outputs=named, model_version=version, request_id="7"),
    ],
    "compressed": [
        infer(many, request_compression_algorithm=name, response_compression_algorithm=name)
        for name in ("gzip", "deflate")
    ],
    "errors": [infer({"lactat": np.ones(1)}), infer(model="other"), infer(headers={})],
}
print(json.dumps(report))
