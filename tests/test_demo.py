"""The demonstration model that ships in the package."""

import numpy as np

import abslope
from abslope.demo import demo_model
from abslope.schema.records import Encoded


def test_it_is_what_its_make_target_gives_within_rounding(trained_demo_model):
    """If this fails, training has changed: run `make demo-model`, and commit the file."""
    shipped, trained = demo_model(), trained_demo_model
    assert shipped.synthetic and shipped.document.format == trained.document.format
    assert (shipped.schema, shipped.selected_variables) == (trained.schema, trained.selected_variables)
    rows = abslope.synthetic_cohort(rows=500, seed=1).X
    ours, theirs = (model.forecast(Encoded(rows)) for model in (shipped, trained))
    # Another processor's rounding grows over the steps of training, but stays below what the page shows.
    for name, tolerance in (("prediction", 0.5), ("lower", 0.5), ("upper", 0.5), ("risks", 0.005)):
        assert np.abs(getattr(ours, name) - getattr(theirs, name)).max() < tolerance, name


def test_a_command_takes_the_word_demo_for_a_model(abslope_command, demo_model, tmp_path):
    (tmp_path / "new.csv").write_text("Age,Lactate\n50,4\n")
    assert demo_model.version in abslope_command("predict", "demo", tmp_path / "new.csv").out
