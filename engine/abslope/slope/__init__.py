"""SLOPE: least squares with the sorted-l1 penalty."""

from abslope.slope.penalty import bh_sequence, prox
from abslope.slope.solver import Solution, solve_slope

__all__ = ["Solution", "bh_sequence", "prox", "solve_slope"]
