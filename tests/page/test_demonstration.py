"""The page with the demonstration model."""

import re

import pytest

from servers import serve, wait_for

PHONE = {"width": 320, "height": 640}


@pytest.fixture(scope="module")
def url(demo_model_file):
    with serve("--model", demo_model_file) as server:
        yield server.url


def test_the_page_shows_the_models_answer(view, tab, expect, url, demo_model):
    view.open(url)
    expect(tab.locator("#warnings")).to_contain_text("population")
    selected = demo_model.selected_variables
    assert tab.locator(".field label").all_inner_texts()[: len(selected)] == selected
    expect(view.field("Temp")).to_have_accessible_description(re.compile("°C.*10 to 46"))

    view.enter({"Age": "54,", "Temp": "35,5", "HR": "120", "SBP": "80", "RBC": "Yes (1)"})
    record = {"Age": 54, "Temp": 35.5, "HR": 120, "SBP": 80, "RBC": 1}
    (answer,) = demo_model.predict([record])
    assert view.shows(answer)
    assert view.numbers("#risks dt") == [50, 100, 150]
    assert view.numbers("#risks dd") == pytest.approx(
        [100 * risk for risk in answer.risk_below.values()], abs=0.5
    )
    for variable in answer.variables:
        cells = view.row(variable.name).get_by_role("cell").all_inner_texts()
        assert float(cells[-1].replace("−", "-")) == round(variable.contribution, 1)
        assert ("imputed" in cells[0] and "±" in cells[0]) == (variable.source == "imputed")
    lactate = next(variable for variable in answer.variables if variable.name == "Lactate")
    expect(view.field("Lactate")).to_have_attribute("placeholder", f"≈ {lactate.value:.1f}")
    expect(view.field("Lactate")).to_have_accessible_description(re.compile(f"imputed ± {lactate.sd:.1f}"))

    tab.locator("#level").select_option(label="50%")
    view.settle()
    assert view.shows(demo_model.predict([record], level=0.5)[0])


def test_the_chart_puts_each_mark_at_its_value(view, tab, url, demo_model):
    view.open(url)
    (answer,) = demo_model.predict([{}])

    def edges(selector):
        script = "all => all.map(one => one.getBoundingClientRect()).flatMap(box => [box.left, box.right])"
        return tab.locator(f".density {selector}").evaluate_all(script)

    ticks = [float(text) for text in tab.locator(".tick").all_text_contents()]
    left, right = edges("line.axis")[:2]

    def values(selector):
        return [ticks[0] + (x - left) / (right - left) * (ticks[-1] - ticks[0]) for x in edges(selector)]

    assert values(".within") == pytest.approx([answer.interval.lower, answer.interval.upper], abs=2)
    assert values(".mean") == pytest.approx([answer.prediction] * 2, abs=2)
    assert values("line.threshold")[::2] == pytest.approx([50, 100, 150], abs=2)


def test_derived_values_are_those_of_the_service(view, url, demo_model):
    view.open(url)
    names = [column.name for column in demo_model.schema.columns]
    for record in (
        {
            "HR": 120,
            "SBP": 80,
            "DBP": 41,
            "Hb": 9,
            "Hb.amb": 12.5,
            "HR.amb": 99,
            "SBP.amb": 90,
            "DBP.amb": 60,
        },
        {"HR": 120, "SBP": 0, "DBP": 41, "Hb": 0, "Hb.amb": 25, "HR.amb": 300, "SBP.amb": 10, "DBP.amb": 0},
    ):
        view.enter({name: str(value).replace(".", ",") for name, value in record.items()})
        encoded = demo_model.reader.read([record])
        for rule in demo_model.schema.derivations:
            column, shown = names.index(rule.name), view.field(rule.name).get_attribute("placeholder")
            derived = f"= {encoded.values[0, column]:.3g}".replace("-", "−")
            assert shown == derived if encoded.derived[0, column] else not shown.startswith("=")
    assert "SBP is zero" in view.tab.locator("#warnings").inner_text()


def test_examples_replace_the_whole_form_and_raise_no_warning(view, tab, url, demo_model):
    view.open(url)
    predictions = []
    for name in ("Stable", "In shock", "Little known"):
        view.press(name)
        assert tab.locator("#warnings").count() == 0
        predictions += view.numbers("#prediction")
    assert predictions == [max(predictions), min(predictions), sorted(predictions)[1]]
    assert tab.locator("#filled").inner_text() == "3 entered"
    view.press("Clear")
    assert view.shows(demo_model.predict([{}])[0])


def test_every_error_stands_at_its_field_and_no_answer_beside_it(view, tab, expect, url, demo_model, audit):
    view.open(url)
    view.enter({"Age": "<b>old</b>", "Temp": "98.6", "VE": "1,250", "HR": "90"})
    messages = {"Age": "not .<b>old</b>", "Temp": "outside .* 10 to 46 °C", "VE": "1.25 or 1250"}
    for name, message in messages.items():
        expect(view.field(name)).to_have_accessible_description(re.compile(f"{name}.*{message}"))
    assert tab.locator("[aria-invalid=true]").count() == 3
    assert view.numbers("#result") == view.numbers("#glance small") == []
    assert "record 0" not in tab.locator("body").inner_text()
    audit()
    view.press("Go to Temp")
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
    view.enter({"VE": "1777", "RBC": "Yes (1)"})
    view.field("VE").press("Enter")
    assert tab.url == f"{url}/"
    assert all(request.url.startswith(f"{url}/") and "?" not in request.url for request in requests)
    assert {request.headers["abslope-drift"] for request in requests if request.post_data} == {"skip"}
    assert tab.context.storage_state(indexed_db=True) == {"cookies": [], "origins": []}
    assert tab.evaluate("[sessionStorage.length, history.state]") == [0, None]
    assert tab.locator(":is(input, select):not([autocomplete=off])").count() == 0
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


def test_the_model_view_says_how_little_is_explained(view, tab, expect, url, demo_model, audit):
    view.open(url)
    view.enter({"Age": "54"})
    tab.get_by_role("link", name="Model", exact=True).click()
    expect(tab.get_by_text("The model explains little.")).to_be_visible()
    expect(tab.locator("#synthetic")).to_be_in_viewport()
    validation = demo_model.summary.validation
    assert view.numbers("#explained") == [round(100 * (1 - (validation.rmse / validation.rmse_of_mean) ** 2))]
    effects = sorted(demo_model.describe().standardised_effects.values(), key=abs, reverse=True)
    assert view.numbers(".effects td:nth-child(3)") == [round(effect, 1) for effect in effects]
    audit()
    tab.go_back()
    expect(view.field("Age")).to_have_value("54")


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_accessibility(view, tab, url, audit, scheme):
    tab.emulate_media(color_scheme=scheme)
    view.open(url)
    view.enter({"HR": "330", "SBP": "100"})
    audit()


def test_on_a_phone_the_answer_and_the_mark_stay_in_sight_of_the_keyboard_user(view, tab, expect, url, audit):
    tab.set_viewport_size(PHONE)
    view.open(url)
    view.press("In shock")
    audit()
    view.field("DBP.min").focus()
    for _ in range(12):
        tab.keyboard.press("Shift+Tab")
        pinned = tab.locator("#pinned").bounding_box()
        assert tab.locator(":focus").bounding_box()["y"] >= pinned["y"] + pinned["height"]
    expect(view.field("DBP")).to_be_focused()
    tab.keyboard.type("50")
    view.settle()
    expect(tab.locator("#synthetic")).to_be_in_viewport(ratio=1)
    expect(tab.locator("#glance-text")).to_be_in_viewport(ratio=1)
    expect(tab.locator("#glance-text")).to_contain_text(tab.locator("#interval").inner_text())
    tab.get_by_role("link", name="Details").press("Enter")
    expect(tab.locator("#answer")).to_be_focused()
    expect(tab.locator(".density")).to_be_in_viewport()
