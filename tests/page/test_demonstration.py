"""The page with the demonstration model."""

import re
from typing import get_args

import numpy as np
import pytest

from abslope.course.results import SKIP_CODES
from abslope.model.notice_codes import NOTICE_CODES
from abslope.schema.warning_codes import ERROR_CODES, WARNING_CODES
from abslope.scoring.alarm_codes import AlarmCode
from abslope_service.protocols.fhir.gaps import NO_ESTIMATE_CODES
from servers import wait_for

PHONE = {"width": 320, "height": 640}


def test_the_form_follows_the_patient_in_the_schemas_words(view, tab, expect, url, demo_model):
    view.open(url)
    assert tab.locator("legend").all_inner_texts() == ["Ambulance", "Arrival", "Laboratory"]
    order = tab.locator("#record .field").evaluate_all("all => all.map(one => one.dataset.name)")
    assert order == [name for group in demo_model.schema.groups for name in group.inputs]
    expect(view.field("SBP.amb")).to_have_accessible_name("Systolic pressure (Ambulance)")
    view.field("Temp").focus()
    expect(view.field("Temp")).to_have_accessible_description(re.compile("°C.*10 to 46"))
    expect(tab.locator("#routine")).to_contain_text("the answer for all patients")


def test_the_answer_leads_with_the_risks_beside_the_rates(view, tab, expect, url, demo_model):
    view.open(url)
    view.enter({"Age": "54,", "Temp": "35,5", "HR": "120", "SBP": "80", "RBC": "Yes"})
    record = {"Age": 54, "Temp": 35.5, "HR": 120, "SBP": 80, "RBC": 1}
    answer = demo_model.predict(record)
    assert view.shows(answer)
    assert tab.locator("#result :is(#risks, #interval, #prediction)").evaluate_all(
        "all => all.map(one => one.id)"
    ) == ["risks", "interval", "prediction"]
    assert [text.split()[1] for text in tab.locator("#risks dt").all_inner_texts()] == ["50", "100", "150"]
    for selector, shares in (("strong", answer.risk_below), ("small", demo_model.describe().rates)):
        percentages = [100 * share for share in shares.values()]
        assert view.numbers(f"#risks {selector}") == pytest.approx(percentages, abs=0.5)
    lactate = next(variable for variable in answer.variables if variable.name == "Lactate")
    assert view.numbers("#record [data-name=Lactate] .note") == pytest.approx(
        [lactate.value, lactate.sd], abs=0.05
    )
    expect(view.field("Lactate")).to_have_value("")

    tab.locator("#level").select_option(label="50%")
    view.settle()
    assert view.shows(demo_model.predict(record, level=0.5))


def test_the_evidence_leads_from_an_empty_record_and_the_next_input_is_a_click_away(
    view, tab, expect, url, demo_model
):
    view.open(url)
    view.enter({"Age": "61", "HR": "124", "SBP": "78"})
    answer = demo_model.predict({"Age": 61, "HR": 124, "SBP": 78}, explain=True)
    steps = [demo_model.predict({}).prediction, *(each.effect for each in answer.evidence), answer.prediction]
    assert view.numbers(".evidence td:last-child") == pytest.approx(steps, abs=0.51)
    expect(tab.locator(".evidence")).to_contain_text(
        "Arrival: Heart rate 124 /min · Systolic pressure 78 mmHg"
    )
    expect(view.result).to_contain_text("associations, not causes")
    expect(view.result).to_contain_text("no order for a test")
    tab.locator("#next button").first.press("Enter")
    expect(view.field(answer.next[0].name)).to_be_focused()


def test_an_unused_value_is_named_with_what_it_needs(view, tab, expect, url):
    view.open(url)
    view.enter({"Age": "60", "Hb": "5"})
    expect(tab.locator("#unused li")).to_have_text(
        "Haemoglobin (Laboratory): counts only together with Haemoglobin (Ambulance)."
    )
    expect(view.field("Hb")).to_have_accessible_description(re.compile("not used"))
    expect(tab.locator("#glance-text")).to_contain_text("counts only together")
    view.enter({"Hb.amb": "12"})
    assert tab.locator("#unused").count() == 0


def test_a_doubted_entry_is_marked_at_its_field(view, tab, expect, url):
    view.open(url)
    view.enter({"HR": "200", "SI": "0.5", "Age": "40"})
    marked = tab.locator("[data-source=doubted]").evaluate_all("all => all.map(one => one.dataset.name)")
    assert marked == ["HR", "SI"]
    expect(view.field("SI")).to_have_accessible_description(re.compile("check this"))
    expect(tab.locator("#warnings")).to_contain_text("would make it 400 mmHg")


def test_an_arrest_alarms_and_gets_no_shock_index(view, tab, url):
    view.open(url)
    view.press("Cardiac arrest")
    risks, rates = view.numbers("#risks strong"), view.numbers("#risks small")
    assert risks[1] > 5 * rates[1]
    assert tab.locator(".field[data-name=SI] .note").inner_text() == ""


def test_the_chart_puts_each_mark_at_its_value(view, tab, url, demo_model):
    view.open(url)
    (answer,) = demo_model.predict([{}])

    def edges(selector):
        script = "all => all.map(one => one.getBoundingClientRect()).flatMap(box => [box.left, box.right])"
        return tab.locator(f".density {selector}").evaluate_all(script)

    ticks = [float(text) for text in tab.locator(".density .tick").all_text_contents()]
    left, right = edges("line.axis")[:2]

    def values(selector):
        return [ticks[0] + (x - left) / (right - left) * (ticks[-1] - ticks[0]) for x in edges(selector)]

    assert values(".within") == pytest.approx([answer.interval.lower, answer.interval.upper], abs=2)
    assert values(".mean") == pytest.approx([answer.prediction] * 2, abs=2)
    assert values("line.threshold")[::2] == pytest.approx([50, 100, 150], abs=2)


def test_derived_values_are_those_of_the_service(view, url, demo_model):
    view.open(url)
    names = [column.name for column in demo_model.schema.columns]
    readings = ("HR", "SBP", "DBP", "Hb", "Hb.amb", "HR.amb", "SBP.amb", "DBP.amb")

    def calculated(*values):
        record = dict(zip(readings, values, strict=True))
        view.enter({name: str(value).replace(".", ",") for name, value in record.items()})
        own = dict(zip(names, demo_model.reader.read([record]).values[0], strict=True))
        shown = {
            r.name: view.field(r.name).get_attribute("placeholder") for r in demo_model.schema.derivations
        }
        assert all(text in ("", f"= {own[name]:.3g}".replace("-", "−")) for name, text in shown.items()), (
            shown
        )
        return {name for name, text in shown.items() if text}

    assert calculated(120, 80, 41, 9, 12.5, 99, 90, 60) == {"SI", "MBP", "Delta.hemo", "SI.amb", "MBP.amb"}
    assert calculated(120, 0, 41, 0, 25, 300, "10 mmHg", 0) >= {"SI", "SI.amb", "MBP.amb"}


def test_examples_replace_the_whole_form_and_raise_no_doubt(view, tab, expect, url, demo_model):
    view.open(url)
    predictions = []
    for name in ("Mild", "In shock", "Little known"):
        view.press(name)
        assert tab.locator("#result .notice li", has_not_text="the level itself").count() == 0
        predictions += view.numbers("#prediction")
    view.press("Mild")
    expect(tab.locator("#routine")).to_contain_text("not needed")
    view.press("Little known")
    assert predictions == [max(predictions), min(predictions), sorted(predictions)[1]]
    assert tab.locator("#filled").inner_text() == "3 entered"
    view.press("Clear")
    assert view.shows(demo_model.predict([{}])[0])


def test_every_error_stands_at_its_field_and_no_answer_beside_it(view, tab, expect, url, demo_model, audit):
    view.open(url)
    view.enter({"Age": "<b>old</b>", "Temp": "365", "VE": "1,250", "HR": "90"})
    messages = {"Age": "Enter a number", "Temp": "Check the unit: 10 to 46.°C", "VE": "1.25 or 1250"}
    for name, message in messages.items():
        expect(view.field(name)).to_have_accessible_description(re.compile(message))
    assert tab.locator("[aria-invalid=true]").count() == 3
    assert view.numbers("#result") == view.numbers("#glance small") == []
    assert "record 0" not in tab.locator("body").inner_text()
    audit()
    view.press("Go to Temperature")
    expect(view.field("Temp")).to_be_focused()
    view.enter({"Age": "70", "Temp": "", "VE": "1250"})
    assert tab.locator("[aria-invalid=true]").count() == 0
    assert view.shows(demo_model.predict([{"Age": 70, "VE": 1250, "HR": 90}])[0])


def test_a_late_reply_never_overwrites_a_newer_one(view, tab, expect, url, demo_model):
    # The first reply is held back after it has arrived in full, where cancelling the request cannot stop it.
    view.open(url)
    tab.evaluate("""() => {
        const read = Response.prototype.json;
        Response.prototype.json = async function () {
            Response.prototype.json = read;
            const reply = await read.call(this);
            return new Promise(resolve => { window.release = () => resolve(reply); });
        };
    }""")
    view.field("Age").fill("20")
    wait_for(lambda: tab.evaluate("'release' in window"))
    expect(tab.locator("#prediction")).to_be_hidden()
    view.enter({"Age": "80"})
    tab.evaluate("() => { release(); return new Promise(resolve => setTimeout(resolve)); }")
    assert view.shows(demo_model.predict([{"Age": 80}])[0])


def test_no_entry_is_kept_or_leaves_in_an_address(view, tab, expect, url):
    requests = []
    tab.on("request", lambda request: requests.append(request))
    view.open(url)
    view.enter({"VE": "1777", "RBC": "Yes"})
    view.field("VE").press("Enter")
    assert tab.url == f"{url}/"
    assert all(request.url.startswith(f"{url}/") and "?" not in request.url for request in requests)
    assert {request.headers["abslope-drift"] for request in requests if request.post_data} == {"skip"}
    assert tab.context.storage_state(indexed_db=True) == {"cookies": [], "origins": []}
    assert tab.evaluate("[sessionStorage.length, history.state]") == [0, None]
    assert tab.locator(":is(input, select, textarea):not([autocomplete=off])").count() == 0
    # This is the event that precedes a browser's keeping the page for its Back button.
    tab.evaluate("dispatchEvent(new PageTransitionEvent('pagehide', {persisted: true}))")
    expect(view.field("VE")).to_have_value("")
    assert not re.search(r"\b1777\b", tab.content())


def test_it_works_under_a_proxys_prefix(view, tab, url):
    prefix, strays = f"{url}/apps/abslope/", []

    def proxy(route):
        if not route.request.url.startswith(prefix):
            strays.append(route.request.url)
        route.fulfill(response=route.fetch(url=route.request.url.replace(prefix, f"{url}/")))

    tab.route("**/*", proxy)
    view.open(prefix)
    assert len(view.numbers("#prediction")) == 1
    assert strays == []
    assert all(link.startswith(prefix) for link in tab.evaluate("[...document.links].map(link => link.href)"))


def test_the_model_view_has_the_curves_and_the_posterior(view, tab, expect, url, demo_model, audit):
    card = demo_model.describe()
    view.open(url)
    view.enter({"Age": "54"})
    view.go("Model")
    expect(tab.get_by_text(re.compile("The model explains (little|part of it)"))).to_be_visible()
    expect(tab.locator("#synthetic")).to_be_in_viewport()
    validation = card.training.validation
    assert view.numbers("#explained") == [round(100 * (1 - (validation.rmse / validation.rmse_of_mean) ** 2))]
    assert view.numbers(".skills td") == [round(skill, 1) for skill in validation.skill.values()]
    names = sorted(card.selected_variables, key=lambda name: -abs(card.standardised_effects[name]))
    effects = [[card.standardised_effects[name], *card.posterior.intervals[name]] for name in names]
    assert view.numbers(".effects td:nth-child(3)") == pytest.approx(np.ravel(effects), abs=0.051)
    inclusion = [100 * card.posterior.probabilities[name] for name in names]
    assert view.numbers(".effects td:last-child") == pytest.approx(inclusion, abs=1)

    # Read back through its own chart's zero line, each curve ends at its effect, on the one scale.
    drawn = tab.locator(".curves figure:has(.curve)").evaluate_all("""all => all.map(figure => {
        const path = figure.querySelector(".curve");
        const end = path.getPointAtLength(path.getTotalLength()).matrixTransform(path.getScreenCTM());
        return [figure.dataset.name, figure.querySelector(".axis").getBoundingClientRect().top - end.y];
    })""")
    assert tab.locator(".curves figure").count() == len(names)
    ends, heights = np.array([[card.curves[name].effects[-1], height] for name, height in drawn]).T
    scale = ends @ heights / (ends @ ends)
    assert scale > 0 and heights == pytest.approx(scale * ends, abs=1)
    audit()
    tab.go_back()
    expect(view.field("Age")).to_have_value("54")


def test_variables_that_stand_in_for_each_other_are_shown_as_a_set(view, tab, expect, url):
    card = tab.request.get(f"{url}/v1/model").json()
    card["posterior"]["credible_sets"] = [
        {"names": ["Age"], "probability": 1.0},
        {"names": ["SBP.min", "DBP.min"], "probability": 0.97},
    ]
    tab.route("**/v1/model", lambda route: route.fulfill(json=card))
    view.open(f"{url}/#model")
    expect(tab.locator(".sets tbody tr")).to_have_text(re.compile("Lowest systolic.*Lowest diastolic.*97%"))


@pytest.mark.parametrize(("language", "scheme"), [("en", "light"), ("fr", "dark")])
def test_accessibility(view, tab, url, audit, language, scheme):
    tab.emulate_media(color_scheme=scheme)
    view.open(f"{url}/?lang={language}")
    view.enter({"HR": "330", "SBP": "100", "Hb": "9"})
    audit()
    tab.set_viewport_size(PHONE)
    audit()
    tab.locator("#to-model").click()
    audit()


def test_on_a_phone_the_answer_and_the_mark_stay_in_sight_of_the_keyboard_user(view, tab, expect, url):
    tab.set_viewport_size(PHONE)
    view.open(url)
    view.press("In shock")
    view.field("Hb").focus()
    for _ in range(17):
        tab.keyboard.press("Shift+Tab")
        pinned = tab.locator("#pinned").bounding_box()
        assert tab.locator(":focus").bounding_box()["y"] >= pinned["y"] + pinned["height"]
    expect(view.field("DBP.amb")).to_be_focused()
    tab.keyboard.type("50")
    view.settle()
    expect(tab.locator("#synthetic")).to_be_in_viewport(ratio=1)
    expect(tab.locator("#glance-text")).to_be_in_viewport(ratio=1)
    expect(tab.locator("#glance-text")).to_contain_text(tab.locator("#interval").inner_text())
    assert view.numbers("#glance strong") == view.numbers("#risks strong")
    tab.get_by_role("link", name="Details").press("Enter")
    expect(tab.locator("#answer")).to_be_focused()
    expect(tab.locator("#risks")).to_be_in_viewport(ratio=1)


def test_the_switch_to_french_keeps_the_entries_and_words_everything(view, tab, expect, url, demo_model):
    view.open(url)
    view.enter({"Temp": "35.5", "HR": "200", "SI": "0.5", "Hb.amb": "12"})
    view.press("Français")
    assert view.shows(demo_model.predict({"Temp": 35.5, "HR": 200, "SI": 0.5, "Hb.amb": 12}))
    expect(tab.locator("html")).to_have_attribute("lang", "fr")
    assert tab.locator("legend").all_inner_texts() == ["SMUR", "Arrivée", "Laboratoire"]
    expect(tab.locator("#warnings")).to_contain_text("ce qui est invraisemblable")
    expect(tab.locator("#unused")).to_contain_text("ne compte qu’avec Hémoglobine (Laboratoire)")
    assert re.fullmatch(r"\d,\d\s%", tab.locator("#risks small b").first.inner_text())
    assert tab.locator("main [lang=en]:visible").count() == 0
    view.enter({"Temp": "365"})
    expect(view.field("Temp")).to_have_accessible_description(re.compile("invraisemblable"))
    tab.reload()
    expect(tab.locator("#language")).to_have_text("English")


@pytest.mark.parametrize(("locale", "language"), [("fr-CH", "fr"), ("de-DE", "en")])
def test_the_browser_chooses_the_first_language(browser, expect, url, locale, language):
    with browser.new_context(locale=locale) as context:
        tab = context.new_page()
        tab.goto(url)
        expect(tab.locator("#language")).to_have_text("English" if language == "fr" else "Français")
        expect(tab.locator("html")).to_have_attribute("lang", language)


def test_both_languages_have_every_entry_and_every_code(tab, url):
    tab.goto(url)
    english, french, named = tab.evaluate("""async () => {
        const keys = (entry) => entry instanceof Map ? [...entry.keys()]
            : typeof entry === "object" ? Object.keys(entry) : typeof entry;
        const shape = ({ default: words }) =>
            Object.fromEntries(Object.entries(words).map(([key, entry]) => [key, keys(entry)]));
        const named = [...document.querySelectorAll("[data-text], [data-label]")]
            .map(({ dataset }) => dataset.text ?? dataset.label);
        return [shape(await import("./page/en.js")), shape(await import("./page/fr.js")), named];
    }""")
    assert set(french["noticeTexts"]) == NOTICE_CODES.keys()
    # English takes units and notices as the service writes them.
    assert english == french | {"units": [], "noticeTexts": []}
    assert {english[key] for key in named} == {"string"}
    assert set(english["warningTexts"]) >= WARNING_CODES.keys() - {"other"}
    assert set(english["alarms"]) == set(get_args(AlarmCode))
    assert set(english["noEstimates"]) == NO_ESTIMATE_CODES.keys()
    assert SKIP_CODES.keys() - set(english["skippedReadings"]) == {"ignored", "bad_reading", "bad_time"}
    assert set(english["refusals"]) <= ERROR_CODES.keys()
