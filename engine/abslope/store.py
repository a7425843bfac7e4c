"""Versions of a model in a folder that several machines may share.

`<version>.json` is a model file and never changes. `store.json` holds the pointers to the live version, the
shadow and the sources with the history of moves, so that one rename switches them together. `runs.jsonl`
has a line for each run of the retraining job. Readers take no lock.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import msgspec
from msgspec.structs import replace

from abslope.errors import AbslopeError, ModelFileError
from abslope.files import PARTIAL_SUFFIX, replacing, try_to_set_mode
from abslope.wording import counted

if TYPE_CHECKING:
    from filelock import BaseFileLock

    from abslope.model.model import Model
    from abslope.schema.variables import Variable

FORMAT = 1
RECORD_NAME = "store.json"
RUNS_NAME = "runs.jsonl"
WRITE_LOCK_SECONDS = 60.0
MOST_RUN_BYTES = 2**21
"""Servers read the record of runs at each scrape. This holds decades of nightly runs."""
_VERSION = re.compile(r"[0-9a-f]{12}")
_OUR_PARTIAL = re.compile(rf"\.(store|{_VERSION.pattern})\.json\.\w+{re.escape(PARTIAL_SUFFIX)}")

Action = Literal["retrain", "promote", "rollback"]
"""`retrain` is a promotion by the retraining job; the other two are an operator's."""
RunResult = Literal["promoted", "held", "unchanged", "refused", "failed"]


class StoreError(AbslopeError):
    """A store that cannot be read, or a move that it cannot make."""


class StoreChangedError(StoreError):
    """The pointer moved after the caller looked at it."""


class Event(msgspec.Struct, frozen=True):
    """One change of a store's live version. It keeps what retraining must know even if the model is lost.

    Attributes
    ----------
    time : datetime
        When it happened, in UTC.
    action : {"retrain", "promote", "rollback"}
        A promotion by the retraining job, or an operator's move.
    version, previous : str
        The version that became live, and the one that it replaced (None for the first).
    reason : str
        The gate's scores, or the operator's words.
    synthetic : bool
        Whether the model was trained on simulated patients.
    fingerprint : str
        A digest of the model's data and options.
    """

    time: datetime
    action: Action
    version: str
    previous: str | None
    reason: str
    synthetic: bool
    fingerprint: str


class RetrainingRun(msgspec.Struct, frozen=True):
    """The record that one run of the retraining job leaves in a store.

    Attributes
    ----------
    time : datetime
        When it ended, in UTC.
    result : {"promoted", "held", "unchanged", "refused", "failed"}
    candidate : str or None
        The candidate's version, if there was one.
    reasons, warnings : tuple of str
        Why it was refused or failed, and what it was warned of.
    export_digest : str or None
        A digest of the last export that could be read.
    export_since : datetime or None
        When the job first read that export.
    """

    time: datetime
    result: RunResult
    candidate: str | None = None
    reasons: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    export_digest: str | None = None
    export_since: datetime | None = None


class _Format(msgspec.Struct):
    format: int


class StoreState(msgspec.Struct, frozen=True):
    """The content of `store.json`: the `live` version, and the `history` of events, oldest first."""

    format: int = FORMAT
    live: str | None = None
    history: tuple[Event, ...] = ()
    shadow: str | None = None
    """The version that the service also answers with, into the ledger only. It is never the live one."""
    sources: tuple[str, ...] | None = None
    """The versions that retraining starts from. None until some are named or dropped."""

    def __repr__(self) -> str:
        return f"<StoreState: {self.live or 'nothing'} live after {counted(len(self.history), 'event')}>"

    def first_live(self, version: str | None) -> datetime | None:
        """Return when a version first became live, if it ever did."""
        return next((event.time for event in self.history if event.version == version), None)

    def lineage(self) -> list[Event]:
        """The promotions that no rollback has undone, oldest first. The last is the live version's."""
        standing: list[Event] = []
        for event in self.history:
            if event.action == "rollback":
                del standing[-1:]
            else:
                standing.append(event)
        return standing


class Store:
    """A folder of model versions, one of which is live. A running service follows the live one.

    Parameters
    ----------
    path : str or path
        The folder. It is made when the first model is published.

    Examples
    --------
    >>> import abslope, tempfile
    >>> model = abslope.train_model(abslope.synthetic_cohort(rows=200), transform="none")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     store = abslope.Store(folder)
    ...     event = store.publish(model, "the first model")
    ...     store.load(store.live_version()).version == model.version
    True
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    def __repr__(self) -> str:
        return f"Store({str(self.path)!r})"

    def live_version(self) -> str | None:
        """The live version; None for an empty or absent folder. Cheap enough to poll."""
        return self.record().live

    def shadow_version(self) -> str | None:
        """The version that is tried in silence beside the live one, if any."""
        return self.record().shadow

    def record(self) -> StoreState:
        """The live version with the history of promotions and rollbacks."""
        content = self._read(RECORD_NAME)
        if content is None:
            return StoreState()
        try:
            return _parse_record(content)
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            raise StoreError(f"{self.path / RECORD_NAME} cannot be used: {error}") from None

    def versions(self) -> list[str]:
        """Every version that has a file, intact or not."""
        return sorted(file.stem for file in self.path.glob("*.json") if is_version(file.stem))

    def load(self, version: str) -> Model:
        """A stored model; a `ModelFileError` if it is absent or damaged.

        Parameters
        ----------
        version : str
            Its 12 hexadecimal digits.
        """
        from abslope.model.model import parse_model

        name = _file_name(version)
        content = self._read(name)
        if content is None:
            raise ModelFileError(f"the store {self.path} has no version {version}")
        try:
            model = parse_model(content)
        except ModelFileError as error:
            raise type(error)(f"{self.path / name}: {error}") from None
        if model.version != version:
            raise ModelFileError(f"{self.path / name} holds another version, {model.version}")
        return model

    def publish(self, model: Model, reason: str = "", *, judged_on: StoreState | None = None) -> Event | None:
        """Add a model and make it live, without the retraining gate.

        Parameters
        ----------
        model : Model
        reason : str
            Why; it is kept in the history.
        judged_on : StoreState, optional
            The state that a verdict on the model rests on. If the store has moved on since, nothing is
            published and a `StoreChangedError` is raised.

        Returns
        -------
        Event or None
            None if the model was live already.
        """
        self._create()
        with self._writing() as record:
            if judged_on is not None and judged_on.history != record.history:
                raise StoreChangedError(f"the live version of {self.path} changed in the meantime")
            self._keep(model)
            if model.version == record.live:
                return None
            return self._move(record, "promote" if judged_on is None else "retrain", model, reason)

    def add(self, model: Model) -> None:
        """Store a model without making it live; `promote` can do that later.

        Parameters
        ----------
        model : Model
        """
        self._create()
        with self._writing():
            self._keep(model)

    def promote(self, version: str, reason: str = "") -> Event | None:
        """Make a stored version live.

        Parameters
        ----------
        version : str
            One of `versions()`.
        reason : str
            Why; it is kept in the history.

        Returns
        -------
        Event or None
            None if it was live already.
        """
        return self.publish(self.load(version), reason)

    def rollback(self, reason: str = "") -> Event:
        """Undo the latest promotion that still stands; calling it again walks further back.

        Parameters
        ----------
        reason : str
            Why; it is kept in the history.
        """
        if self.live_version() is None:
            raise StoreError(f"the store {self.path} has no live version to roll back")
        with self._writing() as record:
            lineage = record.lineage()
            if len(lineage) < 2:
                raise StoreError(f"no version was live before {record.live}, so there is none to go back to")
            try:
                model = self.load(lineage[-2].version)
            except ModelFileError as error:
                raise StoreError(f"cannot roll back: {error}; promote an intact version instead") from None
            return self._move(record, "rollback", model, reason)

    def set_shadow(self, version: str | None) -> None:
        """Have the service answer each record with a stored version too, into its ledger only.

        Parameters
        ----------
        version : str or None
            One of `versions()`, or None to stop. Making it live stops it too.
        """
        model = None if version is None else self.load(version)
        if self.live_version() is None:
            raise StoreError(f"the store {self.path} has no live version to shadow")
        with self._writing() as record:
            if model and record.live:
                if version == record.live:
                    raise StoreError(f"{version} is live, so it cannot be the shadow")
                ours, theirs = model.schema.target, self.load(record.live).schema.target
                if not _same_target(ours, theirs):
                    targets = [f"{each.name} ({each.unit or 'no unit'})" for each in (ours, theirs)]
                    raise StoreError(f"{version} predicts {targets[0]}, and the live model {targets[1]}")
            self._write_record(replace(record, shadow=version))

    def set_sources(self, sources: Sequence[Model]) -> None:
        """Keep the models that later retraining starts from, in the place of any earlier ones.

        Parameters
        ----------
        sources : sequence of Model
            With none, later runs train on the export alone.
        """
        self._create()
        with self._writing() as record:
            for source in sources:
                self._keep(source)
            self._write_record(replace(record, sources=tuple(source.version for source in sources)))

    def runs(self, last: int | None = None) -> list[RetrainingRun]:
        """The runs of the retraining job, oldest first. A line that a crash has cut short is skipped.

        Parameters
        ----------
        last : int, optional
            Give only this many of the latest.
        """
        runs: list[RetrainingRun] = []
        for line in reversed((self._read(RUNS_NAME) or b"").splitlines()):
            if len(runs) == last:
                break
            with suppress(ValueError, msgspec.DecodeError, RecursionError):
                runs.append(msgspec.json.decode(line, type=RetrainingRun))
        return runs[::-1]

    def add_run(self, run: RetrainingRun) -> None:
        """Append the record of a run. Past 2 MB, the older half of the records is dropped.

        Parameters
        ----------
        run : RetrainingRun
        """
        before = self._read(RUNS_NAME) or b""
        line = b"\n" * (before[-1:] not in b"\n") + msgspec.json.encode(run) + b"\n"
        if len(before) > MOST_RUN_BYTES:
            self._write(RUNS_NAME, before := before[len(before) // 2 :].partition(b"\n")[2])
        try:
            with (self.path / RUNS_NAME).open("ab") as stream:
                stream.write(line)
        except OSError:  # Another user may own the file, or the volume may be unable to append.
            self._write(RUNS_NAME, before + line)
        try_to_set_mode(self.path / RUNS_NAME, 0o644)

    @contextmanager
    def retraining(self, on_wait: Callable[[], None]) -> Iterator[None]:
        """Let one retraining job run at a time. An operator can still promote and roll back meanwhile.

        Parameters
        ----------
        on_wait : callable
            Called once, if another job must finish first.
        """
        from filelock import Timeout

        self._create()
        lock = self._lock(".retrain.lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            on_wait()
            lock.acquire()
        try:
            yield
        finally:
            lock.release()

    @contextmanager
    def _writing(self) -> Iterator[StoreState]:
        from filelock import Timeout

        try:
            held = self._lock(".write.lock").acquire(timeout=WRITE_LOCK_SECONDS)
        except Timeout:
            raise StoreError(
                f"another process has been writing to {self.path} for {WRITE_LOCK_SECONDS:g} s"
            ) from None
        with held:
            for file in self.path.iterdir():
                if _OUR_PARTIAL.fullmatch(file.name):  # A writer that was killed left it.
                    file.unlink()
            yield self.record()

    def _lock(self, name: str) -> BaseFileLock:
        """Make an flock, which dies with its process. Whoever may write to the store can take it."""
        from filelock import FileLock

        with suppress(FileExistsError):
            (self.path / name).touch(exist_ok=False)
        try_to_set_mode(self.path / name, 0o666)
        return FileLock(self.path / name, fallback_to_soft=False)

    def _keep(self, model: Model) -> None:
        try:
            self.load(model.version)
        except ModelFileError:  # The version is new, or its file is damaged and this mends it.
            self._write(_file_name(model.version), model.to_bytes())

    def _move(self, record: StoreState, action: Action, model: Model, reason: str) -> Event:
        event = Event(
            time=datetime.now(UTC).replace(microsecond=0),
            action=action,
            version=model.version,
            previous=record.live,
            reason=reason.encode(errors="replace").decode(),
            synthetic=model.synthetic,
            fingerprint=model.summary.fingerprint,
        )
        moved = replace(record, live=model.version, history=(*record.history, event), shadow=None)
        if record.shadow and record.shadow != model.version:
            with suppress(ModelFileError):
                if _same_target(self.load(record.shadow).schema.target, model.schema.target):
                    moved = replace(moved, shadow=record.shadow)
        self._write_record(moved)
        return event

    def _write_record(self, record: StoreState) -> None:
        self._write(RECORD_NAME, msgspec.json.format(msgspec.json.encode(record), indent=1) + b"\n")

    def _create(self) -> None:
        if self.path.is_dir():
            return
        if self.path.is_file():
            raise StoreError(f"{self.path} is a file, and a store is a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        try_to_set_mode(self.path, self.path.stat().st_mode | 0o055)

    def _read(self, name: str) -> bytes | None:
        try:
            return (self.path / name).read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise StoreError(f"cannot read {self.path / name}: {error.strerror}") from None

    def _write(self, name: str, content: bytes) -> None:
        try:
            with replacing(self.path / name) as stream:
                stream.write(content)
                # Servers run under other users, whatever this one's umask. The folder's mode limits access.
                try_to_set_mode(Path(stream.name), 0o644)
        except OSError as error:
            raise StoreError(f"cannot write {self.path / name}: {error.strerror}") from None


def is_version(text: str) -> bool:
    return _VERSION.fullmatch(text) is not None


def _same_target(first: Variable, second: Variable) -> bool:
    from abslope.schema.names import NameIndex

    named = any(map(NameIndex([first]).find, (second.name, *second.aliases)))
    return named and len({first.unit, second.unit} - {""}) < 2


def _file_name(version: str) -> str:
    if not is_version(version):
        raise StoreError(f"{version[:80]!r} is not a version, which is 12 hexadecimal digits")
    return f"{version}.json"


def _parse_record(content: bytes) -> StoreState:
    written = msgspec.json.decode(content, type=_Format).format
    if written != FORMAT:
        raise ValueError(f"it has store format {written}, and this release reads format {FORMAT}")
    record = msgspec.json.decode(content, type=StoreState)
    last = [event.version for event in (*record.history[-1:], *record.lineage()[-1:])]
    if last != ([] if record.live is None else [record.live] * 2):
        raise ValueError("its live version disagrees with its history")
    return record
