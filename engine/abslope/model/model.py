"""A trained model, and the one prediction call behind every way in."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np

import abslope
from abslope.errors import InputError, ModelFileError
from abslope.files import write_atomically
from abslope.model.card import ModelCard
from abslope.model.covariates.coding import Coder
from abslope.model.description import describe
from abslope.model.document import Profile
from abslope.model.file import MAX_BYTES, decode_document
from abslope.model.marginalisation.forecast import Forecast, risk_names
from abslope.model.marginalisation.forms import marginalisation_of
from abslope.model.options import PredictOptions
from abslope.model.results import ModelLabel, Prediction
from abslope.schema.records import Encoded, RecordReader
from abslope.schema.variables import Column
from abslope.wording import listed, shown

if TYPE_CHECKING:
    from narwhals.typing import IntoDataFrameT

NOTHING_OBSERVED = "No variable is observed, so this is the answer for the training population."
_DEFAULTS = PredictOptions()
_VERSION_LENGTH = 12


class Model:
    """A trained model. Get one from `train_model` or `load_model`.

    It is always made from the bytes of its file, so a saved model predicts exactly as a fresh one.

    Parameters
    ----------
    content : bytes
        The content of a model file.

    Attributes
    ----------
    version : str
        The start of the file's checksum.
    selected_variables : list of str
        The variables that enter the outcome.
    synthetic : bool
        Whether it was trained on simulated patients.
    schema : Schema
        Its inputs, target and thresholds.
    """

    def __init__(self, content: bytes) -> None:
        self._content = content
        self.document, checksum = decode_document(content)
        self.version = checksum[:_VERSION_LENGTH]
        self.schema, self.synthetic = self.document.schema, self.document.synthetic
        self.summary, self.profiles = self.document.training, self.document.profiles
        self.label = ModelLabel(
            self.version, self.schema.target.name, self.schema.target.unit, self.synthetic
        )
        self.reader = RecordReader(self.schema)
        self.marginalisation = marginalisation_of(self.document)
        self.risk_names = risk_names(self.schema.thresholds)
        self.selected_variables = list(self.marginalisation.names)
        self._cautions = _Cautions(self.schema.columns, self.profiles, self.marginalisation.coder)

    @overload
    def predict(self, records: Sequence[Mapping[str, object]], **options: Any) -> list[Prediction]: ...
    @overload
    def predict(self, records: Mapping[str, object], **options: Any) -> Prediction: ...
    @overload
    def predict(self, records: "IntoDataFrameT", **options: Any) -> "IntoDataFrameT": ...

    def predict(  # type: ignore[misc]
        self,
        records: Any,
        *,
        method: str = _DEFAULTS.method,
        samples: int = _DEFAULTS.samples,
        seed: int = _DEFAULTS.seed,
        level: float = _DEFAULTS.level,
        distribution: bool = _DEFAULTS.distribution,
    ) -> Any:
        """Answer for patients whose records may have gaps.

        Parameters
        ----------
        records : mapping, list of mappings or DataFrame
            Names and values. An absent key, None and NaN all mean missing.
        method : {"monte_carlo", "exact"}
            Draw the missing values, or integrate over them without a seed.
        samples : int
            The number of draws.
        seed : int
            Seeds the draws.
        level : float
            The share of patients that the interval holds.
        distribution : bool
            Also give the predicted density.

        Returns
        -------
        Prediction, list of Prediction or DataFrame
            As the records came. A DataFrame of answers keeps the caller's index.

        Examples
        --------
        >>> import pandas as pd, abslope
        >>> model = abslope.train_model(abslope.synthetic_cohort(1000), transform="none")
        >>> answer = model.predict({"Age": 54, "Lactate": 9.5})
        >>> answer.interval.lower < answer.prediction < answer.interval.upper
        True
        >>> ward = pd.DataFrame({"Age": [54, 20], "Lactate": [9.5, None]}, index=["bed 1", "bed 2"])
        >>> model.predict(ward)["risk_below_100"].idxmax()
        'bed 1'
        """
        options = PredictOptions(method, samples, seed, level, distribution)
        if isinstance(records, Mapping):
            return self.forecast(self.reader.read([records]), options).predictions()[0]
        if hasattr(records, "columns"):
            # Reading a table is no part of a model, and a server never loads it: the front door does that.
            return abslope.predict_frame(self, records, options)
        if isinstance(records, str | os.PathLike):
            raise InputError(
                'records must be a mapping such as {"Age": 54}, a list of mappings or a DataFrame',
                field="records",
            )
        return self.forecast(self.reader.read(records), options).predictions()

    def forecast(self, encoded: Encoded, options: PredictOptions = _DEFAULTS) -> Forecast:
        """The answers of `predict` as arrays.

        Parameters
        ----------
        encoded : Encoded
            Records that are already read, as by `model.reader.read`.
        options : PredictOptions
            The options of `predict`.
        """
        forecast = self.marginalisation.forecast(encoded, options)
        for row, cautions in self._cautions.for_records(encoded).items():
            forecast.warnings[row] = cautions + forecast.warnings.get(row, [])
        return forecast

    def describe(self) -> ModelCard:
        """The inputs, the selected variables with their effects, and how the model was trained."""
        return describe(self.document, self.version, self.marginalisation)

    def to_bytes(self) -> bytes:
        """The content of the model's file."""
        return self._content

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model's file, so that a reader sees all of it or none.

        Parameters
        ----------
        path : str or path
            Where to write; a file that is there is replaced.
        """
        write_atomically(path, self._content)

    def __reduce__(self) -> tuple[Callable[[bytes], "Model"], tuple[bytes]]:
        return Model, (self._content,)

    def __repr__(self) -> str:
        selected = listed(map(shown, self.selected_variables), 8) or "no variable"
        mark = ", synthetic" if self.synthetic else ""
        return f"<Model {self.version} of {shown(self.label.target)} from {selected}{mark}>"


def parse_model(content: bytes) -> Model:
    return Model(content)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Open a model file, of this release or an earlier one.

    Parameters
    ----------
    path : str or path
        A file written by `Model.save` or `abslope train`.

    Raises
    ------
    ModelFileError
        If the file is absent, damaged or from a later release.
    """
    try:
        with Path(path).open("rb") as stream:
            return Model(stream.read(MAX_BYTES + 1))
    except OSError as error:
        raise ModelFileError(f"cannot read the model file {path}: {error.strerror}") from None
    except ModelFileError as error:
        raise type(error)(f"{path}: {error}") from None


class _Cautions:
    """The warnings that a record gets under any form of model."""

    def __init__(self, columns: Sequence[Column], profiles: Sequence[Profile], coder: Coder) -> None:
        self._columns, self._coder = columns, coder
        self._low = np.array([p.low if p.missing_rate < 1 else -np.inf for p in profiles])
        self._high = np.array([p.high if p.missing_rate < 1 else np.inf for p in profiles])

    def for_records(self, encoded: Encoded) -> dict[int, list[str]]:
        warnings = {row: list(texts) for row, texts in encoded.warnings.items()}
        for row in np.logical_and.reduce(np.isnan(encoded.values), axis=1).nonzero()[0].tolist():
            warnings.setdefault(row, []).append(NOTHING_OBSERVED)
        rows, columns = ((encoded.values < self._low) | (encoded.values > self._high)).nonzero()
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
            warnings.setdefault(row, []).append(self._outside(column, encoded.values[row, column]))
        return warnings

    def _outside(self, index: int, value: float) -> str:
        column = self._columns[index]
        span = f"{self._low[index]:g} to {self._high[index]:g} {column.variable.unit}".rstrip()
        held = min(max(value, self._coder.low[index]), self._coder.high[index])
        effect = "the answer is an extrapolation" if held == value else f"the model reads it as {held:.4g}"
        return f"{column.name} is outside the training range ({span}); {effect}."
