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
    step: float
    """The precision to which the variable is recorded."""
    quantiles: tuple[float, ...]
    levels: tuple[float, ...] = LEVELS


MARGINALS = {
    "Age": Marginal(0.001, 1, (12, 15, 16, 17.9, 19, 24, 34, 48, 62, 72, 80, 85, 97)),
    "SI": Marginal(
        0.019, 0.001, (0.15, 0.337, 0.384, 0.426, 0.478, 0.567, 0.693, 0.847, 1.08, 1.33, 1.61, 2, 3.4)
    ),
    "MBP": Marginal(0.013, 0.1, (15, 37, 47.3, 56, 66.7, 80, 91.7, 103, 115, 122, 129, 137, 175)),
    "Delta.hemo": Marginal(0.092, 0.1, (-11, -7, -5.1, -4.1, -3, -2, -1, 0, 1, 1.6, 2.3, 3.25, 7.5)),
    "Time.amb": Marginal(0.155, 1, (2, 11, 20, 30, 39, 54, 73, 100, 125, 150, 170, 190, 330)),
    "Lactate": Marginal(0.154, 0.1, (0.2, 0.59, 0.675, 0.8, 0.9, 1.3, 2, 3.1, 5, 7.5, 11.1, 15, 25)),
    "Temp": Marginal(0.088, 0.1, (29, 32.8, 33.6, 34.1, 34.9, 35.9, 36.5, 37, 37.4, 37.6, 37.9, 38.1, 40)),
    "HR": Marginal(0.007, 1, (15, 42.4, 53, 58, 64, 75, 87, 101, 118, 127, 136, 145, 195)),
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
    "MBP.amb": Marginal(0.543, 0.1, (15, 37.1, 49.8, 57.3, 66.7, 81.7, 93.3, 105, 117, 125, 133, 142, 180)),
    "HR.max": Marginal(0.028, 1, (0, 30, 55, 66, 80, 92, 109, 125, 135, 145, 156, 210), _ABOVE_ZERO),
    "SBP.min": Marginal(0.027, 1, (0, 35, 60, 78, 99, 115, 130, 140, 150, 160, 173, 220), _ABOVE_ZERO),
    "DBP.min": Marginal(0.032, 1, (0, 15, 30, 41.4, 56, 70, 80, 89, 94, 100, 100, 140), _ABOVE_ZERO),
}

SHARES = (0.871, 0.1, 0.029)
"""Of stable patients, shocked patients and those in cardiac arrest."""
ARREST = 2
SHIFTS = {
    "Age": (0.54, 0.24),
    "SI": (1.98, 1.27),
    "MBP": (-2.65, -0.89),
    "Delta.hemo": (-1.52, -1.00),
    "Time.amb": (0.39, -0.19),
    "Lactate": (1.77, 2.90),
    "Temp": (-1.35, -1.79),
    "HR": (-0.01, -0.18),
    "VE": (0.86, 1.01),
    "RBC": (2.74, 1.89),
    "SI.amb": (1.00, 1.38),
    "MBP.amb": (-0.68, -1.81),
    "HR.max": (0.34, -6.00),
    "SBP.min": (-1.04, -6.00),
    "DBP.min": (-1.17, -6.00),
}
"""How far shock and arrest move each latent variable, in standard deviations."""

# Lower triangles in thousandths, in the schema's order.
LATENT_CORRELATION = """
-178
 176 -440
   1  -39   -5
  45   10   13  -26
 -20  132   46  -28  -90
-167  113  -27   41  -22 -133
-113  816  -28 -124   31  264   70
 -15   73  -55 -128  234   24 -124  114
-117   31  371 -136 -105   98  -82  436  239
-168  485 -166  -45  -17  205    5  454  118  299
 161 -166  348   15   31 -100  104  -34 -123 -182 -532
-124  502   -2 -155   30  255   38  588  144  418  696  -11
  82 -255  412  118 -142 -130  171 -148 -250 -318 -417  600  -88
  98 -163  342   57 -102  -94  118  -70 -209 -212 -314  611   -9  765
"""
GAP_CORRELATION = """
  -4
 -15  968
-459  259  263
 -12  111   42  412
-209  -63  -85  230  228
 127  468  498  368  231  310
   5  911  782  276  263    0  386
 364   97   52  283  183  -52  108  204
 472  331  337  216  112   60  218  290  254
 268  194  154  -28 -127 -356  -64  249  326  170
 276  180  141  -38 -118 -356  -69  235  325  167  999
-221  339  283  697  625  202  398  456  601   84  246  243
-197  440  423  690  629  167  404  479  565  153  264  261  971
-184  473  460  664  620  158  401  499  556  167  270  267  959  998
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
NOISE_QUANTILES = (-3.6, -2.45, -1.8, -1.43, -1.12, -0.62, -0.06, 0.55, 1.22, 1.67, 2.08, 2.6, 6.2)
NOISE_SPREAD = ((170.0, 215.0), (75.0, 63.0))
"""Expected counts, and the scale of the noise at each."""
LOWEST_COUNT = 3.0
