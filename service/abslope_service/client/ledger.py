"""What the client sends to a service's ledger, and what it gets back."""

import re
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from operator import add
from typing import Any

from msgspec import Struct
from msgspec.structs import astuple, replace

from abslope.evaluation.live import LivePerformance
from abslope.evaluation.performance import ThresholdPerformance as RiskPerformance
from abslope_service.client.records import Cells, Records, cells_by_record, plain_id, plain_value

__all__ = ["LivePerformance", "Receipt", "RiskPerformance", "plain_outcomes", "plain_query"]

_POSITION = re.compile(r"(?<=^record )\d+")


class Receipt(Struct):
    """What became of the outcomes that were sent.

    Parameters
    ----------
    stored, corrected, unchanged : int
        How many were new, replaced another value or time, or were there already.
    unknown : list of str
        The ids for which the ledger has no answer.
    early : list of str
        The ids whose outcome is timed before any answer, and so is not scored.
    warnings : list of str
        How a value was read, where that was not plain.
    """

    stored: int = 0
    corrected: int = 0
    unchanged: int = 0
    unknown: list[str] = []
    early: list[str] = []
    warnings: list[str] = []

    def joined(self, later: "Receipt", start: int) -> "Receipt":
        """With the receipt of a later batch, whose positions count from `start`."""
        moved = [_POSITION.sub(lambda match: str(start + int(match[0])), text) for text in later.warnings]
        return Receipt(*map(add, astuple(self), astuple(replace(later, warnings=moved))))


def plain_outcomes(outcomes: Records) -> list[dict[str, object]]:
    return [dict(_plain_cells(cells, index)) for index, cells in enumerate(cells_by_record(outcomes))]


def _plain_cells(cells: Cells, index: int) -> Iterable[tuple[str, object]]:
    for key, value in cells:
        if key == "id":
            yield "id", plain_id(value, "id", index)
        elif isinstance(value, datetime) and value == value:  # pandas' NaT is a datetime too
            yield str(key), value.isoformat()
        else:
            yield str(key), plain_value(value, str(key), index)


def plain_query(**parameters: Any) -> Mapping[str, str]:
    return {
        name: value.isoformat() if isinstance(value, date) else str(value)
        for name, value in parameters.items()
        if value is not None
    }
