import json
import shlex
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from abslope.demo import demo_model
from abslope.model.document import FORMAT
from abslope_service.cli import retrain as retrain_command
from abslope_service.cli.reading import ReadingOptions
from operations.tables import make_table, write_table
from support import ROOT


def test_promote_list_and_roll_back(abslope, store, trained, tmp_path):
    real, demo = trained[0].version, demo_model().version
    trained[0].save(tmp_path / "real.json")
    assert "SYNTHETIC" in abslope("models", "promote", "demo").err
    said = abslope("models", "promote", tmp_path / "real.json", "--reason", "[red]ours\x1b[0m")
    assert f"{real} is now live, in place of {demo}" in said.out
    assert "no longer be accepted: Age" not in said.err
    assert "no longer be accepted: SI" in said.err

    text = abslope("models", "list").out
    assert [line.split()[:3] for line in text.splitlines()[2:4]] == [
        [demo, "SYNTHETIC", "Platelet"],
        [real, "live", "real"],
    ]
    assert "[red]ours\\x1b[0m" in text

    back = json.loads(abslope("models", "rollback", "--json").out)
    assert back == {"live": demo, "previous": real, "changed": True, "synthetic": True}
    assert "none to go back to" in abslope("models", "rollback", status=2).err
    abslope("models", "promote", real)
    assert "live already" in abslope("models", "promote", real).out
    assert [e.action for e in store.record().history] == ["promote", "promote", "rollback", "promote"]


def test_list_shows_a_damaged_version_and_promote_replaces_it(abslope, live_store, trained, tmp_path):
    (live_store.path / f"{trained[0].version}.json").write_text("")
    listing = json.loads(abslope("models", "list", "--json").out)
    assert listing["live"] == trained[0].version
    assert "damaged" in listing["versions"][0]["error"]
    trained[1].save(tmp_path / "sound.json")
    abslope("models", "promote", tmp_path / "sound.json")
    assert "DAMAGED" in abslope("models", "list").out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["models", "list"], "there is no store"),
        (["models", "promote", "latest"], "neither a version nor a file"),
        (["models", "promote", "0123456789ab"], "has no version"),
        (["models", "promote", __file__], "no model file"),
        (["models", "list", "--store", __file__], "there is no store"),
        (["models", "shadow"], "either a version or --off"),
        (["models", "shadow", "0123456789ab", "--off"], "either a version or --off"),
        (["models", "shadow", "--off"], "no live version"),
        (["retrain", "absent.csv"], "absent.csv"),
        (["retrain", "absent.csv", "--every", "daily"], "takes a duration"),
        (["retrain", "absent.csv", "--every", "0s"], "takes a duration"),
        (["retrain", "absent.csv", "--every", "1d", "--allow-changes"], "cannot go with"),
    ],
)
def test_bad_input_exits_with_2_and_makes_no_store(abslope, store, arguments, cause):
    assert cause in abslope(*arguments, status=2).err
    assert not store.path.exists()


def test_retrain_promotes_then_rests_then_refuses(abslope, store, tmp_path):
    table, file = make_table(5), tmp_path / "export.csv"
    command = ["retrain", write_table(table, file), "--target", "count", "--transform", "none"]
    assert "Promoted" in abslope(*command).out
    live = store.live_version()
    assert json.loads(abslope(*command, "--json").out)["status"] == "unchanged"

    said = abslope(*command, "--ignore", "weight", status=3)
    assert "weight" in said.err
    assert "--allow-changes" in said.err

    np.random.default_rng(0).shuffle(table.y)
    write_table(table, file)
    outcome = json.loads(abslope(*command, "--json", status=3).out)
    assert (outcome["status"], outcome["live"]) == ("refused", live)
    assert {reason["check"] for reason in outcome["reasons"]} == {"mean"}
    assert store.live_version() == live


def test_a_withdrawn_export_is_known_in_any_order_and_in_several_files(
    abslope, live_store, trained, tmp_path
):
    table, options, folder = make_table(5), ["--target", "count", "--transform", "none"], tmp_path / "parts"
    abslope("retrain", write_table(table, tmp_path / "export.csv"), *options)
    abslope("models", "rollback")
    folder.mkdir()
    halves = np.split(np.arange(300)[::-1], 2)
    parts = [write_table(table.take(rows), folder / f"{rows[0]}.csv") for rows in halves]
    for files in (parts, [folder]):
        assert "took out of service" in abslope("retrain", *files, *options).err
    assert live_store.live_version() == trained[0].version
    assert len({run.export_digest for run in live_store.runs()}) == 1


def test_a_schedule_outlives_a_database_that_is_down_and_a_crash(abslope, store, tmp_path, monkeypatch):
    def pause(_):
        if len(store.runs()) == 2:
            raise SystemExit(0)
        monkeypatch.setattr(ReadingOptions, "load", lambda *_, **__: 1 / 0)

    monkeypatch.setattr(retrain_command, "time", SimpleNamespace(sleep=pause))
    (query := tmp_path / "export.sql").write_text("SELECT 1")
    url = f"postgresql://reader:unspeakable@/registry?host={tmp_path}"
    said = abslope("retrain", url, "--query", query, "--every", "1d")
    down, crash = store.runs()
    assert (down.result, crash.reasons) == ("failed", ("it ended with ZeroDivisionError",))
    assert "registry" in down.reasons[0]
    assert "unspeakable" not in said.out + said.err + repr(down)


def test_hold_shows_the_candidate_beside_the_live_model(abslope, live_store, trained, tmp_path):
    export = write_table(make_table(5), tmp_path / "export.csv")
    said = abslope("retrain", export, "--target", "count", "--transform", "none", "--hold").out
    (held,) = set(live_store.versions()) - {trained[0].version}
    assert ["Version", held, trained[0].version] in [line.split() for line in said.splitlines()]
    assert live_store.live_version() == trained[0].version
    shadow, promote = (shlex.split(line.split(": abslope ")[1]) for line in said.splitlines()[-2:])
    abslope(*shadow)
    assert (live_store.live_version(), live_store.shadow_version()) == (trained[0].version, held)
    assert f"{held}   shadow, held" in abslope("models", "list").out
    assert json.loads(abslope("models", "shadow", "--off", "--json").out)["shadow"] is None
    assert live_store.shadow_version() is None
    abslope(*promote)
    assert live_store.live_version() == held


def test_the_live_models_codes_hold_for_later_exports(abslope, store, tmp_path):
    def export(seed):
        table = make_table(seed)
        table.X[::10, 1] = 999
        return [
            "retrain",
            write_table(table, tmp_path / "export.csv"),
            "--target",
            "count",
            "--transform",
            "none",
        ]

    abslope(*export(5), "--missing", "lactate=999")
    for options in ([], ["--missing", "lactate=999"]):
        assert "Unchanged" in abslope(*export(5), *options).out
    for seed, options in ((6, []), (7, ["--allow-changes"])):
        assert "Promoted" in abslope(*export(seed), *options).out
        assert store.load(store.live_version()).profiles[1].high < 20


def test_a_patients_rows_count_as_one_patient(abslope, store, tmp_path):
    rng, patients = np.random.default_rng(0), np.arange(240) // 6
    frame = pd.DataFrame(rng.normal(size=(40, 16))[patients] + rng.normal(0, 0.1, (240, 16))).add_prefix("v")
    frame.assign(who=patients).to_csv(tmp_path / "export.csv", index=False)
    said = abslope(
        "retrain", tmp_path / "export.csv", "--target", "v0", "--patient", "who", "--json", status=3
    )
    decision = json.loads(said.out)
    assert (decision["scores"]["rows"], decision["scores"]["patients"]) == (240, 40)
    assert "mean" in {reason["check"] for reason in decision["reasons"]}


def test_list_tells_the_formats_apart(abslope, store, trained):
    shutil.copytree(ROOT / "tests/fixtures/store-format-1", store.path)
    store.publish(trained[0])
    versions = json.loads(abslope("models", "list", "--json").out)["versions"]
    assert [(each["form"], each["format"]) for each in versions] == [("linear", 1)] * 3 + [("linear", FORMAT)]
