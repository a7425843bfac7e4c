"""The client gives what the model itself gives, through a server with a key and tight limits."""

import asyncio
import socket
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from abslope import predict_course
from abslope_service.client import AsyncClient, InvalidInput, RefusedRecord, ServiceError
from servers import serve, wait_for
from support import oracle

KEY = "a-key-for-the-client-tests"
RECORDS = [{"Age": 20 + index, "HR": 80 + index, "SBP": 110, "Lactate": None} for index in range(60)]


@pytest.fixture(scope="module")
def url(linear_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    linear_model.save(folder / "model.json")
    limits = {"ABSLOPE_MAX_RECORDS": 16, "ABSLOPE_MAX_DRAWS": 40_000, "ABSLOPE_MAX_BODY_BYTES": 2000}
    with serve(
        "--model",
        folder / "model.json",
        "--ledger",
        folder / "ledger.db",
        env={"ABSLOPE_API_KEYS": KEY, **limits},
    ) as server:
        yield server.url


@pytest.mark.parametrize(
    "options", [{}, {"samples": 10_000, "seed": 5, "level": 0.8}, {"method": "exact", "distribution": True}]
)
def test_an_input_past_every_limit_gets_the_models_own_answers(connect, url, linear_model, options):
    result = connect(url, api_key=KEY).predict(RECORDS, **options)
    assert list(result) == linear_model.predict(RECORDS, **options)
    assert (result.model, result.model.synthetic) == (linear_model.label, True)


def test_a_data_frame_with_gaps(connect, url, linear_model):
    frame = oracle("pandas").DataFrame({"Age": [54, np.nan], "RBC": [True, None], "Lactate": ["2,4", None]})
    result = connect(url, api_key=KEY).predict(frame)
    assert list(result) == linear_model.predict([{"Age": 54, "RBC": 1, "Lactate": 2.4}, {}])


def test_the_card_and_an_empty_input(connect, url, linear_model):
    client = connect(url, api_key=KEY)
    assert client.model() == linear_model.describe()
    nothing = client.predict([])
    assert (len(nothing), nothing.model) == (0, linear_model.label)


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


def test_tasks_share_one_client(url, linear_model):
    async def predict_each():
        async with AsyncClient(url, api_key=KEY) as client:
            return await asyncio.gather(*map(client.predict, RECORDS[:12]))

    assert [result[0] for result in asyncio.run(predict_each())] == linear_model.predict(RECORDS[:12])


def test_bad_records_leave_the_others_their_answers_and_ids(connect, url, linear_model):
    board = [
        record | {"mrn": 700 + bed, "Bed": bed, "since": date.today()} for bed, record in enumerate(RECORDS)
    ]
    board[3]["HR"] = np.inf  # which JSON cannot carry
    board[40]["Temp"] = 98.6
    result = connect(url, api_key=KEY).predict(board, ids="mrn", ignore=["bed", "since"], on_error="record")

    assert [one.id for one in result] == [str(700 + bed) for bed in range(60)]
    errors = {bed: one.error for bed, one in enumerate(result) if isinstance(one, RefusedRecord)}
    assert {bed: error.field for bed, error in errors.items()} == {3: "HR", 40: "Temp"}
    assert "record" not in errors[40].detail  # its place in a batch would mislead
    alone = linear_model.predict(RECORDS)
    assert all(one.risk_below == alone[bed].risk_below for bed, one in enumerate(result) if bed not in errors)
    assert result.rows()[40].keys() == {"id", "error", "model_version", "synthetic"}


def test_an_explanation_is_the_models_own(connect, url, linear_model):
    [answer] = connect(url, api_key=KEY).predict(RECORDS[0], explain=True, samples=50)
    assert answer.evidence and answer == linear_model.predict(RECORDS[0], explain=True, samples=50)


def test_an_ignored_input_is_listed_as_a_local_model_lists_it(connect, url, linear_model):
    records = [{"Age": 54, "Lactate": 9, "BP": "80/40", "RBC": 1, "Temp": np.nan, "bed": 4}]
    ignore = ["lactate", "BP", "RBC", "Temp", "bed"]
    [answer] = connect(url, api_key=KEY).predict(records, ignore=ignore)
    assert {unused.name for unused in answer.unused} == {"Lactate", "SBP", "DBP", "RBC"}
    assert [answer] == linear_model.predict(records, ignore=ignore)


@pytest.mark.filterwarnings("ignore:The table has no column")
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_frame_gets_the_frame_that_a_local_model_gives(connect, url, linear_model, library):
    frame = oracle(library).DataFrame(
        {"Age": [54, None, 30], "RBC": ["yes", None, "no"], "HR": [330.0, np.nan, 80], "Hb": [9, None, None]}
    )
    if library == "pandas":
        frame.index = ["bed 7", "bed 2", "bed 2"]
    options = {"ids": ["a", "b", "c"], "explain": True, "samples": 50}
    remote, local = (
        connect(url, api_key=KEY).predict_frame(frame, **options),
        linear_model.predict(frame, **options),
    )
    assert remote["unused"].to_list() == ["Hb", "", ""]
    assert type(remote) is type(frame)
    assert remote.equals(local[list(remote.columns)])
    assert list(remote.columns) == list(local.columns)


def test_a_frame_keeps_its_columns_whatever_fails(connect, url):
    frame = oracle("pandas").DataFrame({"Temp": [98.6, 36.0], "HR": [90, 120]}, index=[11, 12])
    client = connect(url, api_key=KEY)
    options = {"on_error": "record", "explain": True, "samples": 50}
    both, bad, none = (client.predict_frame(f, ids=f.index, **options) for f in (frame, frame[:1], frame[:0]))
    assert list(both.columns) == list(bad.columns) == list(none.columns)
    assert both["id"].tolist() == ["11", "12"]
    assert np.isnan(both.loc[11, "risk_below_100"]) and "Temp" in both.loc[11, "error"]
    assert "HR: " in both.loc[12, "evidence"]


def test_outcomes_come_back_as_performance(connect, url, linear_model):
    client = connect(url, api_key=KEY)
    start = datetime.now(UTC)
    ids = [f"{start:%M%S%f}-{number}" for number in range(60)]
    errors = np.resize([10.0, -30.0], 60)
    truth = [one.prediction for one in client.predict(RECORDS, ids=ids)] - errors
    wait_for(lambda: client.performance(since=start).answers == 60)

    outcomes = oracle("polars").DataFrame({"id": ids, "value": truth, "time": start + timedelta(hours=1)})
    assert client.send_outcomes(outcomes).stored == 60
    assert client.send_outcomes(outcomes).unchanged == 60
    assert client.send_outcomes({"id": 5, "value": 88}).unknown == ["5"]
    scores = client.performance(since=start, version="live")
    assert (scores.rows, scores.model) == (60, linear_model.label)
    assert (scores.bias, scores.rmse) == pytest.approx((-10, 500**0.5), abs=0.01)
    assert scores.thresholds["100"].observed == sum(truth < 100)

    strangers = [{"id": f"x{number}", "value": 88} for number in range(40)]
    [warning] = client.send_outcomes([*strangers, {"id": "y", "value": "<5"}]).warnings
    assert warning.startswith("record 40: ")
    with pytest.raises(InvalidInput) as caught:
        client.send_outcomes([*strangers, {"id": "y", "value": -4}])
    assert (caught.value.record, caught.value.field) == (40, "value")


def test_a_course_is_that_of_the_local_model(connect, url, linear_model):
    arrival = datetime(2026, 3, 1, 14, tzinfo=UTC)
    rows = [
        ("HR", np.int64(92), 2),
        ("BP", "125/80", 2),
        ("HR", 148, 42),
        ("BP", "55/30", 42),
        ("HR", 900, 9),
    ]
    readings = [{"name": name, "value": v, "time": arrival + timedelta(minutes=at)} for name, v, at in rows]
    options = {"record": {"Age": 56}, "arrival": arrival, "id": "c1", "level": 0.8}
    client = connect(url, api_key=KEY)
    course = client.course(oracle("pandas").DataFrame(readings), on_error="record", **options)
    assert course == predict_course(linear_model, readings, on_error="record", **options) and course.worsening
    with pytest.raises(InvalidInput) as caught:
        client.course(readings, **options)
    assert (caught.value.record, caught.value.field) == (4, "readings[4].value")
