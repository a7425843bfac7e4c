"""The ledger's tables, and their migration from format 1. Times are microseconds since 1970."""

import json

import sqlalchemy as sql

FORMAT = 2

# SQLite keeps the large tables in the order of the hash, as they are read.
SCHEMA = sql.MetaData()
ABOUT = sql.Table(
    "abslope_ledger",
    SCHEMA,
    sql.Column("format", sql.Integer, primary_key=True, autoincrement=False),
    sql.Column("key_check", sql.BigInteger, nullable=False),
    sql.Column("clock", sql.BigInteger),  # The time from which entries were last expired.
)
MODELS = sql.Table(
    "abslope_models",
    SCHEMA,
    sql.Column("version", sql.Text, primary_key=True),
    sql.Column("description", sql.Text, nullable=False),
)
ANSWERS, SHADOW_ANSWERS = (
    sql.Table(
        name,
        SCHEMA,
        sql.Column("id_hash", sql.BigInteger, primary_key=True),
        sql.Column("time", sql.BigInteger, primary_key=True),  # A shadow's answer has the live one's time.
        sql.Column("version", sql.Text, nullable=False),
        sql.Column("figures", sql.Text, nullable=False),  # JSON: prediction, lower, upper, level, each risk.
        sql.Column("caller", sql.Text, nullable=False, server_default=""),
        sql.Index(f"{name}_by_time", "time", "version"),
        sqlite_with_rowid=False,
    )
    for name in ("abslope_answers", "abslope_shadow_answers")
)
OUTCOMES = sql.Table(
    "abslope_outcome_entries",
    SCHEMA,
    sql.Column("id_hash", sql.BigInteger, primary_key=True),
    sql.Column("number", sql.Integer, primary_key=True),
    sql.Column("time", sql.BigInteger, nullable=False),
    sql.Column("value", sql.Double),
    sql.Column("status", sql.Text, nullable=False),
    sql.Column("target", sql.Text, nullable=False),
    sql.Column("unit", sql.Text, nullable=False),
    sql.Column("sender", sql.Text, nullable=False),
    sql.Column("received", sql.BigInteger, nullable=False),
    sql.Column("scored_at", sql.BigInteger),  # Set on the entry that counts; nothing else is ever updated.
    sql.Index("abslope_outcome_entries_by_time", "received"),
    sqlite_with_rowid=False,
)
DRIFT = sql.Table(
    "abslope_drift",
    SCHEMA,
    sql.Column("writer", sql.Text, primary_key=True),
    sql.Column("first", sql.BigInteger, primary_key=True),
    sql.Column("time", sql.BigInteger, nullable=False),
    sql.Column("version", sql.Text, nullable=False),
    sql.Column("counts", sql.Text, nullable=False),
)


def migrate_format_1(connection: sql.Connection, now: int) -> None:
    """Run inside one transaction, so that a kill leaves format 1 whole.

    The old table of outcomes is dropped, so that a replica of the old release can no longer write to it.
    """
    old = sql.table("abslope_outcomes", *map(sql.column, ("id_hash", "time", "value")))
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql(f"LOCK TABLE {ANSWERS.name}, {old.name}")
    connection.exec_driver_sql(f"ALTER TABLE {ABOUT.name} ADD COLUMN clock BIGINT")
    connection.exec_driver_sql(f"ALTER TABLE {ANSWERS.name} ADD COLUMN caller TEXT NOT NULL DEFAULT ''")
    SCHEMA.create_all(connection)

    # An outcome takes the target and the unit of the answer that it was scored against, else of the first.
    own = sql.select(ANSWERS.c.version).where(ANSWERS.c.id_hash == old.c.id_hash).limit(1).correlate(old)
    scored_against = own.where(ANSWERS.c.time <= old.c.time).order_by(ANSWERS.c.time.desc()).scalar_subquery()
    version = sql.func.coalesce(scored_against, own.order_by(ANSWERS.c.time).scalar_subquery())
    labels = {name: json.loads(text)["label"] for name, text in connection.execute(MODELS.select())}
    target, unit = (
        sql.case({"": ""} | {name: label[key] for name, label in labels.items()}, value=version, else_="")
        for key in ("target", "unit")
    )
    entry = sql.literal(1), old.c.time, old.c.value, sql.literal("final"), target, unit, sql.literal("")
    rows = sql.select(old.c.id_hash, *entry, old.c.time, sql.case((scored_against.is_not(None), old.c.time)))
    connection.execute(OUTCOMES.insert().from_select(OUTCOMES.c.keys(), rows))
    connection.exec_driver_sql(f"DROP TABLE {old.name}")
    latest = connection.scalar(sql.select(sql.func.max(ANSWERS.c.time)))
    connection.execute(ABOUT.update().values(format=FORMAT, clock=latest and min(latest, now)))
