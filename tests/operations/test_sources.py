"""A centre that starts from another hospital's model, quarter after quarter."""

import json
from dataclasses import replace

import numpy as np
import pytest

from abslope import ModelFileError, TrainOptions, train_model
from abslope.retraining.job import retrain
from operations.tables import QUICK, make_table, write_table

LOCAL = make_table(7, rows=130)
LOCAL = replace(LOCAL, y=0.8 * LOCAL.y)
FIRST_QUARTER = LOCAL.take(np.arange(100))


@pytest.fixture(scope="module")
def network():
    return train_model(make_table(6, rows=1000), QUICK)


def sources_of(store):
    return [source.version for source in store.load(store.live_version()).describe().sources]


def test_quarters_start_from_the_kept_source_and_count_each_patient_once(abslope, store, network, tmp_path):
    def run(table, *options):
        export = write_table(table, tmp_path / "export.csv")
        return json.loads(abslope("retrain", export, "--target", "count", "--json", *options).out)

    store.publish(network)
    network.save(file := tmp_path / "network.json")
    first = run(FIRST_QUARTER, "--from", file)
    assert (first["status"], first["warnings"]) == ("promoted", [])
    file.unlink()
    assert run(FIRST_QUARTER)["status"] == "unchanged"
    assert "source" in abslope("models", "list").out

    assert run(LOCAL)["status"] == "promoted"
    assert sources_of(store) == [network.version]
    assert store.load(store.live_version()).summary.rows == 130
    again = run(LOCAL, "--from", store.path / f"{first['live']}.json")
    assert again["status"] == "unchanged" and "left out as a source" in again["warnings"][0]
    assert store.record().sources == (network.version,)

    assert "cut short" in retrain(LOCAL.take(np.arange(60)), store=store).reasons[-1].message
    assert "not both" in abslope("retrain", file, "--alone", "--from", "demo", status=2).err


def test_a_miscoded_column_is_refused_against_a_source_too(store, network):
    store.publish(network)
    decision = retrain(
        replace(FIRST_QUARTER, X=FIRST_QUARTER.X * [1, 9, 1, 1]), store=store, sources=[network]
    )
    assert [reason.message.split(":")[0] for reason in decision.reasons if reason.check == "data"] == [
        "lactate seems to be in another unit"
    ]
    assert store.record().sources is None and "keeps no new source" in decision.warnings[0]


def test_a_lost_source_stops_the_job_until_it_is_dropped(abslope, live_store, network, tmp_path):
    live_store.set_sources([network])
    (live_store.path / f"{network.version}.json").unlink()
    with pytest.raises(ModelFileError, match="a source is lost"):
        retrain(make_table(0), QUICK, live_store)
    assert network.version in live_store.runs()[-1].reasons[0]
    export = write_table(make_table(5), tmp_path / "export.csv")
    abslope("retrain", export, "--target", "count", "--transform", "none", "--alone")
    assert (live_store.record().sources, sources_of(live_store)) == ((), [])


def test_a_model_promoted_by_hand_passes_on_its_sources_if_the_store_has_them(store, network):
    store.publish(train_model(FIRST_QUARTER, TrainOptions(sources=(network,))))
    assert network.version in retrain(LOCAL.take(np.arange(20)), store=store).warnings[0]
    store.add(network)
    assert retrain(FIRST_QUARTER, store=store).status == "unchanged"
