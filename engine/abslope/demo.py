"""The demonstration model that ships in the package. `make demo-model` rebuilds its file."""

import os
from importlib.resources import files
from pathlib import Path

from abslope.model.model import Model, load_model


def demo_model() -> Model:
    """Open the demonstration model, which was trained on simulated patients and is not for clinical use.

    It is what `train_model` gives for `synthetic_cohort()`, with the defaults of both.

    Examples
    --------
    >>> from abslope.demo import demo_model
    >>> demo_model().synthetic
    True
    """
    return Model(files("abslope").joinpath("demo.json").read_bytes())


def load_model_or_demo(path: str | os.PathLike[str]) -> Model:
    """Open a model file. Where no file has that name, "demo" stands for the demonstration model."""
    return demo_model() if os.fspath(path) == "demo" and not Path(path).is_file() else load_model(path)
