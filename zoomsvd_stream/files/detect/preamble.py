"""What the lines above the header say about time: a start, a sampling interval, a zone."""

import re
from fractions import Fraction
from itertools import pairwise

from ...lengths import TIME_UNITS
from ..formats.lines import SEGMENT_END, split_lines
from ..words import plain, time_unit

_HERTZ = {"": 1, "hz": 1, "khz": 10**3, "mhz": 10**6, "s/s": 1, "sps": 1}
_ENTRY = re.compile(r"""\W*([^\t,;:="]+)"?\s*[\t,;:=][\s,;:="]*([^\t;"\n]*)""")
_AMOUNT = re.compile(r"(\d+(?:[.,]\d+)?(?:e[-+]?\d\d?)?)[\s,]*([^\s\d,]*)", re.IGNORECASE)


class Preamble:
    """Lines of a key and a value, or a line of keys above their values. Of a repeated key, the last counts."""

    def __init__(self, lines: list[str], separator: str) -> None:
        self._entries = [(found[1], found[2].strip(" ,")) for line in lines if (found := _ENTRY.match(line))]
        self._by_channel: dict[str, list[str]] = {}
        if any(SEGMENT_END in line for line in lines):  # LabVIEW gives a value for each channel
            records = (list(filter(None, cells)) for _, cells in split_lines(lines, separator))
            self._by_channel = {cells[0]: cells[1:] for cells in records if len(cells) > 1}
            self._entries = [(key, values[0]) for key, values in self._by_channel.items()]
        for above, below in pairwise(re.split(r"[,;\t]", line.strip()) for line in lines):
            if len(set(above)) == len(above) == len(below) > 3 and all(above) and not re.search(r"\d", "".join(above)):
                self._entries[:0] = zip(above, below, strict=True)

    def _entry(self, keys: str) -> tuple[str, str]:
        """The last key that matches, and its value."""
        return next((entry for entry in reversed(self._entries) if re.fullmatch(keys, plain(entry[0]))), ("", ""))

    def varies(self, key: str) -> bool:
        """Whether LabVIEW's channels have different values under this key."""
        return len(set(self._by_channel.get(key, ()))) > 1

    def doubt_of_start(self) -> str:
        """Why the start may not be that of every channel's first row, or ""."""
        if self.varies("Date") or self.varies("Time"):
            return "Its channels start at different times, and all were given the first one's"
        is_moved = any(re.match(r"[-+0.,]*[1-9]", offset) for offset in self._by_channel.get("X0", ()))
        return "Its X0 is not 0, and may or may not be part of its start time" if is_moved else ""

    def zone(self) -> str:
        """The zone as it is written, or ""."""
        zone = self._entry("timezone|tz|utcoffset|zeitzone")[1]
        return f"+{zone}" if zone.isdecimal() else zone

    def start(self) -> str:
        """The start as it is written, or "". A date alone may be that of the export, so it is not enough."""
        date = self._entry("(start)?date")[1].split(",")[0]
        time = self._entry("(start)?time|t0|start(ed)?|startdatetime|(acquisition|recording)start(time)?")[1]
        return time if not re.match(r"\d\d?:", time) else f"{date} {time}" if date else ""

    def step(self) -> Fraction | None:
        """Seconds from one row to the next."""
        count, word = self._amount("delta[xt]|dt|xincrement|(sampl(e|ing)|log(ging)?|time)(interval|period|step)")
        if count and (unit := time_unit(word or "s")):
            return count * unit[1] * TIME_UNITS[unit[0]] / 10**9
        count, word = self._amount("sampl(e|ing)(rate|frequency)|fs")
        return 1 / (count * _HERTZ[word]) if count and word in _HERTZ else None

    def _amount(self, keys: str) -> tuple[Fraction, str]:
        """An entry's number, or 0; and its unit, which follows it or stands in brackets in the key."""
        key, value = self._entry(keys)
        if ":" in value or not (found := _AMOUNT.match(value)):
            return Fraction(0), ""
        in_key = re.search(r"[(\[](.*?)[)\]]", key)
        return Fraction(found[1].replace(",", ".")), (found[2] or (in_key[1] if in_key else "")).lower()
