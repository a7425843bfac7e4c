"""A candidate's answers for the patients whom it did not see, through the call that serves it."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from abslope.arrays import Floats, Ints
from abslope.data.dataset import Dataset
from abslope.model.document import ModelFile
from abslope.model.file import encode_document
from abslope.model.marginalisation.forecast import risk_names
from abslope.model.model import Model
from abslope.normal import generator
from abslope.scoring.answering import column_owners, cross_predict, without
from abslope.scoring.calibration import CalibrationCheck, Tolerance, calibration_problems
from abslope.scoring.lone_readings import cross_audit
from abslope.scoring.metrics import AnsweredRows, rmse
from abslope.scoring.results import LoneReading, LoneReadingAudit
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

    def __init__(self, table: Dataset, folds: Ints, files: Sequence[ModelFile], seed: int) -> None:
        self._table, self._folds, self._seed = table, folds, seed
        self._draw = generator(seed).permutation(len(table.y))
        self._scored = self._draw < min(_MOST_ROWS, _MOST_CELLS // table.X.shape[1])
        # Risks are also judged across the target's range, so that a table needs no thresholds.
        cuts = tuple(dict.fromkeys([*table.schema.thresholds, *np.quantile(table.y, _CUTS).tolist()]))
        schema = replace(table.schema, thresholds=cuts)
        self._models = [Model(encode_document(replace(file, schema=schema))) for file in files]

    @cached_property
    def answers(self) -> AnsweredRows:
        return cross_predict(self._table, self._folds, self._models, scored=self._scored, samples=_SAMPLES)

    def rmse(self) -> tuple[float, float]:
        """The error of the predictions, and that of the mean of the other folds."""
        return rmse(self.answers.y, self.answers.prediction), rmse(self.answers.y, self.answers.mean)

    def skill(self) -> dict[str, float]:
        """The skill at each threshold that has enough patients on both sides."""
        names, skills = (
            risk_names(self._table.schema.thresholds),
            self.answers.skills(_FEWEST_EVENTS).tolist(),
        )
        return {name: skill for name, skill in zip(names, skills, strict=False) if not np.isnan(skill)}

    def calibration_problems(self) -> list[CalibrationCheck]:
        return calibration_problems(self.answers.at(self._table.schema.thresholds), TOLERANCE)

    def credits(self) -> Floats:
        """Each row's share of the mean skill, as the rows are and with more and more cells hidden."""
        rng, owners = generator(self._seed), column_owners(self._table.schema)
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
        return credits[self._scored]

    def audit(self) -> Iterator[str]:
        """Warn if one extreme reading alone gets a risk far from that of the patients who have it."""
        if self._audit and len(failing := self.failing_groups) > _CHANCE * len(self._audit.groups):
            groups = [
                f"the {group.end} values of {shown(group.variable)} "
                f"({group.expected:.0f} patients expected, {group.observed:.0f} seen)"
                for group in failing
            ]
            yield (
                f"Where one reading alone is known, the risk below {self._audit.threshold:g} is off for "
                f"{len(failing)} of {len(self._audit.groups)} groups of extreme readings, out of fold: "
                f"{listed(groups, 6)}."
            )

    @property
    def failing_groups(self) -> Sequence[LoneReading]:
        return self._audit.failing if self._audit else ()

    @cached_property
    def _audit(self) -> LoneReadingAudit | None:
        return cross_audit(self._table, self._folds, self._models, points=3, samples=_SAMPLES)
