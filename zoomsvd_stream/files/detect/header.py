"""The separator, the header and the first row of a text file, judged by its first lines."""

import re
import unicodedata
from collections import Counter
from dataclasses import replace
from itertools import islice, pairwise, zip_longest

from ...errors import BadRequestError, BadRowError
from ...limits import MAX_SENSORS
from .. import words
from ..formats.lines import SPACES, CellKind, SplitLine, has_values, is_summary, kind, split_lines
from ..formats.own_header import unescaped
from ..plan import Plan
from ..table import Account, check_width, distinct
from .candidates import Candidate
from .choices import Choices
from .shape import Shape

_SEPARATORS = ("\t", ";", ",", "|", SPACES)
_BODY_LINES = 40
_COMMENT = re.compile(r"(#+|%(?=\s)|//)\s*(?=\S)")


def find_header(lines: list[str], plan: Plan, choices: Choices, account: Account) -> tuple[Plan, list[Candidate]]:
    """The plan with the file's layout, and the columns with their names and first cells."""
    told = re.fullmatch(r'"?sep=(.)"?\W*', lines[0]) if lines else None  # Excel's convention
    separator = choices.separator or (told[1] if told else _find_separator(lines))
    filled = [
        record for record in split_lines(lines, separator) if any(record.cells) and not (told and record.line == 1)
    ]
    past = max(choices.header_line or 0, (choices.data_line or 1) - 1)
    if not (body := _body([record for record in filled if record.line > past])):
        cause = "no line holds numbers; check --separator and --encoding" if len(filled) > 1 else "it has no rows"
        raise BadRowError(cause)
    if not choices.sensor and len(body[0]) > 4 * MAX_SENSORS:  # before any time is spent on each column
        check_width(len(body[0]))
    shape = Shape(body)
    if separator == SPACES and not choices.separator and shape.is_prose:
        raise BadRowError("it has words, but no rows; if spaces separate its fields, give --separator space")
    header = _header_line(filled, shape, choices, separator)
    below = [record for record in filled if record.line > (header.line if header else 0)]
    first = choices.data_line or next((line for line, cells in below if shape.may_start(cells, bool(header))), None)
    if first is None:
        raise BadRowError("no line looks like a row; give --header-line and --data-line")
    above = [record for record in filled if record.line < first]
    rows = [record for record in filled if record.line >= first]
    if not choices.data_line and not choices.header_line:
        _refuse_rows_above(above)
    if choices.names:
        names = choices.given_names()
    elif header:
        names = _fit_names(_with_other_levels(header, above), rows, shape, separator)
    else:
        names = []
        if above and choices.header_line is None and separator != SPACES:
            _refuse_unfit_header(above[-1], shape)
    names += [""] * (shape.width - len(names))
    units = [record.cells for record in above if header and record.line > header.line]
    if above and not any(names) and choices.header_line is None:
        account.notes.append("No line above the rows fits as their names; --header-line or --names gives some.")
    plan = replace(plan, separator=separator, header_line=header and header.line, data_line=rows[0].line)
    return replace(plan, n_fields=shape.width, min_fields=shape.needed), _columns(names, units, rows, shape)


def _columns(names: list[str], units: list[list[str]], rows: list[SplitLine], shape: Shape) -> list[Candidate]:
    """Each column with what stands below its name in the lines of `units`, and its cells in the whole rows."""
    whole = [cells for _, cells in rows if len(cells) >= shape.needed and has_values(cells)]
    while len(whole) > 1 and is_summary(whole[-1]):
        whole.pop()
    columns = []
    for index, name in enumerate(distinct(names)):
        cells = [row[index] for row in whole if index < len(row) and row[index] not in words.GAPS]
        columns.append(Candidate(index, name, cells, " ".join(row[index] for row in units if index < len(row))))
    return columns


def _body(filled: list[SplitLine]) -> list[list[str]]:
    """The last lines with values, as examples of rows. They stop at a line of names, to keep the preamble out."""
    body: list[list[str]] = []
    n_below = 0
    for _, cells in reversed(filled):
        if not has_values(cells):
            n_below = n_below or (len(body) if sum(map(bool, cells)) > 1 else 0)
        elif not is_summary(cells):
            body.append(cells)
        if len(body) == _BODY_LINES:
            break
    return body[:n_below] if n_below > 2 or 2 * n_below >= len(body) else body


def _find_separator(lines: list[str]) -> str:
    """The separator that leaves most cells readable. Where there is one column, any that does not occur will do."""
    body = list(islice((line for line in reversed(lines) if re.search(r"\d", line)), _BODY_LINES))

    def merit(separator: str) -> tuple[float, bool]:
        rows = [cells[:200] for line in body for _, cells in split_lines([line[:20_000]], separator) if cells]
        widths = Counter(map(len, rows)).most_common(1)
        shares = [sum(kind(cell) != CellKind.WORD for cell in cells) / len(cells) for cells in rows]
        return round(sum(shares) / max(len(shares), 1), 1), bool(widths) and widths[0][0] > 1

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    # A space is also found inside cells, so it must do better than a mark that splits every line.
    marks = [mark for mark in _SEPARATORS[:-1] if merits[mark][1] and merits[mark][0]]
    if marks and merits[SPACES][0] < 0.9:
        return max(marks, key=merits.__getitem__)
    best = max(_SEPARATORS, key=merits.__getitem__)
    return best if merits[best][1] or any("," in line for line in body) else ","


def _header_line(filled: list[SplitLine], shape: Shape, choices: Choices, separator: str) -> SplitLine | None:
    """Of the lines above the first rows, the one that looks most like names. The tests in `merit` go by rank."""
    filled = [SplitLine(line, _uncommented(cells, separator)) for line, cells in filled]
    if choices.header_line is not None:
        header = next((record for record in filled if record.line == choices.header_line), None)
        if choices.header_line and not header:
            raise BadRequestError(f"--header-line: line {choices.header_line} has no names")
        return header
    above: list[SplitLine] = []
    for index, record in enumerate(filled):
        ahead = (shape.is_row(cells) for _, cells in filled[index : index + 3])
        if record.line >= choices.data_line if choices.data_line else all(ahead):
            break
        above.append(record)
    # Rows with a note or a status word may pass for names too. However many they are, they must not hide the header.
    possible = [record for record in above if shape.may_name(record.cells)]
    candidates = [record for record in possible[:-8] if not has_values(record.cells)][-8:] + possible[-8:]

    def merit(record: SplitLine) -> tuple[int, ...]:
        names = [cell for cell in record.cells if cell]
        n_units = sum(bool(words.UNIT.fullmatch(name)) for name in names)
        return (
            shape.needed - 1 <= len(record.cells) and len(names) <= shape.width + 1,
            # A title may say "Time" too, but it does not reach the last column.
            any(map(_names_time, names)) and not has_values(names) and all(record.cells[: shape.needed][-1:]),
            not words.is_named(record.cells[0], words.CAPTION),
            2 * n_units < len(names),
            sum(kind(name) == CellKind.WORD and not words.STATUS.fullmatch(name) for name in names),
            len(names) <= shape.width and not has_values(names),
            len(set(names)),
            -n_units,
            record.line,
        )

    best = max(candidates, key=merit, default=None)
    if best and has_values(best.cells) and len([one for one in possible if _kinds(one) == _kinds(best)]) > 2:
        raise BadRowError(f"line {best.line}: it may be names or a row; give --header-line {best.line} or --no-header")
    # A logger that restarts writes its header again, perhaps after very few rows.
    for record, following in pairwise(above):
        if best and 2 * len(set(record.cells) & set(best.cells)) > len(best.cells) and shape.is_row(following.cells):
            return record
    return best and next(record for record in above if record.cells == best.cells)


def _kinds(record: SplitLine) -> list[CellKind]:
    return list(map(kind, record.cells))


def _names_time(name: str) -> bool:
    return words.is_named(name, words.TIME, words.PARTS["year"]) and (len(name) > 3 or not words.UNIT.fullmatch(name))


def _with_other_levels(header: SplitLine, above: list[SplitLine]) -> SplitLine:
    """Names may take several lines: groups above names that repeat, and the time's name on a line of its own."""
    names = list(header.cells)
    levels = {line - header.line: cells for line, cells in above if len(cells) == len(names) and not has_values(cells)}
    grouped, group = [], ""
    for name, cell in zip_longest(names, levels.get(-1, ())):
        group = cell or group  # a merged cell is saved in its first column alone
        grouped.append(f"{group}.{name}" if group and name else name)
    if len(set(grouped[1:]) - {""}) > len(set(names[1:]) - {""}):
        names[1:] = [name if _names_time(name) else longer for name, longer in zip(names, grouped, strict=True)][1:]
    names[0] = names[0] or next((levels[n][0] for n in (1, -1) if n in levels and _names_time(levels[n][0])), "")
    return SplitLine(header.line, names)


def _uncommented(cells: list[str], separator: str) -> list[str]:
    if separator == SPACES and cells[0] in ("#", "%", "//"):
        return cells[1:] or cells
    mark = _COMMENT.match(cells[0])
    return [cells[0][mark.end() :], *cells[1:]] if mark and kind(cells[0][mark.end() :]) == CellKind.WORD else cells


def _fit_names(header: SplitLine, rows: list[SplitLine], shape: Shape, separator: str) -> list[str]:
    """The header's names, one for each field of the rows. A header that does not fit them is refused."""
    if shape.is_numbering(header.cells):
        return [] if header.cells[0] else ["index"]
    names = [unicodedata.normalize("NFC", unescaped(name)) for name in header.cells]
    lacks_last = not any(names[shape.needed - 1 :])
    if len(names) < shape.width and (lacks_last or shape.kinds[-1] != CellKind.GAP):
        if len(names) == shape.width - 1 and _starts_with_labels(names, rows, shape):
            return ["", *names]
        if len(names) < shape.needed:
            raise _unfit(header, shape)
    if separator == SPACES and len(names) > shape.width:  # some of the names have spaces in them
        raise _unfit(header, shape)
    return names


def _starts_with_labels(names: list[str], rows: list[SplitLine], shape: Shape) -> bool:
    """R writes a label before each row, and no name above it. Between spaces, a date and its time are two fields."""
    if shape.kinds[0] == CellKind.NUMBER:
        labels = [int(cells[0]) for _, cells in rows if cells[0].isdecimal()]
        counts = len(labels) == len(rows) and all(one < other for one, other in pairwise(labels))
        return counts and (CellKind.TIME in shape.kinds or not shape.whole)
    return shape.kinds[1] == CellKind.TIME or not words.is_named(names[0], words.TIME)


def _refuse_rows_above(above: list[SplitLine]) -> None:
    rowlike = [line for line, cells in above if has_values(cells[:1]) and CellKind.NUMBER in map(kind, cells[1:])]
    if len(rowlike) > 2:
        raise BadRowError(
            f"line {rowlike[0]}: it looks like a row, but unlike those below line {above[-1].line}; cut the file in "
            "two there, or give the first row with --data-line"
        )


def _refuse_unfit_header(record: SplitLine, shape: Shape) -> None:
    if len(record.cells) == shape.width > 2 and _kinds(record)[-2:] == [CellKind.TIME] * 2:
        raise BadRowError(f"line {record.line}: the times run along a line; transpose the table, or give --no-header")
    if sum(map(bool, record.cells)) > 1 and not has_values(record.cells) and not _COMMENT.match(record.cells[0]):
        raise _unfit(record, shape)


def _unfit(header: SplitLine, shape: Shape) -> BadRowError:
    return BadRowError(
        f"line {header.line}: {len(header.cells)} names stand above rows of {shape.width} fields; give the names with "
        "--names, or check --separator and --header-line"
    )
