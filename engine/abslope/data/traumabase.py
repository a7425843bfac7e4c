"""The paper's 15 TraumaBase variables, and the bedside readings from which five of them follow.

Ranges are wide on purpose: they catch a wrong unit, not a very ill patient. Zero is a real rate and a real
pressure in cardiac arrest.
"""

from msgspec.structs import replace

from abslope.schema.variables import Derivation, Moment, Schema, Variable

PLATELET = Variable(
    "Platelet", "10^9/L", "Platelet count on arrival", ("Platelets", "Plaquettes"), 0.0, 5000.0, loinc="777-3"
)
PLATELET_THRESHOLDS = (50.0, 100.0, 150.0)

_HEART_RATE = Variable("", "/min", "heart rate", (), 0.0, 350.0, loinc="8867-4")
_SYSTOLIC = Variable("", "mmHg", "systolic pressure", (), 0.0, 350.0, loinc="8480-6")
_DIASTOLIC = Variable("", "mmHg", "diastolic pressure", (), 0.0, 250.0, loinc="8462-4")
_MEAN_PRESSURE = Variable("", "mmHg", "mean blood pressure", (), 0.0, 300.0, loinc="8478-0")
_HAEMOGLOBIN = Variable("", "g/dL", "haemoglobin", (), 0.0, 26.0, loinc="718-7")
_SHOCK_INDEX = Variable("", "", "shock index", (), 0.0, 15.0)
_WORDING: dict[Moment, str] = {
    "arrival": "{} on arrival",
    "ambulance": "{} in the ambulance",
    "ambulance_highest": "highest {} in the ambulance",
    "ambulance_lowest": "lowest {} in the ambulance",
}


def _taken(sign: Variable, moment: Moment, name: str, *aliases: str) -> Variable:
    description = _WORDING[moment].format(sign.description).capitalize()
    return replace(sign, name=name, aliases=aliases, description=description, moment=moment)


TRAUMABASE = Schema(
    name="traumabase",
    target=PLATELET,
    thresholds=PLATELET_THRESHOLDS,
    variables=(
        Variable("Age", "years", "Age", (), 0.0, 125.0, loinc="30525-0"),
        _taken(_SHOCK_INDEX, "arrival", "SI"),
        _taken(_MEAN_PRESSURE, "arrival", "MBP", "PAM"),
        Variable(
            "Delta.hemo",
            "g/dL",
            "Haemoglobin on arrival minus in the ambulance",
            ("delta_Hemocue",),
            -20.0,
            20.0,
        ),
        Variable("Time.amb", "min", "Time from the scene to the hospital", ("Temps.lieux.hop",), 0.0, 2880.0),
        Variable("Lactate", "mmol/L", "Blood lactate", ("Lactates",), 0.0, 40.0, loinc="2524-7"),
        Variable("Temp", "°C", "Body temperature", ("Temperature",), 10.0, 46.0, loinc="8310-5"),
        _taken(_HEART_RATE, "arrival", "HR", "FC"),
        Variable("VE", "mL", "Volume expander given", ("Remplissage",), 0.0, 20000.0),
        Variable("RBC", "", "Red cells transfused", ("CGR.dechoc",), 0.0, 1.0, kind="binary"),
        _taken(_SHOCK_INDEX, "ambulance", "SI.amb", "SI.SMUR"),
        _taken(_MEAN_PRESSURE, "ambulance", "MBP.amb", "PAM.SMUR"),
        _taken(_HEART_RATE, "ambulance_highest", "HR.max", "FC.max"),
        _taken(_SYSTOLIC, "ambulance_lowest", "SBP.min", "PAS.min"),
        _taken(_DIASTOLIC, "ambulance_lowest", "DBP.min", "PAD.min"),
    ),
    readings=(
        _taken(_SYSTOLIC, "arrival", "SBP", "PAS"),
        _taken(_DIASTOLIC, "arrival", "DBP", "PAD"),
        _taken(_HEART_RATE, "ambulance", "HR.amb", "FC.SMUR"),
        _taken(_SYSTOLIC, "ambulance", "SBP.amb", "PAS.SMUR"),
        _taken(_DIASTOLIC, "ambulance", "DBP.amb", "PAD.SMUR"),
        _taken(_HAEMOGLOBIN, "arrival", "Hb", "Hemoglobine"),
        _taken(_HAEMOGLOBIN, "ambulance", "Hb.amb", "Hb.SMUR", "Hemocue.SMUR"),
    ),
    derivations=(
        Derivation("SI", "ratio", ("HR", "SBP"), 0.15),
        Derivation("MBP", "mean_pressure", ("SBP", "DBP"), 12.0),
        Derivation("Delta.hemo", "difference", ("Hb", "Hb.amb"), 0.75),
        Derivation("SI.amb", "ratio", ("HR.amb", "SBP.amb"), 0.15),
        Derivation("MBP.amb", "mean_pressure", ("SBP.amb", "DBP.amb"), 12.0),
    ),
)
