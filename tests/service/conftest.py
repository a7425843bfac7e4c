import numpy as np
import pytest
from fastapi.testclient import TestClient

from abslope.data.dataset import Dataset
from abslope.schema.variables import Schema, Variable
from abslope.training.options import TrainOptions
from abslope.training.train import train_model
from abslope_service.app import create_app
from abslope_service.ledger import writer
from abslope_service.settings import Settings
from databases import running_postgres
from servers import serve


@pytest.fixture(autouse=True)
def no_settings_from_outside(monkeypatch):
    for name in Settings.model_fields:
        monkeypatch.delenv(f"ABSLOPE_{name.upper()}", raising=False)


@pytest.fixture
def connect(demo_model):
    """Makes clients of in-process services; the keywords are settings."""
    clients = []

    def make(serving=demo_model, **settings):
        clients.append(TestClient(create_app(Settings(**settings), serving)).__enter__())
        return clients[-1]

    yield make
    for client in clients:
        client.__exit__(None, None, None)


@pytest.fixture
def client(connect):
    return connect()


@pytest.fixture(scope="session")
def server(demo_model_file):
    with serve("--model", demo_model_file) as running:
        yield running


@pytest.fixture(scope="session")
def records(cohort):
    """The training cohort's records, with null for what is missing."""
    names = [column.name for column in cohort.schema.columns]
    return [
        dict(zip(names, row, strict=True)) for row in np.where(np.isnan(cohort.X), None, cohort.X).tolist()
    ]


@pytest.fixture(scope="session")
def second_model(cohort):
    return train_model(cohort.take(np.arange(1000)), TrainOptions(transform="none"))


@pytest.fixture(scope="session")
def other_registry():
    """A model with other names, every kind of variable and a product."""
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [rng.normal(5, 1, (500, 2)), rng.integers(0, 2, 500), np.eye(3)[rng.integers(0, 3, 500), 1:]]
    )
    y = X @ [1, 2, 3, 2, -2] + 3 * (X[:, 0] - 5) * (X[:, 1] - 5) + rng.normal(size=500)
    variables = (
        Variable("dose", "mg", minimum=0, maximum=20),
        Variable("<b>größe</b>"),
        Variable("sex", kind="binary", levels=("f", "m")),
        Variable("site", kind="category", levels=("east", "north", "west")),
    )
    dataset = Dataset(Schema(Variable("response"), variables), X, y, np.arange(500))
    return train_model(dataset, TrainOptions(interactions=True, transform="none"))


@pytest.fixture(scope="session")
def linear_model_file(linear_model, tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "linear.json"
    linear_model.save(path)
    return path


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def ledger(request, tmp_path, monkeypatch):
    """Where an empty ledger is to be, in each kind of database."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    if request.param == "sqlite":
        return str(tmp_path / "ledger.db")
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def service(connect, ledger, linear_model, monkeypatch):
    monkeypatch.setattr(writer, "WRITE_SECONDS", 0.02)
    return lambda model=linear_model, **settings: connect(model, ledger=ledger, access_log=False, **settings)
