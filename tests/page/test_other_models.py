"""The page with models of other shapes, and with a service that changes or fails."""

import re

import pytest

from abslope import load_model
from abslope.store import Store
from servers import serve, wait_for
from support import ROOT

KEY = "a-key-for-the-page-tests"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    store = Store(tmp_path_factory.mktemp("store"))
    with serve("--store", store.path) as server:
        yield server, store


@pytest.fixture
def go_live(service, tab):
    """Makes a model the live one, and returns the service's address."""
    server, store = service

    def go_live(model):
        store.publish(model)
        wait_for(lambda: tab.request.get(f"{server.url}/v1/model").json().get("version") == model.version)
        return server.url

    return go_live


def test_any_kind_of_input_and_any_name(view, tab, expect, go_live, other_models, audit):
    model = other_models.ward
    view.open(go_live(model))
    assert tab.locator("#record .field").count() == len(model.schema.inputs)
    expect(view.field("site")).to_have_accessible_name("site")
    view.enter({"<b>x</b>": "-1,5", "__proto__": "2", "sex": "m", "site": "<u>east</u>", "Age": "60"})
    record = {"<b>x</b>": -1.5, "__proto__": 2, "sex": "m", "site": "<u>east</u>", "Age": 60}
    assert view.shows(model.predict([record])[0], decimals=3)
    expect(tab.locator(".evidence")).to_contain_text("<b>x</b> -1,5 <i>u</i>")
    expect(tab.locator(".evidence")).to_contain_text("site <u>east</u>")
    expect(tab.get_by_role("heading", level=1)).to_have_text("<s>score</s> prediction")
    assert tab.locator("main :is(b b, label b, i, u, s, img), h1 *, #risks, .threshold").count() == 0
    assert "synthetic" not in tab.locator("body").inner_text().lower()
    tab.set_viewport_size({"width": 320, "height": 640})
    audit()
    tab.get_by_role("link", name="Model", exact=True).click()
    expect(tab.get_by_text("The model explains most of it.")).to_be_visible()
    expect(tab.locator(".effects")).to_contain_text("Age × Lactate")
    assert tab.locator("#model-view :is(b, i, u, s, img)").count() == 0
    audit()


def test_examples_come_from_the_aggregates(view, tab, go_live, other_models):
    view.open(go_live(other_models.ward))
    predictions = []
    for name in ("Lower", "Typical", "Higher"):
        view.press(name)
        assert tab.locator("#warnings").count() == 0
        predictions += view.numbers("#prediction")
    assert predictions[0] < predictions[1] < predictions[2]


def test_an_error_finds_a_field_whose_name_the_service_cuts_short(view, expect, go_live, other_models):
    view.open(go_live(other_models.ward))
    name = max((variable.name for variable in other_models.ward.schema.inputs), key=len)
    view.enter({name: "high"})
    expect(view.field(name)).to_have_accessible_description(re.compile("Enter a number"))


def test_an_empty_selection(view, tab, expect, go_live, other_models):
    view.open(go_live(other_models.noise))
    view.press("Typical")
    assert view.shows(other_models.noise.predict([{}])[0], decimals=2)
    expect(view.result).to_contain_text("selected no variable")
    tab.get_by_role("link", name="About the model").click()
    expect(tab.get_by_text("The model explains next to nothing.")).to_be_visible()
    expect(tab.get_by_text("not shown to be calibrated")).to_be_visible()


def test_a_model_of_format_1_has_the_empty_records_risk_for_its_rate(view, tab, expect, go_live):
    model = load_model(ROOT / "tests/fixtures/model-format-1.json")
    view.open(go_live(model))
    view.enter({"HR": "130", "SBP": "70"})
    assert view.shows(model.predict({"HR": 130, "SBP": 70}))
    rates = [100 * risk for risk in model.predict({}).risk_below.values()]
    assert view.numbers("#risks small") == pytest.approx(rates, abs=0.5)
    view.go("Model")
    expect(tab.get_by_text("It overstates certainty.")).to_be_visible()


def test_a_new_model_takes_over_the_entries_that_still_fit(
    view, tab, expect, go_live, linear_model, other_models
):
    view.open(go_live(linear_model))
    view.enter({"Lactate": "4", "HR": "100"})
    go_live(other_models.ward)
    view.enter({"Age": "60"})
    # Lactate has another unit now, and HR is gone.
    expect(tab.locator("#change")).to_contain_text(
        f"{other_models.ward.version}. Your entries for Lactate and Heart rate (Arrival)"
    )
    assert view.shows(other_models.ward.predict([{"Age": 60}])[0], decimals=3)
    expect(view.field("Age")).to_be_focused()
    expect(tab.locator("#synthetic")).to_be_hidden()
    view.enter({"Age": "61"})
    view.press("Dismiss")
    expect(tab.locator("#change")).to_be_hidden()


def test_an_idle_page_notices_a_new_model(view, tab, expect, go_live, linear_model, other_models):
    tab.clock.install()
    view.open(go_live(other_models.ward))
    go_live(linear_model)
    tab.clock.fast_forward(15_000)
    expect(tab.locator("#synthetic")).to_be_visible()
    expect(tab.locator("#prediction")).to_be_visible()
    assert view.shows(linear_model.predict([{}])[0])


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        ({"status": 502, "body": "<h1>Bad gateway</h1>"}, "status 502"),
        ({"status": 200, "body": "<h1>Sign in</h1>"}, "cannot be reached"),
    ],
)
def test_a_proxys_page_removes_the_answer_until_the_service_is_back(
    view, tab, expect, go_live, linear_model, failure, message
):
    tab.clock.install()
    view.open(go_live(linear_model))
    tab.route("**/v1/predict", lambda route: route.fulfill(**failure))
    view.enter({"Age": "60"})
    expect(view.result).to_contain_text(message)
    tab.unroute("**/v1/predict")
    tab.clock.fast_forward(2000)
    expect(tab.locator("#prediction")).to_be_visible()
    assert view.shows(linear_model.predict([{"Age": 60}])[0])


def test_a_limit_on_work_costs_the_evidence_and_not_the_answer(view, expect, linear_model, tmp_path):
    linear_model.save(tmp_path / "model.json")
    with serve("--model", tmp_path / "model.json", env={"ABSLOPE_MAX_DRAWS": 2000}) as server:
        view.open(server.url)
        view.enter({"HR": "130"})
    assert view.shows(linear_model.predict({"HR": 130}))
    expect(view.result).to_contain_text("limit on work")


def test_from_a_locked_and_empty_service_to_one_that_has_stopped(
    view, tab, expect, linear_model, tmp_path, audit
):
    with serve("--store", tmp_path, env={"ABSLOPE_API_KEYS": KEY}) as server:
        tab.goto(server.url)
        key = tab.get_by_label("API key")
        expect(key).to_be_focused()
        for attempt, message in (("clé", "without accents"), ("wrong", "did not accept")):
            key.fill(attempt)
            key.press("Enter")
            expect(tab.locator("#key-error")).to_contain_text(message)
        audit()
        key.fill(KEY)
        key.press("Enter")
        expect(tab.locator("#trouble")).to_contain_text("no model is loaded")
        expect(key).to_be_hidden()
        Store(tmp_path).publish(linear_model)
        expect(tab.locator("#prediction")).to_be_visible()
        expect(tab.locator("#trouble")).to_be_hidden()
        assert tab.evaluate("localStorage.length + sessionStorage.length + document.cookie.length") == 0
    view.enter({"Age": "60"})
    expect(view.result).to_contain_text("cannot be reached")
    assert view.numbers("#result") == []
    expect(view.field("Age")).to_have_value("60")
