"""The part of PromQL that is served: one selector, or a sum of numbers, which is Grafana's health check."""

import ast
import math
import re
from collections.abc import Callable
from functools import cache

import re2

from ...errors import BadRequestError, TooLargeError
from ...lengths import duration
from ...times import to_nanoseconds

MAX_QUERY_CHARACTERS = 2**16
MAX_MATCHERS = 32  # of one request
_PATTERN_BYTES = 2**21  # of memory, for one compiled regular expression

# The quantifiers are possessive, so no text makes these go back over what they have read.
_STRING = r""" "(?:[^"\\\n]|\\.)*+" | '(?:[^'\\\n]|\\.)*+' | `[^`]*+` """
_MATCHER = re.compile(rf"\s*+ ([a-zA-Z_]\w*+) \s*+ (=~|!~|!=|=) \s*+ ({_STRING}) \s*+ (?:,|\Z)", re.VERBOSE | re.ASCII)
_SELECTOR = re.compile(r"([a-zA-Z_:][\w:]*+)?\s*+(?:\{(.*)\})?", re.DOTALL | re.ASCII)
_SUM = re.compile(r"\s*+\d++(?:\.\d++)?\s*+(?:\+\s*+\d++(?:\.\d++)?\s*+)*+", re.ASCII)
_UNITS = {"ms": "1ms", "s": "1s", "m": "1m", "h": "1h", "d": "1d", "w": "1w", "y": "365d"}
_DURATION_PART = re.compile(rf"(\d{{1,18}})({'|'.join(_UNITS)})", re.ASCII)


class Selector:
    """Conditions on labels, such as `zoomsvd_value{stream="pump-1", sensor=~"temp.*"}`.

    >>> selector = Selector('zoomsvd_value{sensor=~"temp.*", sensor!="temp_2"}')
    >>> [selector.accepts("sensor", name) for name in ("temp_1", "temp_2", "a_temp")], selector.accepts("unit", "K")
    ([True, False, False], True)
    """

    def __init__(self, text: str, most_matchers: int = MAX_MATCHERS) -> None:
        if len(text) > MAX_QUERY_CHARACTERS:
            raise TooLargeError(f"a query may have at most {MAX_QUERY_CHARACTERS:,} characters")
        if (found := _SELECTOR.fullmatch(text.strip())) is None:
            raise _unsupported(text)
        metric, inside, position = found[1], (found[2] or "").strip(), 0
        matchers = [("__name__", "=", metric)] if metric else []
        while position < len(inside):
            if (matcher := _MATCHER.match(inside, position)) is None:
                raise _unsupported(text)
            matchers.append((matcher[1], matcher[2], _unquoted(matcher[3])))
            position = matcher.end()
        if not matchers:
            raise _unsupported(text)
        if len(matchers) > most_matchers:
            raise TooLargeError(f"a request may have at most {MAX_MATCHERS} matchers")
        self.n_matchers = len(matchers)
        self._tests = [(label, _test(operator, value)) for label, operator, value in matchers]
        self.labels = {label for label, _ in self._tests}

    def accepts(self, label: str, value: str) -> bool:
        """Whether a series may have this value. One that lacks the label has the empty value."""
        return all(test(value) for own, test in self._tests if own == label)


def scalar(text: str) -> float | None:
    """The value of a query such as `1+1`; None if it is of another kind."""
    return math.fsum(map(float, text.split("+"))) if len(text) < 100 and _SUM.fullmatch(text) else None


def moment(name: str, text: str) -> int:
    """Seconds since 1970 or RFC 3339, as nanoseconds. Prometheus counts whole milliseconds."""
    try:
        seconds = float(text)
    except ValueError:
        seconds = None
    try:
        nanoseconds = to_nanoseconds(text) if seconds is None else to_nanoseconds(seconds, "s")
    except ValueError as error:
        raise BadRequestError(f"{name}: {error}") from None
    return round(nanoseconds, -6)


def step(text: str) -> int:
    """Seconds, or a duration as Prometheus writes it, as nanoseconds.

    >>> step("0.5"), step("1m30s")
    (500000000, 90000000000)
    """
    try:
        if text and not _DURATION_PART.sub("", text):
            length = sum(int(count) * duration(_UNITS[unit]) for count, unit in _DURATION_PART.findall(text))
        else:
            length = round(float(text) * 1000) * 10**6
    except (ValueError, OverflowError):
        length = 0
    if not 0 < length <= duration("36500d"):
        raise BadRequestError(f"step must be a length from 1ms to 100y, such as 15 or 1m, not {text!r:.60}")
    return length


def _test(operator: str, wanted: str) -> Callable[[str], bool]:
    is_negated = operator.startswith("!")
    if not operator.endswith("~"):
        return lambda value: (value == wanted) != is_negated
    # RE2 is Prometheus's own syntax, and takes time in proportion to the text, whatever the pattern.
    options = re2.Options()
    options.max_mem, options.log_errors, options.dot_nl, options.never_capture = _PATTERN_BYTES, False, True, True
    try:
        pattern = re2.compile(wanted, options)
    except re2.error as error:
        cause = error.args[0].decode(errors="replace")
        raise BadRequestError(f"cannot use the regular expression {wanted!r:.60}: {cause:.100}") from None
    finally:
        re2.purge()  # or its cache would keep the memory of users' patterns
    return cache(lambda value: (pattern.fullmatch(value) is not None) != is_negated)


def _unquoted(literal: str) -> str:
    r"""Go's escapes are Python's too. An unknown one, as in "\d", is a mistake in both."""
    if literal.startswith("`"):
        return literal[1:-1]
    try:
        if any(escape not in "abfnrtv\\'\"xuU0123" for escape in re.findall(r"\\(.)", literal)):
            raise ValueError
        return str(ast.literal_eval(literal)).encode().decode()
    except (SyntaxError, ValueError):
        raise BadRequestError(f"{literal:.60} has a bad escape; write a backslash as two") from None


def _unsupported(text: str) -> BadRequestError:
    return BadRequestError(
        'only a selector is supported, such as zoomsvd_value{stream="pump-1",sensor=~"temp.*"}, with no function, '
        f"operator, range or offset; found {text!r:.100}"
    )
