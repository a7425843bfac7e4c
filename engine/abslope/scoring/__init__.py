"""Folds, held-out answers, scores and the test of calibration, for training, reports, gate and ledger."""
