"""What is commonly measured in a patient: its names, LOINC codes, molar mass and usual units."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from abslope.schema.names import fold
from abslope.schema.units import Conversion, conversion, split_title
from abslope.schema.variables import Variable


@dataclass(frozen=True, slots=True, eq=False)
class Analyte:
    names: str
    """What columns call it, separated by commas, with the plainest name first."""
    units: str
    """The units in which hospitals report it. The figures below are in the first."""
    typical: float
    molar_mass: float | None = None
    """In g/mol."""
    charge: int = 0
    loinc: str = ""
    """The codes of this quantity, whatever the site, method or unit."""
    least: float = -math.inf
    """No patient has less."""
    believable: tuple[float, float] = (-math.inf, math.inf)
    """A value that converts to something outside this range far more likely has the wrong unit."""

    @property
    def name(self) -> str:
        return self.names.partition(",")[0]

    def conversion(self, given: str, wanted: str) -> Conversion | None:
        return conversion(given, wanted, self.molar_mass, self.charge)


_PRESSURE = "mmHg cmHg kPa"
AGE = Analyte("age", "years months days", 50, loinc="30525-0")
HEART_RATE = Analyte(
    "heart rate, hr, pulse",
    "/min",
    85,
    loinc="8867-4 8889-8 8890-6 8891-4 8892-2 8893-0 60978-4 76282-3 76477-9 68999-2 69000-8 40443-4",
    believable=(10, math.inf),
)
SYSTOLIC = Analyte(
    "systolic pressure, systolic, sbp",
    _PRESSURE,
    120,
    loinc="8480-6 76215-3 76534-7 8459-0 8460-8 8461-6 8479-8",
)
DIASTOLIC = Analyte(
    "diastolic pressure, diastolic, dbp", _PRESSURE, 70, loinc="8462-4 76213-8 76535-4 8453-3 8454-1 8455-8"
)
MEAN_PRESSURE = Analyte("mean pressure, map, mbp", _PRESSURE, 85, loinc="8478-0 76214-6 76536-2")
TEMPERATURE = Analyte(
    "temperature, temp",
    "°C °F",
    37,
    loinc="8310-5 8328-7 8329-5 8330-3 8331-1 8332-9 8333-7 8334-5 "
    "60834-9 60836-4 60838-0 75539-7 76010-8 76011-6 76278-1",
)
LACTATE = Analyte(
    "lactate, lactates, lac, lactic acid",
    "mmol/L mg/dL",
    2,
    molar_mass=1000 / 11.1,  # Laboratories multiply mg/dL by 0.111.
    charge=1,
    loinc="2524-7 2518-9 2519-7 32693-4 19239-3 19240-1 14118-4 30241-4 30242-2 51829-0 59032-3",
    believable=(0.2, math.inf),
)
HAEMOGLOBIN = Analyte(
    "haemoglobin, hemoglobin, hemoglobine, hb, hgb",
    "g/dL g/L mmol/L",
    12,
    molar_mass=16_110,  # Laboratories count each of the four chains.
    loinc="718-7 30313-1 30350-3 30351-1 30352-9 20509-6 97550-8 105040-0 105274-5 "
    "55782-7 14775-1 76768-1 76769-9 97555-7 97556-5 59260-0 75928-2 93846-4 105300-8",
    least=0.5,
    believable=(2, 21),
)
PLATELETS = Analyte(
    "platelets, platelet, plt, plaquettes, thrombocytes",
    "10^9/L /µL 10^4/µL lakh/µL",
    220,
    loinc="777-3 26515-7 778-1 49497-1 97995-5 74464-9 107193-5",
    believable=(1, math.inf),
)
ANALYTES = (
    *(AGE, HEART_RATE, SYSTOLIC, DIASTOLIC, MEAN_PRESSURE, TEMPERATURE, LACTATE, HAEMOGLOBIN, PLATELETS),
    Analyte(
        "creatinine, creat, crea, kreatinin", "mg/dL µmol/L mg/L", 1, 113.12, loinc="2160-0 14682-9 38483-4"
    ),
    Analyte("glucose, glu, glycemie, sugar", "mg/dL mmol/L g/L", 120, 180.16, loinc="2345-7 2339-0 14749-6"),
    Analyte("urea nitrogen, bun", "mg/dL mmol/L", 18, 28.014, loinc="3094-0 6299-2 14937-7"),
    Analyte("urea, uree", "mmol/L mg/dL g/L", 6, 60.06, loinc="3091-6 22664-7"),
    Analyte("bilirubin, bilirubine, bili, tbili", "mg/dL µmol/L mg/L", 0.9, 584.66, loinc="1975-2 14631-6"),
    Analyte("cholesterol, chol, hdl, ldl", "mg/dL mmol/L g/L", 170, 386.65, loinc="2093-3 14647-2"),
    Analyte("triglycerides, triglyceride, trig", "mg/dL mmol/L g/L", 130, 885.7, loinc="2571-8 14927-8"),
    Analyte("uric acid, urate", "mg/dL µmol/L", 5, 168.11, loinc="3084-1 14933-6"),
    Analyte("ethanol, alcohol, etoh", "g/L mg/dL mmol/L", 1, 46.07, loinc="5643-2"),
    Analyte("sodium, na", "mmol/L", 140, 22.99, 1, "2951-2 2947-0"),
    Analyte("potassium, k", "mmol/L", 4, 39.098, 1, "2823-3 6298-4"),
    Analyte("chloride, cl", "mmol/L", 104, 35.45, 1, "2075-0 2069-3"),
    Analyte("bicarbonate, bicarb, bicar, hco3", "mmol/L", 24, 61.02, 1, "1963-8 1960-4"),
    Analyte("base excess, be, base deficit, anion gap", "mmol/L", 5, None, 1),
    Analyte("ionised calcium, ionized calcium, ica", "mmol/L mg/dL", 1.15, 40.078, 2, "1994-3 1995-0"),
    Analyte("calcium, ca", "mmol/L mg/dL", 2.2, 40.078, 2, "17861-6 2000-8"),
    Analyte("magnesium, mg", "mmol/L mg/dL", 0.85, 24.305, 2, "19123-9 2601-3"),
    Analyte("phosphate, phosphorus, phos", "mmol/L mg/dL", 1.1, 30.974, loinc="2777-1 14879-1"),
    Analyte("albumin, albumine, alb", "g/dL g/L", 3.4, loinc="1751-7"),
    Analyte("fibrinogen, fibrinogene", "g/L mg/dL", 2.8, loinc="3255-7"),
    Analyte("c-reactive protein, crp", "mg/L mg/dL", 20, loinc="1988-5"),
    Analyte("white cells, wbc, leukocytes, leucocytes", "10^9/L /µL", 10, loinc="6690-2 26464-8"),
    Analyte("haematocrit, hematocrit, hct", "% L/L", 35, loinc="4544-3 20570-8"),
    Analyte("fio2", "% fraction", 45, loinc="3150-0 19994-3"),
    Analyte("oxygen saturation, spo2, sao2, o2sat", "% fraction", 97, loinc="2708-6 59408-5"),
    Analyte("pao2, po2", "mmHg kPa", 110, loinc="2703-7"),
    Analyte("paco2, pco2, etco2", "mmHg kPa", 40, loinc="2019-8"),
    Analyte("weight, poids", "kg lb g", 78, loinc="29463-7"),
    Analyte("height, taille", "cm m inch", 170, loinc="8302-2"),
)

# These words say where, when or how a value was taken, and leave it the same analyte.
_QUALIFIERS = (
    "serum plasma blood arterial venous capillary total level value count body lab poc first last initial "
    "baseline admission adm arrival amb smur ed min max mean median lowest highest delta change on at in of "
    "h hours day"
)


def _words(name: str) -> frozenset[str]:
    words = re.findall(r"[^\W\d_][^\W_]*", fold(split_title(name)[0][:200]))
    return frozenset(words).difference(_QUALIFIERS.split())


_BY_CODE = {code: analyte for analyte in ANALYTES for code in analyte.loinc.split()}
_BY_WORDS = {_words(name): analyte for analyte in ANALYTES for name in analyte.names.split(",")}
del _BY_WORDS[frozenset({"pressure"})]  # "Blood pressure" is not the mean one.


def coded_analyte(variable: Variable) -> Analyte | None:
    """Return the analyte that the variable's LOINC code stands for."""
    return _BY_CODE.get((variable.loinc or "").rpartition("|")[2])


@lru_cache(1024)
def analyte_of(variable: Variable) -> Analyte | None:
    """Find the analyte by the variable's code, or else by a name that says nothing more.

    "Serum creatinine, first" is creatinine, and "creatinine clearance" is not.
    """
    named = (_BY_WORDS.get(_words(name)) for name in (variable.name, *variable.aliases))
    return coded_analyte(variable) or next(filter(None, named), None)


def conversion_for(variable: Variable, given: str, wanted: str | None = None) -> Conversion | None:
    """Return the conversion from `given` to the variable's unit, or to `wanted`, by molar mass if need be."""
    wanted = variable.unit if wanted is None else wanted
    if plain := conversion(given, wanted):
        return plain
    analyte = analyte_of(variable)
    return analyte.conversion(given, wanted) if analyte else None


def has_wrong_unit(variable: Variable, value: float, given: str) -> bool:
    """Tell whether no patient has this value in this unit, as with a haemoglobin of 13 g/L."""
    analyte = coded_analyte(variable)
    change = analyte.conversion(given, analyte.units.split()[0]) if analyte else None
    if analyte is None or change is None or math.isnan(value):
        return False
    usual, (low, high) = change(value), analyte.believable
    return usual < analyte.least or (usual != value and not low <= usual <= high)


def usual_unit(variable: Variable, median: float) -> str | None:
    """Return the variable's unit. If it has none, guess it from its analyte and the median of its values."""
    analyte = analyte_of(variable)
    if variable.unit or analyte is None:
        return variable.unit or None
    units = analyte.units.split()
    closest = _closest(variable, units, median, units[0], analyte.typical)
    return closest.given if closest else None


class OtherUnit(NamedTuple):
    given: str
    """The unit that the values seem to be in."""
    wanted: str
    """The unit that the model has them in."""
    conversion: Conversion


_EVERYDAY_UNITS = "s min h days months years mL L g kg lb mm cm m inch mmHg kPa °C °F % fraction g/L g/dL"
_EVERYDAY_UNITS += " mg/dL mg/L µg/L ng/L mmol/L µmol/L 10^9/L /µL U/L µkat/L"
_NEAR = math.log(2)


def explain_scale(variable: Variable, seen: float, expected: float) -> OtherUnit | None:
    """Name the unit that would explain a median of `seen` in a column where training had `expected`.

    Converted, the median must come within a factor of two, and three times nearer than it was.
    """
    wanted, analyte = usual_unit(variable, expected), analyte_of(variable)
    if wanted is None:
        return None
    other = _closest(
        variable, (analyte.units if analyte else _EVERYDAY_UNITS).split(), seen, wanted, expected
    )
    if other is None:
        return None
    before, after = _distance(seen, expected), _distance(other.conversion(seen), expected)
    return other if after < min(_NEAR, before / 3) else None


def _closest(
    variable: Variable, units: list[str], value: float, wanted: str, goal: float
) -> OtherUnit | None:
    """Pick the unit in which `value` comes nearest to `goal`, which is in the unit `wanted`."""
    options = [OtherUnit(unit, wanted, c) for unit in units if (c := conversion_for(variable, unit, wanted))]
    options = [each for each in options if _distance(each.conversion(value), goal) < math.inf]
    return min(options, key=lambda each: _distance(each.conversion(value), goal), default=None)


def _distance(one: float, other: float) -> float:
    return abs(math.log(one / other)) if 0 < one * other < math.inf else math.inf
