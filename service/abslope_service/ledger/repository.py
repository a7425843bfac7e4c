"""What is written to the ledger, and the small things that are read from it. Every call blocks.

Rows travel to and from the database as JSON text, thousands to a statement. A driver gives up the interpreter
for each row that it binds or fetches, and beside a busy event loop waits a millisecond to get it back.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
import sqlalchemy as sql

from abslope.errors import InputError
from abslope.model.model import Model
from abslope.model.results import ModelLabel
from abslope.schema.analytes import conversion_for
from abslope.schema.names import fold
from abslope.schema.variables import Variable
from abslope_service.ledger.database import Database
from abslope_service.ledger.entries import Entry, Fate, History, Outcome, Status, microseconds
from abslope_service.ledger.tables import ABOUT, ANSWERS, DRIFT, MODELS, OUTCOMES, SHADOW_ANSWERS
from abslope_service.monitoring.drift import MIN_RECORDS, REACH, Block

STATEMENT_ROWS = 2000
DAY = 86_400


class ModelEntry(msgspec.Struct, frozen=True):
    """What it takes to read a version's answers, and to check an outcome, once the model itself is gone."""

    label: ModelLabel
    risk_names: list[str]
    aliases: tuple[str, ...]
    minimum: float | None
    maximum: float | None
    loinc: str | None = None

    @classmethod
    def of(cls, model: Model) -> "ModelEntry":
        target = model.schema.target
        return cls(
            model.label, model.risk_names, target.aliases, target.minimum, target.maximum, target.loinc
        )

    @property
    def target(self) -> Variable:
        limits = self.minimum, self.maximum
        return Variable(self.label.target, self.label.unit, "", self.aliases, *limits, loinc=self.loinc)

    def shares_target(self, other: "ModelEntry") -> bool:
        """Tell whether both predict the same thing, in whatever unit and under whichever of its names."""
        ours, theirs = (set(map(fold, (each.label.target, *each.aliases))) for each in (self, other))
        return bool(ours & theirs) or (self.loinc is not None and self.loinc == other.loinc)


class Answers(NamedTuple):
    """The answers to one request. Each has its own time, in microseconds, which keeps them in order."""

    model: Model
    ids: Sequence[str]
    times: Sequence[int]
    figures: Sequence[list[float]]
    caller: str = ""
    is_shadow: bool = False


class StoredOutcome(msgspec.Struct, array_like=True):
    """A row of the table of outcomes."""

    id_hash: int
    number: int
    time: int
    value: float | None
    status: Status
    target: str
    unit: str
    sender: str
    received: int
    scored_at: int | None = None


class Repository:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.lag = 0.0
        """The seconds by which this machine's clock is ahead of the one that `expire` goes by."""
        unpack = sql.func.json_each if database.file else sql.func.json_array_elements
        text = sql.bindparam("rows", type_=sql.Text)
        given = unpack(text if database.file else sql.cast(text, sql.JSON))
        self._given = given.table_valued(sql.column("value", sql.JSON), name="given")

    def add_answers(self, requests: Sequence[Answers]) -> None:
        """Adding the same again changes nothing."""
        hash_of, rows = self.database.hash_of, defaultdict[sql.Table, list[Any]](list)
        for model, ids, times, figures, caller, is_shadow in requests:
            rows[SHADOW_ANSWERS if is_shadow else ANSWERS] += (
                (hash_of(patient_id), time, model.version, numbers, caller)
                for patient_id, time, numbers in zip(ids, times, figures, strict=True)
            )
        models = [
            {"version": model.version, "description": _json(ModelEntry.of(model))}
            for model in {each.model for each in requests}
        ]
        with self.database.transaction() as connection:
            connection.execute(self.database.insert(MODELS).on_conflict_do_nothing(), models)
            for table, given in rows.items():
                connection.execute(
                    self._insert_given(table).on_conflict_do_nothing(), {"rows": _json(sorted(given))}
                )

    def add_outcomes(
        self, outcomes: Sequence[Outcome], model: ModelEntry, sender: str, now: float
    ) -> list[Fate]:
        """Store outcomes of the model's target, in its unit, and mark the entry that counts for each id."""
        hashes, received = [self.database.hash_of(each.id) for each in outcomes], microseconds(now)
        target = model.target
        with self.database.transaction("exclusive") as connection:
            alike = [each.label for each in models_in(connection).values() if each.shares_target(model)]
            first_answers = self._first_answers(connection, hashes, [label.version for label in alike])
            stored = self._entries(connection, first_answers)
            names = {target.name, *(label.target for label in alike)}
            histories = {
                key: History(first, (_entry(row, target) for row in stored[key] if row.target in names))
                for key, first in first_answers.items()
            }
            fates: list[Fate] = []
            for key, outcome in zip(hashes, outcomes, strict=True):
                if (history := histories.get(key)) is None:
                    fates.append("unknown")
                    continue
                rows, count = stored[key], len(history.entries)
                fates.append(history.add(outcome, rows[-1].number + 1 if rows else 1, received))
                for entry in history.entries[count:]:
                    rows.append(StoredOutcome(key, *entry, target.name, target.unit, sender, received))
            changed = []
            for key, history in sorted(histories.items()):
                counted = history.counted
                for row in (row for row in stored[key] if row.target in names):
                    scored_at = counted.time if counted and counted.number == row.number else None
                    if row.received == received or row.scored_at != scored_at:
                        row.scored_at = scored_at
                        changed.append(row)
            insert = self._insert_given(OUTCOMES)
            upsert = insert.on_conflict_do_update(
                index_elements=OUTCOMES.primary_key, set_={"scored_at": insert.excluded.scored_at}
            )
            for some in _in_statements(changed):
                connection.execute(upsert, {"rows": _json(some)})
        return fates

    def entries(self, patient_id: str) -> list[StoredOutcome]:
        key = self.database.hash_of(patient_id)
        with self.database.transaction() as connection:
            return self._entries(connection, [key])[key]

    def restore_entry(self, patient_id: str, number: int, sender: str, now: float) -> None:
        """Send an earlier entry again, as a replacement for the one that counts."""
        row = next((row for row in self.entries(patient_id) if row.number == number), None)
        if row is None or row.value is None:
            raise InputError(f"that id has no entry {number} with a value")
        label = ModelLabel("", row.target, row.unit, synthetic=False)
        outcome = Outcome(patient_id, row.value, row.time / 1e6, "replacement")
        (fate,) = self.add_outcomes([outcome], ModelEntry(label, [], (), None, None), sender, now)
        if fate in ("early", "unknown"):
            raise InputError(f"entry {number} cannot count, since the ledger holds no answer from before it")

    def answered(self, ids: Iterable[str]) -> set[str]:
        """Return those of the ids that have an answer."""
        by_hash = {self.database.hash_of(each): each for each in ids}
        with self.database.transaction() as connection:
            return {by_hash[key] for key in self._first_answers(connection, by_hash, models_in(connection))}

    def models_in_use(self) -> list[ModelEntry]:
        """Return the versions whose answers callers got and the ledger still holds, the latest first."""
        latest = sql.func.max(ANSWERS.c.time).desc()
        with self.database.transaction() as connection:
            versions = connection.scalars(sql.select(ANSWERS.c.version).group_by("version").order_by(latest))
            models = models_in(connection)
            return [models[version] for version in versions]

    def expire(self, lifetime: float, now: float) -> bool:
        """Remove some entries that have outlived their time, and tell whether more are left.

        The ledger notes the time of each expiry. A clock that is far ahead of that note may be wrong, so
        expiry then goes on from the noted time.
        """
        tolerance, more = max(DAY, lifetime / 10), False
        with self.database.transaction("exclusive") as connection:
            ahead = now - (connection.scalar(sql.select(ABOUT.c.clock)) or microseconds(now)) / 1e6
            if ahead <= tolerance:
                self.lag = 0
            elif not 0 <= ahead - self.lag <= tolerance:
                self.lag = ahead
            connection.execute(ABOUT.update().values(clock=microseconds(now - self.lag)))
            for time in (ANSWERS.c.time, SHADOW_ANSWERS.c.time, OUTCOMES.c.received, DRIFT.c.time):
                key = time.table.primary_key
                old = sql.select(*key).where(time < microseconds(now - self.lag - lifetime))
                chosen = sql.tuple_(*key).in_(old.order_by(time).limit(STATEMENT_ROWS))
                more |= connection.execute(sql.delete(time.table).where(chosen)).rowcount == STATEMENT_ROWS
        return more

    def trust_clock(self, now: float) -> None:
        with self.database.transaction("exclusive") as connection:
            connection.execute(ABOUT.update().values(clock=microseconds(now)))

    def save_drift(self, writer: str, blocks: Iterable[tuple[str, Block]]) -> None:
        """Store blocks with their model's version. A block that has grown replaces its earlier state."""
        insert = self.database.insert(DRIFT)
        grown = {"time": insert.excluded.time, "counts": insert.excluded.counts}
        rows = [
            (writer, microseconds(first), microseconds(last), version, _json(tally.tolist()))
            for version, (first, last, tally) in blocks
        ]
        with self.database.transaction() as connection:
            upsert = insert.on_conflict_do_update(index_elements=DRIFT.primary_key, set_=grown)
            connection.execute(upsert, [dict(zip(DRIFT.c.keys(), row, strict=True)) for row in rows])

    def drift_of_others(self, server: str, version: str, since: float) -> list[Block]:
        """Return the recent blocks of other replicas and of stopped servers, and enough of the older ones."""
        wanted = (DRIFT.c.version == version) & ~DRIFT.c.writer.startswith(server, autoescape=True)
        query = sql.select(DRIFT.c.first, DRIFT.c.time, DRIFT.c.counts).where(wanted).order_by(-DRIFT.c.time)
        recent = sql.select(sql.func.count()).where(wanted, DRIFT.c.time >= microseconds(since))
        with self.database.transaction() as connection:
            rows = connection.execute(
                query.limit((connection.scalar(recent) or 0) + REACH // MIN_RECORDS)
            ).all()
        return [
            Block(first / 1e6, last / 1e6, np.array(msgspec.json.decode(text))) for first, last, text in rows
        ]

    def _given_column(self, position: int, kind: Any) -> sql.ColumnElement[Any]:
        return sql.cast(self._given.c.value[position].as_string(), kind)

    def _insert_given(self, table: sql.Table) -> Any:
        columns = [self._given_column(position, column.type) for position, column in enumerate(table.c)]
        # Without a WHERE, SQLite would read the ON of a later ON CONFLICT as that of a join.
        return self.database.insert(table).from_select(table.c.keys(), sql.select(*columns).where(sql.true()))

    def _first_answers(
        self, connection: sql.Connection, hashes: Iterable[int], versions: Collection[str]
    ) -> dict[int, int]:
        key = self._given_column(0, sql.BigInteger)
        own = sql.select(ANSWERS.c.time).where(ANSWERS.c.id_hash == key, ANSWERS.c.version.in_(versions))
        first = own.order_by(ANSWERS.c.time).limit(1).correlate(self._given).scalar_subquery()
        found = self._look_up(connection, hashes, self._given, [key, first], list[tuple[int, int | None]])
        return {key: time for key, time in found if time is not None}

    def _entries(self, connection: sql.Connection, hashes: Iterable[int]) -> dict[int, list[StoredOutcome]]:
        joined = self._given.join(OUTCOMES, OUTCOMES.c.id_hash == self._given_column(0, sql.BigInteger))
        found = self._look_up(connection, hashes, joined, list(OUTCOMES.c), list[StoredOutcome])
        by_hash = defaultdict(list)
        for row in sorted(found, key=lambda row: row.number):
            by_hash[row.id_hash].append(row)
        return by_hash

    def _look_up(
        self, connection: sql.Connection, hashes: Iterable[int], source: Any, columns: list[Any], kind: Any
    ) -> Iterable[Any]:
        row = (sql.func.json_array if self.database.file else sql.func.json_build_array)(*columns)
        query = sql.select(sql.func.aggregate_strings(sql.cast(row, sql.Text), ",")).select_from(source)
        for some in _in_statements([[each] for each in sorted(set(hashes))]):
            text = connection.scalar(query, {"rows": _json(some)})
            yield from msgspec.json.decode(f"[{text or ''}]", type=kind)


def models_in(connection: sql.Connection) -> dict[str, ModelEntry]:
    rows = connection.execute(MODELS.select()).all()
    return {version: msgspec.json.decode(text, type=ModelEntry) for version, text in rows}


def _entry(row: StoredOutcome, target: Variable) -> Entry:
    """Bring a stored value to the target's unit, so that the same result is known in another unit."""
    conversion = row.unit != target.unit and conversion_for(target, row.unit)
    value = conversion(row.value) if conversion and row.value is not None else row.value
    return Entry(row.number, row.time, value, row.status)


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()


def _in_statements(rows: list[Any]) -> Iterable[list[Any]]:
    return (rows[start : start + STATEMENT_ROWS] for start in range(0, len(rows), STATEMENT_ROWS))
