"""A case with its prediction: which values counted, and whether they are enough to go on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from abslope.model.model import Model
from abslope.model.results import ModelLabel, Prediction, Unused
from abslope.schema.variables import Schema
from abslope_service.protocols.fhir import wording
from abslope_service.protocols.fhir.case import Case, CaseValue
from abslope_service.protocols.fhir.terminology import SIGNS_OF_SHOCK, family_of

_SIGNS_NEEDED = 2
_RAISED = 2.0
_NOT_LOW = 0.2
"""A risk of this, and `_RAISED` times that of an unknown patient, is shown however little it rests on."""


@dataclass(frozen=True, slots=True)
class Answer:
    case: Case
    label: ModelLabel
    prediction: Prediction | None
    """None where no estimate was made."""
    shortfall: str = ""
    """Why the values are too little to go on, if they are."""
    raised: bool = False
    unused: Sequence[tuple[CaseValue, str]] = ()
    """Values that were read and that the model could not use, each with the reason."""

    @property
    def no_estimate(self) -> str:
        """Why a card shows no estimate, if it shows none."""
        return self.case.withheld or ("" if self.raised else self.shortfall)

    @property
    def warnings(self) -> list[str]:
        return list(
            dict.fromkeys([*self.case.warnings, *(self.prediction.warnings if self.prediction else ())])
        )


def conclude(case: Case, model: Model, prediction: Prediction | None) -> Answer:
    """A value that the model could not use counts as skipped, with the model's reason."""
    unused = prediction.unused if prediction else ()
    idle = {each.name for each in unused if each.code != "redundant"}
    shortfall = _shortfall(
        {name: each for name, each in case.inputs.items() if name not in idle}, model.schema
    )
    left_out = []
    for each in unused:
        if dropped := case.inputs.pop(each.name, None):
            left_out.append((dropped, _reason(each)))
            for entry in dropped.sources:
                entry.gives = tuple(name for name in entry.gives if name != each.name)
                if not (entry.gives and each.code == "superseded"):  # it counts as the extreme
                    entry.skip(_reason(each))
    raised = bool(shortfall and prediction and _is_raised(prediction, model))
    return Answer(case, model.label, prediction, shortfall, raised, left_out)


def risk_clause(prediction: Prediction) -> str:
    headline = headline_risk(prediction)
    return f"; risk below {headline[0]}: {wording.percent(headline[1])}" if headline else ""


def headline_risk(prediction: Prediction) -> tuple[str, float] | None:
    """The risk at the middle threshold."""
    risks = list(prediction.risk_below.items())
    return risks[len(risks) // 2] if risks else None


def _reason(unused: Unused) -> str:
    reason = unused.reason.removesuffix(".")
    return reason if reason.startswith(unused.name) else f"{unused.name}: {reason[:1].lower()}{reason[1:]}"


def _shortfall(inputs: dict[str, CaseValue], schema: Schema) -> str:
    if all(each.origin in ("age", "treatment") for each in inputs.values()):
        return "No usable reading was found, which is too little to go on."
    possible = _signs((variable.name for variable in schema.inputs), schema)
    if len(_signs(inputs, schema)) < _SIGNS_NEEDED <= len(possible):
        return (
            f"There is too little to go on: two of {', '.join(possible[:-1])} and {possible[-1]} are needed."
        )
    return ""


def _signs(names: Iterable[str], schema: Schema) -> list[str]:
    """List the signs of shock among the names. A derived value counts as its parts."""
    known = set(names)
    known |= {name for each in schema.derivations if each.name in known for name in each.inputs}
    found = {SIGNS_OF_SHOCK.get(family_of(each)) for each in schema.inputs if each.name in known}
    return [sign for sign in dict.fromkeys(SIGNS_OF_SHOCK.values()) if sign in found]


def _is_raised(prediction: Prediction, model: Model) -> bool:
    risk, usual = headline_risk(prediction), _usual_risk(model)
    return bool(risk and usual and risk[1] >= max(_NOT_LOW, min(_RAISED * usual[1], (1 + usual[1]) / 2)))


@lru_cache(maxsize=1)
def _usual_risk(model: Model) -> tuple[str, float] | None:
    return headline_risk(model.predict([{}])[0])
