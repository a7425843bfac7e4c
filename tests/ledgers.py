"""Calls to a service that keeps a ledger, and a look into its database."""

from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from abslope.model.file import encode_document
from abslope.model.model import Model
from abslope_service.ledger.database import Database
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
