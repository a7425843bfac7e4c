"""The answers for one patient's readings over time."""

from collections.abc import Sequence
from typing import Any

from abslope.course.judgement import is_raised, shortfall, worsened
from abslope.course.readings import Readings
from abslope.course.results import Course
from abslope.course.series import is_total
from abslope.course.track import utc_text
from abslope.errors import InputError
from abslope.model.model import Model
from abslope.model.options import MAX_ID_LENGTH, PredictOptions
from abslope.model.results import Prediction

_NO_THRESHOLDS = "The model has no thresholds, so a worsening cannot be told."


class CoursePlan:
    """The records that a course needs answered. A service answers them under its own limits."""

    def __init__(
        self,
        model: Model,
        readings: object,
        record: object,
        arrival: object,
        id: object,
        options: PredictOptions,
    ) -> None:
        if id is not None and not (isinstance(id, str) and 0 < len(id) <= MAX_ID_LENGTH):
            raise InputError(f"id must be a string of 1 to {MAX_ID_LENGTH} characters", field="id")
        self._model, self.id, self.options = model, id, options
        self._readings = read = Readings(model, readings, record, arrival, options)
        self.track = read.track
        self.records = [read.untimed | each.record for each in (read.series.on_arrival, read.series.latest)]
        """The record on arrival and the latest one."""

    def course(self, answers: Sequence[Prediction], figures: Sequence[list[float]]) -> Course:
        """Join the answers for `records` and the figures for the track's."""
        model, read, (on_arrival, latest) = self._model, self._readings, answers
        on_arrival.id = latest.id = self.id
        record, latest_record = read.series.on_arrival.record, read.series.latest.record
        measured = [each.name for each in model.schema.inputs if each.name in record and not is_total(each)]
        little = shortfall(model.schema, measured, on_arrival)
        return Course(
            model=model.label,
            on_arrival=on_arrival,
            latest=latest,
            worsening=worsened(model.schema, self.records, answers) is not None,
            course=self.track.points(model, figures, self.options.level),
            times=len(self.track.times),
            arrival=None if read.arrival is None else utc_text(read.arrival),
            record=dict(sorted(record.items())),
            latest_record=dict(sorted(latest_record.items())),
            insufficient=little if little and not all(is_raised(each, model) for each in answers) else None,
            skipped=read.skipped,
            warnings=read.warnings + ([] if model.risk_names else [_NO_THRESHOLDS]),
            id=self.id,
        )


def predict_course(
    model: Model,
    readings: Any,
    *,
    record: Any = None,
    arrival: Any = None,
    id: str | None = None,
    **options: Any,
) -> Course:
    """Answer for one patient's readings over time.

    Parameters
    ----------
    model : Model
        The model that answers.
    readings : list of mappings, or DataFrame
        Each has a `name`, a `value`, a `time` with its zone, and optionally a `unit`. Any order will do.
    record : mapping, optional
        Values without a time, such as the age.
    arrival : datetime or str, optional
        Earlier readings are the ambulance's. Without it, all are.
    id : str, optional
        The patient's, which the answer repeats.
    **options
        Those of `Model.predict`. With `on_error="record"`, a bad reading is listed under `skipped`.

    Returns
    -------
    Course
    """
    if hasattr(readings, "columns"):
        import narwhals

        readings = list(narwhals.from_native(readings, eager_only=True).iter_rows(named=True))
    plan = CoursePlan(model, readings, record, arrival, id, chosen := PredictOptions(**options))
    answers = model.forecast(model.reader.read(plan.records, ignore=chosen.ignore), chosen).predictions()
    return plan.course(answers, plan.track.figures(model, chosen))
