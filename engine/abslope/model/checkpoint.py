"""The former place of `abslope.checkpoint`."""

from abslope.checkpoint import checkpoint

__all__ = ["checkpoint"]
