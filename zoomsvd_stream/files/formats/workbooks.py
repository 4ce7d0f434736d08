"""Excel workbooks (.xlsx): the choice of a sheet, and its cells. `sheet_text` lays them out as lines.

openpyxl reads the workbook's parts and each cell. Its own loop over a sheet is not used, as that keeps something of
every row, trusts the size that the sheet states, and does not tell an empty cell from a formula without a result.
"""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import IO, Any
from xml.etree.ElementTree import iterparse

from ...errors import BadRowError, TooLargeError, ZoomSVDError
from ..table import Account
from .converting import ReadingFlags, find_sheet, quoted, require_extra
from .sheet_text import Merge, SheetRow, count_values, write_sheet

# XML is slow to parse, so a workbook may grow less than other packed files.
FREE_XML_BYTES, MAX_XML_RATIO = 8 * 2**20, 100
MAX_TEXT_BYTES = 256 * 2**20  # of the table of texts that all sheets share, which is held in memory
MAX_PART_BYTES = 32 * 2**20  # of any other part that is held in memory, such as the styles
MAX_ROWS, MAX_COLUMNS, MAX_MERGES = 2**20, 2**14, 2**20  # Excel's own, and a merged range for each row

_MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_ROW, _FORMULA, _MERGE = (f"{_MAIN}{tag}" for tag in ("row", "f", "mergeCell"))
_MAX_ELEMENTS_IN_A_ROW = 16 * MAX_COLUMNS
_SAMPLE_ROWS = 200
_SAVE_AGAIN = "save it again as an Excel Workbook (.xlsx), or save the sheet as CSV"


def convert(content: IO[bytes], out: IO[bytes], flags: ReadingFlags, account: Account) -> str:
    """Write one sheet as lines of text, and return its name."""
    require_extra("an Excel workbook", "xlsx", "openpyxl", "defusedxml")
    from defusedxml import DefusedXmlException

    try:
        with warnings.catch_warnings(action="ignore"), closing(_Workbook(content)) as book:  # about styles and the like
            name = find_sheet(flags.sheet, list(book.paths), "sheet") if flags.sheet else _only_table(book, account)
            sheet = _Sheet(book, name)
            write_sheet(out, sheet.rows(), sheet.merges, flags.decimal or ".")
    except ZoomSVDError:
        raise
    except DefusedXmlException:
        raise BadRowError("its XML declares entities, which no workbook needs and which can grow without end") from None
    except Exception as error:  # openpyxl has no error of its own for a damaged part
        if isinstance(error, OSError) and error.errno:
            raise
        raise BadRowError(f"it is a damaged workbook, or one of another kind ({error!s:.100}); {_SAVE_AGAIN}") from None
    if book.counts_from_1904:
        account.notes.append("Its dates count from 1904. Cells must be formatted as dates, or they come 4 years early.")
    if sheet.n_unsolved:
        account.warnings.append(
            f"{sheet.n_unsolved:,} of its cells, from {sheet.first_unsolved} on, have a formula but no saved result, "
            "and were read as gaps; open it in a spreadsheet, recalculate and save it."
        )
    return name


class _LimitedArchive(zipfile.ZipFile):
    """Refuses a part by the size that it states. zipfile never gives more bytes than that."""

    limit: int | None = MAX_PART_BYTES

    def open(self, name: Any, *arguments: Any, **options: Any) -> IO[bytes]:
        part = name if isinstance(name, zipfile.ZipInfo) else self.getinfo(name)
        if self.limit is not None and part.file_size > self.limit:
            raise TooLargeError(
                f"its part {part.filename!r:.60} has over {self.limit // 2**20} MiB, which is the limit; save the "
                "sheet as CSV"
            )
        return super().open(name, *arguments, **options)


class _Workbook:
    """What the sheets share: texts, the styles that mark dates, and the day from which dates count."""

    def __init__(self, content: IO[bytes]) -> None:
        from openpyxl.reader.excel import ExcelReader
        from openpyxl.styles.stylesheet import apply_stylesheet

        self.archive = archive = _LimitedArchive(content)
        if sum(part.file_size for part in archive.infolist()) > FREE_XML_BYTES + MAX_XML_RATIO * content.seek(0, 2):
            raise TooLargeError(
                f"it unpacks to over {MAX_XML_RATIO} times its size, which is a workbook's limit past "
                f"{FREE_XML_BYTES // 2**20} MiB; if you trust it, save the sheet as CSV"
            )
        reader = ExcelReader(content, read_only=True, data_only=True, keep_links=False)
        reader.archive = archive
        reader.read_manifest()
        reader.read_workbook()
        apply_stylesheet(archive, reader.wb)
        # A program that cannot calculate saves 0 for each formula, and asks the spreadsheet to do so on opening.
        self.asks_to_calculate = bool(
            re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(reader.parser.workbook_part_name))
        )
        sheets = [(sheet, link.target) for sheet, link in reader.parser.find_sheets() if "chartsheet" not in link.Type]
        self.paths: dict[str, str] = {sheet.name: path for sheet, path in sheets}
        self.hidden = {sheet.name for sheet, _ in sheets if sheet.state != "visible"}
        if not self.paths or len(set(self.paths.values())) < len(self.paths):
            raise ValueError("it lists no sheets, or one twice")
        archive.limit = MAX_TEXT_BYTES
        reader.read_strings()
        archive.limit = None  # sheets are read a row at a time
        self._reader, self.counts_from_1904 = reader, reader.wb.epoch.year == 1904

    def cell_parser(self) -> Any:
        from openpyxl.worksheet._reader import WorkSheetParser

        book = self._reader.wb
        return WorkSheetParser(
            None, self._reader.shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats
        )

    def close(self) -> None:
        self.archive.close()


class _Sheet:
    """One pass over a sheet. The merged ranges and the counts are whole once `rows` has ended."""

    def __init__(self, book: _Workbook, name: str) -> None:
        self._book, self._path = book, book.paths[name]
        self.merges: list[Merge] = []
        self.n_unsolved, self.first_unsolved = 0, ""

    def rows(self) -> Iterator[SheetRow]:
        """The rows that are not empty."""
        from openpyxl.utils import get_column_letter, range_boundaries

        parser, previous = self._book.cell_parser(), 0
        for element in self._elements():
            if element.tag == _MERGE:
                self.merges.append(Merge(*range_boundaries(element.get("ref"))))
                if len(self.merges) > MAX_MERGES:
                    raise TooLargeError(f"it has over {MAX_MERGES:,} merged ranges, which is the limit")
                continue
            number, parsed = parser.parse_row(element)
            parser.row_dimensions.clear()
            if not previous < number <= MAX_ROWS:
                raise ValueError(f"row {number} is out of order, or past the last that a sheet has")
            previous, cells = number, {}
            for cell, source in zip(parsed, element, strict=True):
                value = cell["value"]
                if not value and self._is_unsolved(source, value):
                    self.n_unsolved += 1
                    self.first_unsolved = self.first_unsolved or f"{get_column_letter(cell['column'])}{number}"
                elif value is not None and value != "":
                    cells[cell["column"]] = value
            if cells:
                yield SheetRow(number, cells)

    def _is_unsolved(self, cell: Any, value: object) -> bool:
        if cell.find(_FORMULA) is None or cell.get("t") == "str":  # the result is empty text
            return False
        return value is None or self._book.asks_to_calculate

    def _elements(self) -> Iterator[Any]:
        """Each row and merged range. Every element is dropped once it has ended, so that memory stays flat."""
        from defusedxml import ElementTree

        with self._book.archive.open(self._path) as part:
            # Entities can be declared only before the first element. After that, the faster parser is safe.
            next(ElementTree.iterparse(part, ["start"], forbid_dtd=True))
            part.seek(0)
            parents: list[Any] = []
            n_held = 0
            for event, element in iterparse(part, ("start", "end")):
                if event == "start":
                    parents.append(element)
                    if (n_held := n_held + 1) > _MAX_ELEMENTS_IN_A_ROW:
                        raise TooLargeError(f"a row is longer than the limit of {MAX_COLUMNS:,} cells")
                    continue
                parents.pop()
                if 0 < len(parents) <= 2:  # rows and merged ranges are at the third level
                    if element.tag in (_ROW, _MERGE):
                        yield element
                    parents[-1].remove(element)
                    n_held = 0


def _only_table(book: _Workbook, account: Account) -> str:
    """The one visible sheet with a table. A cover sheet has at most one number or date in each row."""
    visible = [name for name in book.paths if name not in book.hidden] or list(book.paths)
    if len(book.paths) == 1:
        return visible[0]
    widths = {
        name: min(2, max(map(count_values, islice(_Sheet(book, name).rows(), _SAMPLE_ROWS)), default=0))
        for name in visible
    }
    widest = max(widths.values())
    if len(tables := [name for name in visible if widths[name] == widest]) > 1:
        cause = (
            f"the sheets {quoted(tables)} all hold data" if widest else f"no sheet of {quoted(tables)} starts with data"
        )
        raise BadRowError(f"{cause}; choose one with --sheet")
    if others := [name for name in book.paths if name != tables[0] and widths.get(name, 1)]:
        account.notes.append(f"Other sheets were not read: {quoted(others)}; --sheet chooses one.")
    return tables[0]
