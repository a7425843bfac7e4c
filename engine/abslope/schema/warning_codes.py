"""The stable codes of warnings and refusals, by which a dashboard can word them in its own language."""

from collections.abc import Iterable, Sequence
from typing import Self

from abslope.errors import InputError
from abslope.wording import shown

WARNING_CODES = {
    # Reading one value. `value` is what was read.
    "bound": "names[0] was written as a limit, such as <0.5, and was read as `value`",
    "thousands": "the mark in names[0] was read as a separator of thousands, which gives `value`",
    "pooled": "names[0] is not a listed level, and was read as `level`",
    "bare": "a bare 0 or 1 for names[0] was read as `level`",
    "converted": "names[0] came with another unit, and was converted to `value`",
    "flagged": "names[0] came with a laboratory's flag, such as H, and was read as `value`",
    "duration": "names[0] looks like a time of day, and was read as a duration of `value`",
    "unit": "names[0] came with a unit though the model knows none for it, and was read as `value`",
    "unit_slip": "names[0] is `value`, which looks like `unit`; it was not converted",
    # Relations between values.
    "out_of_order": "names[0] is `lower`, above names[1], which is `upper`; both are used as given",
    "contradicted": "names[0] is `value`, but names[1] and names[2] give `derived`; the given value is used",
    "incompatible": "names[1] and names[2] would make names[0] an implausible `value`; both are used",
    "underivable": "names[0] could not be derived from names[1] and names[2]",
    "ratio_held": "names[1] over names[2] is past the range of names[0], which is held at `value`",
    "gap_is_signal": "names[0] is not given, and the model reads that as a signal",
    # The answer.
    "nothing_observed": "no value counts, so this is the answer for the training population",
    "outside_training_range": "names[0] is `value`, outside `low` to `high`, and is read as `read_as`",
    "held_up": "the prediction is held at the lowest level that the training data support",
    "critical_level": "names[0] is `value`; the model is milder there than at `level`, whose answer is given",
    "critical_risk": "names[0] is `value`; a risk is raised to the one that the model gives at `level`",
    "old_model": "names[0] is `value`, below `level`, where a model file of format 1 can be too mild",
    "few_events": "the risk below `threshold` rests on only `events` such patients in training",
    # Values that did not count.
    "level_not_counted": "names[0] is an abnormal `value`, and the model knows only the change, names[1]",
    "needs_other": "names[0] counts only together with one of the other names",
    "superseded": "names[0] only serves to work out the other names, which are given",
    "overruled": "names[0] is `value`, but names[1] is `reading`, which is more extreme and is used instead",
    "zeroed": "names[0] is `value`, but names[1] is 0, so 0 is used in its place",
    "not_learnt": "the model has learnt nothing from any of the names",
    "redundant": "each of the names counts only while a selected variable is missing",
    "ignored": "names[0] is an input, but the caller asked to ignore it",
    "not_derived": "names[0] only serves to work out the other names, which could not be derived",
    "coded": "names[0] is a code for a missing value",
    "other": "none of these; show the text",
}
_JOINT_REASONS = {
    "not_learnt": "Only a model trained on other data could use such a value.",
    "redundant": "Needed only if a selected variable is missing.",
}
UNUSED_CODES = frozenset(
    {"needs_other", "superseded", "overruled", "zeroed", "not_derived", "coded", "ignored", *_JOINT_REASONS}
)
ROUTINE_CODES = frozenset({"converted", "flagged", "superseded", "ignored", *_JOINT_REASONS})
"""These are remarks that call for no action."""
ERROR_CODES = {
    "not_a_record": "the record is not an object of names and values",
    "unknown_name": "the field is no input of the model",
    "not_an_input": "the field is the target, or a flag that the model sets itself",
    "given_twice": "the field is given under two names",
    "unreadable": "the value is not a number, or not one of the levels",
    "ambiguous": "the value's comma could be a decimal mark or separate thousands",
    "implausible": "the value is outside the plausible range",
    "other": "none of these; show the text",
}


class CodedWarning(str):
    """The text of a warning, which also knows its code, the inputs that it is about, and what it quotes."""

    code: str
    names: tuple[str, ...]
    values: dict[str, float | str]
    routine: bool

    def __new__(
        cls, text: str, code: str = "other", names: Iterable[str] = (), **values: float | str
    ) -> Self:
        warning = super().__new__(cls, text)
        warning.code, warning.names, warning.routine = code, tuple(names), code in ROUTINE_CODES
        warning.values = {key: v if isinstance(v, str) else float(v) for key, v in values.items()}
        return warning

    @property
    def unused(self) -> tuple[str, ...]:
        """The inputs whose values did not count, if it is such a warning."""
        if self.code in _JOINT_REASONS:
            return self.names
        return self.names[:1] if self.code in UNUSED_CODES else ()

    @property
    def reason(self) -> str:
        """The text, without the list of names if the warning is about several values."""
        return _JOINT_REASONS.get(self.code) or str(self)


def jointly_unused(code: str, names: Sequence[str]) -> CodedWarning:
    """Give one warning for all the values that share a reason, so that they do not bury other warnings."""
    verb = "has" if len(names) == 1 else "have"
    return CodedWarning(
        f"{', '.join(map(shown, names))} {verb} no effect here. {_JOINT_REASONS[code]}", code, names
    )


def precedence(warning: str) -> int:
    """Rank an answer's warnings: a likely slip of unit comes first, and routine remarks come last."""
    if not isinstance(warning, CodedWarning):
        return 0
    return -1 if warning.code == "unit_slip" else warning.routine


class RecordError(InputError):
    """A record that cannot be read. Its `code` is one of `ERROR_CODES`."""

    def __init__(
        self, message: str, code: str = "other", *, field: str | None = None, record: int | None = None
    ) -> None:
        super().__init__(message, field=field, record=record)
        self.code = code
