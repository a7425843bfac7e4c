"""Which of the values that were given count, and why the others do not."""

from collections.abc import Collection, Iterator
from functools import lru_cache

import numpy as np

from abslope.model.covariates.gaussian import pattern_keys
from abslope.schema.arithmetic import ZERO_WITH_IT
from abslope.schema.cautions import Caution
from abslope.schema.relations import Encoded, Relations
from abslope.wording import shown

NOTHING_OBSERVED = Caution(
    "No variable is observed, so this is the answer for the training population.", "nothing_observed"
)
_MISSING, _FILLED, _GIVEN = range(3)
_FEW_RECORDS = 8
_REMEMBERED_INPUTS = 100_000


class Usage:
    """A value counts if it is informative, or if it went into filling in one that is.

    That depends only on a record's pattern: for each input, whether it is given, filled in or missing.
    """

    def __init__(self, relations: Relations, informative: Collection[str], selected: Collection[str]) -> None:
        self._relations = relations
        self._names = names = [variable.name for variable in relations.schema.inputs]
        self._informative = {position for position, name in enumerate(names) if name in informative}
        self._selected = {position for position, name in enumerate(names) if name in selected}
        self._flags = {flag for flag, _ in relations.flags}
        self._direct = sorted(self._informative - self._flags)
        self._indirect = sorted(set(range(len(names))) - self._informative)
        remember = lru_cache(max(_REMEMBERED_INPUTS // len(names), 16))
        self._cautions, self._redundant = remember(self._find_cautions), remember(self._find_redundant)

    def patterns(self, encoded: Encoded) -> list[bytes]:
        given, inputs = encoded.given, encoded.inputs
        assert given is not None and inputs is not None
        return pattern_keys(np.add(given == inputs, inputs == inputs, dtype=np.int8))

    def cautions(self, encoded: Encoded, patterns: list[bytes]) -> dict[int, tuple[Caution, ...]]:
        """By row: each unused value, and whether nothing counts at all."""
        rows: Collection[int] = range(len(patterns))
        if len(patterns) > _FEW_RECORDS:
            assert encoded.given is not None
            absent = np.isnan(encoded.given)
            doubtful = absent[:, self._direct].all(axis=1) | ~absent[:, self._indirect].all(axis=1)
            rows = doubtful.nonzero()[0].tolist()
        return {row: found for row in rows if (found := self._cautions(patterns[row]))}

    def redundant(self, patterns: list[bytes]) -> list[tuple[str, ...]]:
        """By row: the values that would count if a selected variable were missing, where none is."""
        return list(map(self._redundant, patterns))

    def _find_cautions(self, pattern: bytes) -> tuple[Caution, ...]:
        counting = self._behind(self._informative, pattern)
        unused = [
            self._why_not(p, pattern) for p in self._indirect if pattern[p] == _GIVEN and p not in counting
        ]
        return (*unused, *([] if counting else [NOTHING_OBSERVED]))

    def _find_redundant(self, pattern: bytes) -> tuple[str, ...]:
        if any(pattern[position] == _MISSING for position in self._selected):
            return ()
        spare = self._behind(self._informative, pattern) - self._behind(self._selected, pattern)
        return tuple(self._names[position] for position in sorted(spare))

    def _behind(self, positions: set[int], pattern: bytes) -> set[int]:
        """The given inputs that are among `positions`, or that went into one of them."""
        sources: dict[int, set[int]] = {}

        def origin(position: int) -> set[int] | None:
            return {position} if pattern[position] == _GIVEN else sources.get(position)

        for target, first, second, _ in self._relations.fills:
            if pattern[target] == _FILLED and target not in sources:
                if (a := origin(first)) and (b := origin(second)):
                    sources[target] = a | b
        for flag, watched in self._relations.flags:
            sources[flag] = origin(watched) or set()
        behind = {position for position in positions if pattern[position] == _GIVEN}
        return behind.union(*(sources[position] for position in positions & sources.keys()))

    def _why_not(self, position: int, pattern: bytes) -> Caution:
        name, routes = self._names[position], list(self._routes(position))
        closed = [(target, other) for target, other in routes if pattern[target] == _MISSING]
        if wanting := [(target, other) for target, other in closed if pattern[other] == _MISSING]:
            targets, others = (self._distinct(column) for column in zip(*wanting, strict=True))
            text = f"has no effect without {_either(others)}: it counts through {_either(targets)}"
            return Caution(f"{shown(name)} {text}.", "needs_other", [name, *others])
        if closed:
            targets = self._distinct([target for target, _ in closed])
            text = f"counts through {_either(targets)}, which these values do not give; check them"
            return Caution(f"{shown(name)} has no effect: it {text}.", "not_derived", [name, *targets])
        if routes:
            targets = self._distinct([target for target, _ in routes])
            text = f"it counts only in the place of {_either(targets)}, which the record already has"
            return Caution(f"{shown(name)} has no effect: {text}.", "superseded", [name, *targets])
        text = "this model learnt nothing from it, and only one trained on data where it matters could use it"
        return Caution(f"{shown(name)} has no effect: {text}.", "not_learnt", [name])

    def _routes(self, position: int) -> Iterator[tuple[int, int]]:
        """Each informative input that this one can fill in, with the other input that this takes."""
        for target, first, second, solution in self._relations.fills:
            if target in self._informative and position in (first, second) and solution is not ZERO_WITH_IT:
                yield target, second if position == first else first

    def _distinct(self, positions: Collection[int]) -> list[str]:
        return [self._names[position] for position in dict.fromkeys(positions)]


def _either(names: list[str]) -> str:
    return " or ".join(map(shown, names))
