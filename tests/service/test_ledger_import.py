"""`abslope outcomes`: a laboratory's file, read into the ledger."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
import sqlalchemy as sql

from abslope_service.ledger.tables import OUTCOMES
from ledgers import MILD, ask, now, performance, run, tell
from support import oracle


@pytest.fixture
def client(service):
    ask(client := service(), dict.fromkeys(["007", "8", "9", "10"], MILD))
    tell(client)
    return client


def test_a_laboratory_s_file_as_it_is_saved(client, ledger, tmp_path, abslope_command):
    def at(**offset):
        return (datetime.now(ZoneInfo("Asia/Tokyo")) + timedelta(**offset)).strftime("%d/%m/%Y %H:%M")

    lines = [
        "Hématologie",
        "Séjour;Validé le;Plaquettes",
        f"007;{at(hours=5)};40",
        f"007;{at(minutes=30)};88,5",
        f"8;{at(minutes=30)};coagulé",
        f"9;{at(minutes=-30)};100",
        f"10;{at(minutes=30)};88000",
        f"7;{at(minutes=30)};100",
    ]
    file = tmp_path / "lab.csv"
    file.write_text("\r\n".join(lines), encoding="cp1252")
    command = [
        "outcomes",
        file,
        "--ledger",
        ledger,
        "--id",
        "séjour",
        "--value",
        "Plaquettes",
        "--time",
        "Validé le",
        "--time-format",
        "%d/%m/%Y %H:%M",
    ]
    assert "--timezone" in abslope_command(*command, status=2).err
    command += ["--timezone", "Asia/Tokyo"]
    report = json.loads(abslope_command(*command, "--json").out)
    assert (report["stored"], report["later"], report["early"], report["unknown"]) == (1, [3], [6], [8])
    assert list(report["refused"]) == ["5", "7"] and "plausible" in report["refused"]["7"]
    assert sorted(run(ledger, sql.select(OUTCOMES.c.value))) == [(88.5,), (100,)]
    assert performance(client)["rows"] == 1
    again = abslope_command(*command)
    assert "0 stored, 0 corrected, 1 unchanged" in again.out and "row 5 is not imported" in again.err

    file.write_text("\n".join(lines[1:3]))  # the next day's file
    assert json.loads(abslope_command(*command, "--json").out)["later"] == [2]
    assert "1 corrected" in abslope_command(*command, "--replace").out


@pytest.mark.parametrize(
    "content",
    [
        "id;Platelet\n8;88,5\n9;1.204",
        'id,PLT (K/uL)\n8,88.5\n9,"1,204"',
        "id,Platelets (/mm3)\n8,88500\n9,1204000",
        "id,Platelets (10^4/µL)\n8,8.85\n9,120.4",
    ],
)
def test_the_column_settles_marks_and_units(connect, linear_model, tmp_path, abslope_command, content):
    ledger, file = str(tmp_path / "ledger.db"), tmp_path / "lab.csv"
    ask(client := connect(linear_model, ledger=ledger), {"8": MILD, "9": MILD})
    tell(client)
    file.write_text(content, encoding="utf-8")
    abslope_command("outcomes", file, "--ledger", ledger, "--time", "now")
    assert sorted(value for (value,) in run(ledger, sql.select(OUTCOMES.c.value))) == pytest.approx(
        [88.5, 1204]
    )


@pytest.fixture
def stored_from(connect, linear_model, tmp_path, abslope_command):
    """Imports a file for the ids 8 and 9, and gives their times and values, or the refusal."""
    ledger = str(tmp_path / "ledger.db")
    ask(client := connect(linear_model, ledger=ledger), {"8": MILD, "9": MILD})
    tell(client)

    def stored(file, status=0):
        said = abslope_command("outcomes", file, "--ledger", ledger, "--timezone", "UTC", status=status)
        rows = run(ledger, sql.select(OUTCOMES.c.time, OUTCOMES.c.value).order_by(OUTCOMES.c.time))
        return said.err if status else [(datetime.fromtimestamp(t / 1e6, UTC), y) for t, y in rows]

    return stored


@pytest.mark.parametrize(
    "pattern",
    ["%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M:%S", "%Y/%m/%d %H:%M", "%d-%b-%Y %H:%M"],
)
def test_the_column_settles_how_times_are_written(stored_from, tmp_path, pattern):
    month = datetime.now(UTC).replace(day=1, second=0, microsecond=0) - timedelta(days=1)
    times = [month.replace(day=3, hour=14), month.replace(day=20, hour=9)]
    (file := tmp_path / "lab.csv").write_text(
        f"id,value,time\n8,88,{times[0]:{pattern}}\n9,99,{times[1]:{pattern}}\n"
    )
    assert stored_from(file) == [(times[0], 88), (times[1], 99)]


def test_day_and_month_are_not_guessed(stored_from, tmp_path):
    (file := tmp_path / "lab.csv").write_text("id,value,time\n8,88,03/04/2026 14:30\n")
    assert "'%d/%m/%Y %H:%M' or '%m/%d/%Y %H:%M'" in stored_from(file, status=2)


def test_a_sheet_s_decimal_commas_settle_its_points(stored_from, tmp_path):
    workbook = oracle("openpyxl").Workbook()
    for row in (("id", "value", "time"), (8, "88,5", now(minutes=1)), (9, "1.204", now(minutes=2))):
        workbook.active.append(row)
    workbook.save(file := tmp_path / "lab.xlsx")
    assert [value for _, value in stored_from(file)] == [88.5, 1204]


def test_what_is_amiss_is_named(connect, linear_model, tmp_path, abslope_command):
    file, ledger = tmp_path / "lab.csv", tmp_path / "ledger.db"
    file.write_text("id,Platelet\na,88\n")
    assert "--ledger" in abslope_command("outcomes", file, status=2).err
    command = ["outcomes", file, "--ledger", ledger]
    assert "does not exist" in abslope_command(*command, status=2).err and not ledger.exists()
    tell(client := connect(linear_model, ledger=ledger))
    assert "no answer yet" in abslope_command(*command, status=2).err
    ask(client, {"a": MILD})
    tell(client)
    assert "--time now" in abslope_command(*command, status=2).err
    assert "Mars" in abslope_command(*command, "--timezone", "Mars/Olympus", status=2).err
    assert "1 stored" in abslope_command(*command, "--time", "now").out
    file.write_text("id,value (fL)\na,9\n")
    assert "must be in" in abslope_command(*command, "--time", "now", "--value", "value (fL)", status=2).err
