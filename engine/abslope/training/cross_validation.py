"""A candidate's answers for the patients whom it did not see, through the call that serves it."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Floats
from abslope.data.compatibility import as_completed_by
from abslope.data.dataset import Dataset
from abslope.model.document import ModelFile
from abslope.model.file import encode_document
from abslope.model.marginalisation.forecast import risk_names
from abslope.model.model import Model
from abslope.model.notice_codes import notice
from abslope.normal import generator
from abslope.schema.warning_codes import CodedWarning
from abslope.scoring.answering import answer_rows, column_owners, cross_predict, without
from abslope.scoring.calibration import Tolerance, calibration_problems
from abslope.scoring.lone_readings import cross_audit
from abslope.scoring.metrics import AnsweredRows, rmse
from abslope.scoring.results import LoneReading, LoneReadingAudit
from abslope.training.sample import TrainingTable
from abslope.wording import listed, shown

HIDDEN_SHARES = (0.4, 0.75)
TOLERANCE = Tolerance(coverage=0.03, risk=0.2)
_MASKS = 32
_CUTS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9)
_FEWEST_EVENTS = 10
_CHANCE = 0.005
"""A sound model may fail this share of the audit's groups, which shows on a wide table."""
_MOST_ROWS = 12_000
_MOST_CELLS = 1_000_000
_MASKED_ROWS = 3000
_SAMPLES = 250


class CrossValidation:
    """Each of `files` was fitted without the fold of its position."""

    def __init__(self, table: Dataset, sample: TrainingTable, files: Sequence[ModelFile]) -> None:
        self._table, self._folds, self._patients = table, sample.folds, sample.patients
        self._draw = generator(0).permutation(len(table.y))
        self._scored = self._draw < min(_MOST_ROWS, _MOST_CELLS // table.X.shape[1])
        # Risks are also judged across the target's range, so that a table needs no thresholds.
        cuts = dict.fromkeys([*table.schema.thresholds, *np.quantile(table.y, _CUTS).tolist()])
        # What lies beyond a detection limit was not recorded, so a risk there cannot be judged.
        self._cuts = tuple(
            cut for cut in cuts if all(cut > at if side < 0 else cut <= at for at, side, _ in sample.limits)
        )
        self._thresholds = tuple(cut for cut in table.schema.thresholds if cut in self._cuts)
        self._models = [self._with_cuts(file) for file in files]

    def _with_cuts(self, file: ModelFile) -> Model:
        schema = replace(file.schema, thresholds=self._cuts)
        return Model(encode_document(replace(file, schema=schema, events=(), rates=())))

    def answers_of(self, model: Model) -> AnsweredRows:
        """Answer the same rows with a model that was trained elsewhere."""
        table = as_completed_by(model.schema, self._table.take(self._scored))
        return answer_rows(self._with_cuts(model.document), table, samples=_SAMPLES)

    def mean_skill(self, answers: AnsweredRows) -> float | None:
        """Average over the thresholds, or across the target's range if none has enough patients."""
        skill = answers.at(self._thresholds).mean_skill(_FEWEST_EVENTS)
        return answers.mean_skill(_FEWEST_EVENTS) if skill is None else skill

    @cached_property
    def answers(self) -> AnsweredRows:
        return cross_predict(self._table, self._folds, self._models, scored=self._scored, samples=_SAMPLES)

    def rmse(self) -> tuple[float, float]:
        """The error of the predictions, and that of the mean of the other folds."""
        return rmse(self.answers.y, self.answers.prediction), rmse(self.answers.y, self.answers.mean)

    def skill(self) -> dict[str, float]:
        """The skill at each threshold that has enough patients on both sides."""
        names, skills = risk_names(self._thresholds), self.answers.skills(_FEWEST_EVENTS).tolist()
        return {name: skill for name, skill in zip(names, skills, strict=False) if not np.isnan(skill)}

    def miscalibration(self) -> list[CodedWarning]:
        return [
            notice("coverage_off", level=check.expected, held=check.observed)
            if check.kind == "coverage"
            else notice("risk_off", expected=check.expected, threshold=check.at or 0, observed=check.observed)
            for check in calibration_problems(self.answers.at(self._thresholds), TOLERANCE)
        ]

    @cached_property
    def credits(self) -> Floats:
        """Each patient's share of the mean skill, as the rows are and with more and more cells hidden."""
        rng, owners = generator(0), column_owners(self._table.schema)
        some = self._scored & (self._draw < _MASKED_ROWS)
        views = [(self._scored, self.answers)]
        for share in HIDDEN_SHARES:
            masks = rng.random_sample((_MASKS, len(owners)))[:, owners] < share
            masked = without(self._table, masks[self._draw % _MASKS])
            views.append(
                (some, cross_predict(masked, self._folds, self._models, scored=some, samples=_SAMPLES))
            )
        credits = np.zeros(len(some))
        for rows, answers in views:
            if (terms := answers.skill_by_row(_FEWEST_EVENTS)) is not None:
                credits[rows] += terms / len(terms) / len(views)
        return np.asarray(np.bincount(self._patients, credits), np.float64)

    def audit(self) -> Iterator[CodedWarning]:
        """Warn if one extreme reading alone gets a risk far from that of the patients who have it."""
        if self._audit and len(failing := self.failing_groups) > _CHANCE * len(self._audit.groups):
            groups = [
                f"the {group.end} values of {shown(group.variable)} "
                f"({group.expected:.0f} patients expected, {group.observed:.0f} seen)"
                for group in failing
            ]
            yield notice(
                "lone_readings",
                dict.fromkeys(group.variable for group in failing),
                listed(groups, 6),
                threshold=self._audit.threshold,
                failing=len(failing),
                groups=len(self._audit.groups),
            )

    @property
    def failing_groups(self) -> Sequence[LoneReading]:
        return self._audit.failing if self._audit else ()

    @cached_property
    def _audit(self) -> LoneReadingAudit | None:
        schema = replace(self._table.schema, thresholds=self._thresholds)
        table = dataclasses.replace(self._table, schema=schema)
        return cross_audit(table, self._folds, self._models, points=3, samples=_SAMPLES)
