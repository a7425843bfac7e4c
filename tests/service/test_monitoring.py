"""Logs, metrics and drift, in one process."""

import json
import logging
import time

import numpy as np
import pytest
from fastapi.testclient import TestClient
from msgspec.structs import replace
from prometheus_client.parser import text_string_to_metric_families

from abslope_service.app import create_app
from abslope_service.monitoring.drift import MIN_RECORDS, PERIODS, RECORDS, Tallies, compare
from abslope_service.monitoring.logs import LibraryHandler
from abslope_service.settings import Settings

SECRET = "73.2519"


def send(client, records, **options):
    assert client.post("/v1/predict", json={"records": records}, **options).status_code == 200


def drift(client):
    report = client.get("/v1/drift").json()
    return report, {variable["name"]: variable for variable in report["variables"]}


def log_lines(client, capsys):
    client.portal.call(lambda: None)  # one more turn of the event loop
    return [json.loads(line) for line in capsys.readouterr().err.splitlines()]


def test_a_request_is_logged_with_its_id_and_the_model_version(client, demo_model, capsys):
    own = client.post("/v1/predict", json={"records": [{}, {}]}, headers={"X-Request-ID": "trace-1"})
    odd = client.get("/v1/model", headers={"X-Request-ID": 'not "a" token'})
    first, second = log_lines(client, capsys)
    assert first["request_id"] == own.headers["x-request-id"] == "trace-1"
    assert second["request_id"] == odd.headers["x-request-id"] and "token" not in second["request_id"]
    assert (first["route"], first["status"], first["records"], second["records"]) == (
        "/v1/predict",
        200,
        2,
        0,
    )
    assert first["model_version"] == second["model_version"] == demo_model.version


def test_nothing_a_caller_sends_reaches_a_log_or_a_metric(client, demo_model, capsys, monkeypatch):
    for record in ({"Age": float(SECRET)}, {"Temp": SECRET}, {SECRET: 1}, {"Age": [SECRET]}):
        client.post(f"/v1/predict?Age={SECRET}", json={"records": [record]})
    client.post("/v1/predict", content=f'{{"records": {SECRET}')
    client.get(f"/patients/{SECRET}")
    client.get(f"/docs/{SECRET}")
    client.request(SECRET, "/v1/model")

    def fail(*_):
        raise ZeroDivisionError(SECRET)

    monkeypatch.setattr(demo_model, "forecast", fail)
    monkeypatch.setattr(demo_model, "describe", fail)
    for response in (client.post("/v1/predict", json={"records": [{}]}), client.get("/v1/model")):
        assert response.status_code == response.json()["status"] == 500 and SECRET not in response.text
    metrics, lines = client.get("/metrics").text, log_lines(client, capsys)
    assert SECRET not in metrics + json.dumps(lines)
    failures = [line for line in lines if line["event"] == "failure"]
    assert [line["exception"] for line in failures] == ["ZeroDivisionError"] * 2
    assert (
        failures[1]["request_id"] == response.headers["x-request-id"] and "fail" in failures[1]["frames"][-1]
    )


def test_a_library_s_record_of_an_exception_loses_its_message(capsys):
    error = ValueError(SECRET)
    LibraryHandler().emit(
        logging.makeLogRecord({"msg": repr(error), "levelno": 40, "exc_info": (0, error, 0)})
    )
    logged = capsys.readouterr().err
    assert json.loads(logged)["exception"] == "ValueError" and SECRET not in logged


def test_metrics_count_requests_and_records_under_bounded_labels(client):
    send(client, [{"Age": 54}] * 30)
    send(client, [{}])
    client.post("/v1/predict", json={"records": [{"Age": -1}]})
    for number in range(20):
        client.get(f"/path-{number}")
    families = text_string_to_metric_families(client.get("/metrics").text)
    samples = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert {key[1:]: value for key, value in samples.items() if key[0] == "abslope_requests_total"} == {
        ("POST", "/v1/predict", "200"): 2,
        ("POST", "/v1/predict", "422"): 1,
        ("GET", "other", "404"): 20,
    }
    assert samples["abslope_request_duration_seconds_count", "/v1/predict"] == 3
    assert (samples["abslope_predictions_total",], samples["abslope_prediction_warnings_total",]) == (31, 1)


def test_drift_names_what_changed_and_by_how_much(client, cohort, records):
    ages = cohort.X[~np.isnan(cohort.X[:, 0]), 0]
    older = np.minimum(ages[:1500] + 15, 90)
    send(
        client, [record | {"Lactate": None, "Age": age} for record, age in zip(records, older, strict=False)]
    )
    report, variables = drift(client)
    assert report["records"] == 1500 and report["drifted"] == ["Age"] and report["unsent"] == ["Lactate"]
    assert variables["Lactate"]["missing_rate"] == 1 and variables["Lactate"]["psi"] is None
    shift = (older.mean() - ages.mean()) / ages.std()
    assert variables["Age"]["mean_shift"] == pytest.approx(shift, abs=0.06)
    temperature = np.isnan(cohort.X[:, list(variables).index("Temp")])
    assert variables["Temp"]["missing_rate"] == pytest.approx(temperature[:1500].mean(), abs=0.006)
    assert variables["Temp"]["training_missing_rate"] == pytest.approx(temperature.mean(), abs=0.001)


def test_the_stability_index_is_the_textbook_one(demo_model, cohort):
    values, profile = cohort.X * 1.3, demo_model.profiles[0]
    tallies = Tallies("v", demo_model.profiles, 60, None)
    tallies.add(values, 0)
    ages = values[~np.isnan(values[:, 0]), 0]
    recent = np.bincount(np.searchsorted(profile.edges, ages), minlength=len(profile.shares)) / len(ages)
    expected = np.sum((recent - profile.shares) * np.log(recent / profile.shares))
    assert compare("Age", profile, tallies.window(0).tally[:, 0], len(values)).psi == pytest.approx(
        expected, rel=0.05
    )


@pytest.mark.parametrize("size", [20, 50, 200])
def test_patients_like_the_training_ones_seldom_raise_an_alarm(demo_model, cohort, size):
    rng, alarms = np.random.default_rng(size), 0
    for _ in range(100):
        tallies = Tallies("v", demo_model.profiles, 60, None)
        tallies.add(rng.choice(cohort.X, size), 0)
        pairs = zip(demo_model.profiles, tallies.window(0).tally.T, strict=True)
        alarms += any(compare("", profile, tally, 6000).status == "drifted" for profile, tally in pairs)
    assert alarms <= 5


def test_drift_is_withheld_for_a_few_patients(client):
    send(client, [{"Age": 54, "Lactate": 9}] + [{"Age": 54}] * (MIN_RECORDS - 2))
    send(client, [{"Age": 54}] * 5, headers={"Abslope-Drift": "skip"})
    for variable in drift(client)[1].values():
        assert variable["status"] == "too_few"
        assert variable["missing_rate"] is variable["mean_shift"] is variable["psi"] is None
    send(client, [{"Age": 54}])
    variables = drift(client)[1]
    assert variables["Age"]["mean_shift"] > 0
    assert variables["Lactate"]["missing_rate"] == 0.95 and variables["Lactate"]["mean_shift"] is None


def test_a_few_values_are_too_few_and_a_shift_has_the_variable_s_unit(client, cohort):
    send(client, [{"Temp": 34}] * 15 + [{}] * 5)
    assert drift(client)[1]["Temp"]["status"] == "too_few"
    send(client, [{"Temp": 34}] * 15)
    variables = drift(client)[1]
    usual = np.nanmean(cohort.X[:, list(variables).index("Temp")])
    assert (variables["Temp"]["status"], variables["Temp"]["unit"]) == ("drifted", "°C")
    assert variables["Temp"]["shift"] == pytest.approx(34 - usual, abs=0.15)


def test_an_input_that_only_a_source_had_is_not_called_stable(demo_model, cohort):
    tallies = Tallies("v", demo_model.profiles, 60, None)
    tallies.add(cohort.X[:200] + 20, 0)
    inherited = replace(demo_model.profiles[0], missing_rate=0.999)
    found = compare("Age", inherited, tallies.window(0).tally[:, 0], 6000)
    assert found.status == "too_few" and found.shift > 15


def test_a_quiet_service_looks_back_until_it_has_enough_records(demo_model, cohort):
    tallies = Tallies("v", demo_model.profiles, 10, None)
    for day in range(150):
        tallies.add(cohort.X[day : day + 1], 100.0 * day)
    assert [tallies.window(14_900, reach=reach).tally[RECORDS, 0] for reach in (0, 100)] == [3, 100]


def test_old_records_leave_the_window_and_workers_add_up(demo_model, cohort, tmp_path):
    one, other = (Tallies("v1", demo_model.profiles, 10, tmp_path) for _ in range(2))
    Tallies("v2", demo_model.profiles, 10, tmp_path).add(cohort.X[:100], now := time.time() // 10 * 10)
    one.add(cohort.X[:1], now)
    other.add(cohort.X[:2], now + 10)
    assert one.window(now + 10 * PERIODS - 1).tally[RECORDS, 0] == 3
    assert one.window(now + 10 * PERIODS).tally[RECORDS, 0] == 2
    one.add(cohort.X[:4], now + 10 * PERIODS)
    assert other.window(now + 10 * PERIODS).tally[RECORDS, 0] == 6


def test_losing_the_shared_folder_stops_no_prediction(demo_model, tmp_path, capsys):
    app = create_app(Settings(), demo_model, tmp_path)
    tmp_path.rmdir()
    with TestClient(app) as client:
        send(client, [{"Age": 54}])
        assert drift(client)[0]["records"] == 1
    assert "drift_unshared" in capsys.readouterr().err
