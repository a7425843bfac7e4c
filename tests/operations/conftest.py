"""Small tables and models with a strong signal, which train in a fraction of a second."""

import signal

import pytest

from abslope.retraining import job
from abslope.store import Store
from abslope.training.train import train_model
from operations.tables import QUICK, make_table, once


@pytest.fixture(scope="session")
def trained():
    """Four real models of the same variables, each of other rows."""
    return [train_model(make_table(seed), QUICK) for seed in range(4)]


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "store")


@pytest.fixture
def live_store(store, trained):
    store.publish(trained[0])
    return store


@pytest.fixture
def abslope(abslope_command, monkeypatch, store):
    """The command line in this process, with the store in ABSLOPE_STORE."""
    monkeypatch.setenv("ABSLOPE_STORE", str(store.path))
    handler = signal.getsignal(signal.SIGTERM)
    yield abslope_command
    signal.signal(signal.SIGTERM, handler)


@pytest.fixture
def one_training(monkeypatch):
    for name in ("train_model", "hold_out"):
        monkeypatch.setattr(job, name, once(getattr(job, name)))
