"""The Monitoring view, as a clinical lead reads it on a phone, over a real ledger."""

import re
from datetime import UTC, datetime, timedelta
from hashlib import sha256
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from abslope import load_model
from abslope.data.cohort import synthetic_cohort
from abslope.model.file import encode_document
from abslope.model.model import Model
from abslope.store import Store
from ledgers import history
from servers import serve
from support import ROOT

KEY = "a-key-that-may-only-monitor"
HOUR = 3600


@pytest.fixture
def service(demo_model, tmp_path):
    """A service with a shadow. In its ledger 300 sound patients end 12 days ago, with a change of model."""
    former = Model(encode_document(replace(demo_model.document, inherited_inputs=("Age",))))
    shadow = load_model(ROOT / "tests/fixtures/model-format-1.json")
    store = Store(tmp_path / "store")
    for model in (shadow, demo_model):
        store.publish(model)
    store.set_shadow(shadow.version)
    cohort, ledger, now = synthetic_cohort(rows=396, seed=1), str(tmp_path / "ledger.db"), datetime.now(UTC)
    names = [column.name for column in cohort.schema.columns]
    records = [
        {name: value for name, value in zip(names, row, strict=True) if value == value}
        for row in cohort.X.tolist()
    ]

    def write(first, last, model, caller, shift=0, **options):
        truths = (cohort.y[first:last] + shift).clip(5)
        start = now - timedelta(hours=3 * (396 - first))
        history(ledger, model, records[first:last], truths, start, 3 * HOUR, caller, **options)

    write(0, 150, former, "board")
    write(150, 300, demo_model, "board", shadow=shadow)
    keys = tmp_path / "keys.toml"
    keys.write_text(
        f'[[key]]\nname = "lead"\nsha256 = "{sha256(KEY.encode()).hexdigest()}"\nscopes = ["monitor"]\n'
    )
    with serve("--store", store.path, "--ledger", ledger, env={"ABSLOPE_KEYS_FILE": keys}) as server:
        yield SimpleNamespace(
            url=server.url, go_wrong=lambda: write(300, 396, demo_model, "<b>ehr</b>", shift=-60)
        )


def test_a_sound_model_that_goes_wrong_while_the_view_is_open(view, tab, expect, service, audit):
    verdict = tab.locator("#monitoring-view p").first
    tab.set_viewport_size({"width": 360, "height": 740})
    tab.clock.install()
    tab.goto(service.url)
    tab.locator("#key").fill(KEY)
    tab.locator("#key").press("Enter")
    expect(view.result).to_contain_text("Your key does not give access to this view")
    view.go("Monitoring")
    expect(verdict).to_have_text("Sound: the answers agree with the true values of 300 patients.")
    expect(verdict).to_be_in_viewport(ratio=1)
    expect(tab.locator("#shadow-verdict")).to_contain_text("on the same 150 patients")
    assert tab.locator("#monitoring-view .notice").count() == 0
    shown_at = tab.locator("#verdict time").get_attribute("datetime")

    service.go_wrong()
    with tab.expect_response("**/v1/performance?*") as call:
        tab.clock.fast_forward(60_000)
    report = call.value.json()
    since = datetime.fromisoformat(report["alarm"]["since"])
    assert abs(datetime.now(UTC) - timedelta(days=12) - since) < timedelta(days=3)
    since_here = since.astimezone()
    expect(verdict).to_contain_text(
        f"Alarm: since about {since_here.day} {since_here:%B %Y}, true values have been lower"
    )
    assert tab.locator("#verdict time").get_attribute("datetime") > shown_at
    shadow = report["shadow"]
    difference = [shadow["skill_difference"], 95, *shadow["skill_difference_ci"]]
    assert view.numbers("#shadow-verdict")[1:] == pytest.approx(difference, abs=0.051)
    biases = [shadow[side]["bias"] for side in ("live", "candidate")]
    assert view.numbers(".shadow tr:has-text('Bias') b") == pytest.approx(biases, abs=0.051)
    expect(tab.locator(".callers tr:has(.alarm) th")).to_contain_text("<b>ehr</b>")
    expect(tab.locator(".callers tr:has(.sound) th")).to_contain_text("board")
    assert view.numbers("#performance .facts b")[-2:] == pytest.approx(
        [report["rmse"], report["bias"]], abs=0.051
    )
    assert view.numbers(".live tbody tr:nth-child(2) b") == [
        risk["observed"] for risk in report["thresholds"].values()
    ]

    # The chart of the bias has each point at its height, and the two marks at their times.
    marks, places, heights = tab.locator(".time-chart", has_text="Bias").evaluate("""chart => {
        const read = (selector, key) =>
            [...chart.querySelectorAll(selector)].map(one => parseFloat(one.getAttribute(key)));
        const [zero] = read(".reference", "y1");
        return [read(".mark", "x1"), read("circle", "cx"), read("circle", "cy").map(y => zero - y)];
    }""")
    biases = [point["bias"] for point in report["series"]]
    assert [height / heights[-1] for height in heights] == pytest.approx(
        [bias / biases[-1] for bias in biases]
    )
    times = [
        report["model_changes"][0]["time"],
        report["alarm"]["since"],
        *(p["end"] for p in report["series"]),
    ]
    instants = [datetime.fromisoformat(time) for time in times]
    shares = [100 * (instant - instants[2]) / (instants[-1] - instants[2]) for instant in instants]
    assert marks + places == pytest.approx(shares, abs=0.01)

    tab.locator("#language").click()
    expect(verdict).to_contain_text(re.compile(r"Alarme.: depuis le .* plus basses que prévu"))
    expect(tab.locator("#drift")).to_contain_text("trop peu")
    assert tab.locator("#monitoring-view [lang=en]").count() == 0
    audit()


def test_drift_without_a_ledger_has_a_date_a_unit_and_no_verdict_on_few_values(view, tab, expect):
    with serve() as server:
        tab.request.post(f"{server.url}/v1/predict", data={"records": [{"Age": 90, "Temp": 28}] * 15})
        view.open(f"{server.url}/#monitoring")
        expect(tab.locator("#verdict")).to_contain_text("--ledger")
        expect(tab.locator("#drift")).to_contain_text(re.compile("15 records since .* restart.* too few"))
        tab.request.post(f"{server.url}/v1/predict", data={"records": [{"Age": 90}] * 5})
        variables = tab.request.get(f"{server.url}/v1/drift").json()["variables"]
        view.press("Français")
        expect(tab.locator(".drift tr", has_text="Température").locator(".tag")).to_have_text("trop peu")
        (shift,) = (variable["shift"] for variable in variables if variable["name"] == "Age")
        expect(tab.locator(".drift tr:has(.drifted)")).to_contain_text(f"+{shift:.0f} ans")
