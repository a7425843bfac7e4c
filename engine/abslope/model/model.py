"""A trained model, and the one prediction call behind every way in."""

import os
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

from msgspec.structs import replace

import abslope
from abslope.errors import InputError, ModelFileError
from abslope.files import write_atomically
from abslope.model.card import ModelCard
from abslope.model.cautions import RareEvents, TrainingRanges, UncountedLevels
from abslope.model.critical import CriticalLevels
from abslope.model.description import describe
from abslope.model.direction import Directions
from abslope.model.explanation import Explainer
from abslope.model.file import MAX_BYTES, decode_document
from abslope.model.marginalisation.forecast import Forecast, risk_names
from abslope.model.marginalisation.forms import marginalisation_of
from abslope.model.options import PredictOptions, checked_ids
from abslope.model.results import ModelLabel, Prediction, RefusedRecord
from abslope.model.usage import Usage
from abslope.schema.records import Encoded, RecordReader
from abslope.schema.rules import answering_rules, format_1_rules
from abslope.schema.traumabase import brought_up_to_date, with_directions
from abslope.schema.warning_codes import precedence
from abslope.wording import listed, shown

if TYPE_CHECKING:
    from narwhals.typing import IntoDataFrameT

    from abslope.course.results import Course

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
    explanation_rows : int
        An explained record takes at most the work of this many plain ones.
    """

    def __init__(self, content: bytes) -> None:
        self._content = content
        self.document, checksum = decode_document(content)
        self.version = checksum[:_VERSION_LENGTH]
        first_format = self.document.format == 1
        self.schema, self.synthetic = self.document.schema, self.document.synthetic
        if first_format:
            self.schema = brought_up_to_date(self.schema)
        if self.document.format < 3:
            self.schema = with_directions(self.schema)
        self.summary, self.profiles = self.document.training, self.document.profiles
        self.label = ModelLabel(
            self.version, self.schema.target.name, self.schema.target.unit, self.synthetic
        )
        self.reader = RecordReader(self.schema, format_1_rules if first_format else answering_rules)
        self.marginalisation = marginalisation_of(self.document)
        self.risk_names = risk_names(self.schema.thresholds)
        minor = self.document.variables_by("minor")
        self.selected_variables = [name for name in self.marginalisation.names if name not in minor]

        relations = self.reader.relations
        self._ranges = TrainingRanges(self.document, self.marginalisation.coder)
        self._usage = Usage(self.document, relations, self.marginalisation)
        self._levels, self._events = UncountedLevels(self.schema, self._usage), RareEvents(self.document)
        self._guard: Directions | CriticalLevels
        if self.document.directions:
            self._guard = Directions(self.document.directions, relations, self.marginalisation, self._usage)
        else:
            self._guard = CriticalLevels(relations, self.marginalisation, enforced=not first_format)
        self._explainer = Explainer(relations, self.marginalisation, self._usage, self._guard.variants)
        self.explanation_rows = self._explainer.rows

    @overload
    def predict(
        self, records: Sequence[Mapping[str, object]], *, on_error: Literal["record"], **options: Any
    ) -> list[Prediction | RefusedRecord]: ...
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
        explain: bool = _DEFAULTS.explain,
        ids: Sequence[str] | None = None,
        on_error: str = _DEFAULTS.on_error,
        ignore: Sequence[str] = _DEFAULTS.ignore,
    ) -> Any:
        """Answer for patients whose records may have gaps.

        Parameters
        ----------
        records : mapping, list of mappings or DataFrame
            Names and values. An absent key, None and NaN all mean missing.
        method : {"monte_carlo", "exact"}
            Draw the missing values, or integrate over them without a seed.
        samples : int
            The answer is about as precise as this many independent draws. A flexible model makes fewer,
            better placed.
        seed : int
            Seeds the draws.
        level : float
            The share of patients that the interval holds.
        distribution : bool
            Also give the predicted density.
        explain : bool
            Also give `evidence`, what the given values did to the prediction, and `next`, what each missing
            input is expected to tell.
        ids : list of str, optional
            One for each record, which its answer repeats as `id`.
        on_error : {"refuse", "record"}
            With "record", a bad record gets a `RefusedRecord` in the place of its answer, and the others
            are answered.
        ignore : list of str
            Names to pass over, such as "bed". Any other unknown name is refused.

        Returns
        -------
        Prediction, list of Prediction or DataFrame
            The answers, in the same form as the records. A DataFrame of answers keeps the caller's index.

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
        >>> [unused.name for unused in model.predict({"Age": 54, "Hb": 5}).unused]
        ['Hb']
        """
        options = PredictOptions(method, samples, seed, level, distribution, explain, on_error, ignore)
        if isinstance(records, Mapping):
            return self._answers([records], options, ids)[0]
        if hasattr(records, "columns"):
            # The package's lazy name keeps the table reader out of a process that only serves.
            return abslope.predict_frame(self, records, options, ids=ids)
        if isinstance(records, str | bytes) or not hasattr(records, "__len__"):
            raise InputError(
                'records must be a mapping such as {"Age": 54}, a list of mappings or a DataFrame',
                field="records",
            )
        return self._answers(records, options, ids)

    def _answers(
        self, records: Sequence[Mapping[str, object]], options: PredictOptions, ids: Sequence[str] | None
    ) -> list[Prediction | RefusedRecord]:
        if ids is not None:
            ids = checked_ids(ids, len(records))
        encoded = self.reader.read(records, ignore=options.ignore, on_error=options.on_error)
        return self.forecast(encoded, options).answers(ids)

    def forecast(self, encoded: Encoded, options: PredictOptions = _DEFAULTS) -> Forecast:
        """Return the answers of `predict` as arrays.

        Parameters
        ----------
        encoded : Encoded
            Records that are already read, as by `model.reader.read`.
        options : PredictOptions
            The options of `predict`.
        """
        if encoded.given is None:
            encoded = self.reader.relations.adopt(encoded)
        forecast, origins = self._guard.forecast(encoded, options)
        warnings = {row: list(texts) for row, texts in encoded.warnings.items()}
        cautions = self._levels.warnings(encoded), self._ranges.warnings(encoded)
        for row, warning in chain(*cautions, self._events.warnings(forecast.risks)):
            warnings.setdefault(row, []).append(warning)
        for row, texts in chain(forecast.warnings.items(), self._usage.warnings(origins)):
            warnings.setdefault(row, []).extend(texts)
        for several in (texts for texts in warnings.values() if len(texts) > 1):
            several.sort(key=precedence)
        forecast.warnings = warnings
        if encoded.errors:
            forecast.withhold(encoded.errors)
        if options.explain:
            forecast.explanations = self._explainer.explain(encoded, forecast, options)
        return forecast

    def course(self, readings: Any, **options: Any) -> "Course":
        """Answer for one patient's readings over time.

        Parameters
        ----------
        readings : list or DataFrame
            The timed readings, as `abslope.predict_course` takes them.
        **options
            Its other arguments, such as `record` and `arrival`.
        """
        return abslope.predict_course(self, readings, **options)

    def work(self, encoded: Encoded) -> int:
        """Return the cost of answering the records, as a number of mild ones.

        Parameters
        ----------
        encoded : Encoded
            Records that are already read, as by `model.reader.read`.
        """
        return self._guard.work(encoded)

    def describe(self) -> ModelCard:
        """Describe the inputs, the selected variables with their effects, and how the model was trained."""
        return describe(replace(self.document, schema=self.schema), self.version, self.marginalisation)

    def to_bytes(self) -> bytes:
        """Return the content of the model's file."""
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
