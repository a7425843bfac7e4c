"""What the Model view says of training and of the models that it started from."""

from string import Formatter

import msgspec
from msgspec.structs import replace

from abslope.model.document import Borrowing, Source
from abslope.model.file import encode_document
from abslope.model.model import Model
from abslope.model.notice_codes import NOTICE_CODES, detail_of, notice


def show(view, model, training, **changes):
    """Reload the Model view with the description of a changed model, under the version that is served."""
    document = replace(model.document, training=replace(model.document.training, **training), **changes)
    card = replace(Model(encode_document(document)).describe(), version=model.version)
    view.tab.route("**/v1/model", lambda route: route.fulfill(json=msgspec.to_builtins(card)))
    view.tab.locator("#to-model").click()
    view.tab.reload()
    view.settle()


def test_sources_are_named_and_inherited_variables_told_from_local_ones(phone, demo_model, audit):
    tab, flexible = phone.tab, demo_model.document.flexible
    first, second, *others = flexible.shapes
    shapes = (replace(first, evidence="inherited"), replace(second, evidence="minor"), *others)
    skill, rmse = (
        {"source": 21.3, "alone": 10.5, "result": 23.4},
        {"source": 90.1, "alone": 80.2, "result": 70.3},
    )
    show(
        phone,
        demo_model,
        {"borrowing": Borrowing("borrowed", skill, rmse), "patients": 400},
        flexible=replace(flexible, shapes=shapes),
        sources=(Source("aaaa", 6000, True, 0.7), Source("<b>b</b>", 900, False, 0.05)),
        inherited_inputs=("Temp",),
    )
    assert [text.split()[0] for text in tab.locator(".sources tbody th").all_inner_texts()] == [
        "aaaa",
        "<b>b</b>",
    ]
    assert tab.locator(".sources tr:has(.synthetic)").count() == 1
    phone.expect(tab.locator("#model-view .notice")).to_have_text(phone.word("madeUpSource"))
    assert phone.numbers(".sources td") == [6000, 70, 900, 5]
    assert phone.numbers(".borrowing td") == [21.3, 90.1, 10.5, 80.2, 23.4, 70.3]
    inherited = demo_model.schema.columns[first.column].name
    assert tab.locator(".effects th:has(.inherited)").text_content().count(inherited) >= 1
    assert tab.locator(".effects .local").count() == sum(shape.evidence == "selected" for shape in others)
    assert tab.locator("#model-view .footnote", has_text=" Temp").count() == 1
    audit()


def test_each_notice_of_training_is_worded_with_all_its_values(phone, demo_model):
    fields = {
        code: {name for _, name, _, _ in Formatter().parse(text) if name not in (None, "names", "form")}
        for code, text in NOTICE_CODES.items()
    }
    # Each value has digits of its own, which show also where it is written as a percentage.
    values = {code: {name: 71 + n for n, name in enumerate(sorted(names))} for code, names in fields.items()}
    notices = [notice(code, ["HR.max"], form="linear", **values[code]) for code in NOTICE_CODES]
    texts, details = tuple(map(str, notices)), tuple(map(detail_of, notices))
    reason = {"form_reason": texts[0], "form_detail": details[0]}
    show(phone, demo_model, {"notices": texts, "notice_details": details, **reason})
    shown = phone.tab.locator("#model-view details li").all_text_contents()
    if phone.language == "en":
        assert shown == notices
        return
    assert phone.tab.locator("#model-view [lang=en]").count() == 0
    for code, text in zip(NOTICE_CODES, shown, strict=True):
        assert all(str(value) in text for value in values[code].values()) and "undefined" not in text, code
        assert ("(SMUR)" in text or "maximale" in text) == ("{names}" in NOTICE_CODES[code]), text
