"""`abslope models`: list the versions in a store, promote one, roll back."""

import textwrap
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer
from msgspec import Struct

from abslope.errors import ModelFileError
from abslope.store import Event, Store, StoreError, is_version
from abslope_service.cli.options import AsJson
from abslope_service.console import SYNTHETIC_MARK, show, show_json, show_table, warn

StoreFolder = Annotated[
    Path, typer.Option("--store", metavar="DIR", envvar="ABSLOPE_STORE", help="The folder of model versions.")
]
Reason = Annotated[str, typer.Option(metavar="TEXT", help="Why; it is kept in the store's history.")]

models = typer.Typer(help="List, promote and roll back the versions in a store.", no_args_is_help=True)


class StoredVersion(Struct):
    version: str
    live: bool
    last_promoted: datetime | None
    synthetic: bool | None = None
    target: str | None = None
    rows: int | None = None
    rmse: float | None = None
    error: str | None = None
    form: str | None = None
    format: int | None = None


@models.command("list")
def list_versions(folder: StoreFolder, as_json: AsJson = False) -> None:
    """Show every version, and the history of promotions and rollbacks."""
    if not folder.is_dir():
        raise StoreError(f"there is no store at {folder}")
    store = Store(folder)
    record = store.record()
    promotions = {event.version: event for event in record.history}
    versions = [
        _inspect(store, version, promotions.get(version), record.live)
        for version in {**promotions, **dict.fromkeys(store.versions())}
    ]
    if as_json:
        show_json({"live": record.live, "versions": versions, "history": record.history})
    elif not versions:
        show(f"The store {folder} is empty.")
    else:
        show_table(
            ["version", "state", "data", "target", "form", "format", "rows", "RMSE"],
            map(_version_row, versions),
            5,
        )
        show()
        show_table(["time (UTC)", "action", "from", "to", "reason"], map(_event_row, record.history), 5)
    for stored in versions:
        if stored.error:
            warn(stored.error)


@models.command()
def promote(
    model: Annotated[str, typer.Argument(metavar="VERSION|FILE", help="A stored version or a model file.")],
    folder: StoreFolder,
    reason: Reason = "",
    as_json: AsJson = False,
) -> None:
    """Make a model live, without the retraining gate."""
    from abslope.model.model import load_model

    store = Store(folder)
    if not is_version(model) and not Path(model).exists():
        raise StoreError(f"{model} is neither a version nor a file; `abslope models list` shows the versions")
    chosen = store.load(model) if is_version(model) else load_model(model)
    event = store.publish(chosen, reason)
    _report(store, chosen.version, chosen.synthetic, event, as_json)


@models.command()
def rollback(folder: StoreFolder, reason: Reason = "", as_json: AsJson = False) -> None:
    """Go back to the version that was live before. Repeat it to go further back."""
    store = Store(folder)
    event = store.rollback(reason)
    _report(store, event.version, event.synthetic, event, as_json)


def _report(store: Store, version: str, synthetic: bool, event: Event | None, as_json: bool) -> None:
    previous = event.previous if event else None
    if as_json:
        show_json({"live": version, "previous": previous, "changed": bool(event), "synthetic": synthetic})
    elif event is None:
        show(f"{version} is live already.")
    else:
        show(f"{version} is now live" + (f", in place of {previous}." if previous else "."))
    if synthetic:
        warn(SYNTHETIC_MARK)
    if previous:
        _warn_of_changes(store, previous, version)


def _warn_of_changes(store: Store, previous: str, version: str) -> None:
    from abslope.evaluation.compatibility import interface_changes

    try:
        changes = interface_changes(store.load(previous).schema, store.load(version).schema)
    except ModelFileError:  # A damaged model cannot be compared, and replacing it is the remedy.
        return
    for change in changes:
        warn(change)


def _inspect(store: Store, version: str, promotion: Event | None, live: str | None) -> StoredVersion:
    stored = StoredVersion(version, version == live, promotion.time if promotion else None)
    try:
        model = store.load(version)
    except (ModelFileError, StoreError) as error:
        stored.error = str(error)
        stored.synthetic = promotion.synthetic if promotion else None
        return stored
    stored.synthetic = model.synthetic
    stored.target = model.schema.target.name
    stored.form, stored.format = model.summary.form, model.document.format
    stored.rows = model.summary.rows
    stored.rmse = model.summary.validation.rmse if model.summary.validation else None
    return stored


def _version_row(stored: StoredVersion) -> list[str]:
    states = {"live": stored.live, "never live": not stored.last_promoted, "DAMAGED": bool(stored.error)}
    return [
        stored.version,
        ", ".join(state for state, holds in states.items() if holds),
        {True: "SYNTHETIC", False: "real", None: ""}[stored.synthetic],
        stored.target or "",
        stored.form or "",
        str(stored.format or ""),
        "" if stored.rows is None else f"{stored.rows:,}",
        "" if stored.rmse is None else f"{stored.rmse:.4g}",
    ]


def _event_row(event: Event) -> list[str]:
    return [
        f"{event.time:%Y-%m-%d %H:%M:%S}",
        event.action,
        event.previous or "",
        event.version,
        textwrap.shorten(event.reason, 90, placeholder=" … (all in --json)"),
    ]
