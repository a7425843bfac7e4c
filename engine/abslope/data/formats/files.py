"""Detects a file's format from its content."""

import gzip
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from io import BufferedIOBase
from pathlib import Path

from abslope.data.formats.source import Source, check_unpacked
from abslope.data.formats.statistical import ParquetFile, StatisticalFile
from abslope.data.formats.text import DelimitedText, NotTextError, detect_encoding
from abslope.data.formats.workbook import OLE_SIGNATURE, ZIP_SIGNATURE, read_sheets
from abslope.errors import InputError

# A tab comes first so that a table of one column keeps its decimal commas whole.
_DELIMITERS = "\t;|,"
_READABLE = "abslope reads CSV and other delimited text, xlsx, xls, SPSS, Stata, SAS, Parquet and gzip"
_GZIP_SIGNATURE = b"\x1f\x8b"
_STATISTICAL = {
    rb"\$FL[23]": "SPSS",
    rb"(?s).{40}ASCII SPSS PORT FILE": "SPSS portable",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": "Stata",
    rb"\x00{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
}
_OTHER_FORMATS = {
    rb"%PDF": "a PDF document",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|\x1f\x8b": "an archive to unpack first",
    rb"(?s).{257}ustar[ \x00]": "a tar archive to unpack first",
    rb"RD[XA][23]\n|X\n\x00\x00\x00": "a data file of R",
    rb"SQLite format 3|\x00\x01\x00\x00Standard (Jet|ACE)": "a database (SQLite is read with --query)",
    rb"ARROW1\x00|FEA1\x00": "a Feather file",
    rb"\x89HDF": "an HDF5 file",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)[\s>]": "XML or a web page",
    rb"\s*(\[\s*)?\{\s*\"[^\"]*\"\s*:": "JSON",
}


def sources_in(path: Path, stack: ExitStack, hidden_sheets: bool = False) -> Iterator[Source]:
    """Yield each way in which the file may hold a table. They can be read until `stack` closes."""
    if not path.is_file():  # a pipe can be read only once
        with path.open("rb") as stream:
            path = _private_copy(stream, stack)
    if _start(path).startswith(_GZIP_SIGNATURE):
        path = _unpacked(path, stack)
    start = _start(path)
    if start.startswith((ZIP_SIGNATURE, OLE_SIGNATURE)):
        yield from read_sheets(path, start.startswith(ZIP_SIGNATURE), hidden_sheets)
    elif start.startswith(b"PAR1\x15"):
        yield ParquetFile(path)
    elif kind := _recognised(start, _STATISTICAL):
        yield StatisticalFile(path, kind)
    elif kind := _recognised(start, _OTHER_FORMATS):
        raise InputError(f"the file is {kind}; {_READABLE}")
    else:
        try:
            encoding = detect_encoding(path)
        except NotTextError as error:
            raise InputError(f"{error}; {_READABLE}") from None
        yield from (DelimitedText(path, encoding, delimiter) for delimiter in _DELIMITERS)


def _start(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(512)


def _recognised(start: bytes, signatures: dict[bytes, str]) -> str | None:
    return next((kind for signature, kind in signatures.items() if re.match(signature, start)), None)


def _unpacked(path: Path, stack: ExitStack) -> Path:
    try:
        with gzip.open(path) as stream:
            size = 0
            while block := stream.read(1 << 20):  # measured first, so that a bomb never reaches the disk
                size += len(block)
                check_unpacked(size)
            stream.rewind()
            return _private_copy(stream, stack)
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(f"the gzip file is damaged or cut short ({error})") from None


def _private_copy(stream: BufferedIOBase, stack: ExitStack) -> Path:
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "table"
    with copy.open("wb") as out:
        shutil.copyfileobj(stream, out)
    return copy
