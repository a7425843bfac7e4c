"""The client gives what the model itself gives, through a server with a key and tight limits."""

import asyncio
import socket

import numpy as np
import pytest

from abslope_service.client import AsyncClient, InvalidInput, ServiceError
from servers import serve
from support import oracle

KEY = "a-key-for-the-client-tests"
RECORDS = [{"Age": 20 + index, "HR": 80 + index, "SBP": 110, "Lactate": None} for index in range(60)]


@pytest.fixture(scope="module")
def url(demo_model_file):
    limits = {"ABSLOPE_MAX_RECORDS": 16, "ABSLOPE_MAX_DRAWS": 40_000, "ABSLOPE_MAX_BODY_BYTES": 2000}
    with serve("--model", demo_model_file, env={"ABSLOPE_API_KEYS": KEY, **limits}) as server:
        yield server.url


@pytest.mark.parametrize(
    "options", [{}, {"samples": 10_000, "seed": 5, "level": 0.8}, {"method": "exact", "distribution": True}]
)
def test_an_input_past_every_limit_gets_the_models_own_answers(connect, url, demo_model, options):
    result = connect(url, api_key=KEY).predict(RECORDS, **options)
    assert list(result) == demo_model.predict(RECORDS, **options)
    assert (result.model, result.model.synthetic) == (demo_model.label, True)


def test_a_data_frame_with_gaps(connect, url, demo_model):
    frame = oracle("pandas").DataFrame({"Age": [54, np.nan], "RBC": [True, None], "Lactate": ["2,4", None]})
    result = connect(url, api_key=KEY).predict(frame)
    assert list(result) == demo_model.predict([{"Age": 54, "RBC": 1, "Lactate": 2.4}, {}])


def test_the_card_and_an_empty_input(connect, url, demo_model):
    client = connect(url, api_key=KEY)
    assert client.model() == demo_model.describe()
    nothing = client.predict([])
    assert (len(nothing), nothing.model) == (0, demo_model.label)


def test_errors_name_the_field_and_the_record_in_the_whole_input(connect, url):
    client = connect(url, api_key=KEY)
    with pytest.raises(InvalidInput, match=r"^record 60: Temp.*°C") as caught:
        client.predict([*RECORDS, {"Temp": 98.6}])
    assert (caught.value.record, caught.value.field) == (60, "Temp")
    with pytest.raises(InvalidInput) as caught:
        client.predict(RECORDS, level=90)
    assert (caught.value.record, caught.value.field) == (None, "level")


def test_a_wrong_key(connect, url):
    with pytest.raises(ServiceError, match="API key") as caught:
        connect(url, api_key="wrong").model()
    assert caught.value.status == 401


def test_a_server_that_never_answers_times_out(connect):
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(ServiceError, match="Timeout"):
        connect(f"http://127.0.0.1:{silent.getsockname()[1]}", timeout=0.05, retries=0).model()


def test_tasks_share_one_client(url, demo_model):
    async def predict_each():
        async with AsyncClient(url, api_key=KEY) as client:
            return await asyncio.gather(*map(client.predict, RECORDS[:12]))

    assert [result[0] for result in asyncio.run(predict_each())] == demo_model.predict(RECORDS[:12])
