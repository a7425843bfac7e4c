"""Named studies: the paper's scenarios, and designs that it did not try."""

from collections.abc import Sequence
from dataclasses import dataclass

from abslope.competitors import OWN_METHODS
from abslope.errors import InputError
from abslope.study.settings import Grid, StudyPlan, expand


@dataclass(frozen=True)
class Preset:
    purpose: str
    grids: tuple[Grid, ...]
    methods: tuple[str, ...] = ("posterior",)
    replications: int = 50


_SIGNALS = (1, 2, 3, 4)
_SMALL: Grid = {"k": (5, 10, 15, 20), "signal": _SIGNALS}
_LARGE: Grid = {"n": (500,), "p": (500,), "k": range(10, 101, 10)}
_RHOS = (0, 0.5, 0.9)
_OFF_DESIGN: Grid = {"k": (5, 10, 20), "signal": (2, 3), "rho": _RHOS, "missing": (0.1, 0.3)}
_RIVALS = ("slope", "lasso", "adaptive_lasso", "ssl", "nclasso")

PRESETS = {
    "quick": Preset(
        "A first look, in seconds",
        ({"k": (5, 10), "signal": (2, 3)},),
        ("posterior", "slobe", "saem", "lasso"),
        5,
    ),
    "custom": Preset("One setting, for options to vary", ({},), ("posterior", "slobe"), 20),
    "convergence": Preset("The paper's traces of SAEM", ({"rho": (0,)},), ("saem",), 3),
    "scenario1": Preset(
        "The paper's n = p = 100", ({**_SMALL, "rho": _RHOS, "missing": (0.1, 0.2, 0.3)},), OWN_METHODS
    ),
    "scenario2": Preset(
        "The paper's n = p = 500",
        (
            {**_LARGE, "rho": (0,), "signal": _SIGNALS},
            {**_LARGE, "missing": (0.1, 0.2, 0.3)},
            {**_LARGE, "rho": (0.9,)},
        ),
        ("slobe",),
        10,
    ),
    "competitors100": Preset(
        "Every method at n = p = 100", (_SMALL,), (*OWN_METHODS, *_RIVALS, "bic", "forest", "boosting"), 20
    ),
    "competitors500": Preset(
        "The paper's comparison at n = p = 500",
        ({**_LARGE, "k": (10, 20, 30, 40), "signal": _SIGNALS},),
        (*OWN_METHODS, *_RIVALS),
        5,
    ),
    "mixed": Preset("Effects of mixed size and sign", ({**_OFF_DESIGN, "effects": ("mixed",)},)),
    "block": Preset(
        "Correlation in blocks of ten", ({**_OFF_DESIGN, "structure": ("block",), "rho": (0.3, 0.6, 0.9)},)
    ),
    "heavy-tails": Preset("Covariates from a multivariate t", ({**_OFF_DESIGN, "tails": ("heavy",)},)),
    "mar": Preset("Missing at random, by amputation", ({**_OFF_DESIGN, "mechanism": ("mar",)},)),
    "noise": Preset(
        "No effect at all", ({"k": (0,), "rho": _RHOS, "missing": (0.1, 0.3)},), replications=200
    ),
}


def make_plan(
    preset: str,
    changes: Grid | None = None,
    *,
    methods: Sequence[str] = (),
    replications: int | None = None,
    q: float = 0.1,
    seed: int = 0,
) -> StudyPlan:
    """Plan a preset's study, with the values in `changes` in place of its own on those axes."""
    if preset not in PRESETS:
        raise InputError(f"unknown preset {preset!r}; choose from {', '.join(PRESETS)}", field="preset")
    base = PRESETS[preset]
    settings = {setting for grid in base.grids for setting in expand({**grid, **(changes or {})})}
    return StudyPlan(
        settings=tuple(sorted(settings)),
        methods=tuple(dict.fromkeys(methods)) or base.methods,
        replications=base.replications if replications is None else replications,
        q=q,
        seed=seed,
    )
