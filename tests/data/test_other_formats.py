"""SPSS, Stata, SAS, Parquet, xls and gzip give the table of the CSV."""

import bz2
import gzip
import sys

import numpy as np
import pytest

from abslope import InputError, LimitError, load_dataset
from abslope.data.formats import source
from abslope.schema.cells import Field
from data.exports import ROWS, assert_same, column_of, export, with_cells
from support import oracle

pyreadstat = oracle("pyreadstat")


def write_xls(frame, path):
    book = oracle("xlwt").Workbook()
    sheet = book.add_sheet("S")
    for row, cells in enumerate([list(frame), *frame.to_numpy().tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(path)


WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "dta 15": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xls": write_xls,
    "gz": lambda frame, path: frame.to_csv(path, index=False, compression="gzip"),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_is_known_by_its_content(tmp_path, kind):
    path = tmp_path / "export"
    WRITERS[kind](export(), str(path))
    assert_same(load_dataset(path, target="platelets"), load_dataset(export(), target="platelets"))
    path.write_bytes(path.read_bytes()[:400])
    with pytest.raises(InputError):
        load_dataset(path, target="platelets")


def test_value_labels_and_declared_codes(tmp_path):
    causes = np.resize([1, 2, 3, 3, 9], ROWS)
    frame = export(lactate=with_cells(export().lactate, 999, 6).astype(float), cause=causes)
    frame["shock"] = 2 - frame.shock
    pyreadstat.write_sav(
        frame.rename(columns={"platelets": "v9"}),
        str(tmp_path / "t.sav"),
        column_labels={"v9": "Platelets"},
        variable_value_labels={
            "shock": {1: "Yes", 2: "No"},
            "cause": {1: "fall", 2: "gun", 3: "car", 9: "Unknown"},
        },
        missing_ranges={"lactate": [999]},
    )
    dataset = load_dataset(tmp_path / "t.sav", target="Platelets")
    _, lactate, shock, cause = dataset.schema.variables
    assert (dataset.schema.thresholds, dataset.doubts) == ((50, 100, 150), ())
    assert (lactate.missing, np.isnan(column_of(dataset, "lactate")).sum()) == (("999",), 6)
    assert column_of(dataset, "shock").tolist() == export().shock.tolist()
    np.testing.assert_array_equal(column_of(dataset, "cause=gun")[:5], [0, 1, 0, 0, np.nan])
    assert [Field(shock).read(value).value for value in ("yes", 1, 2)] == [1, 1, 0]
    assert Field(cause).read(2).value == cause.levels.index("gun")


def test_the_limits_hold_after_unpacking(write, monkeypatch):
    monkeypatch.setattr(source, "MAX_UNPACKED_BYTES", 100_000)
    with pytest.raises(LimitError, match="unpacks to more than 100,000 bytes"):
        load_dataset(write(gzip.compress(b"y,x\n" + b"1,2\n" * 100_000)), target="y")


@pytest.mark.parametrize(
    "content", [bz2.compress(b"y,x\n1,2\n"), b"SQLite format 3\0", b'[{"y": 1}]', bytes(range(256)) * 4]
)
def test_an_unknown_format_is_not_called_damaged(write, content):
    with pytest.raises(InputError, match="abslope reads CSV") as caught:
        load_dataset(write(content), target="y")
    assert "damaged" not in str(caught.value).partition(": ")[2]


def test_without_the_library_the_error_names_the_extra(tmp_path, monkeypatch):
    pyreadstat.write_sav(export(), str(tmp_path / "t.sav"))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"abslope\[formats\]"):
        load_dataset(tmp_path / "t.sav", target="platelets")


def test_single_precision_and_portable_files_give_the_numbers_as_written(tmp_path):
    frame = export().rename(columns={"platelets": "plt"})
    frame.astype({"lactate": "float32"}).to_stata(tmp_path / "t.dta", write_index=False)
    pyreadstat.write_por(frame, str(tmp_path / "t.por"))
    for name in ("t.dta", "t.por"):
        assert load_dataset(tmp_path / name, target="plt").X[:, 1].tolist() == frame.lactate.tolist()
