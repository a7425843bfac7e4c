"""The record from which a study resumes: a line of options, then a line of JSON for each finished fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import msgspec
from filelock import FileLock, Timeout

import abslope
from abslope.errors import AbslopeError, InputError
from abslope.files import write_atomically
from abslope.study.settings import Run, Setting, StudyPlan
from abslope.study.tables import TABLES
from abslope.study.trial import FinishedRun

FORMAT = 1
JOURNAL = "journal.jsonl"


class _Format(msgspec.Struct):
    format: int


class _Header(_Format):
    """These options decide the results. The number of replications does not, so a study can be extended."""

    version: str
    q: float
    seed: int
    methods: list[str]
    settings: list[Setting]


class Journal:
    def __init__(self, stream: BinaryIO, outcomes: dict[Run, FinishedRun]) -> None:
        self._stream = stream
        self.outcomes = outcomes

    def add(self, outcome: FinishedRun) -> None:
        self._stream.write(_line(outcome))
        self._stream.flush()
        self.outcomes[outcome.run] = outcome


@contextmanager
def open_journal(folder: Path, plan: StudyPlan) -> Iterator[Journal]:
    """Lock the folder for this study, and load the fits that an earlier start of it finished."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; a study writes its results to a folder")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / JOURNAL
    header = _Header(FORMAT, abslope.__version__, plan.q, plan.seed, sorted(plan.methods), [*plan.settings])
    try:
        lock = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise AbslopeError(f"another study is running in {folder}") from None
    with lock:
        if not path.exists():
            _check_nothing_to_lose(folder)
        outcomes = _recover(path, header) if path.exists() else {}
        if not outcomes:
            write_atomically(path, _line(header))
        with path.open("ab") as stream:
            yield Journal(stream, outcomes)


def _read_outcomes(lines: BinaryIO) -> dict[Run, FinishedRun]:
    """Read the finished fits. A damaged line is skipped, so that its fit is made again."""
    decoder, outcomes = msgspec.json.Decoder(FinishedRun), {}
    for line in lines:
        try:
            outcome = decoder.decode(line)
        except (msgspec.DecodeError, UnicodeDecodeError):
            continue
        outcomes[outcome.run] = outcome
    return outcomes


def _recover(path: Path, expected: _Header) -> dict[Run, FinishedRun]:
    with path.open("r+b") as stream:
        header = _read_header(stream.readline(), path)
        outcomes = _read_outcomes(stream)
        if outcomes:
            _check_same_options(header, expected, path.parent)
        stream.seek(-1, 2)
        if stream.read(1) != b"\n":  # killed in mid-write: what follows must start a line of its own
            stream.write(b"\n")
    return outcomes


def _read_header(line: bytes, path: Path) -> _Header:
    try:
        written = msgspec.json.decode(line, type=_Format).format
        if written == FORMAT:
            return msgspec.json.decode(line, type=_Header)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not the journal of a study, or its first line is damaged") from error
    raise InputError(f"{path} has format {written}; this version of abslope reads format {FORMAT}")


def _check_same_options(found: _Header, expected: _Header, folder: Path) -> None:
    differences = [
        f"{name} {getattr(found, name)} there, {getattr(expected, name)} here"
        for name in ("version", "q", "seed", "methods")
        if getattr(found, name) != getattr(expected, name)
    ]
    if unshared := set(found.settings) ^ set(expected.settings):
        example = min(unshared)
        differences.append(f"the setting {example} only {'there' if example in found.settings else 'here'}")
    if differences:
        raise InputError(
            f"{folder} holds runs made with other options ({'; '.join(differences)}); "
            "repeat those options to resume, or choose another folder"
        )


def _check_nothing_to_lose(folder: Path) -> None:
    for name in TABLES:
        if (folder / name).exists():
            raise InputError(f"{folder / name} would be overwritten; choose another folder")


def _line(record: msgspec.Struct) -> bytes:
    return msgspec.json.encode(record) + b"\n"
