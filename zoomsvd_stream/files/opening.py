"""A file's bytes, unpacked. Its content tells its kind, never its name."""

import bz2
import gzip
import lzma
import re
import shutil
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from xxhash import xxh3_128

from ..errors import BadRequestError, BadRowError, ZoomSVDError
from .spool import scratch_file
from .table import Account

_PACKERS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_FORMATS = {"parquet": rb"PAR1\x15", "npy": rb"\x93NUMPY"}
_SPREADSHEET = "a spreadsheet; save the sheet as CSV"
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": _SPREADSHEET,
    rb"\x28\xb5\x2f\xfd": "packed with zstd; unpack it into a pipe: zstd -dc FILE | zoomsvd import -",
    rb"7z\xbc\xaf|Rar!\x1a": "an archive of a kind that cannot be read; unpack it",
    rb"\x89HDF|CDF[\x01\x02]|TDSm|SQLite format|MATLAB \d|ARROW1|%PDF": "not CSV, Parquet or .npy; convert it to one",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"|\[\s*\[)': "JSON; convert it to CSV, or send it to a topic as messages",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html)": "XML or a web page; save the data as CSV",
}


class Opened(NamedTuple):
    content: IO[bytes]
    digest: str
    size: int  # as stored
    position: Callable[[], int]  # how much of that has been read


@contextmanager
def opened(path: Path, account: Account) -> Iterator[Opened]:
    """`-` is standard input. Whatever goes wrong with the bytes inside the block is explained too."""
    try:
        with ExitStack() as stack:
            raw: IO[bytes] = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            if raw.isatty():
                raise BadRequestError("it is a terminal; name a file, or pipe one in")
            if not raw.seekable() or raw.tell():
                pipe, raw = raw, stack.enter_context(scratch_file())
                shutil.copyfileobj(pipe, raw)
                raw.seek(0)
            digest = xxh3_128()
            while piece := raw.read(2**20):
                digest.update(piece)
            size = raw.tell()
            yield Opened(_unpacked(raw, stack, account), digest.hexdigest(), size, raw.tell)
    except ZoomSVDError:
        raise
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError) as error:
        if isinstance(error, IsADirectoryError):
            raise BadRequestError(f"it is a folder; name the files in it, as in {path / '*.csv'}") from None
        if isinstance(error, OSError) and error.errno:
            raise BadRequestError(f"cannot read {account.file}: {error.strerror}") from None
        raise BadRowError(f"it is a damaged or unfinished {account.compression} file; copy it again") from None


def _start(content: IO[bytes]) -> bytes:
    content.seek(0)
    start = content.read(512)
    content.seek(0)
    return start


def _unpacked(content: IO[bytes], stack: ExitStack, account: Account) -> IO[bytes]:
    for name, (mark, unpack) in _PACKERS.items():
        if re.match(mark, _start(content)):
            account.compression = name
            content = stack.enter_context(unpack(content))
    if _start(content)[257:263] in (b"ustar\0", b"ustar "):
        account.compression = "tar"
        tar = stack.enter_context(tarfile.TarFile(fileobj=content))
        content = tar.extractfile(_only([member.name for member in tar if member.isfile()])) or content
    elif _start(content).startswith(b"PK\3\4"):
        account.compression = "zip"
        archive = stack.enter_context(zipfile.ZipFile(content))
        members = [member.filename for member in archive.infolist() if not member.is_dir()]
        if {"[Content_Types].xml", "mimetype"} & set(members):
            raise BadRowError(f"it is {_SPREADSHEET}")
        if len(members) > 1 and all(member.endswith(".npy") for member in members):
            account.format, account.compression = "npz", None
            return content
        member = _only(members)
        try:
            content = stack.enter_context(archive.open(member))
        except RuntimeError:
            raise BadRowError("it has a password, or is packed in an unusual way; unpack it") from None
    start = _start(content)
    for mark, what in _FOREIGN.items():
        if re.match(mark, start):
            raise BadRowError(f"it is {what}")
    account.format = next((name for name, mark in _FORMATS.items() if re.match(mark, start)), "text")
    return content


def _only(members: list[str]) -> str:
    files = [member for member in members if not Path(member).name.startswith(".")]  # macOS adds hidden ones
    if len(files) != 1:
        raise BadRowError(f"the archive holds {len(files)} files, not one; unpack it, and name those to read")
    return files[0]
