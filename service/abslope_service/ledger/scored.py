"""Reading each outcome that counts, with the last answer before it, as arrays."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import count, pairwise
from typing import Any, NamedTuple

import msgspec
import numpy as np
import sqlalchemy as sql

from abslope.arrays import Bools, Floats, Ints
from abslope.schema.analytes import conversion_for
from abslope.schema.units import Conversion
from abslope_service.ledger import repository
from abslope_service.ledger.repository import ModelEntry
from abslope_service.ledger.tables import ANSWERS, OUTCOMES, SHADOW_ANSWERS

ORIGIN, PATIENT, TIME, TRUTH, PREDICTION, LOWER, UPPER, LEVEL, RISKS = range(9)
"""The rows of `ScoredRows.table`. The risks come last, one row for each name."""
_SEPARATOR = "\x1f"


class Origin(NamedTuple):
    is_shadow: bool
    version: str
    unit: str
    """The unit in which the outcome is stored."""
    caller: str


class ScoredRows(NamedTuple):
    """Answers beside their true values, in order of time. A risk that a version did not give is NaN."""

    table: Floats
    origins: list[Origin]
    risk_names: list[str]

    def __len__(self) -> int:
        return len(self.table[TIME])

    def take(self, chosen: Bools | Ints | slice) -> "ScoredRows":
        if isinstance(chosen, np.ndarray) and chosen.dtype == bool and chosen.all():
            return self
        return ScoredRows(self.table[:, chosen], self.origins, self.risk_names)

    def each(self, by_origin: list[Any]) -> Any:
        """Spread one value for each origin over the rows."""
        return np.array(by_origin or [False])[self.table[ORIGIN].astype(np.intp)]


def read_scored(
    connection: sql.Connection, models: dict[str, ModelEntry], live: list[str], shadow: str | None
) -> ScoredRows:
    """Read the answers that callers got from the versions `live`, and those that `shadow` gave in silence."""
    passes = defaultdict[tuple[bool, str, tuple[str, ...]], list[str]](list)
    for version, is_shadow in [*((each, False) for each in live), *([(shadow, True)] if shadow else [])]:
        passes[is_shadow, models[version].label.target, tuple(models[version].risk_names)].append(version)
    risk_names = sorted({name for *_, names in passes for name in names}, key=float)
    # One buffer, which the system takes back afterwards, as it would not hundreds of small ones.
    buffer, origins = bytearray(), list[Origin]()
    for (is_shadow, _, names), versions in passes.items():
        codes = defaultdict[str, int](count(len(origins)).__next__)
        places = [*range(PATIENT, RISKS), *(RISKS + risk_names.index(name) for name in names)]
        for texts, numbers in _slices(
            connection, _query(connection, models, versions, is_shadow, bool(shadow))
        ):
            block = np.full((len(texts), RISKS + len(risk_names)), np.nan)
            block[:, ORIGIN] = list(map(codes.__getitem__, texts))
            block[:, places] = np.fromiter(numbers, float, len(numbers)).reshape(-1, len(places))
            buffer += block.tobytes()
        origins += (Origin(is_shadow, *text.split("\t", 2)) for text in codes)
    unordered = np.frombuffer(buffer).reshape(-1, RISKS + len(risk_names))
    table = np.ascontiguousarray(unordered.T)
    order = table[TIME].argsort()
    for row in table:
        row[:] = row[order]
    rows = ScoredRows(table, origins, risk_names)

    # An outcome whose unit cannot be converted to the answer's is not scored.
    unknown = Conversion(np.nan)
    conversions = [conversion_for(models[each.version].target, each.unit) or unknown for each in origins]
    if any(each != Conversion() for each in conversions):
        factors, offsets = rows.each(conversions).T
        table[TRUTH] = table[TRUTH] * factors + offsets
        # Rounding keeps a value that lies on a threshold from falling below it.
        table[TRUTH] = np.where(factors == 1, table[TRUTH], table[TRUTH].round(9))
    return rows.take(~np.isnan(table[TRUTH]))


def count_answers(
    connection: sql.Connection, table: sql.Table, versions: Collection[str], period: tuple[int, int]
) -> tuple[int, int]:
    """Count the answers of a period, and the patients whom they were for."""
    # The sum keeps the database off the index by time, so that it reads each patient's answers together.
    wanted = (table.c.time + 0).between(*period) & table.c.version.in_(versions)
    each = sql.select(sql.func.count().label("answers")).where(wanted).group_by(table.c.id_hash).subquery()
    answers, patients = connection.execute(sql.select(sql.func.sum(each.c.answers), sql.func.count())).one()
    return int(answers or 0), patients


def _query(
    connection: sql.Connection,
    models: dict[str, ModelEntry],
    versions: list[str],
    is_shadow: bool,
    is_paired: bool,
) -> sql.Select[Any]:
    """Build the query for a range of hashes. It gives each row's origin and its numbers, in one text."""
    alike = [each.label for each in models.values() if each.shares_target(models[versions[0]])]
    source = SHADOW_ANSWERS if is_shadow else ANSWERS
    # Printing the hash takes a fifth of the time, and only a comparison with a shadow needs it.
    patient = OUTCOMES.c.id_hash if is_paired else sql.literal_column("'0'")
    row = (sql.func.printf if connection.dialect.name == "sqlite" else sql.func.format)(
        f"%s\t%s\t%s{_SEPARATOR}%s,%s,%s,%s",
        *(source.c.version, OUTCOMES.c.unit, ANSWERS.c.caller),
        *(patient, ANSWERS.c.time, OUTCOMES.c.value, source.c.figures),
    )
    last_answer = (
        sql.select(sql.case((source.c.version.in_(versions), row)))
        .where(ANSWERS.c.id_hash == OUTCOMES.c.id_hash, ANSWERS.c.time <= OUTCOMES.c.scored_at)
        .order_by(ANSWERS.c.time.desc())
        .limit(1)
        .correlate(OUTCOMES)
    )
    if len(alike) < len(models):
        last_answer = last_answer.where(ANSWERS.c.version.in_([label.version for label in alike]))
    if is_shadow:
        same = (source.c.id_hash == ANSWERS.c.id_hash) & (source.c.time == ANSWERS.c.time)
        last_answer = last_answer.select_from(ANSWERS.outerjoin(source, same))
    return sql.select(sql.func.aggregate_strings(last_answer.scalar_subquery(), _SEPARATOR)).where(
        OUTCOMES.c.id_hash.between(sql.bindparam("low"), sql.bindparam("high")),
        OUTCOMES.c.scored_at.is_not(None),
        OUTCOMES.c.target.in_({label.target for label in alike}),
    )


def _slices(connection: sql.Connection, query: sql.Select[Any]) -> Iterator[tuple[list[str], list[float]]]:
    """Run the query on equal ranges of the hashes, which are spread evenly."""
    entries = connection.scalar(sql.select(sql.func.count()).select_from(OUTCOMES)) or 0
    slices = 1 + entries // repository.STATEMENT_ROWS
    for low, high in pairwise(2**64 * step // slices - 2**63 for step in range(slices + 1)):
        if text := connection.scalar(query, {"low": low, "high": high - 1}):
            parts = text.split(_SEPARATOR)
            numbers = ",".join(parts[1::2]).replace("[", "").replace("]", "")
            yield parts[::2], msgspec.json.decode(f"[{numbers}]")
