"""Calls to a service that keeps a ledger, and a look into its database."""

from contextlib import closing
from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from abslope.model.file import encode_document
from abslope.model.model import Model
from abslope_service.ledger.database import Database
from abslope_service.ledger.entries import Outcome
from abslope_service.ledger.repository import Answers, ModelEntry, Repository
from abslope_service.settings import Settings

MILD, SHOCKED = {"Age": 25, "SI": 0.6}, {"Age": 70, "SI": 1.9}


def ask(client, by_id, **options):
    body = {"records": list(by_id.values()), "ids": list(by_id), **options}
    return client.post("/v1/predict", json=body).raise_for_status().json()["predictions"]


def tell(client, *outcomes):
    body = {"outcomes": [dict(zip(("id", "value", "time"), each, strict=False)) for each in outcomes]}
    return {
        key: value
        for key, value in client.post("/v1/outcomes", json=body).raise_for_status().json().items()
        if value
    }


def performance(client, **query):
    return client.get("/v1/performance", params=query).raise_for_status().json()


def relabelled(model, **target):
    """The same model, under another name or unit of its target."""
    schema = replace(model.schema, target=replace(model.schema.target, **target))
    return Model(encode_document(replace(model.document, schema=schema)))


def now(**offset):
    return (datetime.now(UTC) + timedelta(**offset)).isoformat()


def run(ledger, *statements, **settings):
    """Gives the rows of the last."""
    database = Database(Settings(ledger=ledger, **settings))
    with database.transaction() as connection:
        results = [connection.execute(statement) for statement in statements]
        rows = results[-1].all() if results[-1].returns_rows else None
    database.close()
    return rows


def history(ledger, model, records, truths, start, step_seconds, caller="", shadow=None, **settings):
    """Write answers from the datetime `start` on, each with its outcome a second later. Give their ids."""
    seconds = [start.timestamp() + step_seconds * number for number in range(len(records))]
    ids, times = [f"at {each}" for each in seconds], [round(each * 1e6) for each in seconds]
    with closing(Database(Settings(ledger=ledger, **settings))) as database:
        repository = Repository(database)
        for each in filter(None, (model, shadow)):
            forecast = each.forecast(each.reader.read(records))
            columns = (forecast.prediction, forecast.lower, forecast.upper, forecast.risks)
            rows = zip(*(column.tolist() for column in columns), strict=True)
            figures = [[*three, forecast.level, *risks] for *three, risks in rows]
            repository.add_answers([Answers(each, ids, times, figures, caller, each is shadow)])
        outcomes = [Outcome(i, float(y), t + 1) for i, y, t in zip(ids, truths, seconds, strict=False)]
        repository.add_outcomes(outcomes, ModelEntry.of(model), caller, seconds[-1])
    return ids
