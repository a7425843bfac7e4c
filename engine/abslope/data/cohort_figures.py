"""The figures behind the synthetic cohort.

Quantiles and missing rates are rounded aggregates of the TraumaBase extract that the paper's authors
published; the outermost quantiles are set to match its means and standard deviations. Shifts, latent
correlations and effects are fitted so that the cohort has the extract's correlations, and its means and
rates of low counts in 13 groups of the sickest patients.
"""

from typing import NamedTuple

LEVELS = (0.0002, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99, 0.9998)
_ABOVE_ZERO = (0.0295, 0.0296, *LEVELS[3:])
_WITH_A_PULSE = (0.0033, 0.0034)


class Marginal(NamedTuple):
    missing: float | tuple[float, ...]
    """The share of values that are missing, overall or by kind of patient, before derived gaps."""
    step: float
    """The precision to which the variable is recorded."""
    quantiles: tuple[float, ...]
    levels: tuple[float, ...] = LEVELS


MARGINALS = {
    "Age": Marginal(0.001, 1, (12, 15, 16, 17.9, 19, 24, 34, 48, 62, 72, 80, 85, 97)),
    # The systolic over the mean pressure, from which the shock index follows.
    "SI": Marginal(0.0002, 0.001, (1.1, 1.2, 1.37, 1.58, 2.0), (0.0002, 0.05, 0.5, 0.95, 0.9998)),
    "MBP": Marginal(
        (0.0028, 0.008, 0.14, 0.12, 0.1, 0.6, 0.6),
        0.1,
        (0, 15, 37, 47.3, 56, 66.7, 80, 91.7, 103, 115, 122, 129, 137, 175),
        (*_WITH_A_PULSE, 0.0125, 0.028, *LEVELS[3:]),
    ),
    "Delta.hemo": Marginal(0.092, 0.1, (-12, -7, -5.1, -4.1, -3, -2, -1, 0, 1, 1.6, 2.3, 3.25, 12)),
    "Time.amb": Marginal(0.155, 1, (0, 11, 20, 30, 39, 54, 73, 100, 125, 150, 170, 190, 270)),
    "Lactate": Marginal(0.154, 0.1, (0.2, 0.59, 0.675, 0.8, 0.9, 1.3, 2, 3.1, 5, 7.5, 11.1, 15, 28)),
    "Temp": Marginal(0.088, 0.1, (29, 32.8, 33.6, 34.1, 34.9, 35.9, 36.5, 37, 37.4, 37.6, 37.9, 38.1, 40)),
    "HR": Marginal(
        (0.0042, 0.005, 0.04, 0.07, 0.03, 0.002, 0.002),
        1,
        (0, 8, 42.4, 53, 58, 64, 75, 87, 101, 118, 127, 136, 145, 215),
        (*_WITH_A_PULSE, *LEVELS[1:]),
    ),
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

KINDS = {
    "stable": 0.809,
    "shocked": 0.13,
    "deeply shocked": 0.025,
    "revived in the ambulance": 0.0275,
    "close to arrest": 0.005,
    "in arrest on arrival": 0.0015,
    "in arrest throughout": 0.002,
}
ZERO = -9.0
SHIFTS = {
    "Age": (0.21, 0.62, 0.25, -0.15, 0.24, 0.24),
    "SI": (-0.30, 0.15, -0.43, 0.22, -0.02, -0.02),
    "MBP": (-1.24, -2.91, -0.87, -0.75, ZERO, ZERO),
    "Delta.hemo": (-0.50, -2.28, -0.76, -2.18, -1.98, -1.98),
    "Time.amb": (0.40, 0.26, 0.09, 0.58, -0.14, -0.14),
    "Lactate": (0.52, 2.57, 2.59, 3.64, 3.13, 3.13),
    "Temp": (-1.29, -2.09, -1.77, -1.68, -1.72, -1.72),
    "HR": (1.51, 1.28, 0.67, -2.63, ZERO, ZERO),
    "VE": (0.95, 1.04, 1.04, 1.81, 0.99, 0.99),
    "RBC": (1.49, 3.65, 1.55, 2.16, 2.51, 2.51),
    "SI.amb": (0.41, 1.66, 1.26, 1.81, 0.61, 0.61),
    "MBP.amb": (-0.59, -1.19, -1.89, -2.01, -1.59, -1.59),
    "HR.max": (0.21, -0.11, ZERO, -0.25, -0.29, ZERO),
    "SBP.min": (-1.07, -3.20, ZERO, -2.54, -2.37, ZERO),
    "DBP.min": (-0.86, -2.80, ZERO, -2.20, -2.01, ZERO),
}
"""How far each kind but the first moves a latent variable, in standard deviations; ZERO makes the value 0."""

# These are the lower triangles of two correlation matrices, in thousandths and in the schema's order.
LATENT_CORRELATION = """
-177
 123 -423
 -28    0   87
  52    0    1  -41
  25    0  -62  -49  -87
-185  100  -42   51    7 -168
-183  -32  205  -43  -23  211  362
   3    0  -43 -142  219   36  -57  -50
  34    0 -120 -322  -52  391 -123    4  215
-149  -85 -202  -57  -23  211   15  457  112  359
 159    0  321    5   49  -83   57   98  -83 -177 -533
-106  -32  -62 -197   63  277   44  673  151  520  729  -20
  89    8  349   91 -115 -111   81  101 -200 -226 -433  582 -116
  93 -116  314   51  -75  -94   59  124 -175 -207 -312  601  -51  744
"""
GAP_CORRELATION = """
 -17
 -13  278
-447  163  403
 -16   72  131  411
-211  -24  -90  230  229
 127  321  669  367  227  308
   9  264  613  293  279   -8  398
 361   69  101  282  187  -49  104  206
 472  210  397  216  111   59  219  308  252
 265  128  203  -28 -125 -355  -65  266  327  169
 273  126  195  -38 -116 -355  -70  257  325  168  999
-238  243  429  696  624  203  397  474  602   75  245  242
-209  288  562  687  618  162  405  483  554  153  261  259  961
-197  302  588  659  606  153  402  501  542  169  267  265  946  997
"""

INTERCEPT = 224.7
SLOPES = {
    "Age": -0.376,
    "SI": -5.89,
    "Delta.hemo": 1.48,
    "HR": 0.296,
    "VE": -0.00618,
    "RBC": -21.4,
    "SBP.min": 0.0301,
}
FALLS = {
    "HR": (55, 0, 43.7),
    "Lactate": (4, 11, 37.6),
    "SI": (1, 2, 21.5),
    "Delta.hemo": (-3, -7, 35.5),
    "SBP.min": (90, 50, 14.8),
}
"""As a variable goes from the first number to the second, the expected count falls by the third.

Only the paper's eight variables act, and the straight line that fits best is close to the paper's formula.
"""
NOISE_QUANTILES = (-3.5, -2.91, -1.6, -1.45, -1.14, -0.58, -0.04, 0.53, 1.26, 1.7, 2.11, 2.52, 6.65)
NOISE_SPREAD = ((90.0, 150.0, 190.0, 220.0), (57.0, 83.0, 82.0, 62.3))
"""Expected counts, and the scale of the noise at each."""
LOWEST_COUNT = 3.0
