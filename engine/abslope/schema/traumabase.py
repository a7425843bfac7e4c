"""The paper's 15 TraumaBase variables, and the bedside readings from which five of them follow.

Ranges are wide on purpose: they catch a wrong unit, not a very ill patient. Zero is a real rate and a real
pressure in cardiac arrest.
"""

from collections.abc import Collection

from msgspec.structs import replace

from abslope.schema.consistency import restricted
from abslope.schema.names import fold
from abslope.schema.variables import (
    Derivation,
    Extreme,
    Group,
    Labels,
    Moment,
    Ordering,
    Pair,
    Schema,
    Slip,
    Variable,
)


def _number(name: str, unit: str, description: str, low: float, high: float, en: str, fr: str) -> Variable:
    return Variable(name, unit, description, (), low, high, labels=Labels(en, fr))


PLATELET = replace(
    _number(
        "Platelet",
        "10^9/L",
        "Platelet count on arrival",
        0.0,
        5000.0,
        "Platelet count",
        "Numération plaquettaire",
    ),
    aliases=("Platelets", "Plaquettes"),
    loinc="777-3",
)
PLATELET_THRESHOLDS = (50.0, 100.0, 150.0)

_HEART_RATE = replace(
    _number("", "/min", "heart rate", 0.0, 350.0, "Heart rate", "Fréquence cardiaque"),
    loinc="8867-4",
    worse_below=55.0,
    point_mass=0.0,
)
_SYSTOLIC = replace(
    _number("", "mmHg", "systolic pressure", 0.0, 350.0, "Systolic pressure", "Pression systolique"),
    loinc="8480-6",
    slips=(Slip("cmHg", 0.0, 25.0),),
    critical_below=60.0,
    worse_below=100.0,
    point_mass=0.0,
)
_DIASTOLIC = replace(
    _number("", "mmHg", "diastolic pressure", 0.0, 250.0, "Diastolic pressure", "Pression diastolique"),
    loinc="8462-4",
    slips=(Slip("cmHg", 0.0, 14.0),),
    worse_below=40.0,
    point_mass=0.0,
)
# A pressure taken by palpation is often written as 60/0.
_DIASTOLIC_READING = replace(_DIASTOLIC, critical_below=30.0)
_MEAN_PRESSURE = replace(
    _number("", "mmHg", "mean blood pressure", 0.0, 300.0, "Mean pressure", "Pression moyenne"),
    loinc="8478-0",
    slips=(Slip("cmHg", 0.0, 16.0),),
    worse_below=70.0,  # It goes with a systolic pressure of about 100.
    point_mass=0.0,
)
_HAEMOGLOBIN = replace(
    _number("", "g/dL", "haemoglobin", 0.0, 26.0, "Haemoglobin", "Hémoglobine"),
    loinc="718-7",
    slips=(Slip("g/mL", 0.0, 0.3), Slip("g/L", 26.0, 260.0)),
    normal_range=(11.0, 19.0),
)
# In the ambulance a lower level has no direction, since it makes the fall since then smaller.
_ARRIVAL_HAEMOGLOBIN = replace(_HAEMOGLOBIN, worse_below=11.0)
_SHOCK_INDEX = _number("", "", "shock index", 0.0, 15.0, "Shock index", "Index de choc")
_WORDING: dict[Moment, tuple[str, str, str]] = {
    "arrival": ("{} on arrival", "{}", "{}"),
    "ambulance": ("{} in the ambulance", "{}", "{}"),
    "ambulance_highest": ("highest {} in the ambulance", "highest {}", "{} maximale"),
    "ambulance_lowest": ("lowest {} in the ambulance", "lowest {}", "{} minimale"),
}


def _taken(sign: Variable, moment: Moment, name: str, *aliases: str) -> Variable:
    assert sign.labels is not None
    words = zip(_WORDING[moment], (sign.description, sign.labels.en, sign.labels.fr), strict=True)
    description, en, fr = (wording.format(text).capitalize() for wording, text in words)
    # A pressure of 0 in the ambulance may be an arrest that was reversed. On arrival it is not.
    reversible = sign.unit == "mmHg" and moment != "arrival"
    named = replace(sign, name=name, aliases=aliases, description=description, labels=Labels(en, fr))
    return replace(named, moment=moment, reversible=reversible)


def _pressure_spellings(word: str) -> tuple[str, ...]:
    forms = ("{}_bp", "{}bp", "bp_{}")
    return (word, f"{word}_blood_pressure", *(form.format(w) for form in forms for w in (word, word[:3])))


_PULSE = ("heart_rate", "heartrate", "pulse", "pulse_rate", "pouls", "Frequence.cardiaque")
_AGE = replace(
    _number("Age", "years", "Age", 0.0, 125.0, "Age", "Âge"), aliases=("age_years",), loinc="30525-0"
)
_HAEMOGLOBIN_CHANGE = replace(
    _number(
        "Delta.hemo",
        "g/dL",
        "Haemoglobin on arrival minus in the ambulance",
        -20.0,
        20.0,
        "Change in haemoglobin since the ambulance",
        "Variation de l’hémoglobine depuis le SMUR",
    ),
    aliases=("delta_Hemocue", "delta_Hb"),
    worse_below=0.0,
)
_TRANSPORT = replace(
    _number(
        "Time.amb",
        "min",
        "Time from the scene to the hospital",
        0.0,
        2880.0,
        "Time from the scene to the hospital",
        "Délai des lieux à l’hôpital",
    ),
    aliases=("Temps.lieux.hop",),
    slips=(Slip("hours", 0.0, 3.0),),
)
_LACTATE = replace(
    _number("Lactate", "mmol/L", "Blood lactate", 0.0, 40.0, "Lactate", "Lactate"),
    aliases=("Lactates", "Lac", "lactic_acid", "Lactatemie"),
    loinc="2524-7",
    slips=(Slip("mg/dL", 28.0, 360.0),),
    worse_above=1.0,
)
_TEMPERATURE = replace(
    _number("Temp", "°C", "Body temperature", 10.0, 46.0, "Temperature", "Température"),
    aliases=("Temperature", "body_temperature"),
    loinc="8310-5",
    slips=(Slip("°F", 50.0, 114.8),),
    worse_below=36.0,
)
_FLUID = replace(
    _number("VE", "mL", "Volume expander given", 0.0, 20000.0, "Fluid given", "Remplissage"),
    aliases=("Remplissage", "volume_expander"),
    slips=(Slip("L", 0.0, 20.0),),
    worse_above=0.0,
)
_RED_CELLS = replace(
    _number("RBC", "", "Red cells transfused", 0.0, 1.0, "Red cells transfused", "Transfusion de CGR"),
    aliases=("CGR.dechoc",),
    kind="binary",
)

TRAUMABASE = Schema(
    name="traumabase",
    target=PLATELET,
    thresholds=PLATELET_THRESHOLDS,
    variables=(
        _AGE,
        _taken(_SHOCK_INDEX, "arrival", "SI", "shock_index", "shockindex"),
        _taken(_MEAN_PRESSURE, "arrival", "MBP", "PAM", "MAP", "mean_arterial_pressure", "mean_bp"),
        _HAEMOGLOBIN_CHANGE,
        _TRANSPORT,
        _LACTATE,
        _TEMPERATURE,
        _taken(_HEART_RATE, "arrival", "HR", "FC", *_PULSE),
        _FLUID,
        _RED_CELLS,
        _taken(_SHOCK_INDEX, "ambulance", "SI.amb", "SI.SMUR", "shock_index_amb"),
        _taken(_MEAN_PRESSURE, "ambulance", "MBP.amb", "PAM.SMUR", "MAP.amb"),
        _taken(_HEART_RATE, "ambulance_highest", "HR.max", "FC.max", "heart_rate_max", "max_HR"),
        _taken(_SYSTOLIC, "ambulance_lowest", "SBP.min", "PAS.min", "systolic_min", "min_SBP"),
        _taken(_DIASTOLIC, "ambulance_lowest", "DBP.min", "PAD.min", "diastolic_min", "min_DBP"),
    ),
    readings=(
        _taken(_SYSTOLIC, "arrival", "SBP", "PAS", *_pressure_spellings("systolic")),
        _taken(_DIASTOLIC_READING, "arrival", "DBP", "PAD", *_pressure_spellings("diastolic")),
        _taken(_HEART_RATE, "ambulance", "HR.amb", "FC.SMUR", "heart_rate_amb"),
        _taken(_SYSTOLIC, "ambulance", "SBP.amb", "PAS.SMUR", "systolic_amb"),
        _taken(_DIASTOLIC_READING, "ambulance", "DBP.amb", "PAD.SMUR", "diastolic_amb"),
        _taken(_ARRIVAL_HAEMOGLOBIN, "arrival", "Hb", "Hemoglobine", "Hgb", "hemoglobin", "haemoglobin"),
        _taken(_HAEMOGLOBIN, "ambulance", "Hb.amb", "Hb.SMUR", "Hemocue.SMUR", "Hgb.amb"),
    ),
    derivations=(
        Derivation("SI", "ratio", ("HR", "SBP"), 0.15),
        Derivation("MBP", "mean_pressure", ("SBP", "DBP"), 12.0),
        Derivation("Delta.hemo", "difference", ("Hb", "Hb.amb"), 0.75),
        Derivation("SI.amb", "ratio", ("HR.amb", "SBP.amb"), 0.15),
        Derivation("MBP.amb", "mean_pressure", ("SBP.amb", "DBP.amb"), 12.0),
    ),
    extremes=(
        Extreme("HR.max", "highest", "HR.amb"),
        Extreme("SBP.min", "lowest", "SBP.amb"),
        Extreme("DBP.min", "lowest", "DBP.amb"),
    ),
    orderings=(Ordering("DBP.min", "SBP.min"), Ordering("DBP.min", "MBP.amb")),
    pairs=(
        Pair("BP", ("SBP", "DBP"), ("TA", "Blood pressure", "SBP/DBP", "PAS/PAD")),
        Pair("BP.amb", ("SBP.amb", "DBP.amb"), ("TA.SMUR",)),
    ),
    groups=(
        Group(
            "ambulance",
            (
                *("Age", "HR.amb", "SBP.amb", "DBP.amb", "Hb.amb", "VE", "Time.amb"),
                *("HR.max", "SBP.min", "DBP.min", "SI.amb", "MBP.amb"),
            ),
            Labels("Ambulance", "SMUR"),
        ),
        Group("arrival", ("HR", "SBP", "DBP", "Temp", "RBC", "SI", "MBP"), Labels("Arrival", "Arrivée")),
        Group("laboratory", ("Lactate", "Hb", "Delta.hemo"), Labels("Laboratory", "Laboratoire")),
    ),
)


def with_selectable_readings(schema: Schema, held: Collection[str]) -> Schema:
    """Make candidates for selection of the built-in readings that a table holds, such as `Hb`.

    A reading that a schema file of another registry declares stays one, since its author chose that.
    """
    names = {reading.name for reading in TRAUMABASE.readings if schema.name == TRAUMABASE.name} & set(held)
    return replace(
        schema,
        variables=(*schema.variables, *(reading for reading in schema.readings if reading.name in names)),
        readings=tuple(reading for reading in schema.readings if reading.name not in names),
    )


def with_directions(schema: Schema) -> Schema:
    """Give the built-in schema of a released file what format 3 added. The file's answers do not change.

    Its levels can then be named as not counted, and a model that starts from it is guarded.
    """
    if schema.name != TRAUMABASE.name:
        return schema
    todays = {(v.name, v.unit, v.kind): v for v in TRAUMABASE.inputs}
    added = ["worse_below", "worse_above", "normal_range"]
    # Format 1 takes no pulse for a shock index of 0, which a point mass would change.
    added += ["point_mass", "reversible"] * any(derivation.nonzero for derivation in schema.derivations)

    def updated(variable: Variable) -> Variable:
        today = todays.get((variable.name, variable.unit, variable.kind), variable)
        return replace(variable, **{key: getattr(today, key) for key in added})

    return replace(
        schema, variables=tuple(map(updated, schema.variables)), readings=tuple(map(updated, schema.readings))
    )


def brought_up_to_date(schema: Schema) -> Schema:
    """Give the built-in schema of a format 1 file today's aliases, labels and warnings."""
    if schema.name != TRAUMABASE.name:
        return schema
    todays = {(v.name, v.unit, v.kind): v for v in (PLATELET, *TRAUMABASE.inputs)}
    taken = {fold(name) for v in (schema.target, *schema.inputs) for name in (v.name, *v.aliases)}

    def updated(variable: Variable) -> Variable:
        today = todays.get((variable.name, variable.unit, variable.kind))
        if today is None:
            return variable
        aliases = (*variable.aliases, *(alias for alias in today.aliases if fold(alias) not in taken))
        return replace(
            variable,
            aliases=aliases,
            labels=today.labels,
            slips=today.slips,
            critical_below=today.critical_below,
        )

    alike = tuple(v for v in schema.inputs if (v.name, v.unit, v.kind) in todays)
    kept = restricted(replace(TRAUMABASE, variables=alike, readings=()))
    return replace(
        schema,
        target=updated(schema.target),
        variables=tuple(map(updated, schema.variables)),
        readings=tuple(map(updated, schema.readings)),
        extremes=kept.extremes,
        orderings=kept.orderings,
        pairs=tuple(p for p in kept.pairs if taken.isdisjoint(map(fold, (p.name, *p.aliases)))),
        groups=kept.groups,
    )
