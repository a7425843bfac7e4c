"""Another hospital's names, units and labels: stated by options, compared with a model, and remembered."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

from abslope import InputError, load_dataset, predict_frame, train_model
from abslope.data.loading import load_for_validation
from abslope.data.schema_file import schema_text
from data.exports import ROWS, assert_same, column_of, draws, export, notice, trained, with_cells
from support import data_file

MICROMOLES = 10_000 / 113.12
OPTIONS = {
    "rename": ["crea=Creatinine", "dbp=DiasABP", "sex=Gender"],
    "unit": "crea=umol/L",
    "levels": "sex=F,M",
}


def home():
    return export(
        Creatinine=draws(3).lognormal(0, 0.3, ROWS).round(2),
        DiasABP=draws(4).integers(50, 90, ROWS),
        Gender=draws(5).integers(0, 2, ROWS),
    )


def abroad():
    frame = home().set_axis(["age", "lactate", "shock", "plt", "crea", "dbp", "sex"], axis=1)
    return frame.assign(crea=frame.crea * MICROMOLES, sex=frame.sex.map({0: "F", 1: "M"}))


@pytest.fixture(scope="module")
def model():
    return trained(home())


def test_inspect_proposes_the_options_that_make_the_table_the_models_own(model, write, abslope_command):
    model.save(saved := write("", ".json"))
    table = write(abroad().assign(dose=draws().integers(500, 900, ROWS)).to_csv(index=False))
    found = json.loads(abslope_command("inspect", table, "--from", saved, "--json").out)["comparison"]
    assert found["absent"] == ["Creatinine", "DiasABP", "Gender"]
    options = shlex.split(" ".join(match["options"] for match in found["matches"]))
    assert {*options[1::2]} == {*OPTIONS["rename"], "crea=µmol/L", "sex=LABEL_OF_0,LABEL_OF_1"}
    options = [word.replace("LABEL_OF_0,LABEL_OF_1", "F,M") for word in options]
    assert "Nothing is in doubt" in abslope_command("inspect", table, "--from", saved, *options).out


def test_stated_names_units_and_labels_give_the_same_values(model):
    expected = load_dataset(home(), target="platelets")
    for dataset in (
        load_for_validation(abroad(), model, **OPTIONS),
        load_dataset(abroad(), sources=[model], **OPTIONS),
    ):
        np.testing.assert_allclose(dataset.X, expected.X)
        assert (dataset.schema.positions, dataset.doubts) == (model.schema.positions, ())


def test_a_scale_that_is_off_is_named_and_never_converted(model):
    dataset = load_for_validation(home().assign(Creatinine=abroad().crea, DiasABP=home().DiasABP * 37), model)
    assert [(each.column, each.unit) for each in dataset.comparison.scales] == [
        ("Creatinine", "µmol/L"),
        ("DiasABP", ""),
    ]
    assert "--unit 'Creatinine=µmol/L'" in dataset.doubts[0]
    np.testing.assert_allclose(column_of(dataset, "Creatinine"), abroad().crea)
    sicker = home().assign(lactate=home().lactate * 2.5, Creatinine=home().Creatinine * 2)
    assert not load_for_validation(sicker, model).doubts


def test_a_unit_in_a_title_is_converted_and_one_of_another_kind_is_refused(model):
    titled = home().assign(Creatinine=abroad().crea).rename(columns={"Creatinine": "Creatinine (umol/L)"})
    np.testing.assert_allclose(column_of(load_for_validation(titled, model), "Creatinine"), home().Creatinine)
    with pytest.raises(InputError, match="mmHg, which cannot be converted to mg/dL"):
        load_for_validation(home(), model, unit="Creatinine=mmHg")


def test_what_training_learnt_holds_for_later_tables_and_not_for_requests(model, write):
    dataset = load_dataset(abroad(), sources=[model], **OPTIONS)
    local = train_model(dataset, form="linear", transform="none", always=["Creatinine"], n_jobs=1)
    said = []
    answers = predict_frame(local, abroad(), notify=said.append)["prediction"]
    records = home().drop(columns="platelets").to_dict("records")
    np.testing.assert_allclose(answers, [each.prediction for each in local.predict(records)])
    assert "crea was converted from umol/L to mg/dL." in said
    assert_same(load_dataset(abroad(), schema=write(schema_text(local.schema), ".toml")), dataset)
    retrained = load_dataset(abroad(), target="platelets", learnt=local.schema)
    np.testing.assert_allclose(column_of(retrained, "Creatinine"), home().Creatinine)
    assert retrained.schema.variables[3].titles == (("crea", "umol/L"),)
    predict_frame(local, abroad().assign(crea=home().Creatinine)[:2], notify=said.append)
    assert said[-1].endswith("--unit crea=mg/dL")


def test_a_schema_file_states_renames_and_units_for_training_and_for_a_model(model, write):
    schema = write('rename = { crea = "Creatinine", absent = "x" }\nunit = { crea = "umol/L" }', ".toml")
    for dataset in (
        load_for_validation(abroad(), model, schema=schema),
        load_dataset(abroad(), schema=schema, sources=[model]),
    ):
        np.testing.assert_allclose(column_of(dataset, "Creatinine"), home().Creatinine)


def test_a_schemas_variable_in_its_own_unit_becomes_the_sources(demo_model, write):
    schema = write('[[variables]]\nname = "lactate"\nunit = "mg/dL"\nmaximum = 300\nmissing = [-1]', ".toml")
    dataset = load_dataset(
        export(lactate=[-1, *(export().lactate / 0.111)[1:]]), schema=schema, sources=[demo_model]
    )
    np.testing.assert_allclose(column_of(dataset, "Lactate"), [np.nan, *export().lactate[1:]])
    assert dataset.schema.variables[1].maximum == 40


def test_a_schemas_relations_follow_the_sources_names():
    source = trained(export(MAP=draws().integers(50, 110, ROWS)))
    dataset = load_dataset(export(SBP=120, DBP=60), schema="traumabase", sources=[source])
    assert set(column_of(dataset, "MAP")) == {80}


def test_physionets_model_meets_the_eicu_table():
    source = trained(pd.read_csv(data_file("physionet2012.csv"), nrows=400), target="Platelet", max_iter=5)
    found = load_for_validation(data_file("eicu.csv"), source).comparison
    assert {(each.column, each.name) for each in found.matches} >= {("crea", "Creatinine"), ("bicar", "HCO3")}
    assert {each.column for each in found.matches}.isdisjoint({"hgb", "ca", "cl", "mch", "lymph"})
    assert [(each.column, each.unit) for each in found.scales] == [("fio2", "%")]


def test_codes_and_ranges_are_judged_in_the_columns_own_unit():
    lactate = with_cells((export().lactate / 0.111).round(1), 999, 6)
    frame = export(
        lactate=lactate, platelets=export().platelets * 1000, BP=np.resize(["12/8", "9/5"], ROWS), HR=90
    )
    dataset = load_dataset(frame, schema="traumabase", unit=["lactate=mg/dL", "platelets=/mm3", "BP=cmHg"])
    assert "--missing lactate=999" in dataset.doubts[0]
    assert notice(dataset, "Lactate: 6 values outside", "mg/dL")
    np.testing.assert_array_equal(dataset.y, export().platelets)
    np.testing.assert_allclose(column_of(dataset, "SI")[:2], [90 / 120, 90 / 90])
    np.testing.assert_array_equal(load_dataset(frame, schema=dataset.schema).X, dataset.X)


def test_sources_declare_their_inputs_and_local_columns_join_them(model, demo_model):
    dataset = load_dataset(
        home().assign(Temperature=37.0, own=draws().random(ROWS)), sources=[demo_model, model]
    )
    assert list(dataset.schema.positions) == [
        "Age",
        "Lactate",
        "Temp",
        "shock",
        "Creatinine",
        "DiasABP",
        "Gender",
        "own",
    ]
    assert dataset.schema.target == demo_model.schema.target
    assert "HR" in dataset.comparison.absent
    assert load_dataset(home(), target="lactate", sources=[model]).schema.target.name == "lactate"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rename": "creat=Creatinine"}, 'given to --rename.*nearest is "crea"'),
        ({"unit": "creat=g/L"}, "given to --unit"),
        ({"rename": ["crea=a", "crea=b"]}, "one name"),
        ({"rename": "crea=lactate"}, r'\("lactate"\) and 5 \("crea"\) name the same'),
        ({"rename": "sex=Gender"}, "--levels"),
        ({"rename": "sex=Gender", "levels": "sex=F,M,X"}, "one label for each"),
        ({"levels": "age=1,2"}, "has no levels"),
        ({"renames": "a=b"}, "unknown keyword"),
    ],
)
def test_an_option_that_does_not_fit_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        load_for_validation(abroad(), model, **options)


def test_routine_remarks_are_a_note_in_the_summary_of_predict(write, linear_model_file, abslope_command):
    table = write(pd.DataFrame({"Age": [40, 50], "Lactate": ["18 mg/dL", "2"]}).to_csv(index=False))
    said = abslope_command("predict", linear_model_file, table).err
    assert "note: Routine remarks in" in said
    assert "warning:" not in said
