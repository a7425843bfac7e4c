"""Scores of the model when it is told only a few of a patient's values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abslope.arrays import Bools, Floats
from abslope.data.dataset import Dataset
from abslope.evaluation.faults import group_tolerance
from abslope.evaluation.groups import demographics, variable_values
from abslope.evaluation.results import ViewScore
from abslope.model.model import Model
from abslope.schema.records import RecordReader
from abslope.schema.relations import recovered_readings
from abslope.schema.variables import Schema
from abslope.scoring.calibration import calibration_problems
from abslope.scoring.lone_readings import expect_alone
from abslope.scoring.metrics import AnsweredRows
from abslope.scoring.results import MAIN_LEVEL
from abslope.wording import counted, listed

MAX_AUDITED_COLUMNS = 400
_FEW = (1, 3)


@dataclass(frozen=True)
class View:
    """What the model is told of each patient: some named inputs, or else `count` recorded variables."""

    label: str
    inputs: tuple[str, ...] = ()
    count: int = 0

    def of(self, table: Dataset, model: Model, seed: Sequence[int]) -> Dataset:
        """Return the rows as a caller would send them, with whatever the model derives from that."""
        inputs = table.schema.inputs
        recorded = np.hstack(
            [variable_values(table), recovered_readings(table.schema, table.X, table.readings)]
        )
        known = np.array([each.name in self.inputs for each in inputs])
        if self.count:
            offered = np.array([each in table.schema.variables and not each.gap_of for each in inputs])
            lots = np.random.default_rng(seed).random(recorded.shape) + np.isnan(recorded) + 2 * ~offered
            known = offered & (lots.argsort().argsort() < self.count)
        told = model.reader.relations.encode(np.where(known, recorded, np.nan))
        return replace(table, X=told.values, readings=told.readings)

    def score(self, answered: AnsweredRows) -> ViewScore:
        problems = calibration_problems(answered, group_tolerance(1))
        return ViewScore(
            self.label,
            rmse=answered.pool.root_mean_square(answered.prediction - answered.y),
            coverage=answered.coverage(MAIN_LEVEL).observed,
            skill=answered.mean_skill(),
            mean_risks=answered.risks.mean(axis=0).tolist(),
            faults=[
                each for each in problems if each.kind == "coverage" or (each.kind == "risk" and each.gap > 0)
            ],
        )


def plan_views(schema: Schema, known: Sequence[str]) -> list[View]:
    """List the views. The last has the inputs `known`, or by default those that come before arrival."""
    views = [View("nothing")]
    views += [
        View(f"{counted(count, 'variable')} at random", count=count)
        for count in _FEW
        if count < len(schema.variables)
    ]
    if known:
        inputs = tuple(dict.fromkeys(each.name for each in map(RecordReader(schema).resolve, known)))
        views.append(View(listed(inputs, 8), inputs))
    elif early := [variable.name for variable in schema.inputs if variable.moment != "arrival"]:
        people = [each.name for each in demographics(schema.variables)]
        label = "the ambulance’s readings" + (f" and {listed(people)}" if people else "")
        views.append(View(label, (*people, *early)))
    return views


def expect_alone_if_affordable(model: Model, table: Dataset, among: Bools) -> Floats:
    return (
        expect_alone(model, table, among) if len(table.schema.columns) <= MAX_AUDITED_COLUMNS else np.zeros(0)
    )
