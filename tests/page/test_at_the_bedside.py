"""What a hurried clinician does with the page, on a phone and in each language."""

import json
import re

from support import ROOT

ADMISSION = (ROOT / "docs/examples/admission.json").read_text(encoding="utf-8")


def shows_no_risk(view):
    return view.tab.locator("#risks, #prediction, #glance .risks").count() == 0


def tap(view, selector):
    view.tab.locator(selector).click()
    view.settle()


def test_values_are_read_as_people_say_them(phone, demo_model):
    for typed, meant in [
        ({"SBP": "70/40", "Temp": "36°5"}, {"SBP": 70, "DBP": 40, "Temp": 36.5}),
        ({"SBP": "7/4", "Temp": "34°"}, {"SBP": 70, "DBP": 40, "Temp": 34}),
        ({"DBP": "12,5 sur 8", "Temp": "33°5 C"}, {"SBP": 125, "DBP": 80, "Temp": 33.5}),
        ({"SBP": "65/P", "Temp": "", "VE": "1L5"}, {"SBP": 65, "VE": 1500}),
        ({"SBP": "", "VE": "", "SBP.min": "6/3"}, {"SBP.min": 60, "DBP.min": 30}),
    ]:
        phone.enter(typed)
        assert phone.shows(demo_model.predict(meant)), typed
    phone.expect(phone.field("SBP.min")).to_have_accessible_description(re.compile(r"60\smmHg"))
    phone.expect(phone.field("DBP.min")).to_have_attribute("placeholder", "= 30")
    phone.enter({"DBP.min": "45"})
    assert phone.shows(demo_model.predict({"SBP.min": 60, "DBP.min": 45}))


def test_a_slip_of_unit_is_put_at_the_field_and_one_tap_converts_it(phone, demo_model):
    question, meant = phone.tab.locator(".question"), {"HR": 130}
    phone.field("HR").fill("130")
    for typed, converted in [
        ({"SBP": "12", "DBP": "8"}, {"SBP": 120, "DBP": 80}),
        ({"SBP": "21/11"}, {"SBP": 210, "DBP": 110}),  # It could be a real pressure, so it is asked about.
        ({"VE": "1,5"}, {"VE": 1500}),
    ]:
        phone.enter(typed)
        phone.expect(question).to_be_in_viewport(ratio=0.9)
        phone.expect(phone.field(list(typed)[-1])).to_be_in_viewport()
        assert shows_no_risk(phone) and question.get_by_role("button").count() == 2
        tap(phone, ".question .primary")
        assert question.count() == 0
        assert {name: float(phone.field(name).input_value()) for name in converted} == converted
        meant |= converted
        assert phone.shows(demo_model.predict(meant))
    # A temperature of 95 °C cannot be kept.
    phone.enter({"Temp": "95"})
    phone.expect(question.get_by_role("button")).to_have_text([re.compile(r"35\s°C")])


def test_a_confirmed_value_counts_as_typed_until_it_is_edited(phone, demo_model, audit):
    phone.enter({"SBP": "20", "DBP": "15"})
    audit()
    tap(phone, ".question button:not(.primary)")
    phone.expect(phone.field("MBP")).to_have_attribute("placeholder", re.compile("16.7"))
    tap(phone, "#language")
    assert phone.shows(demo_model.predict({"SBP": 20, "DBP": 15}))
    assert "cmHg" not in phone.tab.locator("main").inner_text()
    phone.enter({"SBP": "12"})
    assert shows_no_risk(phone)


def test_routine_remarks_do_not_look_like_alarms(phone, demo_model):
    record = {"HR": "200", "SI": "0.5", "Temp": "97 F"}
    phone.enter(record)
    routine = [detail.routine for detail in demo_model.predict(record).warning_details]
    assert set(routine) == {True, False}
    assert phone.tab.locator("#routine p").count() == sum(routine)
    assert phone.tab.locator("#result .notice li").count() == routine.count(False)
    assert phone.numbers("#warning-count") == [routine.count(False)]


def test_the_evidence_words_a_change_as_a_change_and_says_what_it_is_measured_against(phone):
    phone.enter({"Hb": "4", "Hb.amb": "4"})
    phone.expect(phone.tab.locator(".evidence .entry")).to_have_text(re.compile(r"moglobin.* 0\sg/dL"))
    phone.expect(phone.tab.locator("#warnings li").first).to_contain_text(re.compile(r"4\sg/dL.*11 .+ 19"))
    assert phone.tab.locator(".evidence small").count() == 0

    phone.enter({"Age": "67", "HR": "150", "SBP": "50/30", "VE": "3000", "Lactate": "4"})
    lactate = phone.tab.locator(".evidence tr:has([data-name=Lactate])")
    phone.expect(lactate).to_contain_text(re.compile(rf"{phone.word('milderThanExpected')}\+\d"))
    phone.expect(phone.result).to_contain_text(phone.word("againstExpected"))


def test_an_example_is_marked_and_can_be_undone(phone, demo_model):
    tab, expect = phone.tab, phone.expect
    phone.enter({"Age": "83", "SBP": "9/5"})
    for number in (1, 2):
        tap(phone, f"#examples button:nth-of-type({number})")
    phone.enter({"Age": "50"})
    expect(tab.locator("#glance .example")).to_be_in_viewport()
    expect(tab.locator("#example-tag")).to_be_visible()
    tap(phone, "#undo")
    assert phone.shows(demo_model.predict({"Age": 83, "SBP": 90, "DBP": 50}))
    assert tab.locator(":is(.example, #undo):visible").count() == 0


def test_clear_leaves_nothing_of_a_patient_in_any_view(phone):
    tab, expect = phone.tab, phone.expect
    bundle = json.loads(ADMISSION)
    bundle["entry"][0]["resource"]["name"] = [{"family": "Quillfeather"}]
    phone.field("VE").press_sequentially("1777")
    tab.locator("#to-feed").click()
    tab.locator("#feed-text").fill(json.dumps(bundle))
    tab.locator("#feed-form .primary").click()
    phone.press(phone.word("copyToForm"))
    tap(phone, "#clear")
    expect(tab.locator("#undo")).to_be_hidden()

    def undone(control):
        """All that stands in the controls after each of a few undos."""
        control.focus()
        seen = []
        for _ in range(4):
            tab.keyboard.press("Control+z")
            seen += tab.locator("[type=text], textarea").evaluate_all("all => all.map(one => one.value)")
        return "".join(seen)

    tab.go_back()
    expect(tab.locator("#feed-result")).to_have_text(phone.word("feedEmpty"))
    # Undo would bring back the first text. Its line break keeps the two edits from merging into one.
    for text in ("Quillfeather\nAnn", "another"):
        tab.locator("#feed-text").fill(text)
    tab.locator("#feed-clear").click()
    assert undone(tab.locator("#feed-text")) == ""
    tab.go_forward()
    assert undone(phone.field("VE")) == ""
    assert not re.search(r"Quillfeather|Observation/|\b1777\b", tab.content())


def test_a_request_that_hangs_is_said_to_wait_and_then_to_have_taken_too_long(phone):
    tab, expect = phone.tab, phone.expect
    tab.clock.install()
    for address in ("**/v1/predict", "**/v1/fhir/inspect?*"):
        tab.route(address, lambda route: None)
    phone.field("Age").fill("60")
    expect(tab.locator("#glance-text .waiting")).to_be_visible()
    expect(phone.result).to_have_text(phone.word("waiting"))
    tab.clock.fast_forward(15_000)
    expect(phone.result).to_contain_text(phone.word("tookTooLong"))

    tab.locator("#to-feed").click()
    tab.locator("#feed-text").fill(ADMISSION)
    with tab.expect_request("**/v1/fhir/inspect?*"):
        tab.locator("#feed-form .primary").click()
    tab.clock.fast_forward(60_000)
    expect(tab.locator("#feed-result")).to_have_text(phone.word("waiting"))
    tab.clock.fast_forward(60_000)
    expect(tab.locator("#feed-result")).to_have_text(phone.word("tookTooLong"))


def test_french_outlasts_back_and_a_reload_in_every_view(view, tab, expect, url):
    view.open(url)
    view.go("Model")
    view.press("Français")
    tab.go_back()
    expect(tab.locator("#patient-view")).to_be_visible()
    tab.reload()
    expect(tab.locator("html")).to_have_attribute("lang", "fr")
    view.go("Modèle")
    expect(tab.locator("#model-view h2").first).to_have_text("Ce qu’il explique")
    assert tab.locator("#model-view [lang=en]").count() == 0
    view.go("Suivi")
    expect(tab.locator(".verdict")).to_contain_text("Trop peu")
