"""`abslope models`: list the versions in a store, and shadow, promote or roll back one."""

import textwrap
from collections.abc import Iterator
from datetime import datetime
from itertools import groupby
from pathlib import Path
from typing import Annotated

import typer
from msgspec import Struct

from abslope.errors import InputError, ModelFileError
from abslope.store import Event, RetrainingRun, Store, StoreError, StoreState, is_version
from abslope_service.cli.options import AsJson
from abslope_service.console import SYNTHETIC_MARK, show, show_json, show_table, warn

StoreFolder = Annotated[
    Path, typer.Option("--store", metavar="DIR", envvar="ABSLOPE_STORE", help="The folder of model versions.")
]
Reason = Annotated[str, typer.Option(metavar="TEXT", help="Why; it is kept in the store's history.")]

_RUNS_SHOWN = 20

models = typer.Typer(
    help="List, shadow, promote and roll back the versions in a store.", no_args_is_help=True
)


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
    shadow: bool = False
    source: bool = False
    held: bool = False


@models.command("list")
def list_versions(folder: StoreFolder, as_json: AsJson = False) -> None:
    """Show every version, the promotions and rollbacks, and the runs of the retraining job."""
    if not folder.is_dir():
        raise StoreError(f"there is no store at {folder}")
    store = Store(folder)
    record, runs = store.record(), store.runs()
    promotions = {event.version: event for event in record.history}
    trained = {run.candidate: place for place, run in enumerate(runs)}
    others = sorted(set(store.versions()) - promotions.keys(), key=lambda each: (trained.get(each, -1), each))
    versions = [_inspect(store, each, promotions.get(each), record) for each in (*promotions, *others)]
    for stored in versions:
        stored.held = stored.version in trained and not stored.last_promoted
    if as_json:
        pointers = {"live": record.live, "shadow": record.shadow, "sources": record.sources or ()}
        show_json(pointers | {"versions": versions, "history": record.history, "runs": runs})
    elif not versions:
        show(f"The store {folder} has no version.")
    else:
        show_table(
            ["version", "state", "data", "target", "form", "format", "rows", "RMSE"],
            map(_version_row, versions),
            5,
        )
        show()
        show_table(["time (UTC)", "action", "from", "to", "reason"], map(_event_row, record.history), 5)
    if runs and not as_json:
        show()
        show_table(["last run (UTC)", "result", "candidate", "reason"], [*_run_rows(runs)][-_RUNS_SHOWN:], 4)
        if since := runs[-1].export_since:
            show(f"\nThe export has been the same since {since:%Y-%m-%d %H:%M:%S} UTC.")
    for stored in versions:
        if stored.error:
            warn(stored.error)


@models.command()
def promote(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A stored version, a model file, or demo.")],
    folder: StoreFolder,
    reason: Reason = "",
    as_json: AsJson = False,
) -> None:
    """Make a model live, without the retraining gate."""
    from abslope.demo import demo_model
    from abslope.model.model import load_model

    store, is_file = Store(folder), Path(model).exists()
    if not (is_version(model) or is_file or model == "demo"):
        raise StoreError(f"{model} is neither a version nor a file; `abslope models list` shows the versions")
    chosen = store.load(model) if is_version(model) else load_model(model) if is_file else demo_model()
    event = store.publish(chosen, reason)
    _report(store, chosen.version, chosen.synthetic, event, as_json)


@models.command()
def shadow(
    folder: StoreFolder,
    version: Annotated[str | None, typer.Argument(metavar="[VERSION]", help="A stored version.")] = None,
    off: Annotated[bool, typer.Option("--off", help="Stop the shadow.")] = False,
    as_json: AsJson = False,
) -> None:
    """Have the service answer each record that has an id with this version too, into its ledger only."""
    if off == (version is not None):
        raise InputError("give either a version or --off; `abslope models list` shows the versions")
    store = Store(folder)
    store.set_shadow(version)
    synthetic = version is not None and store.load(version).synthetic
    if as_json:
        show_json({"live": store.live_version(), "shadow": version, "synthetic": synthetic})
    elif off:
        show("There is no shadow now.")
    else:
        show(f"{version} is now the shadow of {store.live_version()}. Callers do not see its answers.")
        show(f"A service with a ledger scores it at /v1/performance?version={version}")
    if synthetic:
        warn(SYNTHETIC_MARK)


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
    from abslope.data.compatibility import interface_changes

    try:
        changes = interface_changes(store.load(previous).schema, store.load(version).schema)
    except ModelFileError:  # A damaged model cannot be compared, and replacing it is the remedy.
        return
    for change in changes:
        warn(change)


def _inspect(store: Store, version: str, promotion: Event | None, record: StoreState) -> StoredVersion:
    stored = StoredVersion(version, version == record.live, promotion.time if promotion else None)
    stored.shadow, stored.source = version == record.shadow, version in (record.sources or ())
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
    states = {"live": stored.live, "shadow": stored.shadow, "source": stored.source}
    states |= {"held": stored.held, "never live": not (stored.last_promoted or stored.held)}
    states |= {"DAMAGED": bool(stored.error)}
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
        _shortened(event.reason),
    ]


def _run_rows(runs: list[RetrainingRun]) -> Iterator[list[str]]:
    """Give one row to each series of runs that ended alike."""
    for _, alike in groupby(runs, lambda run: (run.result, run.candidate, run.reasons)):
        *earlier, run = alike
        result = f"{run.result} ({len(earlier) + 1:,} runs)" if earlier else run.result
        reason = _shortened("; ".join(run.reasons or run.warnings))
        yield [f"{run.time:%Y-%m-%d %H:%M:%S}", result, run.candidate or "", reason]


def _shortened(reason: str) -> str:
    return textwrap.shorten(reason, 110, placeholder=" … (all in --json)")
