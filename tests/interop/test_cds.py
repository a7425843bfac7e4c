import re
import socket
import uuid
from datetime import UTC, datetime, timedelta
from html import unescape
from urllib.parse import parse_qs

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from abslope.model.results import ModelLabel
from abslope_service.protocols.cds.card import summary
from abslope_service.protocols.fhir.wording import escape_markdown, one_line, percent
from interop.builders import (
    CDS,
    LOINC,
    admission,
    ago,
    bundle,
    cards,
    encounter,
    has_no_empty_value,
    hook_call,
    native,
    observation,
    patient,
)

MARKDOWN = MarkdownIt("commonmark").enable(["table", "strikethrough"])
FAILED = {"resourceType": "OperationOutcome", "issue": [{"severity": "error", "code": "timeout"}]}
FEEDBACK = {"card": "c", "outcome": "overridden", "outcomeTimestamp": "2024-03-09T14:00:00Z"}


def pulse(minutes_ago=10, **changes):
    return observation("HR", 118, ago(minutes_ago), **changes)


def test_discovery(demo):
    (service,) = demo.get("/cds-services").json()["services"]
    assert (service["id"], service["hook"]) == ("platelet-risk", "patient-view")
    assert has_no_empty_value(service) and "SYNTHETIC" in service["description"]
    assert service["prefetch"]["patient"] == "Patient/{{context.patientId}}"
    codes = {}
    for key in ("observations", "laboratory"):
        search = parse_qs(service["prefetch"][key].removeprefix("Observation?"))
        assert search["patient"] == ["{{context.patientId}}"]
        codes[key] = {token.removeprefix(f"{LOINC}|") for token in search["code"][0].split(",")}
    assert codes["observations"] >= {"8867-4", "85354-9", "8480-6", "76215-3", "8310-5"}
    assert codes["laboratory"] >= {"2518-9", "718-7", "777-3"}
    assert not codes["observations"] & codes["laboratory"]


def test_a_model_without_codes_offers_no_service_and_says_why(uncoded):
    listing = uncoded.get("/cds-services")
    assert listing.json()["services"] == [] and "no clinical codes" in listing.text
    refusal = uncoded.post(CDS, json=hook_call(pulse()))
    assert refusal.status_code == 404 and "no clinical codes" in refusal.text


def test_the_card_has_the_numbers_of_the_native_route(demo):
    arrival = datetime.now(UTC) - timedelta(hours=2)
    (visit, *readings), record = admission(arrival)
    call = hook_call(*readings, patient=patient(birthDate=f"{arrival.year - 54}-01-01"), encounter=visit)
    (card,) = cards(demo, call | {"extension": {"abslope-values": {"VE": 750, "RBC": True}}})
    (expected,) = native(demo, record | {"Age": 54, "VE": 750, "RBC": 1})
    figures = card["extension"]["abslope-estimate"]
    assert all(figures[name] == expected[name] for name in ("prediction", "interval", "risk_below"))
    assert card["summary"].startswith("SYNTHETIC MODEL") and len(card["summary"]) < 140
    for number in (expected["prediction"], expected["interval"]["upper"]):
        assert f" {number:.0f}" in card["summary"]
    assert card["summary"].endswith(f"risk below 100: {percent(expected['risk_below']['100'])}")
    assert uuid.UUID(card["uuid"]) and card["indicator"] == "info" and card["source"]["label"]
    assert "suggestions" not in card and "links" not in card
    assert not re.search(r"transfus|administer|should|recommend|consider|order", card["detail"], re.I)


@pytest.mark.parametrize(
    "call",
    [
        hook_call(),
        hook_call(observations=None, patient=None),
        hook_call(patient=patient()),
        hook_call({**FAILED, "issue": [{"severity": "warning", "code": "not-found"}]}),
        hook_call(pulse(13 * 60)),
        hook_call(pulse(-3 * 24 * 60)),
        hook_call(pulse(effectiveDateTime=None)),
        hook_call(pulse(status="entered-in-error")),
        hook_call(pulse(subject={"reference": "Patient/q"}), patient=patient(id="q")),
        hook_call(pulse(subject=None), patient=patient(id="q")),
        hook_call(observation("30525-0", 54, ago(10), "a")),
        hook_call(pulse(), pulse(2 * 24 * 60 - 5), encounter=encounter(ago(2 * 24 * 60))),
        hook_call() | {"extension": {"abslope-values": {"VE": 750}}},
    ],
)
def test_no_card_without_a_usable_reading(demo, call):
    assert cards(demo, call) == []


def test_old_readings_and_other_patients_stay_off_a_card(demo):
    others = [
        observation("Lactate", 9, ago(24 * 60)),
        observation("Temp", 33, ago(5), subject={"reference": "Patient/q"}),
    ]
    past = encounter(ago(5000), end=ago(4000))
    (card,) = cards(
        demo, hook_call(pulse(11 * 60), pulse(4990), *others, patient=patient(id="q"), encounter=past)
    )
    assert card["extension"]["abslope-estimate"]["prediction"] == native(demo, {"HR": 118})[0]["prediction"]


@pytest.mark.parametrize(
    "prefetch", [None, {}, {"patient": patient()}, {"observations": FAILED}, {"observations": bundle(FAILED)}]
)
def test_observations_that_were_not_fetched_are_a_412(demo, prefetch):
    reply = demo.post(CDS, json=hook_call() | {"prefetch": prefetch})
    assert reply.status_code == 412 and reply.json()["resourceType"] == "OperationOutcome"


def test_a_failed_optional_prefetch_is_noted_on_the_card(demo):
    (card,) = cards(demo, hook_call(pulse(), patient=FAILED))
    assert "could not be fetched" in card["detail"]


def test_no_url_of_a_call_is_fetched(demo):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        access = {"fhirServer": url, "fhirAuthorization": {"access_token": "t", "token_type": "Bearer"}}
        page = bundle(pulse(), link=[{"relation": "next", "url": url}])
        (card,) = cards(demo, hook_call(observations=page) | access)
        assert "one page" in card["detail"]
        assert demo.post(CDS, json=hook_call() | access | {"prefetch": {}}).status_code == 412
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"hook": "order-sign"}, "patient-view"),
        ({"hookInstance": None}, "hookInstance"),
        ({"context": {}}, "patientId"),
        ({"context": {"patientId": "Patient/p"}}, "patientId"),
        ({"prefetch": {"observations": {}}}, "prefetch.observations"),
        ({"extension": {"abslope-values": {"VE": [1]}}}, "VE"),
    ],
)
def test_a_malformed_call_names_the_cause(demo, changes, cause):
    reply = demo.post(CDS, json=hook_call(pulse()) | changes)
    assert reply.status_code == 422 and cause in reply.json()["issue"][0]["diagnostics"]


def test_an_unknown_service_is_not_found(demo):
    reply = demo.post("/cds-services/other", json=hook_call())
    assert reply.status_code == 404 and reply.json()["issue"][0]["code"] == "not-found"


def test_a_schemas_text_stays_text_on_the_card(own):
    (card,) = cards(own, hook_call(observation("Temp", 37, ago(5))))
    assert len(card["summary"]) < 140 and "interval" in card["summary"] and "SYNTHETIC" not in card["summary"]
    html = MARKDOWN.render(card["detail"])
    assert set(re.findall(r"<(\w+)", html)) == {"p", "strong", "ul", "li"}
    assert "<b>Count</b> *x* [a](http://x.test)" in unescape(html) and "fever_F_: 98.6 °F" in html


@given(st.text(r"\`*_[]()<>&|~#$@:;!-+=.w1a/ " + "\n\t"))
@example("1. one")
@example("1)")
@example("---")
@example("&amp; <http://x.test>")
def test_escaped_markdown_renders_as_the_text_itself(text):
    html = MARKDOWN.render(f"- {escape_markdown(text)}")
    assert set(re.findall(r"<(\w+)", html)) == {"ul", "li"}
    assert unescape(re.sub(r"</?(ul|li)>", "", html)).strip() == one_line(text)


def test_escaping_breaks_bare_links():
    assert not re.search(r"https://|www\.|a@b", escape_markdown("https://x.test WWW.x.test a@b.test"), re.I)


@given(*[st.text("ab é\n\0%", max_size=200)] * 2)
@example("x" * 200, "y" * 200)
def test_a_summary_keeps_the_mark_and_the_figures_within_the_limit(demo_model, target, unit):
    text = summary(ModelLabel("v", target, unit, True), demo_model.predict([{}])[0])
    assert len(text) < 140 and text.isprintable()
    assert re.fullmatch(r"SYNTHETIC MODEL: .*\d.*\(90% interval \S+ to \d+\); risk below 100: \S+%", text)


def test_no_risk_is_shown_as_certain():
    assert [percent(risk) for risk in (0, 0.0123, 0.3, 1)] == ["under 0.1%", "1.2%", "30%", "over 99%"]


def test_feedback_is_counted_by_outcome(client_for):
    client = client_for()
    accepted = FEEDBACK | {"outcome": "accepted", "acceptedSuggestions": [{"id": "s"}]}
    assert (
        client.post(f"{CDS}/feedback", json={"feedback": [FEEDBACK, FEEDBACK, accepted]}).status_code == 200
    )
    assert (
        client.post(f"{CDS}/feedback", json={"feedback": [FEEDBACK, FEEDBACK | {"outcome": "x"}]}).status_code
        == 422
    )
    counts = dict(
        re.findall(r'abslope_cds_feedback_total\{outcome="(\w+)"\} (\d+)', client.get("/metrics").text)
    )
    assert counts == {"overridden": "2", "accepted": "1"}
