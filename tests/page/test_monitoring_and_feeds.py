"""The views for the operator and the integrator."""

from datetime import UTC, datetime, timedelta

import pytest

from servers import serve, wait_for
from support import ROOT

ADMISSION = ROOT / "docs/examples/admission.json"
PHONE = {"width": 320, "height": 640}


@pytest.fixture(scope="module")
def url(linear_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    linear_model.save(folder / "model.json")
    with serve("--model", folder / "model.json", "--ledger", folder / "ledger.db") as server:
        yield server.url


def test_the_ledgers_scores_and_the_drift(view, tab, expect, url, audit):
    view.open(f"{url}/#monitoring")
    expect(tab.locator("#performance")).to_contain_text("Scored against a true value: 0.")
    expect(tab.locator("#drift")).to_contain_text("The 0 records")  # the page's own stay out

    ids = [f"p{number}" for number in range(200)]
    records = [{"Age": 80 + number % 10, "HR": 60 + number % 70} for number in range(200)]
    assert tab.request.post(f"{url}/v1/predict", data={"records": records, "ids": ids}).ok
    wait_for(lambda: tab.request.get(f"{url}/v1/performance").json()["answers"] == 200)
    later = (datetime.now(UTC) + timedelta(seconds=1)).isoformat()
    outcomes = [{"id": each, "value": 40 + number, "time": later} for number, each in enumerate(ids)]
    assert tab.request.post(f"{url}/v1/outcomes", data={"outcomes": outcomes}).ok
    scores = wait_for(lambda: (s := tab.request.get(f"{url}/v1/performance").json())["rows"] == 200 and s)

    tab.locator("#days").select_option(label="7 days")
    expect(tab.locator("#performance")).to_contain_text("Scored against a true value: 200.")
    assert view.numbers(".live tbody tr:nth-child(2) b") == [10, 60, 110]
    for row, (name, decimals) in {
        1: ("expected", 1),
        3: ("auc", 2),
        4: ("brier", 3),
        6: ("slope", 2),
    }.items():
        figures = [round(risk[name], decimals) for risk in scores["thresholds"].values()]
        assert view.numbers(f".live tbody tr:nth-child({row}) b") == figures
    assert view.numbers("#performance .facts b")[-2:] == pytest.approx(
        [scores["rmse"], scores["bias"]], abs=0.051
    )
    expect(tab.locator("#performance .notice")).to_contain_text(scores["cautions"][0])
    expect(tab.locator("#performance .notice")).to_contain_text("Synthetic")
    expect(tab.locator(".drift tr:has(.drifted) th").first).to_have_text("Age")
    audit()
    view.press("Français")
    tab.set_viewport_size(PHONE)
    expect(tab.locator(".drift .drifted").first).to_have_text("dérive")
    expect(tab.locator(".live")).to_be_visible()
    audit()


def test_a_service_without_a_ledger_says_how_to_get_one(view, tab, expect, url):
    tab.route("**/v1/performance?*", lambda route: route.fulfill(status=404, json={"detail": "no ledger"}))
    view.open(f"{url}/#monitoring")
    expect(tab.locator("#performance")).to_contain_text("--ledger")
