"""The model where little is known of a patient: a few variables, or one alarming reading."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.data.dataset import Dataset
from abslope.evaluation.answering import patient_numbers
from abslope.evaluation.groups import demographics, rounded, variable_values
from abslope.evaluation.metrics import AnsweredRows
from abslope.evaluation.results import MAIN_LEVEL, MIN_GROUP, LoneReading, LoneReadingAudit, ViewScore
from abslope.model.model import Model
from abslope.schema.records import Encoded, RecordReader
from abslope.schema.relations import recovered_readings
from abslope.schema.variables import Schema, Variable
from abslope.training.scores import audit_fails, audited_threshold, expected_alone, lone_groups
from abslope.wording import counted, listed

MAX_AUDITED_COLUMNS = 400
_FEW = (1, 3)


@dataclass(frozen=True)
class View:
    """What the model is told of each patient: some named inputs, or else `count` recorded variables."""

    label: str
    inputs: tuple[Variable, ...] = ()
    count: int = 0

    def of(self, table: Dataset, model: Model, seed: Sequence[int]) -> Dataset:
        """The rows as a caller would send them, with whatever the model derives from that."""
        inputs = table.schema.inputs
        recorded = np.hstack(
            [variable_values(table), recovered_readings(table.schema, table.X, table.readings)]
        )
        known = np.array([each in self.inputs for each in inputs])
        if self.count:
            offered = np.array([each in table.schema.variables and not each.gap_of for each in inputs])
            lots = np.random.default_rng(seed).random(recorded.shape) + np.isnan(recorded) + 2 * ~offered
            known = offered & (lots.argsort().argsort() < self.count)
        told = model.reader.relations.encode(np.where(known, recorded, np.nan))
        return replace(table, X=told.values, readings=told.readings)

    def score(self, answered: AnsweredRows) -> ViewScore:
        return ViewScore(
            self.label,
            rmse=answered.pool.root_mean_square(answered.prediction - answered.y),
            coverage=answered.coverage(MAIN_LEVEL).observed,
            skill=answered.mean_skill(),
            mean_risks=answered.risks.mean(axis=0).tolist(),
        )


def plan_views(schema: Schema, known: Sequence[str]) -> list[View]:
    """The last has the inputs `known` or, by default, those of before the arrival if the schema has any."""
    views = [View("nothing")]
    views += [
        View(f"{counted(count, 'variable')} at random", count=count)
        for count in _FEW
        if count < len(schema.variables)
    ]
    if known:
        inputs = tuple(dict.fromkeys(map(RecordReader(schema).resolve, known)))
        views.append(View(listed((each.name for each in inputs), 8), inputs))
    elif early := [variable for variable in schema.inputs if variable.moment != "arrival"]:
        people = demographics(schema)
        label = "the ambulance’s readings" + (
            f" and {listed(each.name for each in people)}" if people else ""
        )
        views.append(View(label, (*people, *early)))
    return views


def expect_alone(model: Model, table: Dataset, among: Bools) -> Floats:
    """For each lone group of the table, the events that the model expects of its rows `among`."""
    if not _can_audit(table.schema):
        return np.zeros(0)
    position = audited_threshold(table.schema.thresholds)
    groups = list(lone_groups(table.X))
    return expected_alone(lambda X: model.forecast(Encoded(X)).risks[:, position], table.X, groups, among)


def audit_lone_readings(table: Dataset, expected: Floats, times_tested: Ints) -> LoneReadingAudit | None:
    """`expected` is the sum of `expect_alone` over the splits; `times_tested` is by row."""
    if not _can_audit(table.schema):
        return None
    threshold = table.schema.thresholds[audited_threshold(table.schema.thresholds)]
    patients, columns, found = patient_numbers(table), table.schema.columns, []
    for group, total in zip(lone_groups(table.X), expected, strict=True):
        times = times_tested[group.rows]
        if (count := len(np.unique(patients[group.rows[times > 0]]))) < MIN_GROUP:
            continue
        # A patient counts once, however many rows they have and however often those were tested.
        numbers = np.array([total, times @ (table.y[group.rows] < threshold)]) * count / times.sum()
        values = table.X[group.rows, group.column]
        (limit,) = rounded(np.array([values.max() if group.end == "lowest" else values.min()]))
        fails = bool(audit_fails(*numbers))
        found.append(
            LoneReading(
                columns[group.column].name,
                group.end,
                limit,
                count,
                float(numbers[0]),
                float(numbers[1]),
                fails,
            )
        )
    return LoneReadingAudit(threshold, found) if found else None


def _can_audit(schema: Schema) -> bool:
    return bool(schema.thresholds) and len(schema.columns) <= MAX_AUDITED_COLUMNS
