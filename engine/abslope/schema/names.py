"""Matches the names that people type to variables."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from difflib import SequenceMatcher

from abslope.schema.variables import Variable
from abslope.wording import _SHOWN_LENGTH

MAX_NAME_LENGTH = 200
_ALIKE = 0.8
_BRACKETS = re.compile(r"\s*[(\[].*")
_SEPARATORS = re.compile(r"[\s._]+")


def fold(name: str) -> str:
    """Normalise a name for comparison: drop case and accents, and treat space, point and underscore alike."""
    if not name.isascii():
        letters = unicodedata.normalize("NFKD", name)
        name = "".join(c for c in letters if unicodedata.category(c) not in ("Mn", "Cf"))
    return _SEPARATORS.sub(" ", name.casefold()).strip()


def nearest(name: str, known: Iterable[str]) -> tuple[str, float]:
    """Return the known name most like `name`, and their likeness from 0 to 1."""
    matcher = SequenceMatcher(b=fold(name[:_SHOWN_LENGTH]), autojunk=False)
    best, likeness = "", -1.0
    for candidate in known:
        matcher.set_seq1(fold(candidate))
        if matcher.quick_ratio() > likeness and matcher.ratio() > likeness:
            best, likeness = candidate, matcher.ratio()
    return best, likeness


def spellings(variable: Variable) -> Iterator[str]:
    """Yield the name and aliases, each also with the unit in brackets, as a header may have it."""
    for name in (variable.name, *variable.aliases):
        yield name
        if variable.unit:
            yield f"{name} ({variable.unit})"
            yield f"{name} [{variable.unit}]"


class NameIndex:
    """Finds variables by name or alias, however it is typed."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self._exact = {spelling: variable for variable in variables for spelling in spellings(variable)}
        self._folded = {fold(spelling): variable for spelling, variable in self._exact.items()}

    def find(self, name: str) -> Variable | None:
        variable = self._exact.get(name)
        if variable is None and len(name) <= 2 * MAX_NAME_LENGTH:
            return self._folded.get(fold(name))
        return variable

    def nearest(self, name: str) -> tuple[Variable, float]:
        spelling, likeness = nearest(name, self._exact)
        return self._exact[spelling], likeness

    def likely(self, name: str) -> Variable | None:
        """Guess what an unknown name means: one with the same letters in another order, or nearly the same.

        Short names that differ in one letter, such as RR and HR, are different measurements.
        """
        bare = fold(_BRACKETS.sub("", name[:_SHOWN_LENGTH]))
        if bare in self._folded:
            return self._folded[bare]
        letters = sorted(filter(str.isalnum, bare))
        if len(letters) < 3:
            return None
        for spelling, variable in self._folded.items():
            if abs(len(spelling) - len(bare)) < 4 and sorted(filter(str.isalnum, spelling)) == letters:
                return variable
        spelling, likeness = nearest(bare, self._folded)
        return self._folded[spelling] if likeness >= _ALIKE and len(letters) > 3 else None
