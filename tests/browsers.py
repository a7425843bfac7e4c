"""Real Chromium. A test that opens a tab also fails on a script error or a broken policy."""

import shutil

import pytest

from support import oracle, unavailable

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 30_000


# Playwright holds the thread's event loop while it lives, so it must not outlast a module.
@pytest.fixture(scope="module")
def browser():
    executable = shutil.which("chromium") or shutil.which("chromium-browser") or unavailable("Chromium")
    api = oracle("playwright.sync_api")
    api.expect.set_options(timeout=PATIENCE_MS)
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=FLAGS)


@pytest.fixture
def expect(browser):
    return oracle("playwright.sync_api").expect


@pytest.fixture
def tab(browser):
    context = browser.new_context(viewport={"width": 1280, "height": 900})
    context.set_default_timeout(PATIENCE_MS)
    tab = context.new_page()
    faults = []

    def note(message):
        # Chromium logs each refused or failed request, which tests bring about on purpose.
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            faults.append(message.text)

    tab.on("pageerror", lambda error: faults.append(error))
    tab.on("console", note)
    yield tab
    context.close()
    assert faults == []


@pytest.fixture
def audit(tab):
    """Checks the page as it stands with axe-core, and that nothing sticks out sideways."""
    axe = oracle("axe_playwright_python.sync_playwright").Axe()

    def audit():
        results = axe.run(
            tab, options={"resultTypes": ["violations"], "rules": {"target-size": {"enabled": True}}}
        )
        assert results.violations_count == 0, results.generate_report()
        assert tab.evaluate("document.documentElement.scrollWidth <= document.documentElement.clientWidth")

    return audit
