# Reads a message's times as nanoseconds since 1970. It must follow the same rules as zoomsvd_stream/times.py.

from libc.math cimport fabs, floor, isfinite
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t

from byte_buffer cimport Bytes
from msgpack_reader cimport (
    BYTES, EXTENSION, FLOAT32, FLOAT64, HUGE_INTEGER, INTEGER, TEXT, Item, MsgReader, big32, big64, fail, read_item,
    refuse, refuse_kind,
)

cdef enum:
    SECOND = 1_000_000_000
    HALF_HOUR_MS = 1_800_000

cdef struct LocalZone:  # the zone of times that name none
    void* clock  # a LocalClock
    int64_t minute  # the local minute that was last looked up
    int64_t offsets[2]  # its nanoseconds ahead of UTC, the first and the second time that clocks show it
    int64_t n_guessed  # times that come twice, and were taken for the first

cdef struct TimeRules:
    int64_t scale  # nanoseconds in the stream's time unit, or 0 to tell the unit from each number's size
    int64_t horizon  # the latest time accepted
    void* context  # the DecoderContext, which parses and prints times as text
    LocalZone* zone  # NULL for UTC
    int64_t record_time  # Kafka's, in milliseconds


cdef inline int refuse_range(MsgReader reader) except -1 nogil:
    return refuse(reader, "the time is outside the years 1678 to 2261; check the time unit")


cdef inline int refuse_future(MsgReader reader, TimeRules rules, int64_t time) except -1 with gil:
    shown = (<object>rules.context).format_time(time)
    cause = f"{shown} is more than a day in the future; check the sender's clock and the time unit"
    return fail(reader, cause, False)


cdef inline int check_time(MsgReader* reader, TimeRules rules, int64_t time) except -1 nogil:
    if time < -INT64_MAX or time == INT64_MAX:
        refuse_range(reader[0])
    if time > rules.horizon:
        refuse_future(reader[0], rules, time)
    return 0


cdef inline int64_t scale_of(TimeRules rules, int64_t whole) noexcept nogil:
    """Nanoseconds in the stream's time unit. If it has none, the number's size decides: s, ms, µs or ns."""
    cdef uint64_t size = -<uint64_t>whole if whole < 0 else <uint64_t>whole
    if rules.scale:
        return rules.scale
    if size < 100_000_000_000ULL:
        return SECOND
    if size < 100_000_000_000_000ULL:
        return 1_000_000
    return 1000 if size < 100_000_000_000_000_000ULL else 1


cdef inline int from_integer(MsgReader* reader, int64_t whole, int64_t scale, int64_t* time) except -1 nogil:
    # The test in floats spares nearly every time a division.
    if fabs(<double>whole * scale) > 9e18 and not -(INT64_MAX // scale) <= whole <= INT64_MAX // scale:
        refuse_range(reader[0])
    time[0] = whole * scale
    return 0


cdef inline int from_float(MsgReader* reader, TimeRules rules, double number, int64_t* time) except -1 nogil:
    if not isfinite(number):
        refuse(reader[0], "the time is not a finite number")
    if fabs(number) >= 2.0 ** 63:
        refuse_range(reader[0])
    cdef int64_t whole = <int64_t>number
    cdef int64_t scale = scale_of(rules, whole)
    cdef int64_t most = (INT64_MAX - 1) // scale
    if not -most < whole < most:
        refuse_range(reader[0])
    cdef int64_t rest = (whole * scale % 1000 + 1000) % 1000
    cdef int64_t microseconds = whole * scale // 1000 - (whole < 0 and rest > 0)
    # Volatile, because a fused multiply-add would round differently from numpy.
    cdef volatile double fraction = (number - whole) * scale
    microseconds += <int64_t>floor((rest + fraction) / 1000 + 0.5)
    return from_integer(reader, microseconds, 1000, time)


cdef inline int from_timestamp(MsgReader* reader, Bytes body, int64_t* time) except -1 nogil:
    cdef int64_t seconds = 0, nanoseconds = 0
    if body.size == 4:
        seconds = big32(body.at)
    elif body.size == 8:
        seconds, nanoseconds = big64(body.at) & 0x3_ffff_ffffULL, big64(body.at) >> 34
    elif body.size == 12:
        seconds, nanoseconds = <int64_t>big64(body.at + 4), big32(body.at)
    if body.size not in (4, 8, 12) or nanoseconds >= SECOND:
        refuse(reader[0], "the msgpack timestamp is malformed")
    if seconds < 0:  # so that the earliest second does not overflow before its fraction is added
        seconds, nanoseconds = seconds + 1, nanoseconds - SECOND
    from_integer(reader, seconds, SECOND, time)
    if (time[0] > INT64_MAX - nanoseconds) if nanoseconds > 0 else (time[0] < -INT64_MAX - nanoseconds):
        refuse_range(reader[0])
    time[0] += nanoseconds
    return 0


cdef inline bint matches(const uint8_t* at, const char* pattern) noexcept nogil:
    """Whether the text follows the pattern, in which 0 is any digit and T may be a space."""
    while pattern[0]:
        if not (c'0' <= at[0] <= c'9' if pattern[0] == c'0' else at[0] == pattern[0]):
            if pattern[0] != c'T' or at[0] != c' ':
                return False
        at += 1
        pattern += 1
    return True


cdef inline int two_digits(const uint8_t* at) noexcept nogil:
    return (at[0] - c'0') * 10 + at[1] - c'0'


cdef inline int64_t days_before(int year, int month) noexcept nogil:
    """Days from 1970 to the first of a month, which may be the 13th. Years are counted from March."""
    if month < 3:
        year, month = year - 1, month + 12
    return 365 * year + year // 4 - year // 100 + year // 400 + (153 * (month - 3) + 2) // 5 - 719_468


cdef inline bint from_usual_text(Bytes text, int64_t* time, bint* is_local) noexcept nogil:
    """Reads 2026-03-01T02:00:00, with or without a fraction and Z or +01:00. False for anything else."""
    if text.size < 19 or not matches(text.at, "0000-00-00T00:00:00"):
        return False
    cdef const uint8_t* at = text.at
    cdef const uint8_t* end = at + text.size
    cdef int year = two_digits(at) * 100 + two_digits(at + 2), month = two_digits(at + 5), day = two_digits(at + 8)
    cdef int hour = two_digits(at + 11), minute = two_digits(at + 14), second = two_digits(at + 17)
    if not (1678 <= year <= 2261 and 1 <= month <= 12 and hour < 24 and minute < 60 and second < 60):
        return False
    if not 1 <= day <= days_before(year, month + 1) - days_before(year, month):
        return False
    cdef int64_t nanoseconds = 0, place = SECOND
    at += 19
    if end - at >= 2 and matches(at, ".0"):
        at += 1
        while at < end and matches(at, "0"):
            place //= 10
            nanoseconds += (at[0] - c'0') * place
            at += 1
    is_local[0] = at == end
    if end - at == 6 and (matches(at, "+00:00") or matches(at, "-00:00")):
        if two_digits(at + 1) >= 24 or two_digits(at + 4) >= 60:
            return False
        minute += (two_digits(at + 1) * 60 + two_digits(at + 4)) * (1 if at[0] == c'-' else -1)
    elif not (at == end or end - at == 1 and at[0] == c'Z'):
        return False
    time[0] = ((((days_before(year, month) + day - 1) * 24 + hour) * 60 + minute) * 60 + second) * SECOND + nanoseconds
    return True


cdef inline int from_any_text(MsgReader reader, TimeRules rules, Bytes text, int64_t* time,
                              bint* is_local) except -1 with gil:
    if text.size > 100:
        return fail(reader, f"need a time, found {text.size:,} bytes of text", False)
    written = (<const char*>text.at)[:text.size].decode("utf-8", "replace")
    try:
        time[0] = (<object>rules.context).parse_time(written)
        is_local[0] = rules.zone != NULL and (<object>rules.zone.clock).is_local(written)
    except ValueError as error:
        return fail(reader, str(error), False)
    return 0


cdef inline int look_up_minute(MsgReader reader, LocalZone* zone, int64_t minute) except -1 with gil:
    try:
        zone.offsets[0], zone.offsets[1] = (<object>zone.clock).offsets(minute)
    except ValueError as error:
        return fail(reader, str(error), False)
    zone.minute = minute
    return 0


cdef inline int from_local(MsgReader* reader, TimeRules rules, int64_t* time) except -1 nogil:
    """As clocks go back, they show an hour twice. Kafka's timestamp tells which is meant, if it is close to either."""
    cdef LocalZone* zone = rules.zone
    cdef int64_t minute = time[0] // SECOND // 60 - (time[0] % (60LL * SECOND) < 0), first, second
    if not -INT64_MAX + 86_400LL * SECOND < time[0] < INT64_MAX - 86_400LL * SECOND:
        refuse_range(reader[0])
    if minute != zone.minute:
        look_up_minute(reader[0], zone, minute)
    first, second = time[0] - zone.offsets[0], time[0] - zone.offsets[1]
    time[0] = first
    if first != second:
        if fabs(<double>rules.record_time - second // 1_000_000) < HALF_HOUR_MS:
            time[0] = second
        elif fabs(<double>rules.record_time - first // 1_000_000) > HALF_HOUR_MS:
            zone.n_guessed += 1
    return 0


cdef inline bint from_quoted_number(Bytes text, int64_t* time) noexcept nogil:
    """Reads "1772330400", and the same in ms, µs or ns. Only these shapes cannot be dates such as "202603010200"."""
    cdef size_t n_digits = 0, index
    cdef int64_t whole = 0, place = SECOND
    while n_digits < min(text.size, <size_t>19) and matches(text.at + n_digits, "0"):
        n_digits += 1
    if n_digits not in (10, 13, 16, 19) or text.at[0] != c'1':
        return False
    for index in range(n_digits):
        whole = whole * 10 + (text.at[index] - c'0')
    for _ in range(n_digits - 10):
        place //= 10
    time[0] = whole * place
    if n_digits < text.size and text.at[n_digits] != c'.':
        return False
    for index in range(n_digits + 1, text.size):
        if not matches(text.at + index, "0"):
            return False
        place //= 10
        time[0] += (text.at[index] - c'0') * place
    return True


cdef inline int from_text(MsgReader* reader, TimeRules rules, Bytes text, int64_t* time) except -1 nogil:
    cdef bint is_local = False
    if not from_usual_text(text, time, &is_local) and not from_quoted_number(text, time):
        from_any_text(reader[0], rules, text, time, &is_local)
    return from_local(reader, rules, time) if is_local and rules.zone != NULL else 0


cdef inline int read_time(MsgReader* reader, TimeRules rules, int64_t* time) except -1 nogil:
    """Reads a number, ISO 8601 text or a msgpack timestamp. Refuses a time out of range or past the horizon."""
    cdef Item item
    read_item(reader, &item)
    if item.kind == INTEGER:
        from_integer(reader, item.integer, scale_of(rules, item.integer), time)
    elif item.kind == HUGE_INTEGER:
        refuse_range(reader[0])
    elif item.kind == FLOAT32 and fabs(item.number) >= 2.0 ** 24:
        refuse(reader[0], "a float32 is too coarse for this time (today's move in steps of 128 s); send a float64")
    elif item.kind == FLOAT32 or item.kind == FLOAT64:
        from_float(reader, rules, item.number, time)
    elif item.kind == TEXT or item.kind == BYTES:
        from_text(reader, rules, item.body, time)
    elif item.kind == EXTENSION and item.integer == -1:
        from_timestamp(reader, item.body, time)
    else:
        refuse_kind(reader[0], "a time", item.kind)
    return check_time(reader, rules, time[0])
