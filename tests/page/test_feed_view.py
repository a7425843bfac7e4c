"""The view that shows an integrator what is read from a feed."""

import json

import pytest

from support import ROOT

ADMISSION = ROOT / "docs/examples/admission.json"
PHONE = {"width": 320, "height": 640}


def check(view, document):
    view.tab.locator("#feed-text").fill(document if isinstance(document, str) else json.dumps(document))
    view.tab.locator("#feed-form .primary").press("Enter")


def observation(name, loinc, value, unit, like):
    return {
        "resource": {
            **{key: like[key] for key in ("resourceType", "subject", "effectiveDateTime")},
            "id": name,
            "status": "final",
            "code": {"coding": [{"system": "http://loinc.org", "code": loinc}], "text": "<img src=x>"},
            "valueQuantity": {"value": value, "unit": unit},
        }
    }


@pytest.fixture
def bundle():
    return json.loads(ADMISSION.read_text(encoding="utf-8"))


def last_reading(bundle):
    resources = [entry["resource"] for entry in bundle["entry"]]
    return [each for each in resources if each["resourceType"] == "Observation"][-1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_chosen_bundle_is_read_and_copied_to_the_form(view, tab, expect, url, demo_model, bundle, encoding):
    read = tab.request.post(f"{url}/v1/fhir/inspect", data=bundle).json()
    view.open(f"{url}/#feed")
    with tab.expect_file_chooser() as chooser:
        tab.get_by_role("button", name="Choose a file").press("Enter")
    saved = json.dumps(bundle, indent=1).replace("\n", "\r\n").encode(encoding)
    chooser.value.set_files({"name": "admission.json", "mimeType": "application/json", "buffer": saved})
    expect(tab.locator(".resources tbody tr")).to_have_count(len(read["record"]))
    expect(tab.locator("#feed-result")).to_contain_text(read["estimate"])
    for resource in read["resources"]:
        expect(tab.locator("#feed-result")).to_contain_text(resource["resource"])
    view.press("Copy to the patient form")
    expect(view.result).to_be_visible()
    assert view.shows(demo_model.predict(read["record"]))


def test_each_skipped_resource_stands_under_its_reason(view, tab, expect, url, bundle, audit):
    like = last_reading(bundle)
    bundle["entry"] += [observation(f"sodium-{n}", "2951-2", 140, "mmol/L", like) for n in range(130)]
    bundle["entry"] += [observation("slip", "718-7", 13.2, "mg/dL", like)]
    bundle["entry"] += [observation("count", "777-3", 38, "K/uL", like)]
    read = {
        r["resource"]: r for r in tab.request.post(f"{url}/v1/fhir/inspect", data=bundle).json()["resources"]
    }
    view.open(f"{url}/#feed")
    check(view, bundle)
    slip = tab.locator("#skipped details", has_text="Observation/slip")
    expect(slip.locator("summary")).to_contain_text(read["Observation/slip"]["reason"])
    expect(slip.locator("li")).to_be_visible()
    many = tab.locator("#skipped details").last
    many.locator("summary").press("Enter")
    many.get_by_role("button", name="Show more (30 left)").press("Enter")
    expect(many.locator("li")).to_have_count(130)
    expect(tab.locator("#feed-result > *").first).to_contain_text("38")
    assert tab.locator("main img").count() == tab.get_by_role("button", name="Copy to").count() == 0
    many.locator("summary").press("Enter")
    audit()
    view.press("Français")
    tab.set_viewport_size(PHONE)
    expect(tab.locator("#feed-result")).to_contain_text("Ressources utilisées")
    audit()

    tab.evaluate("dispatchEvent(new PageTransitionEvent('pagehide', {persisted: true}))")
    expect(tab.locator("#feed-text")).to_have_value("")
    assert "Observation/slip" not in tab.content()


def test_a_saved_hook_call_is_read_as_of_then_or_of_now(view, tab, expect, url, bundle):
    readings = [entry for entry in bundle["entry"] if entry["resource"]["resourceType"] == "Observation"]
    call = {
        "hook": "patient-view",
        "hookInstance": "7c1f0b52-3a0e-4b8e-9d53-0c6b1f4a2e77",
        "context": {"userId": "Practitioner/a", "patientId": bundle["entry"][0]["resource"]["id"]},
        "prefetch": {"observations": {"resourceType": "Bundle", "type": "searchset", "entry": readings}},
    }
    view.open(f"{url}/#feed")
    check(view, call)
    expect(tab.locator(".resources")).to_contain_text("Heart rate")
    tab.locator("#feed-replay").uncheck()
    expect(tab.locator("#feed-result")).to_contain_text("No estimate")


def test_what_cannot_be_read_is_refused_with_the_cause_until_it_is_edited(view, tab, expect, url):
    view.open(f"{url}/#feed")
    check(view, '{"resourceType": "Bundle", ')
    expect(tab.locator("#feed-result .fault")).to_contain_text("JSON")
    tab.locator("#feed-text").press("x")
    expect(tab.locator("#feed-result")).to_contain_text("Paste a Bundle")
