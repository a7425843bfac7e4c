"""From a table to a model: transforms, calibration, evaluation and the retraining gate."""
