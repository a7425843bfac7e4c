"""Small tables and models with a strong signal, which train in a fraction of a second."""

import pytest

from abslope.store import Store
from abslope.training.train import train_model
from operations.tables import QUICK, make_table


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
