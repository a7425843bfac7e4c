"""Adaptive Bayesian SLOPE: variable selection and prediction despite missing values."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from abslope import released as _released
from abslope.errors import AbslopeError, InputError, LimitError, ModelFileError

if TYPE_CHECKING:
    from abslope.estimator import ABSLOPE
    from abslope.model.model import Model, load_model

__version__ = "0.1.0"
__all__ = ["ABSLOPE", "AbslopeError", "InputError", "LimitError", "Model", "ModelFileError", "load_model"]

# Imported on first use, so that a process that only serves never loads numba or scikit-learn.
_HOMES = {"ABSLOPE": "abslope.estimator", "Model": "abslope.model.model", "load_model": "abslope.model.model"}

_released.keep_old_paths()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'abslope' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
