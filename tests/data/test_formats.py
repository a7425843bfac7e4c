"""One table saved in many ways gives one dataset; a damaged file gives a clear error."""

import csv
import datetime
import gzip
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abslope import InputError, LimitError
from abslope.data import assembly
from abslope.data.formats import source, text
from abslope.data.formats.text import DelimitedText
from abslope.data.loading import load_dataset
from abslope.data.table import MAX_COLUMNS

FRENCH = (
    "Plaquettes Âge SI PAM delta_Hemocue Temps.lieux.hop Lactates Température FC Remplissage CGR.dechoc "
    "SI.SMUR PAM.SMUR FC.max PAS.min PAD.min synthetic"
)


@pytest.fixture
def is_the_cohort(small_cohort):
    def check(path):
        dataset = load_dataset(path)
        assert dataset.schema == small_cohort.schema
        assert dataset.X.tobytes() == small_cohort.X.tobytes()
        assert dataset.y.tobytes() == small_cohort.y.tobytes()
        assert dataset.synthetic
        return dataset

    return check


def in_french(rows):
    body = [[cell.replace(".", ",") or "ND" for cell in row] for row in rows[1:]]
    for row in body:
        row[0] += "\u00a0000"
        row[10] = {"0": "non", "1": "Oui"}.get(row[10], "NR")
    return [row[::-1] for row in [FRENCH.split(), *body]]


def as_numbers(rows):
    return [rows[0], *([float(cell) if cell else None for cell in row] for row in rows[1:])]


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_french_export_is_the_english_table(rows, write, is_the_cohort, delimiter, encoding):
    dataset = is_the_cohort(write(in_french(rows), encoding=encoding, delimiter=delimiter))
    assert any("per mm³" in notice for notice in dataset.notices)


@pytest.mark.parametrize(
    "dialect", [{"lineterminator": "\r"}, {"lineterminator": "\r\r\n"}, {"quoting": csv.QUOTE_ALL}]
)
def test_dialects(rows, write, is_the_cohort, dialect):
    is_the_cohort(write(rows, **dialect))


LAYOUTS = {
    "title": lambda rows: [["Platelet"], ["Export", "Age", "2024"], [], *rows],
    "padded title": lambda rows: [["Registry export"] + [""] * 16, *rows],
    "sep line": lambda rows: [["sep=", ""], *rows],
    "empty rows": lambda rows: [[], *rows[:5], [], [""] * 17, [" "], *rows[5:], [""] * 17],
    "names": lambda rows: [[f" {name.upper()} " for name in rows[0]], *rows[1:]],
    "padding": lambda rows: [[f" {cell} " for cell in row] for row in rows],
    "index": lambda rows: [[number or "", *row] for number, row in enumerate(rows)],
    "row names of R": lambda rows: [rows[0], *([number, *row] for number, row in enumerate(rows[1:], 1))],
    "closing separator": lambda rows: [rows[0], *([*row, ""] for row in rows[1:])],
    "closing separator in the header": lambda rows: [[*rows[0], "", ""], *rows[1:]],
    "footer": lambda rows: [*rows, ["(120 rows)"], ["Total"] + [""] * 16],
    "repeated header": lambda rows: [*rows[:50], rows[0], *rows[50:]],
    "units row": lambda rows: [rows[0], ["10^9/L", "years"] + [""] * 15, *rows[1:]],
    "notes over lines": lambda rows: [[*rows[0], "note"], *([*row, 'said\n"no"; left'] for row in rows[1:])],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(rows, write, is_the_cohort, layout):
    is_the_cohort(write(LAYOUTS[layout](rows), delimiter=";"))


def test_rows_are_numbered_as_an_editor_shows_them(write):
    path = write('Title\n\ny,x,note\n1,2,"a\nb"\n\n3,4,c\n')
    assert load_dataset(path, target="y").rows.tolist() == [4, 7]


def test_workbooks(rows, workbook, is_the_cohort):
    is_the_cohort(workbook(Data=in_french(rows)))
    offset = [[], [None, "Export"], *([None, *row] for row in as_numbers(rows))]
    dataset = is_the_cohort(workbook(Legend=[[name] for name in rows[0]], Empty=[], Data=offset))
    assert dataset.rows[0] == 4
    assert 'Read the sheet "Data", not "Legend".' in dataset.notices


def test_typed_cells_of_a_workbook(workbook):
    header = ["y", "a", "b", "seen", "flag"]
    day = datetime.date(2024, 3, 1)
    dataset = load_dataset(
        workbook(S=[header, [1, 1.234, "1.250", day, True], [2, "2,5", "980,5", day, False]]), target="y"
    )
    assert dataset.X.tolist() == [[1.234, 1250, 1], [2.5, 980.5, 0]]


def test_a_workbook_without_the_table_names_its_sheets(workbook):
    with pytest.raises(InputError, match=r'no sheet has the expected columns: "One", "Two"'):
        load_dataset(workbook(One=[["a", "b"], [1, 2]], Two=[["c"], [3]]))


def test_a_workbook_that_would_fill_the_memory_is_refused(write, workbook, monkeypatch):
    with pytest.raises(LimitError, match="row 4,000 and column 16,384"):
        load_dataset(workbook(S=[["y", "x"], *[[]] * 3998, {"XFD": 1}]), target="y")
    monkeypatch.setattr(source, "MAX_UNPACKED_BYTES", 1_000_000)
    path = workbook(S=[["y", "x"], [1, 2]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 2_000_000)
    with pytest.raises(LimitError, match="unpacks to more than"):
        load_dataset(path, target="y")


def rewritten(path, old, new, **members):
    """The workbook with one change to its sheet's XML, and further members under xl/."""
    with zipfile.ZipFile(path) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    assert old in content[sheet]
    content[sheet] = content[sheet].replace(old, new)
    with zipfile.ZipFile(path, "w") as archive:
        for name, member in (content | {f"xl/{name}.xml": xml for name, xml in members.items()}).items():
            archive.writestr(name, member)
    return path


def test_one_long_text_in_many_cells_counts_every_time(workbook, monkeypatch):
    texts = f"<sst><si><t>y</t></si><si><t>x</t></si><si><t>{'a' * 30_000}</t></si></sst>"
    path = workbook(S=[["y", "x"], *([i, 2] for i in range(3, 103))])
    rewritten(path, b't="n"><v>2<', b't="s"><v>2<', sharedStrings=texts)
    monkeypatch.setattr(source, "MAX_UNPACKED_BYTES", 1_000_000)
    with pytest.raises(LimitError, match="unpacks to more than"):
        load_dataset(path, target="y")


def test_an_impossible_duration(workbook):
    path = rewritten(workbook(S=[["y", "x"], [1, datetime.timedelta(3)]]), b"<v>3<", b"<v>1e300<")
    with pytest.raises(InputError, match="row 2 holds an impossible"):
        load_dataset(path, target="y")


def test_a_cut_workbook_and_a_plain_archive(workbook, write):
    with pytest.raises(InputError, match="damaged or cut short"):
        load_dataset(write(workbook(S=[["y", "x"], [1, 2]]).read_bytes()[:-200]), target="y")
    with zipfile.ZipFile(path := write(b""), "w") as archive:
        archive.writestr("table.csv", "y,x\n1,2\n")
    with pytest.raises(InputError, match="not an xlsx workbook"):
        load_dataset(path, target="y")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "holds no table"),
        ("y,x\n", "no row has a value for the target"),
        ("y\n1\n2\n", "no column is left"),
        ("1,2\n3,4\n", 'no column is named "y"'),
        ("y,a,b\n1,2,3\n4,5", "row 3: the row has 2 cells where the header has 3"),
        ("y,a,b\n1,2,3\n4,5,5,\n1,2,3\n", "row 3: the row has 4 cells"),
        ('y,a,b\n1,2,"x\n4,5,6\n', "row 2: a quote opens"),
        ('y,a,b\n1,2,"x\n4,5,6\n7,8,5"\n', "row 2: a quote opens"),
        ("y,a,A \n1,2,3\n", 'columns 2 ("a") and 3 ("A") name the same variable'),
        ("y,a,y\n1,2,3\n", 'columns 1 ("y") and 3 ("y")'),
        (f"y,{'a' * 300}\n1,2\n", "1 to 200 characters"),
        (b"y,x\n1,2\n3,\0\0\0", "line 3 is not text"),
        ("y,é,è\n1,2,3\n".encode() + b"4,5,\xe9\n", "line 3 is not text"),
        ("y,x\n1,2\n".encode("utf-16")[:-1], "cut short"),
        (np.random.default_rng(0).bytes(5000), "binary"),
        (gzip.compress(b"y,x\n1,2\n")[:-9], "cut short"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "no xls workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_damaged_files(write, content, words):
    path = write(content)
    with pytest.raises(InputError) as caught:
        load_dataset(path, target="y")
    assert str(caught.value).startswith(str(path))
    assert words in str(caught.value)


def test_limits(write, monkeypatch):
    with pytest.raises(LimitError, match="20,001 columns"):
        load_dataset(write("y" + ",x" * MAX_COLUMNS + "\n"), target="y")
    monkeypatch.setattr(assembly, "MAX_CELLS", 100)
    with pytest.raises(LimitError, match="at most 100 cells"):
        load_dataset(write("y,x\n" + "1,2\n" * 51), target="y")
    monkeypatch.setattr(text, "MAX_LINE_LENGTH", 100)
    with pytest.raises(LimitError, match="line 2 is longer"):
        load_dataset(write("y,x\n1," + "2" * 200), target="y")


@given(st.lists(st.lists(st.text('ab;,"\n', max_size=4), min_size=2, max_size=2), max_size=5))
def test_what_the_csv_module_writes_reads_back(write, table):
    path = write(table, delimiter=";")
    assert [cells for _, cells in DelimitedText(path, "utf-8", ";").rows()] == table


@given(st.text('yx12,;."\n\r\t<-é ', max_size=60))
def test_any_text_is_loaded_or_refused(write, body):
    try:
        dataset = load_dataset(write(f"y,x\n{body}"), target="y")
    except InputError:
        return
    assert dataset.X.shape == (len(dataset.y), len(dataset.schema.columns))
    assert np.isfinite(dataset.y).all()
