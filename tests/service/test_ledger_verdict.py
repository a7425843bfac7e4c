"""The verdict of `GET /v1/performance`, its groups and series, and a shadow beside the live model."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from sklearn.metrics import log_loss

from abslope.store import Store
from abslope_service.ledger import shadow, writer
from abslope_service.ledger.tables import DRIFT
from ledgers import MILD, ask, history, performance, run, tell
from servers import wait_for

START = datetime.now(UTC).replace(microsecond=0) - timedelta(days=360)


@pytest.fixture
def ledger(tmp_path):
    return str(tmp_path / "ledger.db")


@pytest.fixture
def daily(ledger, linear_model, records, cohort):
    """Writes one patient a day, with the true counts multiplied by `factor`."""

    def write(first, last, factor=1, model=linear_model, **more):
        truths, start = cohort.y[first:last] * factor, START + timedelta(days=first)
        history(ledger, model, records[first:last], truths, start, 86_400, **more)

    return write


def gauge(client, name):
    return float(re.search(rf"^abslope_{name} (\S+)", client.get("/metrics").text, re.MULTILINE)[1])


def test_one_patient_a_day_gets_a_verdict_that_the_metrics_share(service, daily):
    client = service()
    daily(0, 30)
    assert performance(client)["status"] == "too_few"
    daily(30, 200)
    found = performance(client, days=170)
    assert (found["status"], found["alarm"], found["cautions"]) == ("sound", None, [])
    assert found["rows"] < 11 and found["judged"] == 200
    assert gauge(client, 'performance_status{status="sound"}') == 1

    daily(200, 240, 0.6)
    alarm = performance(client)["alarm"]
    since = datetime.fromisoformat(alarm["since"])
    assert alarm["code"] == "values_lower" and abs((since - START).days - 200) <= 10 and alarm["bias"] > 50
    assert gauge(client, 'performance_alarm{code="values_lower"}') == 1
    assert gauge(client, "performance_alarm_since_seconds") == pytest.approx(since.timestamp())
    assert performance(client, until=(START + timedelta(days=200)).isoformat())["status"] == "sound"

    daily(240, 350)
    found = performance(client)
    assert found["status"] == "sound" and alarm["since"] < found["ended_alarm"] <= alarm["raised"]
    assert "has ended" in found["cautions"][0] and performance(client, days=60)["cautions"] == []


def test_groups_and_the_series_split_the_same_patients(service, daily, linear_model, second_model, cohort):
    daily(0, 100, model=second_model, caller="board")
    daily(100, 200, 0.5, caller="ambulance")
    whole = performance(client := service())
    assert "groups" not in whole
    for by in ("week", "month", "version", "caller"):
        groups = performance(client, by=by)["groups"]
        assert sum(each["rows"] for each in groups.values()) == 200
        assert sum(each["rows"] * each["bias"] for each in groups.values()) / 200 == pytest.approx(
            whole["bias"]
        )
    assert {name: each["status"] for name, each in groups.items()} == {"board": "sound", "ambulance": "alarm"}
    days = [START + timedelta(days=number) for number in range(200)]
    assert list(performance(client, by="month")["groups"]) == sorted({f"{day:%Y-%m}" for day in days})
    assert [point["observed"] for point in whole["series"][:5]] == pytest.approx(
        cohort.y[:100].reshape(5, 20).mean(axis=1)
    )
    (change,) = whole["model_changes"]
    assert (change["version"], datetime.fromisoformat(change["time"])) == (linear_model.version, days[100])


def test_patients_are_counted_however_often_they_are_polled(service):
    client, ids = service(), list("abcdefgh")
    for _ in range(20):
        ask(client, dict.fromkeys(ids, MILD))
    tell(client, *((each, 200) for each in ids))
    found = performance(client)
    assert (found["answers"], found["answered_patients"], found["rows"]) == (160, 8, 8)
    assert gauge(client, "performance_answers") == 8


@pytest.fixture
def shadowed(service, tmp_path, linear_model, second_model):
    store = Store(tmp_path / "store")
    store.publish(linear_model)
    store.add(second_model)
    store.set_shadow(second_model.version)
    return service(None, store=tmp_path / "store")


def test_a_shadow_is_set_beside_the_live_model(shadowed, linear_model, second_model, records, cohort):
    ids, truth = [f"p{number}" for number in range(400)], cohort.y[2000:2400]
    answers = ask(shadowed, dict(zip(ids, records[2000:], strict=False)))
    live, silent = (model.predict(records[2000:2400]) for model in (linear_model, second_model))
    assert [each["prediction"] for each in answers] == [each.prediction for each in live]
    tell(shadowed, *zip(ids[:10], truth.tolist(), strict=False))
    assert performance(shadowed)["shadow"]["verdict"] == "too_few"
    tell(shadowed, *zip(ids, truth.tolist(), strict=True))

    found, own = performance(shadowed), performance(shadowed, version=second_model.version)
    assert (found["versions"], found["answers"]) == ({linear_model.version: 400}, 400)
    assert own["bias"] == pytest.approx(np.mean([each.prediction for each in silent] - truth))
    compared = found["shadow"]
    assert compared == own["shadow"] and compared["patients"] == 400
    assert compared["rmse_difference"] == pytest.approx(own["rmse"] - found["rmse"])

    def skill(answers, limit):
        events, risks = truth < limit, [each.risk_below[str(limit)] for each in answers]
        return 100 - 100 * log_loss(events, risks) / log_loss(events, np.full(400, events.mean()))

    gains = [skill(silent, n) - skill(live, n) for n in (50, 100, 150) if (truth < n).sum() >= 5]
    assert compared["skill_difference"] == pytest.approx(np.mean(gains), rel=0.01)
    low, high = compared["skill_difference_ci"]
    assert low < compared["skill_difference"] < high


def test_a_shadow_that_fails_or_falls_behind_is_counted_and_changes_no_answer(shadowed, monkeypatch, capsys):
    def fail(*_):
        raise ZeroDivisionError

    monkeypatch.setattr(shadow, "MAX_WAITING", 3)
    assert len(ask(shadowed, dict.fromkeys("abcde", MILD))) == 5
    wait_for(lambda: gauge(shadowed, 'shadow_records_total{fate="answered"}') == 3)
    assert gauge(shadowed, 'shadow_records_total{fate="dropped"}') == 2
    monkeypatch.setattr(shadowed.app.gateway.source.shadow, "forecast", fail)
    ask(shadowed, {"f": MILD})
    assert tell(shadowed, *((each, 200) for each in "abcdef")) == {"stored": 6}
    found = performance(shadowed)
    assert (found["rows"], found["shadow"]["patients"]) == (6, 3)
    assert gauge(shadowed, 'shadow_records_total{fate="refused"}') == 1
    assert "shadow_failing" in capsys.readouterr().err


def test_drift_survives_a_restart_in_blocks_that_hide_each_patient(service, ledger, monkeypatch):
    monkeypatch.setattr(writer, "DRIFT_SECONDS", 0)

    def after_restart():
        report = service().get("/v1/drift").json()
        return report, {each["name"]: each for each in report["variables"]}

    client, cold = service(), {"Temp": 33}
    client.post("/v1/predict", json={"records": [cold] * 18 + [cold | {"Lactate": 7.7125}]})
    assert client.get("/v1/drift").json()["records"] == 19 and after_restart()[0]["records"] == 0
    client.post("/v1/predict", json={"records": [cold] * 11})
    wait_for(lambda: run(ledger, DRIFT.select()))
    report, variables = after_restart()
    assert (report["records"], report["drifted"], report["survives_restart"]) == (30, ["Temp"], True)
    assert variables["Temp"]["shift"] < -2 and variables["Temp"]["unit"] == "°C"
    assert variables["Lactate"]["values"] == 0 and "7.7125" not in str(run(ledger, DRIFT.select()))
    assert client.get("/v1/drift").json()["records"] == 30
