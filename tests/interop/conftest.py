import msgspec
import numpy as np
import pytest
from fastapi.testclient import TestClient

from abslope.data.dataset import Dataset
from abslope.training.options import TrainOptions
from abslope.training.train import train_model
from abslope_service.app import create_app
from abslope_service.protocols.fhir.bundle import read_bundle
from abslope_service.protocols.fhir.case import read_case
from abslope_service.protocols.fhir.local_codes import NO_LOCAL_CODES
from abslope_service.settings import Settings
from interop.builders import ARRIVAL, OWN_SCHEMA, bundle


@pytest.fixture(scope="session")
def client_for(demo_model):
    def build(model=demo_model, shared=None, **settings):
        return TestClient(create_app(Settings(access_log=False, **settings), model, shared))

    return build


@pytest.fixture(scope="session")
def demo(client_for):
    with client_for() as client:
        yield client


@pytest.fixture(scope="session")
def read(demo_model):
    """The case of a Bundle of these resources, a month after `ARRIVAL` unless `hours` says otherwise."""

    def case_of(*resources, hours=720, local=NO_LOCAL_CODES):
        now = ARRIVAL.timestamp() + 3600 * hours
        return read_case(read_bundle(bundle(*resources)), demo_model, now, local)

    return case_of


def trained_on(schema):
    random = np.random.default_rng(0)
    numbers = random.normal([98, 20, 15, 8, 600], [2, 4, 4, 1, 100], (200, 5))
    X = np.hstack([numbers, np.eye(3)[random.integers(3, size=200), 1:]])
    y = X @ [-6, -3, -3, 10, 0.1, 25, -25] + 700 + random.normal(0, 10, 200)
    return train_model(Dataset(schema, X, y, np.arange(200)), TrainOptions(transform="none"))


@pytest.fixture(scope="session")
def own(client_for):
    """A real model with a user's own names, units and codes."""
    return client_for(trained_on(OWN_SCHEMA))


@pytest.fixture(scope="session")
def uncoded(client_for):
    variables = tuple(msgspec.structs.replace(each, loinc=None) for each in OWN_SCHEMA.variables)
    return client_for(trained_on(msgspec.structs.replace(OWN_SCHEMA, variables=variables)))
