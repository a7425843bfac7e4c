"""The course of the risks, for typed readings and for a feed."""

import json
import re
from copy import deepcopy
from datetime import datetime, timedelta

import pytest

from support import ROOT


def add(view, clock, values):
    """Add readings, and return the request for their course with its answer."""
    for name, text in values.items():
        view.field(name, "#readings").fill(text)
    view.tab.locator("#reading-time").fill(clock)

    def has_them(reply):
        """An earlier edit may still have a request under way."""
        return reply.url.endswith("/v1/course") and any(name in reply.request.post_data for name in values)

    with view.tab.expect_response(has_them) as call:
        view.tab.locator("#readings .primary").click()
    view.settle()
    return call.value.request.post_data_json, call.value.json()


def drawn(view, within):
    """The horizontal places of the arrival and of the points, and the heights of the risks below 100."""
    return view.tab.locator(f"{within} .course svg[role=img]").evaluate("""chart => {
        const read = (selector, key) =>
            [...chart.querySelectorAll(selector)].map(one => parseFloat(one.getAttribute(key)));
        const [[zero], [arrival]] = [read(".rule", "y1"), read(".arrival", "x1")];
        return [arrival, read("circle.risk-1", "cx"), read("circle.risk-1", "cy").map(y => zero - y)];
    }""")


def test_typed_readings_pass_midnight_and_lead_with_a_worsening(phone, demo_model, audit):
    tab, expect = phone.tab, phone.expect
    phone.enter({"Age": "56", "HR": "92", "SBP": "125/80"})
    tab.locator("#arrival").fill("23:50")
    add(phone, "00:30", {"HR": "148", "SBP": "5,5/3"})
    request, answer = add(phone, "23:40", {"HR": "88"})

    arrival = datetime.fromisoformat(request["arrival"])
    assert [
        (datetime.fromisoformat(p["time"]) - arrival) / timedelta(minutes=1) for p in answer["course"]
    ] == [-10, 0, 40]
    assert phone.shows(demo_model.predict({"Age": 56, "HR.amb": 88, "HR": 148, "SBP": 55, "DBP": 30}))
    expect(tab.locator("#result > *").first).to_contain_text(phone.word("worsening"))
    expect(tab.locator("#glance .alarm")).to_be_in_viewport()
    mark, places, heights = drawn(phone, "#result")
    risks = [point["risk_below"]["100"] for point in answer["course"]]
    assert [mark, *places] == pytest.approx([20, 0, 20, 100])
    assert [height / heights[-1] for height in heights] == pytest.approx([risk / risks[-1] for risk in risks])
    audit()

    # Better readings since the arrival do not take the place of the answer on arrival.
    tab.locator("#reading-list button").last.click()
    _, answer = add(phone, "00:40", {"HR": "70", "SBP": "135/85"})
    assert tab.locator(".worsening, #glance .alarm").count() == 0
    assert phone.shows(demo_model.predict({"Age": 56, "HR.amb": 88, "HR": 92, "SBP": 125, "DBP": 80}))
    latest = [100 * risk for risk in answer["latest"]["risk_below"].values()]
    assert phone.numbers(".brief-answer dd")[:3] == pytest.approx(latest, abs=0.5)
    tab.locator("#clear").click()
    phone.settle()
    assert tab.locator(".course, #reading-list li").count() == 0
    expect(tab.locator("#arrival")).to_have_value("")


def test_a_reading_either_counts_or_the_page_says_why_not(phone):
    tab, expect = phone.tab, phone.expect
    phone.enter({"HR": "92"})
    phone.field("HR", "#readings").fill("fast")
    phone.field("SBP", "#readings").fill("9")
    expect(tab.locator("#reading-pending")).to_be_visible()
    tab.locator("#reading-time").fill("14:20")
    tab.locator("#readings .primary").click()
    tab.locator("#readings .question .primary").click()
    expect(phone.field("HR", "#readings")).to_have_attribute("aria-invalid", "true")
    phone.field("HR", "#readings").fill("140")
    tab.locator("#readings .primary").click()
    expect(phone.result).to_contain_text(phone.word("needsArrival"))
    tab.locator("#arrival").fill("14:00")
    _, answer = add(phone, "12:30", {"Lactate": "6"})
    assert [each["code"] for each in answer["skipped"]] == ["no_ambulance_input"]
    expect(tab.locator("#unused")).to_contain_text("Lactate 6")
    add(phone, "14:25", {"HR": "90", "SBP": "120/130"})
    expect(tab.locator("#warnings")).to_contain_text(re.compile("130.*120"))
    assert tab.locator("#result [lang=en]").count() == 0


def test_readings_without_a_time_follow_each_other_in_the_ambulance(view, url):
    view.tab.clock.set_fixed_time("2026-03-01T14:00:10")
    view.open(url)
    add(view, "", {"HR": "92", "SBP": "125/80"})
    view.tab.clock.set_fixed_time("2026-03-01T14:00:40")
    _, answer = add(view, "", {"HR": "148", "SBP": "55/30"})
    assert (len(answer["course"]), answer["record"]["SBP.min"]) == (2, 55)
    view.expect(view.result).to_contain_text(view.word("notArrived"))


def test_a_feeds_course_is_drawn_with_its_arrival(phone, url):
    tab = phone.tab
    bundle = json.loads((ROOT / "docs/examples/admission.json").read_text(encoding="utf-8"))
    readings = [e["resource"] for e in bundle["entry"] if e["resource"]["resourceType"] == "Observation"]
    last = max(readings, key=lambda reading: reading["effectiveDateTime"])
    later = datetime.fromisoformat(last["effectiveDateTime"]) + timedelta(minutes=20)
    for loinc, value, unit in (("8867-4", 160, "/min"), ("8480-6", 40, "mm[Hg]")):
        collapse = {key: deepcopy(last[key]) for key in ("resourceType", "status", "subject")}
        collapse |= {
            "id": loinc,
            "effectiveDateTime": later.isoformat(),
            "valueQuantity": {"value": value, "unit": unit},
        }
        bundle["entry"].append(
            {"resource": collapse | {"code": {"coding": [{"system": "http://loinc.org", "code": loinc}]}}}
        )
    read = tab.request.post(f"{url}/v1/fhir/inspect", data=bundle).json()
    assert read["worsening"]

    tab.locator("#to-feed").click()
    tab.locator("#feed-text").fill(json.dumps(bundle))
    tab.locator("#feed-form .primary").click()
    phone.expect(tab.locator("#feed-result > *").first).to_contain_text(phone.word("worsening"))
    mark, places, _ = drawn(phone, "#feed-result")
    times = [datetime.fromisoformat(time) for time in (read["arrival"], *(p["time"] for p in read["course"]))]
    assert [mark, *places] == pytest.approx(
        [100 * (t - min(times)) / (max(times) - min(times)) for t in times]
    )
    assert any(detail["routine"] for detail in read["on_arrival"]["warning_details"])
    assert "no effect" not in tab.locator("#feed-result ul.notice").inner_text()
    assert tab.get_by_role("button", name=phone.word("copyToForm")).count() == 0
