"""Opening and unpacking a file. Its first bytes tell its compression and its format; its name is never used."""

import bz2
import gzip
import hashlib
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
from typing import IO, Any, cast

from xxhash import xxh3_128

from ...errors import BadRequestError, BadRowError, ZoomSVDError
from ..spool import scratch_file
from ..table import Account
from . import json_lines, sheet_text, tdms, workbooks
from .converting import ReadingFlags
from .growth import LINE_BYTES, Unpacked, check_unpacked

_PACKERS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_FORMATS = {"parquet": rb"PAR1\x15", "npy": rb"\x93NUMPY", "tdms": rb"TDSm"}
_CONVERTERS: dict[str, Callable[[IO[bytes], IO[bytes], ReadingFlags, Account], str | None]] = {
    "xlsx": workbooks.convert,
    "tdms": tdms.convert,
    "jsonl": json_lines.convert,
}
_SPREADSHEET = "a spreadsheet that is not .xlsx, or has a password; save it as .xlsx without one, or as CSV"
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": _SPREADSHEET,
    rb"\x28\xb5\x2f\xfd": "packed with zstd; unpack it into a pipe: zstd -dc FILE | zoomsvd import -",
    rb"7z\xbc\xaf|Rar!\x1a": "an archive of a kind that cannot be read; unpack it",
    rb"\x89HDF|CDF[\x01\x02]|SQLite format|MATLAB \d|ARROW1|%PDF": "not CSV, Parquet or .npy; convert it to one",
    rb"TDSh": "the index of a TDMS file; name the .tdms file itself",
    rb'(\xef\xbb\xbf)?\s*\[\s*(\{\s*"|\[)': "one JSON list; make it an object a line: jq -c '.[]' FILE",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html)": "XML or a web page; save the data as CSV",
}


class OpenFile:
    """A file's unpacked `content`, which can be read again from its start."""

    def __init__(self) -> None:
        self.format = "text"
        self.compression: str | None = None
        self.known: dict[str, Any] = {}  # choices that a conversion has settled, so that detection does not guess them

    def open(self, path: Path, stack: ExitStack) -> None:
        """Whatever must be closed later goes on the stack. A pipe is copied, as it can be read only once."""
        raw: IO[bytes] = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
        if raw.isatty():
            raise BadRequestError("it is a terminal; name a file, or pipe one in")
        if not raw.seekable() or raw.tell():
            pipe, raw = raw, stack.enter_context(scratch_file())
            shutil.copyfileobj(pipe, raw)
            raw.seek(0)
        self.digest: str = hashlib.file_digest(raw, xxh3_128).hexdigest()  # type: ignore[call-overload]
        self.content, self.size, self.position = raw, raw.tell(), raw.tell  # size and position are before unpacking
        self.size_on_disk = self.size
        self._unpack(stack)
        start = self._start()
        for mark, what in _FOREIGN.items():
            if re.match(mark, start):
                raise BadRowError(f"it is {what}")
        self.format = next((name for name, mark in _FORMATS.items() if re.match(mark, start)), self.format)
        if json_lines.is_json_lines(start):
            self.format = "jsonl"

    def convert(self, flags: ReadingFlags, account: Account, stack: ExitStack) -> None:
        """Replace the content of a workbook by a sheet's text, and that of TDMS or JSON Lines by frames."""
        if flags.sheet and self.format not in ("xlsx", "tdms"):
            raise BadRequestError("--sheet is for a workbook or a TDMS file, and this is neither")
        if self.format not in _CONVERTERS:
            return
        # Unpacking all of it first finds one that is too large at once, and lets the readers jump about in it.
        if self.compression:
            packed, self.content = self.content, stack.enter_context(scratch_file())
            n_lines = 0
            while piece := packed.read(2**20):
                self.content.write(piece)
                n_lines += piece.count(b"\n") if self.format == "jsonl" else 0
                check_unpacked(LINE_BYTES * n_lines, self.size)
            self.content.seek(0)
        converted = stack.enter_context(scratch_file())
        sheet = _CONVERTERS[self.format](self.content, converted, flags, account)
        self.content, self.size, self.position = converted, converted.tell(), converted.tell
        converted.seek(0)
        self.known = {"sheet": sheet}
        if self.format == "xlsx":
            self.format = "text"
            self.known |= {"encoding": "utf-8", "separator": sheet_text.SEPARATOR, "decimal": flags.decimal or "."}

    def _start(self) -> bytes:
        self.content.seek(0)
        start = self.content.read(512)
        self.content.seek(0)
        return start

    def _unpack(self, stack: ExitStack) -> None:
        for name, (mark, unpack) in _PACKERS.items():
            if re.match(mark, self._start()):
                unpacked = Unpacked(stack.enter_context(unpack(self.content)), self.position, self.size)
                self.compression, self.content = name, cast(IO[bytes], unpacked)
        if self._start()[257:263] in (b"ustar\0", b"ustar "):
            self.compression = "tar"
            tar = stack.enter_context(tarfile.TarFile(fileobj=self.content))
            member = tar.getmember(_only([member.name for member in tar if member.isfile()]))
            check_unpacked(member.size, self.size)  # a sparse one is larger than the archive
            self.content = tar.extractfile(member) or self.content
        elif self._start().startswith(b"PK\3\4"):
            outer, self.compression = self.compression, "zip"
            archive = stack.enter_context(zipfile.ZipFile(self.content))
            members = [member.filename for member in archive.infolist() if not member.is_dir()]
            if "[Content_Types].xml" in members:
                self.format, self.compression = "xlsx", outer
                return
            if "mimetype" in members:
                raise BadRowError(f"it is {_SPREADSHEET}")
            check_unpacked(sum(member.file_size for member in archive.infolist()), self.size)
            if len(members) > 1 and all(member.endswith(".npy") for member in members):
                self.format, self.compression = "npz", None
                return
            try:
                self.content = stack.enter_context(archive.open(_only(members)))
            except RuntimeError:
                raise BadRowError("it has a password, or is packed in an unusual way; unpack it") from None
        if self.compression in ("tar", "zip") and self._start().startswith(b"PK\3\4"):
            self.format = "xlsx"


@contextmanager
def open_file(path: Path, account: Account, flags: ReadingFlags) -> Iterator[OpenFile]:
    """Open a file, or `-` for standard input. Damage that shows while it is being read gets a clear error too."""
    file, doubts = OpenFile(), ""
    try:
        with ExitStack() as stack:
            file.open(path, stack)
            file.convert(flags, account, stack)
            doubts = " ".join(account.warnings)
            yield file
    except ZoomSVDError as error:
        if doubts:  # such as formulas without results, which may be the true cause
            raise type(error)(f"{error}. {doubts}") from None
        raise
    except IsADirectoryError:
        raise BadRequestError(f"it is a folder; name the files in it, as in {path / '*.csv'}") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError) as error:
        if isinstance(error, OSError) and error.errno:
            raise BadRequestError(f"cannot read {account.file}: {error.strerror}") from None
        raise BadRowError(f"it is a damaged or unfinished {file.compression} file; copy it again") from None


def _only(members: list[str]) -> str:
    """The one file in an archive; any other number is refused."""
    files = [member for member in members if not Path(member).name.startswith(".")]  # macOS adds hidden ones
    if len(files) != 1:
        raise BadRowError(f"the archive holds {len(files)} files, not one; unpack it, and name those to read")
    return files[0]
