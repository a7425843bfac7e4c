"""What a run of the job leaves in the store besides a model: its record, and the sources for later runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

from abslope.demo import demo_model
from abslope.errors import AbslopeError, InputError, ModelFileError, SourceError
from abslope.model.model import Model
from abslope.store import RetrainingRun, RunResult, Store, StoreError
from abslope.wording import listed


def record_run(store: Store, result: RunResult, export_digest: str | None = None, **details: Any) -> None:
    """Add a run to the store. One that read no export carries on the age of the last."""
    now, last = datetime.now(UTC).replace(microsecond=0), store.runs(last=1)
    since = now if export_digest else None
    if last and export_digest in (None, last[0].export_digest):
        export_digest, since = last[0].export_digest, last[0].export_since
    store.add_run(RetrainingRun(now, result, export_digest=export_digest, export_since=since, **details))


@contextmanager
def recording_failure(store: Store) -> Iterator[None]:
    """Record an exception as a failed run. A mistyped command makes no store for that."""
    try:
        yield
    except BaseException as error:
        with suppress(StoreError, OSError):
            record_run(store, "failed", reasons=(_without_values(error),))
        raise


def _without_values(error: BaseException) -> str:
    """Word an error for the store, which servers read and which must hold no patient's value."""
    if isinstance(error, InputError) and not isinstance(error, SourceError):
        return "the export cannot be used; the job's output has the cause, which may quote a cell"
    if isinstance(error, AbslopeError | OSError):
        return str(error).encode(errors="replace").decode()
    return f"it ended with {type(error).__name__}" if isinstance(error, Exception) else "it was stopped"


def kept_sources(store: Store, warn: Callable[[str], None] = lambda _: None) -> tuple[Model, ...]:
    """Open the sources that were last named or, if none ever were, those of the live model."""
    record = store.record()
    if record.sources is not None:
        try:
            return tuple(map(store.load, record.sources))
        except ModelFileError as error:
            raise type(error)(f"a source is lost: {error}; name it with --from, or use --alone") from None
    found = {}
    with suppress(ModelFileError):
        for source in store.load(record.live).document.sources if record.live else ():
            found[source.version] = _at_hand(store, source.version)
    if absent := [version for version, model in found.items() if model is None]:
        warn(f"the live model started from {listed(absent)}, which the store lacks; use --from or --alone")
    return tuple(filter(None, found.values()))


def without_own_models(
    store: Store, named: tuple[Model, ...], rows: int, warn: Callable[[str], None]
) -> tuple[Model, ...]:
    """Replace a model of an earlier export by its own sources, since this export may repeat its rows."""
    record, sources = store.record(), list[Model | None]()
    own = {event.version for event in record.history if event.action == "retrain"}
    own |= {run.candidate for run in store.runs() if run.candidate}
    for model in named:
        if model.version in own - set(record.sources or ()) and model.summary.rows <= rows:
            warn(f"{model.version} is left out as a source: it was trained on this store's earlier export")
            sources += [_at_hand(store, source.version) for source in model.document.sources]
        else:
            sources.append(model)
    return tuple(filter(None, sources))


def _at_hand(store: Store, version: str) -> Model | None:
    with suppress(ModelFileError):
        return store.load(version)
    return demo if (demo := demo_model()).version == version else None
