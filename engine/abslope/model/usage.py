"""Finds which of the given values count in an answer, and says why the others do not."""

from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache

import numpy as np

from abslope.arrays import Bools
from abslope.model.covariates.gaussian import pattern_keys
from abslope.model.covariates.inputs import CovariateInputs
from abslope.model.document import ModelFile
from abslope.model.marginalisation.forms import Marginalisation
from abslope.schema.arithmetic import BOUNDS
from abslope.schema.relations import FIRST_FILL, GIVEN, MISSING, Origins, Relations
from abslope.schema.warning_codes import CodedWarning, jointly_unused
from abslope.wording import shown

NOTHING_OBSERVED = CodedWarning(
    "No variable is observed, so this is the answer for the training population.", "nothing_observed"
)
_FEW_RECORDS = 8
_REMEMBERED_INPUTS = 100_000


class Usage:
    """A value counts if it is selected, if it bears on a selected variable that is missing, or if it went
    into filling in one that counts.

    That depends only on a record's `Encoded.origins`, so the warnings are cached by them.
    """

    def __init__(self, document: ModelFile, relations: Relations, marginalisation: Marginalisation) -> None:
        self._relations = relations
        self._names = names = [variable.name for variable in relations.schema.inputs]
        at = {name: position for position, name in enumerate(names)}
        self._owners = np.array([at[variable.name] for variable in CovariateInputs(document).variables])
        self._used, self._ties = marginalisation.used, _ties(document)
        self.selected = set(self._owners[self._used].tolist())
        self.informative = {at[name] for name in marginalisation.informative} | self.selected
        self._watched = dict(relations.flags)
        differences = (d for d in relations.schema.derivations if d.formula == "difference")
        self.compared = {at[name]: at[d.name] for d in differences for name in d.inputs}
        """The position of each part of a difference, and of that difference."""
        self.implied = self._find_implied() if document.directions else []
        """Each is an input that the fitted model does without when two others are known, and those two."""
        self._routes: dict[int, list[tuple[int, int]]] = {}
        for target, first, second, _, operation, *_ in relations.fills:
            is_idle = any(each == target and {*others} == {first, second} for each, *others in self.implied)
            if target in self.informative and operation not in BOUNDS and not is_idle:
                self._routes.setdefault(first, []).append((target, second))
                self._routes.setdefault(second, []).append((target, first))
        remembered = lru_cache(max(_REMEMBERED_INPUTS // len(names), 16))
        self._warnings, self._masks = remembered(self._find_warnings), remembered(self._find_masks)

    def warnings(self, origins: Origins | None) -> Iterator[tuple[int, tuple[CodedWarning, ...]]]:
        """Yield each row that has unused values, or in which nothing counts, with its warnings."""
        assert origins is not None
        rows: Sequence[int] = range(len(origins))
        if len(origins) > _FEW_RECORDS and self._ties is None:
            given = origins == GIVEN
            direct = given[:, sorted(self.informative)].sum(axis=1)
            complete = (origins[:, sorted(self.selected - self._watched.keys())] != MISSING).all(axis=1)
            to_check = complete | (direct == 0) | (direct < given.sum(axis=1))
            for terms in self.implied:
                to_check |= given[:, terms].sum(axis=1) > 1
            rows, origins = to_check.nonzero()[0].tolist(), origins[to_check]
        found = map(self._warnings, pattern_keys(origins.view(np.uint8)))
        return (item for item in zip(rows, found, strict=True) if item[1])

    def _find_implied(self) -> list[tuple[int, int, int]]:
        """Choose an unselected one of each derivation's three terms, which tells nothing beside the others.

        The fitted model takes three that disagree, as held values do, for a patient unlike any other.
        """
        at, implied = self._relations.schema.positions, dict[int, tuple[int, int, int]]()
        for derivation in self._relations.schema.derivations:
            terms = [at[name] for name in (*derivation.inputs[::-1], derivation.name)]
            free = [
                position for position in terms if position not in self.selected and position not in implied
            ]
            if free and self.informative.issuperset(terms):
                terms.remove(free[0])
                implied[free[0]] = (free[0], terms[0], terms[1])
        return list(implied.values())

    def can_count(self, position: int) -> bool:
        """Tell whether an input can move any answer, other than as one part of a difference."""
        return position in self.informative or (position in self._routes and position not in self.compared)

    def counts_as_change(self, difference: int, origins: Origins) -> bool:
        """Tell whether a record has this difference, and neither of its parts moves the answer by itself."""
        parts = [part for part, result in self.compared.items() if result == difference]
        return origins[difference] != MISSING and not self.masks(origins[None])[0][0, parts].any()

    def masks(self, origins: Origins) -> tuple[Bools, Bools]:
        """Mark in each row the known inputs that move the answer by themselves, and all that count."""
        masks = np.array(list(map(self._masks, pattern_keys(origins.view(np.uint8)))))
        return masks[:, 0], masks[:, 1]

    def _find_masks(self, key: bytes) -> Bools:
        origins: list[int] = np.frombuffer(key, self._relations.origin_type).tolist()
        bearing = [position for position in self._bearing(origins) if origins[position] != MISSING]
        masks = np.zeros((2, len(origins)), np.bool_)
        masks[:, bearing] = masks[1, list(self._behind(bearing, origins))] = True
        return masks

    def _find_warnings(self, key: bytes) -> tuple[CodedWarning, ...]:
        origins: list[int] = np.frombuffer(key, self._relations.origin_type).tolist()
        bearing = self._bearing(origins)
        counting = self._behind(bearing, origins)
        warnings: list[CodedWarning] = []
        spare, unlearnt = [], []
        for position, origin in enumerate(origins):
            if origin != GIVEN or position in counting:
                continue
            if routes := [route for route in self._routes.get(position, ()) if route[0] in bearing]:
                warnings.append(self._why_not(position, routes, origins))
            elif position in self.informative or position in self._routes:
                spare.append(self._names[position])
            else:
                unlearnt.append(self._names[position])
        warnings += [jointly_unused("not_learnt", unlearnt)] if unlearnt else []
        warnings += [] if counting else [NOTHING_OBSERVED]
        warnings += [jointly_unused("redundant", spare)] if spare else []
        return tuple(warnings)

    def _bearing(self, origins: list[int]) -> set[int]:
        """Return the inputs whose values can move this record's answer by themselves."""
        if all(origins[position] != MISSING or position in self._watched for position in self.selected):
            return self.selected
        spare = {each for each, *others in self.implied if all(origins[other] != MISSING for other in others)}
        if self._ties is None:
            return self.informative - spare
        # A known value cuts every path through it: the Markov property of a Gaussian.
        missing = np.array(origins) == MISSING
        missing[list(self._watched)], missing[list(spare)] = False, True
        missing = missing[self._owners]
        reached = np.zeros(len(missing), np.bool_)
        reached[self._used] = True
        frontier = reached & missing
        while frontier.any():
            new = self._ties[frontier].any(axis=0) & ~reached
            reached |= new
            frontier = new & missing
        return set(self._owners[reached].tolist()) & self.informative - spare

    def _behind(self, positions: Collection[int], origins: list[int]) -> set[int]:
        """Return the given inputs that are among `positions`, or that went into one of them."""
        behind, pending = set(), list(positions)
        while pending:
            position = pending.pop()
            if position in self._watched:
                watched = self._watched[position]
                pending += [] if origins[watched] == MISSING else [watched]
            elif origins[position] == GIVEN:
                behind.add(position)
            elif origins[position] != MISSING:
                fill = self._relations.fills[origins[position] - FIRST_FILL]
                pending += {fill.first, fill.second}
        return behind

    def _why_not(self, position: int, routes: list[tuple[int, int]], origins: list[int]) -> CodedWarning:
        """Explain an unused value. `routes` are the inputs that it can fill, each with its partner."""
        name = self._names[position]
        closed = [(target, other) for target, other in routes if origins[target] == MISSING]
        if wanting := [(target, other) for target, other in closed if origins[other] == MISSING]:
            targets, others = (self._distinct(column) for column in zip(*wanting, strict=True))
            text = f"has no effect without {_either(others)}: it counts through {_either(targets)}"
            return CodedWarning(f"{shown(name)} {text}.", "needs_other", [name, *others])
        if closed:
            targets = self._distinct([target for target, _ in closed])
            text = f"counts through {_either(targets)}, which these values do not give; check them"
            return CodedWarning(f"{shown(name)} has no effect: it {text}.", "not_derived", [name, *targets])
        targets = self._distinct([target for target, _ in routes])
        text = f"it counts only in the place of {_either(targets)}, which the record already has"
        return CodedWarning(f"{shown(name)} has no effect: {text}.", "superseded", [name, *targets])

    def _distinct(self, positions: Collection[int]) -> list[str]:
        return [self._names[position] for position in dict.fromkeys(positions)]


def _ties(document: ModelFile) -> Bools | None:
    """Find which covariates are conditionally dependent given all the rest. Return None if all are."""
    rows = document.regression.precision if document.regression else ()
    if all(len(row.columns) == index + 1 for index, row in enumerate(rows)):
        return None
    ties = np.zeros((len(rows), len(rows)), np.bool_)
    for index, row in enumerate(rows):
        ties[index, row.columns] = ties[row.columns, index] = True
    return ties


def _either(names: list[str]) -> str:
    return " or ".join(map(shown, names))
