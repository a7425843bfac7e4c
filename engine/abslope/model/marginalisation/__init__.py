"""Joining the covariates and the outcome into an answer."""
