"""Records as the model reads them."""

from dataclasses import dataclass, field

from abslope.arrays import Bools, Floats


@dataclass(slots=True)
class Encoded:
    values: Floats
    """One row per record and one column per `Schema.columns`, in the user's units; NaN is missing."""
    derived: Bools | None = None
    """Which values came from a derivation; None where none did."""
    warnings: dict[int, list[str]] = field(default_factory=dict)
    """By row."""
