"""`abslope outcomes`: a laboratory's file, read into the ledger."""

import json
import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest
import sqlalchemy as sql

from abslope_service.ledger.tables import OUTCOMES
from ledgers import MILD, ask, now, performance, relabelled, run, tell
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
    assert sorted(run(ledger, sql.select(OUTCOMES.c.value))) == [(40,), (88.5,), (100,)]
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


@pytest.fixture
def imported(connect, linear_model, tmp_path, abslope_command):
    """Imports lines for the ids 8, 9 and 10. Gives the values that count, or the refusal."""
    ledger, file = str(tmp_path / "ledger.db"), tmp_path / "lab.csv"
    ask(client := connect(linear_model, ledger=ledger), dict.fromkeys(["8", "9", "10", str(2**53 + 1)], MILD))
    tell(client)
    times = {"T1": now(minutes=10), "T2": now(minutes=40), "DAY": now()[:10]}

    def counted(content, *options, status=0):
        if isinstance(content, str):
            file.write_text(content.replace(" | ", "\n").format(**times), encoding="utf-8")
        given = file if isinstance(content, str) else content
        said = abslope_command(
            "outcomes", given, "--ledger", ledger, "--timezone", "UTC", *options, status=status
        )
        rows = run(ledger, sql.select(OUTCOMES.c.value, OUTCOMES.c.scored_at))
        assert not (status and rows)
        return said.err if status else sorted(value for value, scored in rows if scored)

    return counted


PANEL = " | ".join(
    f"{patient},{test},{value},{{T1}}"
    for patient, count in ((8, 88), (9, 212), (10, 305))
    for test, value in (("A", count), ("B", 7.2), ("C", 9.5))
)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (
            "id,test,value,unit,time | 8,Haemoglobin,9.5,g/dL,{T1} | 8,Platelets,88,10^9/L,{T1} | "
            "8,White cells,7.2,10^9/L,{T1} | 9,Mean platelet volume,11,fL,{T1} | 9,PLT,212,G/L,{T1}",
            "",
        ),
        ("id,loinc,value,time | 8,6690-2,7.2,{T1} | 8,777-3,88,{T1} | 9,777-3,212,{T2}", ""),
        ("id,value,unit,time | 8,8.8,10^4/uL,{T1} | 9,212000,/mm3,{T1} | 10,30.5,,{T1}", ""),
        ("id,ward,value,time | 8,ED,88,{T1} | 8,ICU,60,{T2} | 9,ED,212,{T1} | 9,ICU,150,{T2}", ""),
        ("id,flag,value,time | 8,N,88,{T1} | 8,LL,20,{T2} | 9,N,212,{T1} | 9,LL,15,{T2}", ""),
        ("id,value,Unit,time | 8,88,ICU,{T1} | 9,212,Ward 4,{T1}", ""),
        ("id,WBC,u1,PLT,u2,time | 8,7.2,10^9/L,8.8,10^4/uL,{T1} | 9,8,10^9/L,21.2,10^4/uL,{T1}", ""),
        ("id,value,time | 8,8.8,{T1} | 9,21.2,{T1}", "--unit value=10^4/uL"),
        (
            "id,value,status,time | 8,18,preliminary,{T1} | 8,88,corrected,{T2} | 9,9,cancelled,{T1} | "
            "9,212,final,{T2} | 10,50,preliminary,{T1}",
            "",
        ),
        ("id,value,OBX-11,time | 8,88,C,{T2} | 8,880,F,{T1} | 9,212,F,{T2} | 9,,X,{T1} | 10,50,?,{T1}", ""),
        ("id,value,status,time | 8,88,C,{T1} | 9,212,C,{T1} | 10,50,P,{T1}", ""),
        ("id,value,time | 8,88,{DAY} | 9,212,{DAY} | 10,50,{DAY} | 10,60,{DAY}", ""),
        ("id,value,time | 8,88,{DAY} 00:00:00 | 9,212,{DAY} 00:00:00", ""),
        ("id,value,day,hour | 8,88,{DAY},23:59:59 | 9,212,{DAY},23:59:59", "--time day,hour"),
        ("id,value,time | 8.0,88,{T1} | 9.0000000000,212,{T1} | 9007199254740992.0,50,{T1}", ""),
        ("id,value,time | 8.00,88,{T1} | 9007199254740993.00,212,{T1}", ""),
        (
            "id,what,n,at | 8,T1,88,{T1} | 8,T2,7,{T1} | 9,T1,212,{T1}",
            "--long what,n,,at --rename T1=Platelet",
        ),
        ("id,what,n,at | 8,T1,88,{T1} | 8,T2,7,{T1} | 9,T1,212,{T1}", "--long what,n,,at --where what=T1"),
        ("id,code,value,time | 8,T1,88,{T1} | 8,T2,7,{T1} | 9,T1,212,{T1}", "--where code=T1"),
        ("id,value,status | 8,18,P | 8,88,F | 8,70,F | 9,212,F", "--time now --replace"),
    ],
)
def test_an_export_gives_its_platelet_counts_and_nothing_else(imported, content, options):
    assert imported(content, *options.split()) == imported(content, *options.split()) == [88, 212]


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (f"id,kind,value,time | {PANEL}", ("kind", "--where")),
        ("id,was,value,time | 8,A,88,{T1} | 8,B,7,{T2} | 9,A,212,{T1} | 9,B,9,{T2}", ("was", "--where")),
        ("id,Test code,value,time | 8,T1,88,{T1} | 9,T2,7,{T2}", ("Test code", "--where")),
        ("id,test,value,time | 8,White cells,7.2,{T1}", ("test", "--rename", "--where")),
        (f"id,value,time | {re.sub(',[ABC],', ',', PANEL)}", ("value", "--long")),
        ("id,value,unit,time | 8,88,Mio/Tropfen,{T1}", ("Mio/Tropfen",)),
        ("id,value,time | 008,88,{T1} | 1.2E+11,90,{T1}", ("007 is not 7",)),
    ],
)
def test_an_export_in_doubt_stores_nothing_and_names_the_cause(imported, content, named):
    said = imported(content, status=2)
    assert all(word in said for word in named), said


def test_ids_that_parquet_holds_as_decimals(imported, tmp_path):
    arrow = oracle("pyarrow")
    ids = arrow.array([Decimal(8), Decimal(2**53 + 1)], arrow.decimal128(38, 10))
    oracle("pyarrow.parquet").write_table(
        arrow.table({"id": ids, "value": [88, 212]}), tmp_path / "lab.parquet"
    )
    assert imported(tmp_path / "lab.parquet", "--time", "now") == [88, 212]


def test_a_later_count_is_kept_and_a_reissued_one_corrects(imported):
    assert (
        imported("id,value | 8,88", "--time", "now") == imported("id,value | 8,70", "--time", "now") == [88]
    )
    assert (
        imported("id,value,time | 9,212,{T1}")
        == imported("id,value,time | 9,7,1900-01-01 12:00")
        == [88, 212]
    )
    assert imported("id,value,status,time | 9,221,corrected,{T2}") == [88, 221]


def test_a_ledger_with_several_units_or_targets_asks_which(
    imported, connect, tmp_path, linear_model, other_registry
):
    for model, record in ((relabelled(linear_model, unit="10^4/µL"), MILD), (other_registry, {"dose": 5})):
        ask(client := connect(model, ledger=tmp_path / "ledger.db"), {"9": record})
        tell(client)
    assert "--unit" in imported("id,Platelet,time | 8,88,{T1}", status=2)
    assert "response" in imported("id,value,time | 8,88,{T1}", "--target", "INR", status=2)
    assert imported("id,value,time | 8,88 G/L,{T1}", "--target", "Platelet") == [8.8]
    assert imported("id,value,time | 9,12,{T1}") == [8.8, 12]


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
