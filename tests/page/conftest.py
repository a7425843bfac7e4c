"""Models that strain the page, and the page as its user meets it."""

import json
import re
from types import SimpleNamespace

import numpy as np
import pytest

from abslope.data.dataset import Dataset
from abslope.schema.variables import Schema, Variable
from abslope.training.options import TrainOptions
from abslope.training.train import train_model
from servers import serve

PHONE = {"width": 360, "height": 740}


@pytest.fixture(scope="package")
def url(demo_model_file, tmp_path_factory):
    """One service with the demonstration model and a ledger, for every test that changes neither."""
    with serve(
        "--model", demo_model_file, "--ledger", tmp_path_factory.mktemp("page") / "ledger.db"
    ) as server:
        yield server.url


@pytest.fixture(scope="session")
def other_models():
    """`ward` has every kind of input, awkward names and a product term; `noise` selects nothing."""
    rng = np.random.default_rng(0)
    variables = (
        Variable("Age", "years", minimum=0.0, maximum=125.0),
        Variable("Lactate", "mg/dL"),
        Variable("<b>x</b>", "<i>u</i>", "<img src=x>"),
        Variable("__proto__"),
        Variable("sex", kind="binary", levels=("f", "m")),
        Variable("site", kind="category", levels=("north", "<u>east</u>", "south")),
        Variable("a_long_name_" * 9),
        *(Variable(f"lab{number}") for number in range(24)),
    )
    schema = Schema(Variable("<s>score</s>"), variables)
    X = rng.normal(size=(500, len(schema.columns)))
    X[:, 4] = rng.integers(2, size=500)
    X[:, 5:7] = rng.integers(3, size=(500, 1)) == [1, 2]
    y = X[:, :8] @ [1, -1, 1, 1, 2, 2, -2, 1] + X[:, 0] * X[:, 1] + rng.normal(size=500)
    X[:, :2] = X[:, :2] * [10, 3] + [55, 20]
    X[:50, 1] = np.nan
    rows = np.arange(500)
    ward = Dataset(schema, X, y / 50, rows)
    noise = Dataset(
        Schema(Variable("y"), variables[:2]), X[:25, [0, 2]] + [0, 20], rng.normal(size=25), rows[:25]
    )
    return SimpleNamespace(
        ward=train_model(ward, TrainOptions(interactions=True, transform="none")),
        noise=train_model(noise, TrainOptions(q=0.01, form="linear")),
    )


class View:
    """The page as its user meets it."""

    def __init__(self, tab, expect):
        self.tab, self.expect = tab, expect
        self.result = tab.locator("#result")

    def open(self, url):
        self.tab.goto(url)
        self.settle()

    def settle(self):
        self.expect(self.result).to_have_attribute("aria-busy", "false")

    def field(self, name, within="#record"):
        """The control of an input, by the name that the API knows it by."""
        return self.tab.locator(f"{within} .field[data-name={json.dumps(name)}] :is(input, select)")

    def enter(self, record):
        for name, text in record.items():
            field = self.field(name)
            if field.evaluate("control => control.tagName") == "SELECT":
                field.select_option(label=text)
            else:
                field.fill(text)
        self.settle()

    def press(self, name):
        self.tab.get_by_role("button", name=name, exact=True).click()
        self.settle()

    def word(self, key):
        """An entry of en.js or fr.js, in the language that the page now has."""
        return self.tab.evaluate("async key => (await import('./page/language.js')).words[key]", key)

    def go(self, name):
        self.tab.get_by_role("link", name=name, exact=True).click()

    def numbers(self, selector):
        text = " ".join(self.tab.locator(selector).all_inner_texts())
        return [float(n) for n in re.findall(r"-?\d+\.?\d*", text.replace("−", "-").replace(",", "."))]

    def shows(self, prediction, decimals=0):
        expected = [prediction.interval.lower, prediction.interval.upper, prediction.prediction]
        return self.numbers("#interval, #prediction") == [round(value, decimals) for value in expected]


@pytest.fixture
def view(tab, expect):
    return View(tab, expect)


@pytest.fixture(params=["en", "fr"])
def phone(request, view, url):
    """The page on a phone, in each language."""
    view.tab.set_viewport_size(PHONE)
    view.language = request.param
    view.open(f"{url}/?lang={request.param}")
    return view
