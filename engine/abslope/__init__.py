"""Adaptive Bayesian SLOPE: variable selection and prediction despite missing values.

`train_model` takes a DataFrame or a file and gives a `Model`, whose `predict` answers for patients with
gaps in their records. `ABSLOPE` is the method alone, as a scikit-learn estimator. The answers support
decisions; abslope is not a medical device.

Examples
--------
>>> import abslope
>>> model = abslope.train_model(abslope.synthetic_cohort(1000), transform="none")
>>> sorted(model.predict({"Age": 54, "HR": 118}).risk_below)
['100', '150', '50']
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from abslope import released as _released
from abslope.errors import AbslopeError, InputError, LimitError, ModelFileError

if TYPE_CHECKING:
    from abslope.course.predict import predict_course
    from abslope.course.results import Course, CoursePoint, SkippedReading
    from abslope.data.cohort import synthetic_cohort
    from abslope.data.dataset import Dataset
    from abslope.data.frames import predict_frame
    from abslope.data.loading import load_dataset
    from abslope.estimator import ABSLOPE
    from abslope.evaluation.performance import Performance
    from abslope.evaluation.report.page import write_report
    from abslope.evaluation.results import Evaluation
    from abslope.evaluation.run import evaluate
    from abslope.evaluation.validation import ExternalValidation, validate
    from abslope.fit.posterior.effects import EffectPosterior
    from abslope.fit.summary import FitSummary
    from abslope.model.card import ModelCard
    from abslope.model.model import Model, load_model
    from abslope.model.options import PredictOptions
    from abslope.model.results import Prediction
    from abslope.retraining.job import GateDecision, retrain
    from abslope.schema.variables import Schema, Variable
    from abslope.store import Store, StoreError
    from abslope.training.options import TrainOptions
    from abslope.training.train import train_model

__version__ = "0.3.0"
__all__ = [
    "ABSLOPE",
    "AbslopeError",
    "Course",
    "CoursePoint",
    "Dataset",
    "EffectPosterior",
    "Evaluation",
    "ExternalValidation",
    "FitSummary",
    "GateDecision",
    "InputError",
    "LimitError",
    "Model",
    "ModelCard",
    "ModelFileError",
    "Performance",
    "PredictOptions",
    "Prediction",
    "Schema",
    "SkippedReading",
    "Store",
    "StoreError",
    "TrainOptions",
    "Variable",
    "evaluate",
    "load_dataset",
    "load_model",
    "predict_course",
    "predict_frame",
    "retrain",
    "synthetic_cohort",
    "train_model",
    "validate",
    "write_report",
]

# Imported on first use, so that a process that only serves never loads numba or scikit-learn.
_HOMES = {
    "course.predict": ("predict_course",),
    "course.results": ("Course", "CoursePoint", "SkippedReading"),
    "data.cohort": ("synthetic_cohort",),
    "data.dataset": ("Dataset",),
    "data.frames": ("predict_frame",),
    "data.loading": ("load_dataset",),
    "estimator": ("ABSLOPE",),
    "evaluation.performance": ("Performance",),
    "evaluation.report.page": ("write_report",),
    "evaluation.results": ("Evaluation",),
    "evaluation.run": ("evaluate",),
    "evaluation.validation": ("ExternalValidation", "validate"),
    "fit.posterior.effects": ("EffectPosterior",),
    "fit.summary": ("FitSummary",),
    "model.card": ("ModelCard",),
    "model.model": ("Model", "load_model"),
    "model.options": ("PredictOptions",),
    "model.results": ("Prediction",),
    "retraining.job": ("GateDecision", "retrain"),
    "schema.variables": ("Schema", "Variable"),
    "store": ("Store", "StoreError"),
    "training.options": ("TrainOptions",),
    "training.train": ("train_model",),
}

_released.keep_old_paths()

if not TYPE_CHECKING:  # a type checker would otherwise accept any misspelt name

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(_import_module(f"abslope.{home}"), name)
        raise AttributeError(f"module 'abslope' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
