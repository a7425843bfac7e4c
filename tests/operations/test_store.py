import json
import os
import shutil
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from abslope import AbslopeError, ModelFileError
from abslope.demo import demo_model
from abslope.store import RetrainingRun, Store, StoreChangedError, StoreError
from support import ROOT


def snapshot(store):
    return {file.name: file.read_bytes() for file in store.path.iterdir()}


def test_reading_an_absent_store_creates_nothing(store):
    assert store.live_version() is None
    assert store.versions() == []
    with pytest.raises(StoreError, match="no live version"):
        store.rollback()
    with pytest.raises(ModelFileError, match="has no version"):
        store.promote("0" * 12)
    assert not store.path.exists()


def test_a_published_model_is_live_and_recorded(store, trained):
    store.publish(trained[0], reason="first")
    store.publish(trained[1], reason="second")
    reader = Store(store.path)
    assert reader.load(reader.live_version()).to_bytes() == trained[1].to_bytes()
    assert [(e.action, e.previous, e.version, e.reason) for e in reader.record().history] == [
        ("promote", None, trained[0].version, "first"),
        ("promote", trained[0].version, trained[1].version, "second"),
    ]


def test_promoting_the_live_version_changes_nothing(live_store, trained):
    before, file = snapshot(live_store), live_store.path / f"{trained[0].version}.json"
    inode = file.stat().st_ino
    assert live_store.publish(trained[0]) is None
    assert (snapshot(live_store), file.stat().st_ino) == (before, inode)


@given(st.lists(st.sampled_from([0, 1, 2, "back"]), max_size=8))
def test_moves_behave_as_a_stack(tmp_path_factory, trained, moves):
    store, stack = Store(tmp_path_factory.mktemp("store")), []
    for move in moves:
        if move != "back":
            store.publish(trained[move])
            stack += [trained[move].version] * (stack[-1:] != [trained[move].version])
        elif len(stack) > 1:
            store.rollback()
            stack.pop()
        else:
            with pytest.raises(StoreError):
                store.rollback()
        assert store.live_version() == (stack[-1] if stack else None)


@pytest.mark.parametrize(
    "name", ["../outside", "store", "", "0123456789ab\n", "0123456789AB", "a\0b", "/" * 12]
)
def test_a_name_never_becomes_a_path(live_store, trained, name):
    trained[1].save(live_store.path.parent / "outside.json")
    with pytest.raises(StoreError, match="is not a version"):
        live_store.promote(name)


@pytest.mark.parametrize("damage", ["byte", "swap", "gone"])
def test_a_damaged_version_never_goes_live_until_it_is_mended(live_store, trained, damage):
    first, second = trained[:2]
    live_store.publish(second)
    file = live_store.path / f"{first.version}.json"
    file.unlink()
    if damage != "gone":
        file.write_bytes(second.to_bytes() if damage == "swap" else first.to_bytes().replace(b"300", b"301"))
    for move in (live_store.rollback, lambda: live_store.promote(first.version)):
        with pytest.raises(AbslopeError, match=first.version):
            move()
    assert live_store.live_version() == second.version
    live_store.publish(first)
    assert file.read_bytes() == first.to_bytes()


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda record: json.dumps(record)[:40], "truncated"),
        (lambda record: "[" * 100_000, "cannot be used"),
        (lambda record: json.dumps({"format": 2, "history": "elsewhere"}), "store format 2"),
        (lambda record: json.dumps(record | {"live": "0" * 12}), "disagrees with its history"),
        (lambda record: json.dumps(record | {"history": []}), "disagrees with its history"),
    ],
)
def test_an_unusable_record_is_named_and_left_alone(live_store, trained, edit, cause):
    file = live_store.path / "store.json"
    file.write_text(edit(json.loads(file.read_text())))
    before = snapshot(live_store)
    for call in (live_store.live_version, live_store.rollback, lambda: live_store.publish(trained[1])):
        with pytest.raises(StoreError, match=cause):
            call()
    assert snapshot(live_store) == before


def test_a_verdict_on_an_older_record_is_not_acted_on(live_store, trained):
    seen = live_store.record()
    live_store.publish(trained[1])
    with pytest.raises(StoreChangedError):
        live_store.publish(trained[2], judged_on=seen)
    assert live_store.live_version() == trained[1].version


def test_writers_at_once_lose_no_event(store, trained):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda model: Store(store.path).publish(model), trained))
    history = store.record().history
    assert sorted(event.version for event in history) == sorted(model.version for model in trained)
    assert [event.previous for event in history[1:]] == [event.version for event in history[:-1]]


def test_other_users_can_read_whatever_the_umask(store, trained):
    umask = os.umask(0o077)
    try:
        store.publish(trained[0])
    finally:
        os.umask(umask)
    assert stat.S_IMODE(store.path.stat().st_mode) == 0o755
    assert {stat.S_IMODE(file.stat().st_mode) for file in store.path.glob("*.json")} == {0o644}


def test_polling_loads_no_heavy_package_and_takes_no_lock(live_store, trained):
    (live_store.path / ".write.lock").unlink()
    before = snapshot(live_store)
    script = (
        "import sys; from abslope.store import Store; print(Store(sys.argv[1]).live_version());"
        "print({'numpy', 'filelock'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script, live_store.path], capture_output=True, text=True)
    assert done.stdout.split() == [trained[0].version, "set()"]
    live_store.load(trained[0].version)
    assert snapshot(live_store) == before


def test_a_store_of_format_1_still_works(tmp_path):
    store = Store(shutil.copytree(ROOT / "tests/fixtures/store-format-1", tmp_path / "store"))
    history = store.record().history
    assert [event.action for event in history] == ["promote", "retrain", "retrain", "rollback"]
    assert store.live_version() == history[1].version
    assert store.rollback().version == history[0].version
    for version in store.versions():
        young, old = store.load(version).predict([{"age": 35}, {"age": 65}])
        assert young.prediction - old.prediction == pytest.approx(50, abs=10)


def test_a_shadow_outlives_other_moves_and_ends_when_it_goes_live(live_store, trained):
    live_store.add(trained[1])
    seen = live_store.record()
    live_store.set_shadow(trained[1].version)
    live_store.publish(trained[2], judged_on=seen)
    assert (live_store.live_version(), live_store.shadow_version()) == (
        trained[2].version,
        trained[1].version,
    )
    live_store.promote(trained[1].version)
    assert live_store.shadow_version() is None
    live_store.set_shadow(trained[2].version)
    live_store.rollback()
    assert (live_store.live_version(), live_store.shadow_version()) == (trained[2].version, None)


def test_a_shadow_is_a_stored_model_of_the_live_target(live_store, trained):
    live_store.add(demo := demo_model())
    refusals = {trained[0]: "is live", trained[1]: "has no version", demo: "predicts Platelet"}
    for model, cause in refusals.items():
        with pytest.raises(AbslopeError, match=cause):
            live_store.set_shadow(model.version)
    live_store.add(trained[1])
    live_store.set_shadow(trained[1].version)
    live_store.promote(demo.version)
    assert live_store.shadow_version() is None


def test_a_torn_record_of_a_run_hides_no_other(live_store):
    first, second = (RetrainingRun(datetime.now(UTC), result) for result in ("held", "failed"))
    live_store.add_run(first)
    with (live_store.path / "runs.jsonl").open("ab") as stream:
        stream.write(b'\xff[]\n{"time": "20')
    assert live_store.runs(last=1) == [first]
    live_store.add_run(second)
    assert (live_store.runs(), live_store.runs(last=1)) == ([first, second], [second])
