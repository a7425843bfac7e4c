"""Measurements as the samples of a course, with a reason for each that the course does not use."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from abslope.checkpoint import checkpoint
from abslope.course.series import AROUND_ARRIVAL, Sample, Series, inputs_at
from abslope_service.protocols.fhir.bundle import Unusable
from abslope_service.protocols.fhir.measurements import STATUSES, Measurement
from abslope_service.protocols.fhir.timeline import Place, Timeline


@dataclass(slots=True)
class PlacedReadings:
    arrival: float | None
    """As a `Series` takes it."""
    samples: list[Sample] = field(default_factory=list)
    """The source of each is its Measurement."""
    places: dict[Measurement, Place] = field(default_factory=dict)
    faults: dict[str, float] = field(default_factory=dict)
    """By input, the time of the last reading whose value could not be used."""

    @property
    def times(self) -> Iterator[float]:
        return (each.time.start for each in self.places if each.time and each.time.exact)

    def is_early(self, measurement: Measurement) -> bool:
        """Tell whether a measurement is the ambulance's or the arrival's, and not a later one."""
        time = measurement.time
        return self.arrival is None or time is None or time.start <= self.arrival + AROUND_ARRIVAL

    def unread(self, series: Series) -> list[str]:
        """List the inputs that are missing or outdated only because a reading could not be read."""
        used = series.latest.samples
        return sorted(
            name
            for name, time in self.faults.items()
            if name not in series.latest.record
            or (name in used and used[name].variable.moment == "arrival" and used[name].time < time)
        )

    def account(self, series: Series) -> None:
        latest = {sample.source for sample in series.latest.samples.values()}
        first = {sample.source for sample in series.on_arrival.samples.values()}
        for sample in self.samples:
            if sample.source in latest - first:
                sample.source.entry.role = "one of the latest readings"
            elif sample.source not in first:
                sample.source.entry.skip(f"{sample.variable.name}: {series.why_not(sample)[1]}")


def place_readings(measurements: Sequence[Measurement], timeline: Timeline) -> PlacedReadings:
    arrival = timeline.arrival
    placed = PlacedReadings(
        None if arrival is None else math.inf if arrival.under_way else arrival.time.start
    )
    for measurement in measurements:
        checkpoint()
        entry, time, by_code = measurement.entry, measurement.time, measurement.meaning.in_ambulance
        try:
            place = timeline.place(measurement, later=not by_code)
        except Unusable as reason:
            entry.skip(reason)
            continue
        place = placed.places[measurement] = Place(True) if by_code else place
        variables = inputs_at(measurement.variables, place.in_ambulance, place.near_the_door)
        if not variables:
            moment = "before" if place.in_ambulance else "on"
            entry.skip(f"{measurement.variables[0].name}: the model has no input for it {moment} arrival")
        seconds = time.start if time else 0.0
        for variable in variables:
            try:
                value = measurement.value_for(variable)
            except Unusable as reason:
                entry.reject(f"{variable.name}: {reason}")
                placed.faults[variable.name] = max(seconds, placed.faults.get(variable.name, seconds))
                continue
            sample = Sample(
                variable,
                value,
                seconds,
                place.in_ambulance,
                measurement,
                panel=None if measurement.part is measurement.observation else entry,
                exact=bool(time and time.exact),
                precedence=STATUSES.index(measurement.observation.status),
                label=entry.id or "",
            )
            placed.samples.append(sample)
    return placed
