"""Telling a file's format by its content."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from abslope.data.formats.source import Source
from abslope.data.formats.text import DelimitedText, detect_encoding
from abslope.data.formats.workbook import ZIP_SIGNATURE, read_sheets
from abslope.errors import InputError

# A tab comes first so that a table of one column keeps its decimal commas whole.
_DELIMITERS = "\t;|,"
_OTHER_FORMATS = {
    b"\x1f\x8b": "the file is compressed with gzip; unpack it first",
    b"\xd0\xcf\x11\xe0": "the workbook is an old xls one or has a password; save it as plain xlsx or CSV",
    b"%PDF": "the file is a PDF document, not a CSV or xlsx table",
    b"PAR1": "the file is in the Parquet format; save it as CSV",
}


def sources_in(path: Path, stack: ExitStack) -> Iterator[Source]:
    """Each way in which the file may hold a table. They can be read until `stack` closes."""
    if not path.is_file():
        path = _spooled(path, stack)
    with path.open("rb") as stream:
        start = stream.read(8)
    for signature, advice in _OTHER_FORMATS.items():
        if start.startswith(signature) and (signature != b"PAR1" or start[4:5] == b"\x15"):
            raise InputError(advice)
    if start.startswith(ZIP_SIGNATURE):
        yield from read_sheets(path)
    else:
        encoding = detect_encoding(path)
        yield from (DelimitedText(path, encoding, delimiter) for delimiter in _DELIMITERS)


def _spooled(path: Path, stack: ExitStack) -> Path:
    """A private copy of a pipe's content, since a table is read more than once."""
    with path.open("rb") as stream:
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "table"
        with copy.open("wb") as out:
            shutil.copyfileobj(stream, out)
    return copy
