"""National Instruments' TDMS: groups of channels, which are timed by a channel of timestamps or as waveforms.

Channels that share their times form a `_Clock`. The rows are those of all the clocks, merged in order of time.
"""

import logging
import math
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...errors import BadRowError, TooLargeError, ZoomSVDError
from ...limits import MAX_SENSORS
from ...types import Ints
from .. import table, words
from ..spool import Spool
from ..table import Account
from ..time import NO_TIME
from .converting import ReadingFlags, find_sheet, quoted, require_extra, write_frames

MAX_CHANNELS = 4 * MAX_SENSORS  # some may be left out
MAX_SCALES = 1000
# The library goes through every channel for every segment, even one that holds nothing.
FREE_VISITS, MAX_VISITS_PER_BYTE = 2**21, 4

_SECONDS_1904_TO_1970 = 2_082_844_800
_LAST_SECOND = 9 * 10**9  # either side of 1970, for nanoseconds in 64 bits
_HAS_METADATA, _HAS_NEW_LIST, _BIG_ENDIAN = 1 << 1, 1 << 2, 1 << 6
# In a segment's metadata: a channel's path, or the 16 bytes of the start that follows one.
_PATH_OR_START = re.compile(rb"(/'[^\0]{1,1024}')|wf_start_time(?:D\0{3}|\0{3}D)(.{16})", re.DOTALL)
_MOST_METADATA = 2**24
_ONE_GROUP = "choose one group with --sheet"


class _Channel:
    """A channel's values, scaled, and kept in a temporary file in pieces of one length."""

    def __init__(self, source: Any) -> None:
        self.source, self.length = source, len(source)
        self.is_time = source.data_type.__name__ == "TimeStamp"
        self.pieces: list[Callable[[], NDArray[Any]]] = []
        self._pending: list[NDArray[Any]] = []
        self._n_pending = 0

    def add(self, values: Any, spool: Spool, step: int) -> None:
        self._pending.append(_nanoseconds(values["seconds"], values["second_fractions"]) if self.is_time else values)
        self._n_pending += len(values)
        if self._n_pending >= step:
            self.flush(spool, step, self._n_pending % step)

    def flush(self, spool: Spool, step: int, n_kept: int = 0) -> None:
        if self._n_pending:
            values, end = np.concatenate(self._pending), self._n_pending - n_kept
            self.pieces += [spool.put(values[start : start + step]) for start in range(0, end, step)]
            self._pending, self._n_pending = [values[end:].copy()], n_kept


class _Waveform(NamedTuple):
    """Evenly spaced times, in nanoseconds. Without a date they count from the recording's start."""

    start: int
    step: float
    dated: bool


class _Clock(NamedTuple):
    times: _Channel | _Waveform | None
    channels: dict[int, _Channel]  # by their column

    def frames(self, step: int) -> Iterator[pd.DataFrame]:
        """Indexed by their times, if they have any. A channel that ends early has gaps from there on."""
        for piece in range(max(len(channel.pieces) for channel in self.channels.values())):
            live = {column: each for column, each in self.channels.items() if piece < len(each.pieces)}
            frame = pd.DataFrame({column: _series(each, piece) for column, each in live.items()})
            if isinstance(self.times, _Channel):
                frame.index = pd.Index(self.times.pieces[piece]()[: len(frame)])
            elif self.times:
                since_start = np.rint((piece * step + np.arange(len(frame))) * self.times.step).astype(np.int64)
                frame.index = pd.Index(self.times.start + since_start)
            yield frame


def _series(channel: _Channel, piece: int) -> "pd.Series[Any]":
    values = channel.pieces[piece]()
    return pd.Series(values.view("datetime64[ns]") if channel.is_time else values)


def convert(content: IO[bytes], out: IO[bytes], flags: ReadingFlags, account: Account) -> str | None:
    """Write the channels of one group, or of all, as frames. Returns the group's name if --sheet chose one."""
    require_extra("a TDMS file", "tdms", "nptdms")
    from nptdms import TdmsFile

    try:
        size, first_starts = _survey_segments(content)
        with _library_warnings() as logged, TdmsFile.open(content, raw_timestamps=True) as file:
            chosen = flags.sheet and find_sheet(flags.sheet, [group.name for group in file.groups()], "group")
            groups = _groups([file[chosen]] if chosen else file.groups(), size, account)
            _restore_starts([channel for group in groups.values() for channel in group], first_starts, account)
            names, clocks = _clocks(groups, account)
            step = max(64, table.CHUNK_VALUES // max(len(names), 4))
            _read_values(file, [channel for channels in groups.values() for channel in channels], step)
    except ZoomSVDError:
        raise
    except Exception as error:  # the library has no error of its own for a damaged file
        if isinstance(error, OSError) and error.errno:
            raise
        raise BadRowError(f"it is a damaged or unfinished TDMS file ({error!s:.100}); copy it again") from None
    for message in logged:
        if message.startswith("Unsupported scale"):
            raise BadRowError(f"a channel's scaling cannot be applied ({message:.100}); save it with scaled values")
    if logged:
        account.warnings.append(f"It is unfinished or damaged, and was read as far as it goes: {logged[0]:.200}.")
    write_frames(out, names, _frames(clocks, step))
    return chosen or None


def _survey_segments(content: IO[bytes]) -> tuple[int, dict[bytes, tuple[int, int]]]:
    """The file's size, and the first start stated for each channel's path, as seconds and fractions.

    A file whose segments claim far more channels than it has bytes is refused.
    """
    starts: dict[bytes, tuple[int, int]] = {}
    size, position, n_listed, n_visits = content.seek(0, 2), 0, 0, 0
    while position + 32 <= size:
        content.seek(position)
        lead = content.read(32)
        if not lead.startswith(b"TDSm"):
            break
        length, n_metadata, n_objects = struct.unpack_from(">QQI" if lead[4] & _BIG_ENDIAN else "<QQI", lead, 12)
        if lead[4] & _HAS_METADATA:
            n_listed = n_objects if lead[4] & _HAS_NEW_LIST else max(n_listed, n_objects)
            owner = b""
            for path, start in _PATH_OR_START.findall(content.read(min(n_metadata, length, _MOST_METADATA))):
                owner = path or owner
                if start and lead[4] & _BIG_ENDIAN:
                    starts.setdefault(owner, struct.unpack(">qQ", start))
                elif start:  # the fractions come first
                    starts.setdefault(owner, struct.unpack("<Qq", start)[::-1])
        position, n_visits = position + 28 + length, n_visits + n_listed
        if n_visits > FREE_VISITS + MAX_VISITS_PER_BYTE * size:
            raise TooLargeError(
                f"its segments list over {FREE_VISITS:,} channels in all, and past that the limit is "
                f"{MAX_VISITS_PER_BYTE} for each byte of the file; if it is sound, defragment it"
            )
    content.seek(0)
    return size, starts


def _restore_starts(channels: list[_Channel], first_starts: dict[bytes, tuple[int, int]], account: Account) -> None:
    """A recording that is appended to states its start again, and the library keeps only the last."""
    restated = []
    for source in (channel.source for channel in channels):
        last, first = source.properties.get("wf_start_time"), first_starts.get(source.path.encode())
        if last is not None and first and first != (last.seconds, last.second_fractions):
            source.properties["wf_start_time"] = type(last)(*first)
            restated.append(source.name)
    if restated:
        account.warnings.append(
            f"{quoted(restated)}: the file states several starts, and the readings were timed from the first without "
            "a pause. If the recording did pause, the later times are too early; save each run as its own group."
        )


@contextmanager
def _library_warnings() -> Iterator[list[str]]:
    """Collects what the library would print. That is its only sign of a cut file, or of values left unscaled."""
    from nptdms.log import log_manager

    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.getMessage() not in messages[-10:]:
            messages.append(record.getMessage())
        return False

    log_manager.console_handler.addFilter(collect)
    try:
        yield messages
    finally:
        log_manager.console_handler.removeFilter(collect)


def _groups(groups: list[Any], size: int, account: Account) -> dict[str, list[_Channel]]:
    """The channels that have values, in the groups that have numbers."""
    found, left_out = {}, []
    for group in groups:
        sources = [source for source in group.channels() if len(source)]
        for owner in (group, *sources):
            if owner.properties.get("NI_Number_Of_Scales", 0) > MAX_SCALES:
                raise TooLargeError(f"{owner.name!r:.60} claims more scales than the limit of {MAX_SCALES:,}")
        usable = [_Channel(source) for source in sources if source.dtype.kind != "c"]
        if any(not each.is_time and each.source.dtype.kind in "biuf" for each in usable):
            found[group.name] = usable
        kept = {each.source.name for each in found.get(group.name, [])}
        left_out += [f"{group.name}.{source.name}" for source in sources if source.name not in kept]
    lengths = [channel.length for channels in found.values() for channel in channels]
    if not lengths:
        raise BadRowError("no channel holds real numbers")
    if len(lengths) > MAX_CHANNELS:
        raise TooLargeError(f"it has {len(lengths):,} channels, and the limit is {MAX_CHANNELS:,}; {_ONE_GROUP}")
    if sum(lengths) > 8 * size:
        raise TooLargeError(f"it claims {sum(lengths):,} values in {size:,} bytes, and the limit is one for each bit")
    if left_out:
        account.notes.append(f"Left out, as complex numbers or in a group without readings: {quoted(left_out)}.")
    return found


def _clocks(groups: dict[str, list[_Channel]], account: Account) -> tuple[list[str], list[_Clock]]:
    """The columns' names, and the clocks. If the channels have times, the first column is theirs."""
    timings = {channel: timing for group in groups.values() for channel, timing in _timings(group).items()}
    # True for times with dates, False for times since the start, and None for no times.
    kinds = {timing.dated if isinstance(timing, _Waveform) else bool(timing) or None for timing in timings.values()}
    if len(groups) > 1 and kinds != {True}:
        raise BadRowError(f"the groups {quoted(list(groups))} do not all have dates to line them up by; {_ONE_GROUP}")
    dated = True in kinds
    if len(kinds) > 1:
        timed = {
            channel: timing
            for channel, timing in timings.items()
            if timing and not (dated and isinstance(timing, _Waveform) and not timing.dated)
        }
        untimed = [channel.source.name for channel in timings if channel not in timed]
        account.warnings.append(f"{quoted(untimed)}: left out, as the file does not say when they were measured.")
        timings = dict(timed)
    names = [] if kinds == {None} else ["time" if dated else "time (s)"]
    clocks: dict[object, _Clock] = {}
    for channel, timing in timings.items():
        clocks.setdefault(timing, _Clock(timing, {})).channels[len(names)] = channel
        names.append(f"{channel.source.group_name}.{channel.source.name}" if len(groups) > 1 else channel.source.name)
    if len(clocks) > 1:
        account.notes.append("Its channels have different times, so its rows have gaps; --interval lines them up.")
    return names, list(clocks.values())


def _timings(group: list[_Channel]) -> dict[_Channel, _Channel | _Waveform | None]:
    """What gives each channel of a group its times: its own date and rate, or else timestamps, or else its rate."""
    stamps = [channel for channel in group if channel.is_time]
    waveforms = {channel: _waveform(channel) for channel in group if not channel.is_time}
    # A channel of numbers or text may be the time. Detection then reads it, as it would a column.
    if not stamps and not any(each and each.dated for each in waveforms.values()):
        named = any(words.is_named(channel.source.name, words.TIME) for channel in group)
        if named and len(set(waveforms.values()) - {None}) <= 1:
            return dict.fromkeys(group)
    timings: dict[_Channel, _Channel | _Waveform | None] = {}
    # Timestamps stand before their channels, unless the group ends with some and does not start with any.
    ordered = group[::-1] if group[-1].is_time and not group[0].is_time else group
    nearest = next((channel for channel in ordered if channel.is_time), None)
    for channel in ordered:
        if channel.is_time:
            nearest = channel
            continue
        waveform = waveforms[channel]
        fitting = [each for each in (nearest, *stamps) if each and each.length == channel.length]
        if waveform and waveform.dated:
            timings[channel] = waveform
        elif fitting or (nearest and nearest.length > channel.length and not waveform):
            timings[channel] = fitting[0] if fitting else nearest
        else:
            timings[channel] = waveform
    return {channel: timings[channel] for channel in waveforms}


def _waveform(channel: _Channel) -> _Waveform | None:
    properties = channel.source.properties
    step, offset = float(properties.get("wf_increment", 0)), float(properties.get("wf_start_offset", 0))
    if not step > 0 or properties.get("wf_xunit_string", "s").lower() not in ("", "s", "sec", "seconds"):
        return None
    start = properties.get("wf_start_time")
    # A waveform without a date counts from LabVIEW's zero, the start of 1904.
    dated = start is not None and start.seconds > 365 * 24 * 3600
    seconds = start.seconds - _SECONDS_1904_TO_1970 if dated else 0
    if not abs(seconds) + abs(offset) + step * channel.length < _LAST_SECOND or not math.isfinite(offset):
        raise BadRowError(f"the times of {channel.source.name!r:.60} are outside the years 1678 to 2261")
    first = int(_nanoseconds(np.array([start.seconds]), np.array([start.second_fractions]))[0]) if dated else 0
    return _Waveform(first + round(offset * 1e9), step * 1e9, dated)


def _nanoseconds(seconds: Ints, fractions: NDArray[Any]) -> Ints:
    """LabVIEW's timestamps, to the microsecond: most were float64 once, so further digits are noise. 0 is no time."""
    since_1970 = seconds.astype(np.int64) - _SECONDS_1904_TO_1970
    moments = since_1970 * 10**9 + np.rint(fractions / 2.0**64 * 1e6).astype(np.int64) * 1000
    return np.where((seconds != 0) & (np.abs(since_1970) < _LAST_SECOND), moments, NO_TIME)


def _read_values(file: Any, channels: list[_Channel], step: int) -> None:
    spool = Spool()
    for chunk in file.data_chunks():
        for channel in channels:
            if len(part := chunk[channel.source.group_name][channel.source.name]):
                channel.add(np.asarray(part[:]), spool, step)
    for channel in channels:
        channel.flush(spool, step)


def _frames(clocks: list[_Clock], step: int) -> Iterator[pd.DataFrame]:
    timing, n_rows = clocks[0].times, 0
    for frame in clocks[0].frames(step) if len(clocks) == 1 else _merged(clocks, step):
        times = frame.index.to_numpy()
        frame.index = pd.RangeIndex(n_rows + 1, n_rows + 1 + len(frame))
        n_rows += len(frame)
        if isinstance(timing, _Waveform) and not timing.dated:
            frame[0] = times / 1e9
        elif timing:
            frame[0] = pd.DatetimeIndex(times.view("datetime64[ns]"), tz="UTC")
        yield frame


def _merged(clocks: list[_Clock], step: int) -> Iterator[pd.DataFrame]:
    """The clocks' rows in order of time. Readings with the same time share a row."""
    sources = [_rising(clock, step) for clock in clocks]
    held = {source: frame for source in sources if (frame := next(source, None)) is not None}
    while held:
        # No clock has an unread time before the end of the shortest frame, so all rows up to there are known.
        known = min(frame.index[-1] for frame in held.values())
        times = np.unique(np.concatenate([frame.index[frame.index <= known] for frame in held.values()]))[:step]
        parts = []
        for source, frame in list(held.items()):
            if n_taken := int(frame.index.searchsorted(times[-1], "right")):
                parts.append(frame.iloc[:n_taken].reindex(times))
            if (rest := frame.iloc[n_taken:] if n_taken < len(frame) else next(source, None)) is None:
                del held[source]
            else:
                held[source] = rest
        yield pd.concat(parts, axis=1)


def _rising(clock: _Clock, step: int) -> Iterator[pd.DataFrame]:
    last = NO_TIME
    for frame in clock.frames(step):
        times = np.append(last, frame.index)
        if (times[1:] <= times[:-1]).any():
            name = next(iter(clock.channels.values())).source.name
            raise BadRowError(
                f"the times of {name!r:.60} repeat, go back or are missing, so it cannot be lined up with channels "
                f"that have other times; {_ONE_GROUP}"
            )
        last = times[-1]
        yield frame
