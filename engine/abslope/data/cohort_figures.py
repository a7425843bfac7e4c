"""The figures behind the synthetic cohort.

Quantiles and missing rates are rounded aggregates of the TraumaBase extract that the paper's authors
published; the outermost quantiles are set to match its means and standard deviations. Shifts and latent
correlations are fitted so that the cohort has the extract's Pearson, Spearman and missingness correlations.
"""

from typing import NamedTuple

LEVELS = (0.0002, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99, 0.9998)
_ABOVE_ZERO = (0.029, 0.0291, *LEVELS[3:])


class Marginal(NamedTuple):
    missing: float
    """The share that goes missing on its own notes; SI also goes missing with HR or MBP."""
    step: float
    """The precision to which the variable is recorded."""
    quantiles: tuple[float, ...]
    levels: tuple[float, ...] = LEVELS


MARGINALS = {
    "Age": Marginal(0.001, 1, (12, 15, 16, 17.9, 19, 24, 34, 48, 62, 72, 80, 85, 97)),
    "SI": Marginal(
        0.0013, 0.001, (0.15, 0.337, 0.384, 0.426, 0.478, 0.567, 0.693, 0.847, 1.08, 1.33, 1.61, 2, 3.4)
    ),
    "MBP": Marginal(0.013, 0.1, (15, 37, 47.3, 56, 66.7, 80, 91.7, 103, 115, 122, 129, 137, 175)),
    "Delta.hemo": Marginal(0.092, 0.1, (-12, -7, -5.1, -4.1, -3, -2, -1, 0, 1, 1.6, 2.3, 3.25, 12)),
    "Time.amb": Marginal(0.155, 1, (0, 11, 20, 30, 39, 54, 73, 100, 125, 150, 170, 190, 270)),
    "Lactate": Marginal(0.154, 0.1, (0.2, 0.59, 0.675, 0.8, 0.9, 1.3, 2, 3.1, 5, 7.5, 11.1, 15, 28)),
    "Temp": Marginal(0.088, 0.1, (29, 32.8, 33.6, 34.1, 34.9, 35.9, 36.5, 37, 37.4, 37.6, 37.9, 38.1, 40)),
    "HR": Marginal(0.007, 1, (0, 42.4, 53, 58, 64, 75, 87, 101, 118, 127, 136, 145, 215)),
    "VE": Marginal(
        0.109,
        50,
        (0, 100, 250, 250, 500, 500, 750, 1000, 1000, 1500, 1500, 2000, 2000, 2500, 4500),
        (0.04, 0.05, 0.08, 0.2, 0.23, 0.54, 0.6, 0.66, 0.82, 0.88, 0.935, 0.945, 0.98, 0.99, 0.9998),
    ),
    "RBC": Marginal(0.007, 1, (0, 1), (0.8759, 0.8761)),
    "SI.amb": Marginal(
        0.549, 0.001, (0.15, 0.344, 0.389, 0.432, 0.479, 0.577, 0.696, 0.848, 1.07, 1.29, 1.53, 1.83, 2.9)
    ),
    "MBP.amb": Marginal(0.543, 0.1, (0, 37.1, 49.8, 57.3, 66.7, 81.7, 93.3, 105, 117, 125, 133, 142, 210)),
    "HR.max": Marginal(0.028, 1, (0, 30, 55, 66, 80, 92, 109, 125, 135, 145, 156, 210), _ABOVE_ZERO),
    "SBP.min": Marginal(0.027, 1, (0, 35, 60, 78, 99, 115, 130, 140, 150, 160, 173, 220), _ABOVE_ZERO),
    "DBP.min": Marginal(0.032, 1, (0, 15, 30, 41.4, 56, 70, 80, 89, 94, 100, 100, 140), _ABOVE_ZERO),
}

SHARES = (0.871, 0.1, 0.029)
"""Of stable patients, shocked patients and those in cardiac arrest."""
ARREST = 2
SHIFTS = {
    "Age": (0.42, 0.19),
    "SI": (1.65, 0.95),
    "MBP": (-2.65, -0.75),
    "Delta.hemo": (-1.85, -1.01),
    "Time.amb": (0.41, -0.17),
    "Lactate": (2.04, 3.02),
    "Temp": (-1.41, -1.83),
    "HR": (-0.02, -0.13),
    "VE": (0.88, 0.97),
    "RBC": (2.18, 1.60),
    "SI.amb": (0.99, 1.24),
    "MBP.amb": (-1.00, -1.87),
    "HR.max": (0.24, -6.00),
    "SBP.min": (-1.45, -6.00),
    "DBP.min": (-1.29, -6.00),
}
"""How far shock and arrest move each latent variable, in standard deviations."""

# Lower triangles in thousandths, in the schema's order.
LATENT_CORRELATION = """
-145
 149 -472
 -12  -40  -48
  51   13    9  -24
   8  153   79   37  -99
-183   87  -36   10  -22 -112
-110  859  -38 -131   41  295   75
  -1   95  -57 -118  234   16 -121  111
   5  238  105 -150  -47  215 -184  444  285
-153  491 -163  -29  -21  203    8  483  121  318
 164 -154  300  -42   40  -42   65  -20 -104 -117 -526
-118  542  -24 -167   44  267   34  591  143  430  702    1
  78 -271  376   66 -142  -74  136 -122 -242 -314 -427  578  -84
  86 -179  333   31  -99  -64  106  -68 -212 -277 -318  599  -26  763
"""
GAP_CORRELATION = """
 -16
 -27  266
-447  163  285
 -13   70   60  412
-210  -25 -107  230  227
 126  322  510  367  231  310
   7  266  674  294  284   -6  397
 365   67   57  283  182  -52  108  211
 472  211  354  216  113   60  218  307  254
 266  128  161  -28 -127 -356  -64  267  326  170
 274  126  153  -38 -118 -356  -69  258  325  168  999
-237  242  292  697  623  201  400  477  601   76  244  241
-214  292  440  690  630  167  403  481  565  152  264  262  971
-203  307  476  664  621  159  400  499  556  168  271  269  959  998
"""

PLATELET_MEAN = 222.0
FORMULA = {
    "Age": (-6.92, 37.9, 17.0),
    "SI": (-7.28, 0.756, 0.31),
    "Delta.hemo": (6.53, -1.02, 1.88),
    "Lactate": (-8.87, 2.77, 2.67),
    "HR": (10.05, 89.0, 21.8),
    "VE": (-3.96, 746.0, 549.0),
    "RBC": (-8.91, 0.124, 0.33),
    "SBP.min": (3.25, 110.0, 31.4),
}
"""The paper's model: each variable's effect per standard deviation, then its mean and standard deviation."""
STRENGTH = 0.94
"""At full strength the formula would explain 14% of the cohort's variance, against the registry's 12%."""
NOISE_QUANTILES = (-3.5, -2.85, -1.72, -1.36, -1.13, -0.62, -0.06, 0.52, 1.23, 1.68, 2.08, 2.54, 7.0)
NOISE_SPREAD = ((170.0, 215.0), (77.0, 63.5))
"""Expected counts, and the scale of the noise at each."""
LOWEST_COUNT = 3.0
