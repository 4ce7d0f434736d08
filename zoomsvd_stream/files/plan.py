"""The plan: everything that must be known to read a file, as plain values. Columns count from 0, and lines from 1."""

from dataclasses import dataclass
from fractions import Fraction

# The roles of the columns that are used. Any other role is the reason why a column is skipped, such as "row counter".
TIME, SENSOR, TAG, QUALITY, PAIRED = USED = "time", "sensor", "tag", "quality", "paired"
OTHER_TIME, EXCLUDED, EMPTY = "another time", "excluded", "empty"


@dataclass(frozen=True)
class Column:
    """One column of the file, and what it is used for."""

    index: int
    name: str  # "" if it has none
    role: str = SENSOR
    labelled: bool = False  # its cells are kept as labels even if they are numbers, as tags must be
    marks_events: bool = False  # a line with text here and no readings is a logger's event, and not a row

    @property
    def label(self) -> str:
        """What messages call the column."""
        return self.name or f"column {self.index + 1}"


@dataclass(frozen=True)
class TimeRule:
    """How a row gets its time: from `parts`, or from `origin` and `step`. With neither, rows are only numbered."""

    description: str | None = None
    columns: tuple[int, ...] = ()
    parts: tuple[tuple[int, str], ...] = ()  # a column and what it holds; `time/moments.py` lists the meanings
    format: str | None = None  # strptime's codes, for `columns` joined by spaces
    unit: str | None = None  # of a count; without one, the size of the numbers tells
    factor: int = 1  # a count of minutes is 60 of the unit "s"
    origin: int | None = None  # nanoseconds since 1970, for times that have no date
    origin_in_utc: bool = True  # otherwise it is a time in `zone`
    step: Fraction | None = None  # seconds from one row to the next
    date_order: str | None = None  # "dmy", "mdy" or "ymd"; None if it makes no difference
    zone: str | None = None  # of the times that name none themselves
    zone_from: str | None = None  # "flag", "header", "preamble", "values" or "default"


@dataclass(frozen=True)
class Plan:
    """How one file is read. The fields from `encoding` to `min_fields` are for text only."""

    format: str = ""
    compression: str | None = None
    sheet: str | None = None
    maker: str | None = None  # the program that wrote it, if its names tell
    encoding: str = ""
    separator: str = ""
    decimal: str | None = "."  # None if the first lines do not tell; a point is used then
    header_line: int | None = None
    data_line: int = 0
    n_fields: int = 0  # in most rows
    min_fields: int = 0  # a line with fewer has lost a value
    bad_lines: str = "stop"  # or "skip", or "pad"
    columns: tuple[Column, ...] = ()
    tags: tuple[int, ...] = ()  # long format: the columns whose labels, in this order, make a sensor's name
    values: tuple[int, ...] = ()  # long format: the columns whose readings are named by the tags alone
    stream: int | None = None  # the column whose labels name each line's stream
    # If each sensor has its own times: its column, and those of its time. Such a file is read as if it were in long
    # format, and the last two of `columns` are its tags and values.
    pairs: tuple[tuple[int, tuple[int, ...]], ...] = ()
    time: TimeRule = TimeRule()
    good: tuple[str, ...] = ()  # any other label in the column of quality makes the line's readings gaps
    ignore: tuple[str, ...] = ()  # patterns of tags that are no sensors
    states: tuple[tuple[str, float], ...] = ()  # words, in lower case, and their numbers
    units: tuple[tuple[str, str], ...] = ()  # patterns of sensors' names, and the unit to store them in
    missing: tuple[float, ...] = ()  # numbers that stand for a gap

    def with_role(self, *roles: str) -> list[Column]:
        """The columns that have one of these roles, from left to right."""
        return [column for column in self.columns if column.role in roles]

    def labels(self, indices: tuple[int, ...]) -> list[str]:
        return [self.columns[index].label for index in indices]

    @property
    def skipped(self) -> dict[str, str]:
        """The labels of the columns that are not used, each with the reason."""
        return {column.label: column.role for column in self.columns if column.role not in USED}

    @property
    def width(self) -> int:
        """How many of the columns stand in the file."""
        return len(self.columns) - 2 if self.pairs else len(self.columns)

    @property
    def is_workbook(self) -> bool:
        """A workbook's sheet is converted to text as it is opened."""
        return self.format == "text" and self.sheet is not None

    @property
    def place(self) -> str:
        """What messages call the place of a fault."""
        return "line" if self.format == "text" else "row"
