"""Two rules on answers: when a patient is worse than on arrival, and when there is too little to go on."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

from abslope.course.readings import field_of
from abslope.model.model import Model
from abslope.model.results import Prediction
from abslope.schema import analytes
from abslope.schema.variables import Schema, Variable

_WORSE_ODDS = 2.5
_WORSE_POINTS = 0.05
_SHOCK_MMHG = 90
_FALL_MMHG = 30

_SIGNS_OF_SHOCK = {
    analytes.HEART_RATE: "heart rate",
    analytes.SYSTOLIC: "pressure",
    analytes.MEAN_PRESSURE: "pressure",
    analytes.LACTATE: "lactate",
}
_SIGNS_NEEDED = 2
_RAISED = 2.0
_NOT_LOW = 0.2


def worsened(
    schema: Schema, records: Sequence[Mapping[str, object]], answers: Sequence[Prediction]
) -> str | None:
    """Compare the answer on arrival with the latest, and return a threshold whose risk has risen materially.

    The points keep a negligible risk from raising an alarm, and the odds keep noise in a high one from it.
    After a collapse any rise counts, since a normal lactate from before it holds the risk down.
    """
    on_arrival, latest = answers
    collapsed = _has_collapsed(schema, *records)
    for threshold in dict.fromkeys([*filter(None, [headline(latest)]), *latest.risk_below]):
        before, now = on_arrival.risk_below[threshold], latest.risk_below[threshold]
        is_large = now - before >= _WORSE_POINTS and now * (1 - before) >= _WORSE_ODDS * before * (1 - now)
        if is_large or (collapsed and now > before):
            return threshold
    return None


def _has_collapsed(schema: Schema, on_arrival: Mapping[str, object], latest: Mapping[str, object]) -> bool:
    """Tell whether the systolic pressure has fallen into shock, by a third and by more than its noise."""
    for each in schema.inputs:
        is_systolic = each.moment == "arrival" and analytes.analyte_of(each) is analytes.SYSTOLIC
        if is_systolic and (to_mmhg := analytes.conversion_for(each, each.unit or "mmHg", "mmHg")):
            before, now = (to_mmhg(field_of(each).read(r.get(each.name)).value) for r in (on_arrival, latest))
            if now < _SHOCK_MMHG and before - now >= max(_FALL_MMHG, before / 3):
                return True
    return False


def headline(prediction: Prediction) -> str | None:
    """Return the middle threshold, whose risk stands for all where only one can be shown."""
    thresholds = list(prediction.risk_below)
    return thresholds[len(thresholds) // 2] if thresholds else None


def shortfall(schema: Schema, names: Iterable[str], prediction: Prediction | None) -> str:
    """Say why the inputs with these names are too little to go on, if they are."""
    idle = {each.name for each in prediction.unused if each.code != "redundant"} if prediction else set()
    if not (known := set(names) - idle):
        return "No usable reading was found, which is too little to go on."
    known |= {name for each in schema.derivations if each.name in known for name in each.inputs}
    possible = _signs(schema.inputs)
    if len(_signs(each for each in schema.inputs if each.name in known)) < _SIGNS_NEEDED <= len(possible):
        return (
            f"There is too little to go on: two of {', '.join(possible[:-1])} and {possible[-1]} are needed."
        )
    return ""


def is_raised(prediction: Prediction, model: Model) -> bool:
    """Tell whether a risk is so high that it is shown however little it rests on."""
    if (threshold := headline(prediction)) is None:
        return False
    usual = _usual_risks(model)[threshold]
    return prediction.risk_below[threshold] >= max(_NOT_LOW, min(_RAISED * usual, (1 + usual) / 2))


def sign_of_shock(variable: Variable) -> str | None:
    analyte = analytes.analyte_of(variable) if variable.loinc else None
    return _SIGNS_OF_SHOCK.get(analyte) if analyte else None


def _signs(variables: Iterable[Variable]) -> list[str]:
    found = set(map(sign_of_shock, variables))
    return [sign for sign in dict.fromkeys(_SIGNS_OF_SHOCK.values()) if sign in found]


@lru_cache(maxsize=1)
def _usual_risks(model: Model) -> dict[str, float]:
    return model.predict({}).risk_below
