"""What a study runs: settings of the generator, crossed with methods and replications."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

from msgspec import Struct, structs

from abslope.competitors import check_method
from abslope.errors import InputError, LimitError

MAX_COLUMNS = 5_000
MAX_CELLS = 50_000_000
MAX_SETTINGS = 10_000
MAX_RUNS = 2_000_000
CHOICES = {
    "mechanism": ("mcar", "mar"),
    "structure": ("toeplitz", "block"),
    "effects": ("equal", "mixed"),
    "tails": ("normal", "heavy"),
}


class Setting(Struct, frozen=True, order=True):
    """One way to simulate data. The non-zero coefficients are `k` in number and `signal` × √(2 log p)."""

    n: int = 100
    p: int = 100
    missing: float = 0.1
    rho: float = 0.5
    signal: float = 3.0
    k: int = 10
    mechanism: str = "mcar"
    structure: str = "toeplitz"
    effects: str = "equal"
    tails: str = "normal"

    def __str__(self) -> str:
        return ", ".join(f"{axis} = {value}" for axis, value in structs.asdict(self).items())

    def check(self) -> None:
        _require(self.n >= 10, "n", "at least 10", self.n)
        _require(self.p >= 2, "p", "at least 2", self.p)
        if self.p > MAX_COLUMNS or self.n * self.p > MAX_CELLS:
            limits = f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells"
            raise LimitError(f"n = {self.n} and p = {self.p} are past the limits of {limits}")
        _require(0 <= self.k <= self.p, "k", f"from 0 to p = {self.p}", self.k)
        _require(1e-6 <= self.signal <= 1e6, "signal", "from 1e-6 to 1e6 (k = 0 is pure noise)", self.signal)
        _require(0 <= self.missing <= 0.8, "missing", "a share from 0 to 0.8", self.missing)
        _require(-1 < self.rho < 1, "rho", "above -1 and below 1", self.rho)
        for axis, choices in CHOICES.items():
            _require(getattr(self, axis) in choices, axis, " or ".join(choices), getattr(self, axis))
        if self.structure == "block":
            _require(self.rho >= 0, "rho", "at least 0 in blocks", self.rho)
        if self.mechanism == "mar":
            most = 1 - 1 / self.p
            _require(self.missing < most, "missing", f"below 1 - 1/p = {most:.3g} under MAR", self.missing)


AXES: dict[str, type] = {field.name: field.type for field in structs.fields(Setting)}
Grid = Mapping[str, Sequence[Any]]


def expand(grid: Grid) -> list[Setting]:
    """Every combination of the values given for each axis; other axes keep their defaults."""
    if math.prod(map(len, grid.values())) > MAX_SETTINGS:
        raise LimitError(f"the grid is past the limit of {MAX_SETTINGS:,} settings")
    typed = [[_typed(axis, value) for value in values] for axis, values in grid.items()]
    return [Setting(**dict(zip(grid, values, strict=True))) for values in product(*typed)]


class Run(Struct, frozen=True):
    """One method on one simulated table."""

    method: str
    setting: Setting
    replication: int


class StudyPlan(Struct, frozen=True):
    settings: tuple[Setting, ...]
    methods: tuple[str, ...]
    replications: int
    q: float = 0.1
    seed: int = 0

    def __post_init__(self) -> None:
        _require(0 < self.q < 1, "q", "above 0 and below 1", self.q)
        _require(0 <= self.seed < 2**63, "seed", "from 0 to 2^63 - 1", self.seed)
        _require(self.replications >= 1, "runs", "at least 1", self.replications)
        if self.size > MAX_RUNS:
            raise LimitError(f"the study has {self.size:,} fits, past the limit of {MAX_RUNS:,}")
        for method in self.methods:
            check_method(method)
        for setting in self.settings:
            setting.check()

    @property
    def size(self) -> int:
        return len(self.settings) * len(self.methods) * self.replications

    def runs(self) -> Iterator[Run]:
        """Yield one replication at a time, so that a study cut short has covered every setting."""
        for replication, setting, method in product(range(self.replications), self.settings, self.methods):
            yield Run(method, setting, replication)


def _require(holds: bool, name: str, rule: str, value: object) -> None:
    if not holds:
        raise InputError(f"{name} must be {rule}, not {value!r}", field=name)


def _typed(axis: str, value: Any) -> Any:
    """A setting's text seeds its tables, so 3 and 3.0, or 0.0 and -0.0, must be spelt alike."""
    return round(float(value), 12) + 0.0 if AXES[axis] is float else value
