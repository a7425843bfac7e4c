"""A patient's course. Each type encodes, as it is, to the JSON of the HTTP API."""

from typing import Any

from msgspec import Struct

from abslope.model.results import Interval, ModelLabel, Prediction
from abslope.wording import counted

SKIP_CODES = {
    "no_ambulance_input": "it precedes the arrival, and the model has no such input for the ambulance",
    "out_of_window": "it is too far from the arrival",
    "given_in_record": "the record has a value for its input",
    "same_time": "a more alarming value has the same time",
    "unpaired": "it is a diastolic pressure that belongs to no systolic one in use",
    "computed": "its input is computed from other readings",
    "not_first": "only the ambulance's first such reading counts",
    "missing": "it has no value, or a code for a missing one",
    "ignored": "it is an input, but the caller asked to ignore it",
    "bad_reading": "it is not an object with a name, a value and a time",
    "bad_time": "its time cannot be read, or has no zone",
}
"""A bad name or value has one of the codes that it would have in a record."""


class CoursePoint(Struct, gc=False):
    """The answer for a patient who arrived with what was known at one time.

    Parameters
    ----------
    time : str
        In ISO 8601 and UTC.
    prediction : float
        The mean of the predicted distribution.
    interval : Interval
        Its central `level`, from `lower` to `upper`.
    risk_below : dict
        The probability of a value below each threshold.
    """

    time: str
    prediction: float
    interval: Interval
    risk_below: dict[str, float]


class SkippedReading(Struct, gc=False):
    """A reading, or one half of a pair, that is in no answer.

    Parameters
    ----------
    position : int
        Its place among the readings, from 0.
    code : str
        The reason, as a code that is stable across releases.
    detail : str
        The reason in words.
    """

    position: int
    code: str
    detail: str


class Course(Struct, omit_defaults=True):
    """The answers for one patient's readings over time.

    Parameters
    ----------
    model : ModelLabel
        The model's version, target and unit, and whether it is synthetic.
    on_arrival : Prediction
        The answer for the ambulance's readings and the first ones after the arrival.
    latest : Prediction
        The answer for a patient who arrived as this one is now. It is no forecast of a later value.
    worsening : bool
        Whether a risk in `latest` is materially above that in `on_arrival`.
    course : list of CoursePoint
        One for each distinct time, oldest first. A long course is thinned, and keeps its worst points.
    times : int
        How many distinct times there were before any thinning.
    arrival : str or None
        The time of arrival, in UTC.
    record, latest_record : dict
        The values behind `on_arrival` and `latest`.
    insufficient : str or None
        If set, there is too little to go on, and a low risk must not be shown.
    skipped : list of SkippedReading
        Every reading that is in no answer.
    warnings : list of str
        What the reader must know about how the readings were placed.
    id : str, optional
        The patient's own, if one was given.
    """

    model: ModelLabel
    on_arrival: Prediction
    latest: Prediction
    worsening: bool
    course: list[CoursePoint]
    times: int
    arrival: str | None
    record: dict[str, Any]
    latest_record: dict[str, Any]
    insufficient: str | None
    skipped: list[SkippedReading]
    warnings: list[str]
    id: str | None = None

    def __repr__(self) -> str:
        marks = ", worsening" * self.worsening + ", synthetic" * self.model.synthetic
        marks += f"; {counted(len(self.skipped), 'reading')} skipped" if self.skipped else ""
        return f"<Course of {counted(self.times, 'time')}{marks}; latest {self.latest!r}>"
