"""What many tests share; each model is trained once."""

import sys

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

pytest_plugins = ["browsers"]


@pytest.fixture(scope="session")
def cohort():
    from abslope.data.cohort import synthetic_cohort

    return synthetic_cohort(rows=6000, seed=0)


@pytest.fixture(scope="session")
def demo_model():
    """The shipped model, which test_demo.py holds equal to `trained_demo_model`."""
    from abslope.demo import demo_model

    return demo_model()


@pytest.fixture(scope="session")
def trained_demo_model(cohort):
    from abslope.training.train import train_model

    return train_model(cohort)


@pytest.fixture(scope="session")
def linear_model(cohort):
    from abslope.training.train import train_model

    return train_model(cohort, form="linear")


@pytest.fixture(scope="session")
def demo_model_file(demo_model, tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "demo.json"
    demo_model.save(path)
    return path


@pytest.fixture
def abslope_command(monkeypatch, capsys):
    """Run `abslope` in this process and check its exit status; gives what it printed."""
    from abslope_service.cli.main import main

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["abslope", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        printed = capsys.readouterr()
        assert (ending.value.code or 0) == status, printed.err
        return printed

    return run
