"""The part of a model file that keeps its answers monotonic along the schema's directions."""

from itertools import pairwise

from msgspec import Struct

from abslope.schema.variables import Schema


class Hold(Struct, frozen=True):
    """Past its first knot, the fitted model reads an input as that knot, and a learnt shift takes over."""

    name: str
    knots: tuple[float, ...]
    """They run in the direction in which the input worsens."""
    rises: tuple[float, ...]
    """What each stretch between two knots adds to the input's severity. None is negative."""
    point_mass: float
    """What the input's point mass adds."""
    log_gains: tuple[float, ...]
    """What knowing each of `DirectionGuard.context` adds to the logarithm of this input's severity."""


class DirectionGuard(Struct, frozen=True):
    holds: tuple[Hold, ...]
    context: tuple[str, ...]
    """The inputs whose being known changes how much a held value tells."""

    def fits(self, schema: Schema) -> bool:
        """Check that the parts agree with each other and with the schema."""
        return {*self.context, *(hold.name for hold in self.holds)} <= schema.positions.keys() and all(
            len(hold.knots) == len(hold.rises) + 1 > 1
            and len(hold.log_gains) == len(self.context)
            and min(*hold.rises, hold.point_mass) >= 0
            and {(b > a) - (b < a) for a, b in pairwise(hold.knots)} in ({1}, {-1})
            for hold in self.holds
        )
