"""Answers, outcomes and their scores, alike in SQLite and in PostgreSQL."""

import dataclasses
import re
import time
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from sklearn.metrics import brier_score_loss, roc_auc_score

from abslope.training.train import train_model
from abslope_service.cli import ledger as commands
from abslope_service.ledger import repository, writer
from abslope_service.ledger.database import Database
from abslope_service.ledger.tables import ANSWERS, OUTCOMES, SCHEMA
from abslope_service.settings import Settings
from ledgers import MILD, SHOCKED, ask, now, performance, relabelled, run, tell
from servers import wait_for


def test_the_figures_are_those_of_the_answers_that_were_given(service, records, cohort, monkeypatch):
    monkeypatch.setattr(repository, "STATEMENT_ROWS", 200)
    client, ids, truth = service(), [f"p{n}" for n in range(1500)], cohort.y[:1400]
    assert performance(client)["rows"] == 0
    answers = ask(client, dict(zip(ids[:1200], records, strict=False)))
    answers += ask(client, dict(zip(ids[1200:], records[1200:], strict=False)), level=0.5)[:200]
    assert tell(client, *zip(ids, truth.tolist(), strict=False)) == {"stored": 1400}
    found = performance(client)
    errors = np.array([each["prediction"] for each in answers]) - truth
    inside = [
        a["interval"]["lower"] <= y <= a["interval"]["upper"] for a, y in zip(answers, truth, strict=True)
    ]
    risks = [each["risk_below"]["100"] for each in answers]
    assert (found["rows"], found["answers"], found["model"]["synthetic"]) == (1400, 1500, True)
    assert (found["rmse"], found["bias"]) == pytest.approx((np.sqrt(np.mean(errors**2)), errors.mean()))
    assert found["coverage"] == pytest.approx({"0.9": np.mean(inside[:1200]), "0.5": np.mean(inside[1200:])})
    expected = {
        "expected": sum(risks),
        "observed": (truth < 100).sum(),
        "auc": roc_auc_score(truth < 100, risks),
        "brier": brier_score_loss(truth < 100, risks),
    }
    assert {name: found["thresholds"]["100"][name] for name in expected} == pytest.approx(expected)
    scrape = dict(re.findall(r"^abslope_performance_(\S+) (\S+)", client.get("/metrics").text, re.MULTILINE))
    assert float(scrape["rmse"]) == pytest.approx(found["rmse"])
    assert float(scrape['expected{threshold="100"}']) == pytest.approx(sum(risks))
    assert float(scrape["misses_observed"]) == 1400 - sum(inside)
    assert float(scrape["misses_expected"]) == pytest.approx(120 + 100)


def test_an_outcome_meets_the_last_answer_before_it_and_can_be_repeated_and_corrected(service):
    client, before = service(), now()
    (first,) = ask(client, {"a": MILD})
    between = now()
    (second,) = ask(client, {"a": SHOCKED})

    def scored():
        found = performance(client)
        return found["rows"] and pytest.approx(found["bias"])

    assert tell(client, ("a", 100), ("stranger", 100)) == {"stored": 1, "unknown": ["stranger"]}
    ask(client, {"a": {}})  # by now the laboratory has spoken
    assert tell(client, ("a", 100)) == {"unchanged": 1} and scored() == second["prediction"] - 100
    assert tell(client, ("a", "90,5")) == {"corrected": 1} and scored() == second["prediction"] - 90.5
    assert tell(client, ("a", 90, between)) == {"corrected": 1} and scored() == first["prediction"] - 90
    assert tell(client, ("a", 90, before)) == {"early": ["a"]} and scored() == first["prediction"] - 90
    assert tell(client, ("a", 1, between), ("a", 2, between)) == {"corrected": 2}
    assert scored() == first["prediction"] - 2


def test_periods_and_versions_select_the_answers(service, linear_model, second_model, cohort, other_registry):
    old = service(second_model)
    ask(old, {"a": MILD, "b": MILD, "both": MILD})
    tell(old, ("a", 200), ("b", 90))
    change, new = now(), service()
    ask(new, {"c": MILD, "both": SHOCKED})
    tell(new, ("c", 200), ("both", 80))
    stranger = service(other_registry)
    ask(stranger, {"d": {"dose": 5}})
    tell(stranger, ("d", 12))
    assert performance(new)["versions"] == {second_model.version: 2, linear_model.version: 2}
    assert performance(stranger)["versions"] == {other_registry.version: 1}
    for query, model in (
        ({"version": "live"}, linear_model),
        ({"version": second_model.version}, second_model),
        ({"since": change}, linear_model),
        ({"until": change, "days": 1}, second_model),
    ):
        assert performance(new, **query)["versions"] == {model.version: 2}
    assert performance(new, until="2001-01-01")["rows"] == 0
    assert new.get(f"/v1/performance?since={change}").json()["rows"] == 2  # with its + unescaped
    assert new.get("/v1/performance?version=0123456789ab").status_code == 404


def test_versions_in_another_unit_are_not_pooled(service, linear_model):
    other = relabelled(linear_model, unit="10^4/µL")
    ask(old := service(other), {"a": MILD})
    tell(old, ("a", 20))
    ask(new := service(), {"b": MILD})
    tell(new, ("b", 200))
    assert performance(new)["versions"] == {linear_model.version: 1}
    assert performance(old)["versions"] == {other.version: 1}


def test_versions_may_differ_in_their_thresholds(service, cohort):
    table = cohort.take(np.arange(300))
    schema = msgspec.structs.replace(cohort.schema, thresholds=(80.0, 100.0))
    other = service(train_model(dataclasses.replace(table, schema=schema), form="linear", transform="none"))
    (one,) = ask(other, {"a": SHOCKED})
    tell(other, ("a", 70))
    (two,) = ask(client := service(), {"b": MILD})
    tell(client, ("b", 90))
    found = {name: each["expected"] for name, each in performance(client)["thresholds"].items()}
    both = one["risk_below"]["100"] + two["risk_below"]["100"]
    assert found == pytest.approx(one["risk_below"] | two["risk_below"] | {"100": both})


def test_it_holds_no_id_no_input_and_not_its_key_and_logs_none(service, ledger, tmp_path, capsys):
    client = service()
    ask(client, {"Dupont-1954": {"Age": 73.2519, "Lactate": 4.8127}})
    client.post("/v1/predict", json={"records": [MILD]})
    tell(client, ("Dupont-1954", 88.125), ("Martin-1961", 99))
    content = str([run(ledger, table.select()) for table in SCHEMA.tables.values()])
    assert len(run(ledger, ANSWERS.select())) == 1 and "88.125" in content
    (key_file,) = tmp_path.rglob("*.key")
    assert key_file.stat().st_mode & 0o077 == 0
    content += "".join(file.read_text("latin-1") for file in tmp_path.glob("*.db*") if file != key_file)
    public = client.get("/metrics").text + capsys.readouterr().err
    for secret in ("Dupont", "Martin", "73.2519", "4.8127", key_file.read_text().strip(), "unspeakable"):
        assert secret not in content + public
    assert "abslope_performance_rows 1.0" in public and "abslope_performance_bias" not in public


def test_the_hash_depends_on_the_key(tmp_path):
    one, same, other = (Database(Settings(ledger=tmp_path / "l", ledger_key=c * 16)) for c in "aab")
    assert one.hash_of("a1") == same.hash_of("a1") != other.hash_of("a1")
    assert one.hash_of("s\u00e9jour") == one.hash_of(" se\u0301jour")


def test_entries_expire(service, ledger, monkeypatch):
    monkeypatch.setattr(writer, "EXPIRY_SECONDS", 0.05)
    monkeypatch.setattr(repository, "STATEMENT_ROWS", 2)
    client, ids = service(ledger_days=10), list("abcde")
    ask(client, dict.fromkeys(ids, MILD))
    tell(client, *((each, 100) for each in ids))
    run(
        ledger,
        *(
            c.table.update().values({c: c - 11 * 86_400 * 10**6})
            for c in (ANSWERS.c.time, OUTCOMES.c.received)
        ),
    )
    assert performance(client)["rows"] == 0
    ask(client, {"new": MILD})
    tell(client, ("new", 100))
    wait_for(lambda: [len(run(ledger, table.select())) for table in (ANSWERS, OUTCOMES)] == [1, 1])
    assert performance(client)["rows"] == 1


@pytest.mark.parametrize(
    ("outcome", "field"),
    [
        ({"id": "b", "value": 88_000}, "value"),
        ({"id": "b", "value": -1}, "value"),
        ({"id": "b", "value": None}, "value"),
        ({"id": "b", "value": True}, "value"),
        ({"id": "b", "value": "clotted"}, "value"),
        ({"id": 7, "value": 88}, "id"),
        ({"id": " ", "value": 88}, "id"),
        ({"id": "b", "value": 88, "time": "2026-03-01T14:30:00"}, "time"),
        ({"id": "b", "value": 88, "time": 1772371800}, "time"),
        ({"id": "b", "value": 88, "time": "9999-01-01T00:00:00Z"}, "time"),
        ({"id": "b", "value": 88, "time": "0001-01-01T00:00:00+10:00"}, "time"),
        ({"id": "b", "value": 88, "unit": "G/L"}, "unit"),
        ("b", None),
    ],
)
def test_a_bad_outcome_is_refused_by_position_and_none_is_stored(
    connect, linear_model, tmp_path, outcome, field
):
    client = connect(linear_model, ledger=tmp_path / "ledger.db")
    ask(client, {"a": MILD, "b": MILD})
    problem = client.post("/v1/outcomes", json={"outcomes": [{"id": "a", "value": 88}, outcome]}).json()
    assert (problem["status"], problem["record"], problem.get("field")) == (422, 1, field)
    assert performance(client)["rows"] == 0


def test_bad_questions_and_bodies_are_refused(connect, linear_model, tmp_path):
    client = connect(linear_model, ledger=tmp_path / "ledger.db", max_records=2)
    for query in (
        "days=0",
        "days=nan",
        "days=1e99",
        "day=3",
        "days=1&days=2",
        "days=1&since=2026-01-01",
        "since=May",
        "by=day",
        "since=2026-02-01&until=2026-01-01",
    ):
        assert client.get(f"/v1/performance?{query}").status_code == 422, query
    for body in (
        [],
        {"outcomes": {}},
        {"outcomes": [], "more": 1},
        {"outcomes": [{"id": "a", "value": 1}] * 3},
    ):
        assert client.post("/v1/outcomes", json=body).json()["field"] == "outcomes"
    assert tell(client) == {}
    assert "--ledger" in connect(linear_model).get("/v1/performance").json()["detail"]


def test_figures_are_for_callers_with_a_key(connect, linear_model, tmp_path):
    client = connect(linear_model, ledger=tmp_path / "ledger.db", api_keys=["key"])
    assert "abslope_performance" not in (anonymous := client.get("/metrics").text)
    assert "abslope_ledger_up 1.0" in anonymous
    assert "abslope_performance_rows" in client.get("/metrics", headers={"Authorization": "Bearer key"}).text


def test_a_clock_far_ahead_expires_nothing_until_it_is_trusted(service, ledger, monkeypatch, capsys):
    ask(client := service(), {"a": MILD})
    tell(client, ("a", 100))
    ahead = SimpleNamespace(time=lambda: time.time() + 400 * 86_400, monotonic=time.monotonic)
    monkeypatch.setattr(writer, "time", ahead)
    monkeypatch.setattr(writer, "EXPIRY_SECONDS", 0.01)
    wrong = service()
    wait_for(
        lambda: re.search(r"^abslope_ledger_clock_lag_seconds 3", wrong.get("/metrics").text, re.MULTILINE)
    )
    assert performance(wrong)["rows"] == 1 and "ledger_clock" in capsys.readouterr().err
    monkeypatch.setattr(commands, "time", ahead)
    commands.expire(ledger)
    wait_for(lambda: run(ledger, ANSWERS.select()) == run(ledger, OUTCOMES.select()) == [])


def test_every_protocol_s_answers_are_kept_under_its_own_id(connect, linear_model, tmp_path):
    client, arrival = connect(linear_model, ledger=tmp_path / "ledger.db"), now(minutes=-20)

    def bundle(stay):
        about = {"subject": {"reference": "Patient/p"}}
        visit = {"resourceType": "Encounter", "id": stay, "status": "in-progress", "class": {"code": "EMER"}}
        lactate = {
            "resourceType": "Observation",
            "status": "final",
            "code": {"coding": [{"system": "http://loinc.org", "code": "2524-7"}]},
            "encounter": {"reference": f"Encounter/{stay}"},
            "effectiveDateTime": now(minutes=-15),
            "valueQuantity": {"value": 6, "unit": "mmol/L"},
        }
        resources = (visit | about | {"period": {"start": arrival}}, lactate | about)
        return {"resourceType": "Bundle", "type": "collection", "entry": [{"resource": r} for r in resources]}

    tensors = [
        {"name": "Lactate", "shape": [1], "datatype": "FP64", "data": [6]},
        {"name": "id", "shape": [1], "datatype": "BYTES", "data": ["row"]},
    ]
    call = {"hook": "patient-view", "hookInstance": "1", "context": {"patientId": "p"}}
    for path, body, headers in (
        ("/v2/models/abslope/infer", {"inputs": tensors}, {}),
        ("/v1/fhir/predict", bundle("fhir"), {}),
        ("/cds-services/platelet-risk", call | {"prefetch": {"observations": bundle("card")}}, {}),
        ("/v1/fhir/predict", bundle("trial"), {"Abslope-Drift": "skip"}),
        ("/v1/fhir/inspect", bundle("inspected"), {}),
    ):
        client.post(path, json=body, headers=headers).raise_for_status()
    ids = ["row", *(f"Encounter/{stay}" for stay in ("fhir", "card", "trial", "inspected"))]
    assert tell(client, *((each, 100) for each in ids)) == {"stored": 3, "unknown": ids[3:]}
    expected = linear_model.predict({"Lactate": 6}).prediction - 100
    assert performance(client)["bias"] == pytest.approx(expected)
