"""The built-in schema, where tables are read."""

from abslope.schema.traumabase import PLATELET, PLATELET_THRESHOLDS, TRAUMABASE

__all__ = ["PLATELET", "PLATELET_THRESHOLDS", "TRAUMABASE"]
