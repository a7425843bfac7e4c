"""What is written to the ledger and read from it. Every call blocks.

Rows travel to and from the database as JSON text, thousands to a statement. A driver gives up the interpreter
for each row that it binds or fetches, and beside a busy event loop waits a millisecond to get it back.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np
import sqlalchemy as sql

from abslope.arrays import Floats
from abslope.evaluation.performance import Performance, measure_performance
from abslope.model.model import Model
from abslope.model.results import ModelLabel
from abslope.schema.variables import Variable
from abslope_service.ledger.database import ANSWERS, MODELS, OUTCOMES, Database

STATEMENT_ROWS = 2000
MAX_LEVELS = 20
"""If callers chose more interval levels than this, the levels are rounded to whole percents."""
_FIXED_COLUMNS = 5
"""A scored row has the true value, the prediction, the interval's ends and its level, then the risks."""

Outcome = tuple[str, float, float | None]
"""The id, the true value and, if it was stated, the time."""
Fate = Literal["stored", "corrected", "unchanged", "unknown", "early", "later"]
"""An `early` outcome precedes every answer, and a `later` one is passed over for an earlier result."""


class ModelEntry(msgspec.Struct, frozen=True):
    """What it takes to read a version's answers, and to check an outcome, once the model itself is gone."""

    label: ModelLabel
    risk_names: list[str]
    aliases: tuple[str, ...]
    minimum: float | None
    maximum: float | None

    @classmethod
    def of(cls, model: Model) -> "ModelEntry":
        target = model.schema.target
        return cls(model.label, model.risk_names, target.aliases, target.minimum, target.maximum)

    @property
    def target(self) -> Variable:
        label = self.label
        return Variable(
            label.target, label.unit, aliases=self.aliases, minimum=self.minimum, maximum=self.maximum
        )


class Answers(NamedTuple):
    """The answers to one request. The time is in seconds since 1970."""

    time: float
    model: Model
    ids: Sequence[str]
    figures: Sequence[list[float]]


class Scores(NamedTuple):
    performance: Performance
    versions: dict[str, int]
    """The scored rows of each version."""
    answers: int
    levels: dict[float, int]
    """The scored rows at each level of the interval."""


class Repository:
    def __init__(self, database: Database) -> None:
        self.database = database
        unpack = sql.func.json_each if database.is_sqlite else sql.func.json_array_elements
        text = sql.bindparam("rows", type_=sql.Text)
        given = unpack(text if database.is_sqlite else sql.cast(text, sql.JSON))
        self._given = given.table_valued(sql.column("value", sql.JSON), name="given")

    def add_answers(self, requests: Sequence[Answers]) -> None:
        """Adding the same again changes nothing. Of one id twice in a request, the last answer is kept."""
        hash_of = self.database.hash_of
        rows = {
            (hash_of(patient_id), _microseconds(each.time)): (each.model.version, figures)
            for each in requests
            for patient_id, figures in zip(each.ids, each.figures, strict=True)
        }
        models = [
            {"version": model.version, "description": _json(ModelEntry.of(model))}
            for model in {each.model for each in requests}
        ]
        with self.database.transaction() as connection:
            connection.execute(self.database.insert(MODELS).on_conflict_do_nothing(), models)
            given = _json([key + row for key, row in sorted(rows.items())])
            connection.execute(self._insert_given(ANSWERS).on_conflict_do_nothing(), {"rows": given})

    def add_outcomes(
        self, outcomes: Sequence[Outcome], now: float, *, keep_earlier: bool = False
    ) -> list[Fate]:
        """An id has one outcome, which a further one corrects. Without a time, that keeps the old time."""
        hashes = [self.database.hash_of(patient_id) for patient_id, _, _ in outcomes]
        with self.database.transaction() as connection:
            first_answers, stored = self._look_up(connection, sorted(set(hashes)))
            changed: dict[int, tuple[int, float]] = {}
            fates: list[Fate] = []
            for id_hash, (_, value, stated) in zip(hashes, outcomes, strict=True):
                old = changed.get(id_hash) or stored.get(id_hash)
                unstated = old[0] if old else _microseconds(now)
                new = (unstated if stated is None else _microseconds(stated), value)
                fates.append(_fate(new, old, first_answers.get(id_hash), keep_earlier))
                if fates[-1] not in ("unknown", "later") and new != old:
                    changed[id_hash] = new
            insert = self._insert_given(OUTCOMES)
            upsert = insert.on_conflict_do_update(
                index_elements=["id_hash"],
                set_={"time": insert.excluded.time, "value": insert.excluded.value},
            )
            # In one order for all writers, who could otherwise lock each other out.
            for rows in _in_statements(sorted((id_hash, *new) for id_hash, new in changed.items())):
                connection.execute(upsert, {"rows": _json(rows)})
        return fates

    def expire(self, before: float) -> bool:
        """Remove some entries that are older than this, and tell whether more are left."""
        more = False
        with self.database.transaction() as connection:
            for table in (ANSWERS, OUTCOMES):
                old = sql.select(*table.primary_key).where(table.c.time < _microseconds(before))
                chosen = sql.tuple_(*table.primary_key).in_(old.order_by(table.c.time).limit(STATEMENT_ROWS))
                more |= connection.execute(table.delete().where(chosen)).rowcount == STATEMENT_ROWS
        return more

    def models(self) -> dict[str, ModelEntry]:
        with self.database.transaction() as connection:
            rows = connection.execute(MODELS.select()).all()
        return {version: msgspec.json.decode(text, type=ModelEntry) for version, text in rows}

    def latest_model(self) -> ModelEntry | None:
        with self.database.transaction() as connection:
            version = connection.scalar(
                sql.select(ANSWERS.c.version).order_by(ANSWERS.c.time.desc()).limit(1)
            )
        return None if version is None else self.models()[version]

    def score(self, models: Collection[ModelEntry], since: float, until: float | None = None) -> Scores:
        """Each outcome against the last answer before it, if that is of these models and this period."""
        by_risks = defaultdict[tuple[str, ...], list[str]](list)
        for entry in models:
            by_risks[tuple(entry.risk_names)].append(entry.label.version)
        all_names = sorted({name for names in by_risks for name in names}, key=float)
        period = (_microseconds(since), 2**63 - 1 if until is None else _microseconds(until) - 1)
        # One buffer, which the system takes back afterwards, as it would not hundreds of small ones.
        rows, versions = bytearray(), Counter[str]()
        with self.database.transaction() as connection:
            counted = sql.select(sql.func.count()).where(ANSWERS.c.time.between(*period))
            chosen = [entry.label.version for entry in models]
            answers = connection.scalar(counted.where(ANSWERS.c.version.in_(chosen))) or 0
            for names, alike in by_risks.items():
                for block_versions, block in _scored_blocks(connection, alike, len(names), period):
                    rows += _with_all_risks(block, names, all_names).T.tobytes()
                    versions.update(block_versions)
        columns = np.frombuffer(rows).reshape(-1, _FIXED_COLUMNS + len(all_names)).T.copy()
        del rows
        truth, prediction, lower, upper, level, *risks = columns
        if len(np.unique(level)) > MAX_LEVELS:
            level = level.round(2).clip(0.01, 0.99)
        performance = measure_performance(
            truth, prediction, lower, upper, level, dict(zip(all_names, risks, strict=True))
        )
        levels = dict(zip(*(each.tolist() for each in np.unique(level, return_counts=True)), strict=True))
        return Scores(performance, dict(versions.most_common()), answers, levels)

    def _given_column(self, position: int, kind: Any) -> sql.ColumnElement[Any]:
        return sql.cast(self._given.c.value[position].as_string(), kind)

    def _insert_given(self, table: sql.Table) -> Any:
        columns = [self._given_column(position, column.type) for position, column in enumerate(table.c)]
        # Without a WHERE, SQLite would read the ON of a later ON CONFLICT as that of a join.
        return self.database.insert(table).from_select(table.c.keys(), sql.select(*columns).where(sql.true()))

    def _look_up(
        self, connection: sql.Connection, hashes: list[int]
    ) -> tuple[dict[int, int], dict[int, tuple[int, float]]]:
        """The time of each id's first answer, and its outcome's time and value."""
        id_hash = self._given_column(0, sql.BigInteger)
        first = sql.select(sql.func.min(ANSWERS.c.time)).where(ANSWERS.c.id_hash == id_hash).scalar_subquery()
        query = sql.select(_listed(id_hash, first, OUTCOMES.c.time, OUTCOMES.c.value)).select_from(
            self._given.outerjoin(OUTCOMES, OUTCOMES.c.id_hash == id_hash)
        )
        first_answers, stored = {}, {}
        for some in _in_statements([[each] for each in hashes]):
            found = _decode(connection.scalar(query, {"rows": _json(some)}))
            for key, answered, taken, value in zip(*[iter(found)] * 4, strict=True):
                if answered is not None:
                    first_answers[key] = answered
                if taken is not None:
                    stored[key] = (taken, value)
        return first_answers, stored


def _fate(
    new: tuple[int, float], old: tuple[int, float] | None, answered: int | None, keep_earlier: bool
) -> Fate:
    if answered is None:
        return "unknown"
    if old and keep_earlier and new[0] > old[0]:
        return "later"
    if new[0] < answered:
        return "early"
    if old is None:
        return "stored"
    # SQLite prints a number with 15 digits.
    return "unchanged" if new[0] == old[0] and f"{new[1]:.15g}" == f"{old[1]:.15g}" else "corrected"


def _scored_blocks(
    connection: sql.Connection, versions: list[str], risks: int, period: tuple[int, int]
) -> Iterator[tuple[list[str], Floats]]:
    """The scored rows' versions and columns, by slice of the hashes, which are spread evenly."""
    is_wanted = ANSWERS.c.time.between(*period) & ANSWERS.c.version.in_(versions)
    row = '"' + ANSWERS.c.version + '",' + sql.cast(OUTCOMES.c.value, sql.Text) + "," + ANSWERS.c.figures
    last_answer = (
        sql.select(sql.case((is_wanted, row)))
        .where(ANSWERS.c.id_hash == OUTCOMES.c.id_hash, ANSWERS.c.time <= OUTCOMES.c.time)
        .order_by(ANSWERS.c.time.desc())
        .limit(1)
        .correlate(OUTCOMES)
    )
    query = sql.select(sql.func.aggregate_strings(last_answer.scalar_subquery(), ",")).where(
        OUTCOMES.c.id_hash.between(sql.bindparam("low"), sql.bindparam("high"))
    )
    width = _FIXED_COLUMNS + risks
    slices = (
        1 + (connection.scalar(sql.select(sql.func.count()).select_from(OUTCOMES)) or 0) // STATEMENT_ROWS
    )
    for low, high in pairwise(2**64 * step // slices - 2**63 for step in range(slices + 1)):
        text = connection.scalar(query, {"low": low, "high": high - 1}) or ""
        items = _decode(text.replace("[", "").replace("]", ""))
        row_versions = items[:: width + 1]
        del items[:: width + 1]
        yield row_versions, np.fromiter(items, float, len(items)).reshape(-1, width).T


def _with_all_risks(block: Floats, names: Sequence[str], all_names: list[str]) -> Floats:
    """Versions may differ in their thresholds; a risk that one did not give is NaN."""
    if list(names) == all_names:
        return block
    risks = dict(zip(names, block[_FIXED_COLUMNS:], strict=True))
    absent = np.full(block.shape[1], np.nan)
    return np.vstack([block[:_FIXED_COLUMNS], *(risks.get(name, absent) for name in all_names)])


def _listed(*columns: sql.ColumnElement[Any]) -> sql.ColumnElement[str]:
    """The columns of all rows, as the items of one flat JSON list."""
    texts = (sql.func.coalesce(sql.cast(column, sql.Text), "null") for column in columns)
    row: sql.ColumnElement[str] = next(texts)
    for text in texts:
        row = row + "," + text
    return sql.func.aggregate_strings(row, ",")


def _decode(items: str | None) -> Any:
    return msgspec.json.decode(f"[{items or ''}]")


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()


def _in_statements(rows: list[Any]) -> Iterable[list[Any]]:
    return (rows[start : start + STATEMENT_ROWS] for start in range(0, len(rows), STATEMENT_ROWS))


def _microseconds(seconds: float) -> int:
    return round(seconds * 1e6)
