"""The former place of `model_named_by`."""

from abslope_service.source import model_named_by

__all__ = ["model_named_by"]
