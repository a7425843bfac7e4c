"""The retraining job and its gate."""
