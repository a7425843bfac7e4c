"""Several files, a folder, a choice of rows, and queries on SQLite and PostgreSQL."""

import json
import re
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import sqlalchemy

from abslope import InputError, LimitError, load_dataset
from abslope.data.opening import source_name
from abslope.errors import SourceError
from data.exports import ROWS, assert_same, column_of, export, notice
from databases import running_postgres
from support import ROOT


def read(table, **options):
    return load_dataset(table, **{"target": "platelets"} | options)


def test_files_and_folders_are_one_table_whatever_their_format_and_order_of_columns(tmp_path):
    whole = export()
    whole[:50].to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    whole[50:].iloc[:, ::-1].rename(columns=str.upper).to_excel(tmp_path / "b.xlsx", index=False)
    for name in ("notes.pdf", ".hidden.csv", "~$b.xlsx"):
        (tmp_path / name).write_text("no table")
    assert_same(read([tmp_path / "a.csv", tmp_path / "b.xlsx"]), read(whole))
    assert_same(dataset := read(tmp_path), read(whole))
    assert notice(dataset, "Passed over", "notes.pdf")
    assert "a.csv" not in " ".join(dataset.audit)


def test_files_that_differ_are_refused_by_file_and_column(write, tmp_path):
    first = write(export().to_csv(index=False))
    second = write(export().rename(columns={"lactate": "acid"}).to_csv(index=False))
    with pytest.raises(SourceError, match=f'"{second.name}" lacks "lactate" and has "acid"'):
        read([first, second])
    assert len(read([first, second], rename="acid=lactate").y) == 2 * ROWS
    with pytest.raises(InputError, match="given twice"):
        read([first, tmp_path])
    with pytest.raises(InputError, match=r'row 3 of "table2.csv", column "lactate"'):
        read([first, write("age,lactate,shock,platelets\n50,1,0,200\n50,clotted,0,200\n")])
    (tmp_path / "empty").mkdir()
    with pytest.raises(SourceError, match="holds no table"):
        read(tmp_path / "empty")


def test_each_file_has_its_own_foot_and_a_damaged_row_keeps_its_id(write, linear_model_file, abslope_command):
    halves = export()[:60], export()[60:]
    files = [write(half.to_csv(index=False) + ",".join(map(str, half.mean().round(3)))) for half in halves]
    assert_same(read(files), read(export()))
    files = write("case,Age\na,50\n"), write("Age,case\n50,b\n60,c,1\n70,d\n")
    answers = json.loads(abslope_command("predict", linear_model_file, *files, "--ids", "case", "--json").out)
    third = answers["predictions"][2]
    assert (third["id"], third["file"], third["row"], third["prediction"]) == ("c", files[1].name, 3, None)


def test_where_joins_values_by_or_and_columns_by_and():
    frame = export(site=np.resize(["Lyon", " nice", "Metz"], ROWS))
    dataset = read(frame, where=["site=lyon", "site=Nice", "shock=1.0"])
    np.testing.assert_array_equal(dataset.y, frame.platelets[(frame.site != "Metz") & (frame.shock == 1)])
    assert "No row has 1 of the values" in read(frame, where={"site": ["Lyon", "Lyons"]}).doubts[0]
    for where, message in (
        ("site=Paris", 'commonest values are "Lyon"'),
        ("sit=Lyon", "nearest"),
        ("site", "COLUMN=VALUE"),
    ):
        with pytest.raises(InputError, match=message):
            read(frame, where=where)


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def url(request, tmp_path_factory):
    """A database with the plain export, and the tables of OMOP that the guide's query reads."""

    def filled(url):
        engine = sqlalchemy.create_engine(
            url.replace("postgresql:", "postgresql+psycopg:"), poolclass=sqlalchemy.NullPool
        )
        with engine.begin() as connection:
            export().to_sql("patients", connection, index=False)
            for statement in OMOP.split(";"):
                connection.exec_driver_sql(statement)
        return url

    if request.param == "sqlite":
        yield filled(f"sqlite:///{tmp_path_factory.mktemp('database') / 'hospital.db'}")
    else:
        with running_postgres() as server:
            yield filled(server.new_database())


OMOP = """
CREATE TABLE concept (concept_id INTEGER, concept_code TEXT);
INSERT INTO concept VALUES
    (1, '777-3'), (2, '2524-7'), (3, '718-7'), (7, '10*3/uL'), (8, 'mmol/L'), (9, 'mg/dL');
CREATE TABLE person (person_id INTEGER, year_of_birth INTEGER);
INSERT INTO person VALUES (1, 1970), (2, 1990);
CREATE TABLE visit_occurrence (
    visit_occurrence_id INTEGER, person_id INTEGER, visit_concept_id INTEGER, visit_start_date DATE);
INSERT INTO visit_occurrence VALUES
    (11, 1, 9203, '2026-03-01'), (12, 2, 262, '2025-01-05'), (13, 2, 9202, '2026-01-01');
CREATE TABLE measurement (
    visit_occurrence_id INTEGER, measurement_concept_id INTEGER, measurement_datetime TIMESTAMP,
    value_as_number NUMERIC(10, 3), unit_concept_id INTEGER);
INSERT INTO measurement VALUES
    (11, 1, '2026-03-01 10:30:00', 90, 7), (11, 2, '2026-03-01 10:05:00', 4.125, 8),
    (11, 2, '2026-03-01 10:20:00', 6, 8), (12, 1, '2025-01-05 08:00:00', 250, 7),
    (12, 2, '2025-01-05 07:40:00', 10, 9), (12, 3, '2025-01-05 09:00:00', 9, NULL),
    (13, 1, '2026-01-01 08:00:00', 400, 7)
"""


def test_a_query_gives_what_the_file_gives(url):
    assert_same(read(url, query="SELECT * FROM patients WHERE 'a%' <> ':b'; -- all\n"), read(export()))


def test_a_comment_in_a_query_ends_with_its_line(url, write):
    query = write("SELECT * FROM patients -- all\rWHERE shock = 1", ".sql")
    assert len(read(url, query=query).y) == export().shock.sum()


def test_the_guides_query_reads_an_omop_database(url, tmp_path, monkeypatch, abslope_command):
    guide = (ROOT / "docs" / "tables.md").read_text(encoding="utf-8")
    query, command = re.search(r"```sql\n(.*?)```.*?```\n(abslope .*?)```", guide, re.DOTALL).groups()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "omop.sql").write_text(query)
    arguments = command.replace("\\\n", "").split()[3:]
    printed = abslope_command("inspect", url, *arguments, "--json")
    assert json.loads(printed.out)["rows"] == 2
    assert "unspeakable" not in printed.out + printed.err
    options = dict(zip((flag[2:] for flag in arguments[::2]), arguments[1::2], strict=True))
    dataset = load_dataset(url, **options)
    assert (dataset.y.tolist(), dataset.schema.thresholds) == ([90, 250], (50, 100, 150))
    np.testing.assert_allclose(column_of(dataset, "Lactate"), [4.125, 1.11])
    np.testing.assert_array_equal(column_of(dataset, "Age"), [56, 35])
    assert notice(dataset, "1 result left out", "would leak")


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM patients RETURNING *",
        "SELECT * FROM patients; COMMIT; DELETE FROM patients",
        "WITH gone AS (DELETE FROM patients RETURNING *) SELECT * FROM gone",
        "VACUUM INTO 'copy.db'",
    ],
)
def test_a_query_cannot_write(url, write, tmp_path, monkeypatch, statement):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="the query failed"):
        read(url, query=write(statement, ".sql"))
    assert len(read(url, query="SELECT * FROM patients").y) == ROWS
    assert not (tmp_path / "copy.db").exists()


def test_a_query_is_bound_in_time_and_size(url, monkeypatch):
    endless = "WITH RECURSIVE n(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM n) SELECT {} AS platelets FROM n"
    with pytest.raises(SourceError, match=r"more than 0\.2 seconds"):
        read(url, query=endless.format("max(x)"), query_timeout=0.2)
    monkeypatch.setattr("abslope.data.formats.database.MAX_UNPACKED_BYTES", 10_000)
    with pytest.raises(LimitError, match="more than 10,000 bytes"):
        read(url, query=endless.format("x"), query_timeout=20)
    with pytest.raises(SourceError, match="no rows"):
        read(url, query="SELECT * FROM patients WHERE age < 0")


def test_a_database_that_is_down_is_an_error_without_its_password(tmp_path, write, abslope_command):
    query = write("SELECT 1", ".sql")
    for url in (
        f"postgresql://me:unspeakable@/db?host={tmp_path}",
        f"postgresql:///db?host={tmp_path}&password=unspeakable",
    ):
        said = abslope_command("inspect", url, "--query", query, status=2).err
        assert "cannot be opened" in said
        assert "unspeakable" not in said + abslope_command("inspect", url, status=2).err
    with pytest.raises(SourceError, match="cannot be opened"):
        read(f"sqlite:///{tmp_path}/absent.db", query=query)
    assert not (tmp_path / "absent.db").exists()


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:unspeakable@db/x",
        "postgresql://me:un@speak/able@db:5432/x",
        "postgresql://db/x?sslmode=require&password=un@speakable",
        "postgresql:/me:unspeakable@db/x",
        "postgresql://me:unspeakable/x",
        "host=db password=unspeakable",
    ],
)
def test_a_name_of_a_source_holds_no_password(url):
    assert not re.search("speak|able", source_name([url]))


def test_no_output_replaces_a_database_or_a_file_of_a_folder(
    tmp_path, write, linear_model_file, abslope_command
):
    with closing(sqlite3.connect(database := tmp_path / "h.db")) as connection:
        export().to_sql("patients", connection, index=False)
    query = ["--query", write("SELECT age FROM patients", ".sql")]
    for source, out in (([f"sqlite:///{database}", *query], database), ([tmp_path], write("age\n50\n"))):
        assert (
            "would replace"
            in abslope_command("predict", linear_model_file, *source, "--out", out, status=2).err
        )
    assert len(abslope_command("predict", linear_model_file, database, *query).out.splitlines()) == ROWS + 1
