"""Rows and sheets as registries write them, the traps for the statistics, and raw readings."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from abslope import InputError, load_dataset
from abslope.data.loading import load_for_validation
from data.exports import ROWS, assert_same, column_of, draws, export, notice, trained


def rows_of(frame):
    return [list(frame), *frame.astype(object).to_numpy().tolist()]


@pytest.fixture
def clean():
    return load_dataset(export(), target="platelets")


@pytest.mark.parametrize(
    "labels", [("Mean", "SD"), ("Moyenne :", "Écart-type"), ("Durchschnitt", "Standardabweichung"), None]
)
def test_summary_rows_are_no_patients(workbook, clean, labels):
    frame = export()
    figures = [frame.mean().round(2).tolist(), frame.std().round(2).tolist()]
    rows = rows_of(frame) + figures
    if labels:
        rows = [[name, *row] for name, row in zip(["id", *range(ROWS), *labels], rows, strict=True)]
    dataset = load_dataset(workbook(S=rows), target="platelets")
    assert_same(dataset, clean)
    assert notice(dataset, "2 rows of totals or statistics", "122, 123")


def test_statistics_at_the_head_or_in_a_block(workbook, clean):
    frame = export()
    header, *rows = rows_of(frame)
    figures = frame.agg(["mean", "std", "median", "max"]).round(2).to_numpy().tolist()
    for table in ([header, *figures[1::-1], *rows], [header, *rows, *figures]):
        dataset = load_dataset(workbook(S=table), target="platelets")
        assert_same(dataset, clean)
        assert dataset.doubts == ()
    described = pd.concat([frame, frame.describe()]).reset_index(names="No")
    assert_same(load_dataset(described, target="platelets"), clean)


def test_a_subtotal_among_the_rows_is_named(workbook):
    header, *rows = rows_of(export())
    table = [header, *rows[:60], export()[:60].mean().round(2).tolist(), *rows[60:]]
    assert "no patient's: 62." in load_dataset(workbook(S=table), target="platelets").doubts[0]


def test_a_second_header_in_another_order_is_refused(write):
    frame = export()
    table = rows_of(frame[:60]) + rows_of(frame[60:][["shock", "lactate", "age", "platelets"]])
    with pytest.raises(InputError, match=r"row 62: .* in another order"):
        load_dataset(write(table), target="platelets")


def test_a_foot_unlike_any_patient_is_named(workbook):
    dataset = load_dataset(workbook(S=[*rows_of(export()), [0, 60, 0, 4]]), target="platelets")
    assert "1 row may be statistics" in dataset.doubts[0]
    assert "122" in dataset.doubts[0]


def test_a_header_of_two_rows_with_merged_cells(tmp_path):
    frame = export(scene=draws().lognormal(1, 0.4, ROWS).round(1))[
        ["age", "scene", "lactate", "shock", "platelets"]
    ]
    book = openpyxl.Workbook()
    for row in [
        ["age", "Lactate", None, "shock", "platelets"],
        [None, "scene", "arrival"],
        *rows_of(frame)[1:],
    ]:
        book.active.append(row)
    for cells in ("A1:A2", "B1:C1", "D1:D2", "E1:E2"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "merged.xlsx")
    dataset = load_dataset(tmp_path / "merged.xlsx", target="platelets")
    assert [v.name for v in dataset.schema.variables] == ["age", "Lactate scene", "Lactate arrival", "shock"]
    np.testing.assert_array_equal(dataset.X, frame.iloc[:, :4])


def test_sheets_are_stacked_by_title_when_asked(workbook, clean):
    frame = export()
    path = workbook(notes=[["Read me"]], y2023=rows_of(frame[:60]), y2024=rows_of(frame[60:].iloc[:, ::-1]))
    assert '--sheet "y2023" --sheet "y2024"' in load_dataset(path, target="platelets").doubts[0]
    assert_same(load_dataset(path, target="platelets", sheet=["y2023", "Y2024"]), clean)
    with pytest.raises(InputError, match='there are "notes", "y2023", "y2024"'):
        load_dataset(path, target="platelets", sheet="2025")
    with pytest.raises(InputError, match="no sheets"):
        load_dataset(frame, target="platelets", sheet="y2023")


def test_copies_and_bookkeeping_are_left_out(write, clean):
    header, *rows = rows_of(export())
    table = [["Record ID", *header, "Complete?", "shock", "age again", "Complete?"]]
    table += [[i, *row, "Complete", row[2], row[0], "Unverified"] for i, row in enumerate(rows)]
    dataset = load_dataset(write([*table[:50], table[0], *table[50:]]), target="platelets")
    assert_same(dataset, clean)
    for words in ("Complete?: REDCap's bookkeeping", "identical copy of shock", "age again: a copy of age"):
        assert notice(dataset, words)


def test_redcaps_repeating_instruments_are_joined_by_record(write, clean):
    table = [["study_no", "redcap_repeat_instrument", "redcap_repeat_instance", "age", "lactate", "shock"]]
    table[0] += ["intake_complete", "platelets"]
    for record, (age, lactate, shock, count) in enumerate(rows_of(export())[1:]):
        table.append([record, "", "", age, "", shock, 2, ""])
        table += [[record, "labs", draw, "", lactate, "", "", count + draw - 1] for draw in (1, 2)]
    first = load_dataset(write(table), target="platelets")
    assert_same(first, clean)
    assert notice(first, "120 rows of a record's later instances", "--patient study_no")
    every = load_dataset(write(table), target="platelets", patient="study_no")
    assert every.patients.tolist() == np.repeat(range(ROWS), 2).tolist()
    np.testing.assert_array_equal(every.X[1::2], clean.X)


def repeated(title, keys):
    """Pure noise: 40 patients with 6 nearly equal rows each."""
    random = draws(3)
    frame = pd.DataFrame(
        random.normal(50, 15, (40, 12)).round(1), columns=[f"lab{c}" for c in "ABCDEFGHIJKL"]
    )
    frame = frame.assign(**{title: keys}, platelets=random.normal(230, 50, 40)).loc[np.repeat(range(40), 6)]
    return frame.assign(platelets=(frame.platelets + random.normal(0, 4, 240)).round()).reset_index(drop=True)


@pytest.mark.parametrize(
    ("title", "keys"),
    [("patient_id", range(101, 141)), ("k", [f"u{i}" for i in range(40)]), ("n", range(1, 41))],
)
def test_repeated_patients_are_counted_once(title, keys):
    dataset = load_dataset(repeated(title, keys), target="platelets")
    assert dataset.patients.tolist() == np.repeat(range(40), 6).tolist()
    assert title not in [variable.name for variable in dataset.schema.variables]
    assert notice(dataset, title, "240 rows are 40 patients")


@pytest.mark.parametrize(
    "keys",
    [range(101, 141), draws().choice(range(1000, 9999), 40, replace=False), [f"a-{i}" for i in range(40)]],
)
def test_an_id_is_known_by_the_likeness_of_its_rows(keys):
    frame = repeated("x", keys)
    frame.iloc[:, :12] += draws().normal(0, 1, (240, 12)).round(1)
    dataset = load_dataset(frame.sample(frac=1, random_state=0), target="platelets")
    assert (dataset.patients.max(), len(dataset.schema.variables)) == (39, 12)


def test_a_measurement_that_gathers_like_rows_is_kept_and_named():
    frame = repeated("weight", range(50, 130, 2)).sample(frac=1, random_state=0)
    dataset = load_dataset(frame, target="platelets")
    assert (dataset.patients, dataset.schema.variables[-1].name) == (None, "weight")
    assert "--patient weight" in dataset.doubts[0]
    by_target = export(600, weight=draws().integers(50, 130, 600)).sort_values("platelets")
    assert load_dataset(by_target, target="platelets").doubts == ()


def test_noise_in_repeated_rows_is_no_discovery():
    frame = repeated("patient_id", range(40))
    assert trained(frame).selected_variables == []
    assert len(trained(frame, patient="").selected_variables) > 2
    assert "--patient" in load_dataset(frame.drop(columns="patient_id"), target="platelets").doubts[0]


def test_a_frames_index_may_name_the_patient():
    dataset = load_dataset(repeated("patient_id", range(40)).set_index("patient_id"), target="platelets")
    assert (dataset.patients.max(), len(dataset.schema.variables)) == (39, 12)


def test_a_centre_is_no_patient():
    dataset = load_dataset(export(centre=[f"site {row % 12}" for row in range(ROWS)]), target="platelets")
    assert (dataset.patients, dataset.doubts, dataset.schema.variables[-1].name) == (None, (), "centre")


@pytest.mark.parametrize(
    "leak",
    [
        lambda y: y / 1000 + draws().normal(0, 0.006, ROWS),
        lambda y: 1 / y,
        lambda y: np.where(y < 200, "yes", "no"),
    ],
)
def test_a_column_that_gives_the_target_away_is_named(leak, clean):
    (doubt,) = load_dataset(export(later=leak(export().platelets)), target="platelets").doubts
    assert doubt.startswith("later ")
    assert doubt.endswith("--ignore later")
    assert clean.doubts == ()


def test_a_gap_that_tells_the_target_is_named_and_can_be_used():
    low = draws(4).random(300) < 0.12
    frame = export(300, mpv=np.where(low, np.nan, draws().normal(10, 1, 300).round(1)))
    frame.loc[low, "platelets"] = draws().normal(65, 10, low.sum()).round()
    assert notice(load_dataset(frame, target="platelets"), "mpv is empty", "--gap-is-signal mpv")
    model = trained(frame, gap_is_signal="mpv")
    without, beside = model.predict([{"age": 50}, {"age": 50, "mpv": 10}])
    assert (without.prediction, beside.prediction) == pytest.approx((65, 228), abs=15)
    assert "signal" in without.warnings[0]
    for later in (
        load_for_validation(frame, model),
        load_dataset(frame, target="platelets", learnt=model.schema),
    ):
        assert (column_of(later, "mpv missing").tolist(), later.doubts) == (low.tolist(), ())
    with pytest.raises(InputError, match="no input of the model"):
        load_dataset(frame, target="platelets", gap_is_signal="mvp")


def test_a_gap_that_other_columns_account_for_is_no_trap():
    frame = export(600)
    mpv = draws().normal(10, 1, 600).round(1)
    frame["mpv"] = np.where(frame.lactate > 4.5, np.nan, mpv)
    assert load_dataset(frame, target="platelets").doubts == ()
    assert "mpv is empty" in load_dataset(frame, target="platelets", ignore="lactate").doubts[0]


def test_a_remark_that_repeats_is_no_patient():
    frame = export(remarks=["", "found by his wife at home"] * 60)
    assert load_dataset(frame, target="platelets").doubts == ()


@pytest.fixture
def raw():
    random = draws()
    names = ("HR", "SBP", "SBP.amb", "Hb")
    frame = export().drop(columns="shock")
    frame = frame.assign(
        **{n: random.normal(m, m / 9, ROWS).round() for n, m in zip(names, (90, 120, 110, 13), strict=True)}
    )
    return frame.assign(**{"SBP.min": np.where(np.arange(ROWS) % 2, frame["SBP.amb"] - 10, np.nan)})


def test_raw_readings_are_candidates_beside_what_follows_from_them(raw):
    dataset = load_dataset(raw)
    names = [v.name for v in dataset.schema.variables]
    assert names == ["Age", "SI", "Lactate", "HR", "SBP.min", "SBP", "SBP.amb", "Hb"]
    np.testing.assert_array_equal(dataset.X[:, 5:], raw[names[5:]])
    sparse = load_dataset(raw.assign(Hb=raw.Hb[:20]))
    assert "Hb" in [v.name for v in sparse.schema.readings]
    np.testing.assert_allclose(column_of(dataset, "SI"), raw.HR / raw.SBP)
    np.testing.assert_array_equal(column_of(dataset, "SBP.min"), raw["SBP.min"])


def test_a_table_to_score_is_read_as_a_table_to_predict(raw):
    model = trained(raw, target=None)
    later = raw.rename(columns={"platelets": "PLT (/mm3)"}).drop(columns="age")
    dataset = load_for_validation(later.assign(**{"PLT (/mm3)": raw.platelets * 1000}), model)
    records = raw.drop(columns=["platelets", "age"]).to_dict("records")
    assert (dataset.schema, dataset.y.tolist()) == (model.schema, raw.platelets.tolist())
    np.testing.assert_array_equal(dataset.X, model.reader.read(records).values)
    assert notice(dataset, "no column for Age")


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["Lyon", "lyon ", "Lille"] * 40, {"Lyon", "Lille"}),
        (["2023-05-01", "03/02/2024", ""] * 40, {"2023", "2024", ""}),
        (range(ROWS), {"up to 39.7", "over 39.7, up to 79.3", "over 79.3"}),
    ],
)
def test_a_column_to_group_by_is_no_variable(cells, labels, clean):
    dataset = load_dataset(export(by=cells), target="platelets", group="by")
    assert_same(dataset, clean)
    assert set(dataset.groups) == labels


def test_rows_that_may_be_one_patients_are_doubted():
    frame = export(pulse=draws().integers(50, 150, ROWS))
    assert "120 rows repeat another" in load_dataset(pd.concat([frame, frame]), target="platelets").doubts[0]
    first_only = ["" if row % 3 else row for row in range(ROWS)]
    assert (
        "fill the column down" in load_dataset(frame.assign(patient=first_only), target="platelets").doubts[0]
    )
    numbered = load_dataset(frame.assign(Fall=6000 + np.arange(ROWS) // 2), target="platelets")
    assert "--patient Fall" in numbered.doubts[0]
    stays = frame.assign(stay_id=np.arange(ROWS) // 2, subject_id=np.arange(ROWS) // 4)
    assert load_dataset(stays, target="platelets").patients.max() == 29


def test_a_lone_mean_under_the_target_is_named(workbook):
    rows = [*rows_of(export()), ["", "", "", round(export().platelets.mean(), 2)]]
    assert "may be statistics" in load_dataset(workbook(S=rows), target="platelets").doubts[0]


def test_a_table_too_large_to_keep_is_read_alike(monkeypatch):
    frame = export(bp=[f"{100 + row}/{row % 40 + 50}" for row in range(ROWS)])
    kept = load_dataset(frame, target="platelets")
    monkeypatch.setattr("abslope.data.table.MAX_CHUNK_ROWS", 7)
    monkeypatch.setattr("abslope.data.table.MAX_KEPT_CELLS", 100)
    assert_same(load_dataset(frame, target="platelets"), kept)
