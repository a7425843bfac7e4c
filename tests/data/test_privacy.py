"""No name, identifier or free text reaches a model, a report or a schema file: the bytes are searched."""

import itertools

import numpy as np
import pytest

from abslope import InputError, load_dataset
from data.exports import ROWS, draws, export, notice, trained

GIVEN = ["Xolani", "Thandeka", "Zbigniew", "Oyelaran", "Anouk"]
FAMILY = ["Mbekile", "Wozniak", "Adeyemi", "Visser", "Haddad"]
NAMES = [f"{given} {family}" for given, family in itertools.product(GIVEN, FAMILY)]
PERSONAL = {
    "Full name of patient": NAMES,
    "who": NAMES[::6],
    "couple": [NAMES[0], NAMES[7]],
    "listed": [f"{family.upper()}, {given[0]}." for given, family in zip(GIVEN, FAMILY, strict=True)],
    "lower": [name.lower() for name in NAMES[::3]],
    "last": GIVEN + FAMILY,
    "first": ["Nathalie", "Siobhan", "Kwame"],
    "NHS number": draws().integers(10**9, 10**10, 24).tolist(),
    "v1": draws().integers(10**4, 10**5, 12).tolist(),
    "hosp no": [4711, 5823, 9127, 3319],
    "v2": ["485 777 3456", "943 476 5919"],
    "v3": ["ZX4471", "ZX9023", "QP1187"],
    "v4": ["12 Rue Pasteur", "4 Quarry Lane", "78 Kingfisher Street"],
    "v5": [
        "found by his wife upstairs",
        "she slipped outside Tesco",
        "thrown off when the horse bolted at Epsom",
    ],
    "v7": ["jmartinez", "kwilliams", "tnguyen2"],
    "v8": ["Grace Green", "Simon Short", "Alice White"],
    "v9": ["pt fell off ladder", "kicked by a horse"],
    "v10": [1850375123456, 2900175123457],
    "Diagnosis": ["Halina Kaminska", "Radu Lupescu", "Tove Lindqvist"],
    "Behandler": ["Brandstätter", "Zwicknagl", "Oberleitner"],
    "ward": ["bed 4 Mrs Otieno", "bed 9 Mr Quayle"],
    "v6": ["kwame@example.org", "anouk@example.org"],
}


def personal_export():
    random = draws(5)
    return export(**{title: random.choice(cells, ROWS) for title, cells in PERSONAL.items()})


def found_in(content):
    text = content.decode().casefold()
    cells = {str(cell) for cells in PERSONAL.values() for cell in cells} | {*GIVEN, *FAMILY}
    return sorted(cell for cell in cells if (cell.casefold() in text and len(cell) > 5))


@pytest.mark.parametrize("title", PERSONAL)
def test_each_kind_is_left_out_by_name(title):
    dataset = load_dataset(export(**{title: np.resize(PERSONAL[title], ROWS)}), target="platelets")
    assert [variable.name for variable in dataset.schema.variables] == ["age", "lactate", "shock"]
    assert notice(dataset, f"Left out {title}:")


def test_nothing_personal_is_in_any_output(tmp_path, abslope_command):
    table, model, report, schema = (tmp_path / name for name in ("t.csv", "m.json", "r.html", "s.toml"))
    personal_export().to_csv(table, index=False)
    assert len(found_in(table.read_bytes())) > 60
    reading, training = (table, "--target", "platelets"), ("--form", "linear", "--transform", "none")
    abslope_command("train", *reading, *training, "--out", model)
    quick = ("--splits", 2, "--competitors", "lasso", "--jobs", 1)
    abslope_command("evaluate", *reading, *training, *quick, "--report", report)
    printed = abslope_command("inspect", *reading, "--write-schema", schema, "--json").out
    assert found_in(model.read_bytes() + report.read_bytes() + schema.read_bytes() + printed.encode()) == []


def test_a_label_of_few_patients_stays_out_however_many_rows_they_have():
    causes = np.repeat(["fall", "crash"] * 9 + ["gored at Zanzibar"] * 2, 6)
    model = trained(export(patient=np.repeat(range(20), 6), cause=causes))
    assert model.schema.variables[-1].levels == ("crash", "fall", "other")
    assert b"Zanzibar" not in model.to_bytes()


@pytest.mark.parametrize("title", ["who", "NHS number", "v5"])
def test_people_cannot_be_the_groups_of_a_report(title):
    with pytest.raises(InputError, match="cannot group the rows"):
        load_dataset(personal_export(), target="platelets", group=title)


@pytest.mark.parametrize(
    ("title", "labels"),
    [
        ("a", ["Road Traffic Collision", "Gunshot Wound", "Fall From Height", "Crush Injury"]),
        ("b", ["White", "Black African", "Asian Indian"]),
        ("c", ["Smith fracture", "Colles fracture", "Barton fracture"]),
        ("period", ["1985-1989", "1990-94", "2023/24"]),
        ("d", ["Arm A", "Arm B"]),
        ("e", ["AVP deux roues", "Chute de hauteur", "Arme blanche"]),
        ("hospital", ["Henri Mondor", "Georges Pompidou", "Saint Louis"]),
        ("ICD-10", ["S065", "S270", "S360", "S720", "S320", "S220"]),
        ("organism", ["Staph Aureus", "Escherichia Coli"]),
    ],
)
def test_ordinary_categories_stay(title, labels):
    dataset = load_dataset(export(**{title: np.resize(labels, ROWS)}), target="platelets")
    assert sorted(dataset.schema.variables[-1].levels) == sorted(labels)
