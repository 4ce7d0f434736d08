# Rewrites JSON as msgpack, so that one decoder reads both. It accepts what Python's json does, NaN and Infinity too,
# and also nan, -nan, inf and -inf, as C's printf writes them.
#
# Why not json.loads and msgpack.packb: they make a Python object for every number. With them, decoding rows of 16
# sensors takes about 4 times the processor time (`make bench ARGS=native`).

from cpython.conversion cimport PyOS_string_to_double
from libc.math cimport INFINITY, NAN
from libc.stdint cimport UINT64_MAX, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, strlen

from byte_buffer cimport Buffer, Bytes, append, extend
from msgpack_reader cimport MAX_DEPTH, fail, reader_of, refuse_size

cdef struct Scanner:
    # The text is followed by a zero byte. No rule steps over one, so none reads further.
    const uint8_t* at
    Bytes whole
    Buffer* out


cdef inline bint is_space(uint8_t letter) noexcept nogil:
    return letter in b" \t\n\r"


cdef inline bint is_digit(uint8_t letter) noexcept nogil:
    return c'0' <= letter <= c'9'


cdef inline bint looks_like_json(Bytes message) noexcept nogil:
    """In msgpack each of these bytes is a small integer, which is no message. 0xef starts a byte-order mark."""
    return message.size > 0 and (message.at[0] in b"{[" or message.at[0] == 0xef or is_space(message.at[0]))


cdef inline int refuse_syntax(Scanner* scanner, str wanted) except -1:
    cdef size_t place = scanner.at - scanner.whole.at
    found = "the end" if place == scanner.whole.size else repr(scanner.at[:1])[1:]
    cause = f"the message is not valid JSON: need {wanted} at byte {place:,}, found {found}"
    return fail(reader_of(scanner.whole, ""), cause, False)


cdef inline void skip_spaces(Scanner* scanner) noexcept:
    while is_space(scanner.at[0]):
        scanner.at += 1


cdef inline bint consume(Scanner* scanner, const char* word) noexcept:
    """If the text continues with `word`, moves past it and returns True."""
    cdef size_t size = strlen(word)
    if size > <size_t>(scanner.whole.at + scanner.whole.size - scanner.at) or memcmp(scanner.at, word, size):
        return False
    scanner.at += size
    return True


cdef inline void write_big_endian(uint8_t* at, uint64_t number, int size) noexcept:
    cdef int index
    for index in range(size):
        at[index] = number >> 8 * (size - 1 - index) & 0xff


cdef inline int put(Buffer* out, uint8_t tag, uint64_t number, int size) except -1:
    cdef uint8_t* at = extend(out, 1 + size)
    at[0] = tag
    write_big_endian(at + 1, number, size)
    return 0


cdef inline int put_float(Buffer* out, double number) except -1:
    cdef uint64_t bits
    memcpy(&bits, &number, 8)
    return put(out, 0xcb, bits, 8)


cdef inline int64_t scan_digits(Scanner* scanner, uint64_t* number) except -1:
    """Adds digits to `number`, which sticks at its largest value, and gives their count."""
    cdef const uint8_t* at = scanner.at
    cdef const uint8_t* start = at
    cdef uint64_t total = number[0], digit
    while is_digit(at[0]):
        digit = at[0] - c'0'
        total = total * 10 + digit if total < UINT64_MAX // 10 or total <= (UINT64_MAX - digit) // 10 else UINT64_MAX
        at += 1
    if at == start:
        refuse_syntax(scanner, "a digit")
    scanner.at, number[0] = at, total
    return at - start


cdef inline int copy_number(Scanner* scanner) except -1:
    cdef const uint8_t* start = scanner.at
    cdef bint negative = consume(scanner, "-"), is_whole = True, is_negative_power
    cdef uint64_t digits = 0, exponent = 0
    cdef int64_t power = 0
    cdef double scale = 1, number
    cdef char* end
    if not consume(scanner, "0"):
        if not is_digit(scanner.at[0]):
            if consume(scanner, "Infinity") or consume(scanner, "inf"):
                return put_float(scanner.out, -INFINITY if negative else INFINITY)
            if consume(scanner, "nan"):
                return put_float(scanner.out, NAN)
        scan_digits(scanner, &digits)
    if consume(scanner, "."):
        is_whole, power = False, -scan_digits(scanner, &digits)
    if consume(scanner, "e") or consume(scanner, "E"):
        is_whole, is_negative_power = False, not consume(scanner, "+") and consume(scanner, "-")
        scan_digits(scanner, &exponent)
        power += <int64_t>min(exponent, 1ULL << 40) * (-1 if is_negative_power else 1)
    if is_whole and digits <= (32 if negative else 127):
        return put(scanner.out, (-digits if negative else digits) & 0xff, 0, 0)
    if is_whole and (digits <= 1ULL << 63 if negative else digits < UINT64_MAX):
        return put(scanner.out, 0xd3 if negative else 0xcf, -digits if negative else digits, 8)
    if digits > 1ULL << 53 or not -22 <= power <= 22:
        return put_float(scanner.out, PyOS_string_to_double(<char*>start, &end, NULL))
    # Both numbers are exact as floats, so one operation rounds correctly (Clinger, 1990).
    for _ in range(-power if power < 0 else power):
        scale *= 10
    number = <double>digits / scale if power < 0 else <double>digits * scale
    return put_float(scanner.out, -number if negative else number)


cdef inline int64_t scan_hex(Scanner* scanner) except -1:
    cdef int64_t code = 0
    cdef uint8_t letter
    for _ in range(4):
        letter = scanner.at[0]
        if not (is_digit(letter) or c'a' <= letter | 0x20 <= c'f'):
            refuse_syntax(scanner, "a hexadecimal digit")
        code = code * 16 + (letter - c'0' if is_digit(letter) else (letter | 0x20) - c'a' + 10)
        scanner.at += 1
    return code


cdef inline int copy_escape(Scanner* scanner) except -1:
    """Half a surrogate pair becomes bytes that are not UTF-8, and so is refused in a name."""
    cdef const char* letters = '"\\/bfnrt'
    cdef const char* meanings = '"\\/\b\f\n\r\t'
    cdef const uint8_t* before
    cdef int index, n_more
    cdef int64_t code, low
    for index in range(8):
        if scanner.at[0] == letters[index]:
            scanner.at += 1
            return put(scanner.out, meanings[index], 0, 0)
    if not consume(scanner, "u"):
        refuse_syntax(scanner, "an escape")
    code, before = scan_hex(scanner), scanner.at
    if 0xd800 <= code < 0xdc00 and consume(scanner, "\\u"):
        low = scan_hex(scanner)
        if 0xdc00 <= low < 0xe000:
            code = 0x10000 + (code - 0xd800) * 0x400 + low - 0xdc00
        else:
            scanner.at = before
    n_more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000)
    put(scanner.out, (0xff80 >> n_more if n_more else 0) & 0xff | code >> 6 * n_more, 0, 0)
    for index in range(n_more - 1, -1, -1):
        put(scanner.out, 0x80 | code >> 6 * index & 0x3f, 0, 0)
    return 0


cdef inline int copy_string(Scanner* scanner) except -1:
    cdef const uint8_t* at
    if not consume(scanner, '"'):
        refuse_syntax(scanner, "a name in double quotes")
    at = scanner.at
    while at[0] >= 0x20 and at[0] not in b'"\\':
        at += 1
    if at[0] == c'"' and at - scanner.at < 32:  # as most names are, and the reader is fastest with their short form
        put(scanner.out, 0xa0 | at - scanner.at, 0, 0)
        append(scanner.out, Bytes(scanner.at, at - scanner.at))
        scanner.at = at + 1
        return 0
    put(scanner.out, 0xdb, 0, 4)
    cdef size_t start = scanner.out.used
    while not consume(scanner, '"'):
        at = scanner.at
        while at[0] >= 0x20 and at[0] not in b'"\\':
            at += 1
        append(scanner.out, Bytes(scanner.at, at - scanner.at))
        scanner.at = at
        if at[0] < 0x20:
            refuse_syntax(scanner, "the closing quote")
        if consume(scanner, "\\"):
            copy_escape(scanner)
    write_big_endian(scanner.out.at + start - 4, scanner.out.used - start, 4)
    return 0


cdef inline int copy_container(Scanner* scanner, bint is_map, int depth) except -1:
    cdef uint8_t closing = c'}' if is_map else c']'
    cdef uint32_t count = 0
    if depth > MAX_DEPTH:
        refuse_size(reader_of(scanner.whole, ""), "levels of nesting", MAX_DEPTH, depth)
    put(scanner.out, 0xdf if is_map else 0xdd, 0, 4)
    cdef size_t start = scanner.out.used
    skip_spaces(scanner)
    while scanner.at[0] != closing:
        if count and not consume(scanner, ","):
            refuse_syntax(scanner, "',' or '}'" if is_map else "',' or ']'")
        if is_map:
            skip_spaces(scanner)
            copy_string(scanner)
            skip_spaces(scanner)
            if not consume(scanner, ":"):
                refuse_syntax(scanner, "':'")
        copy_value(scanner, depth)
        count += 1
    scanner.at += 1
    write_big_endian(scanner.out.at + start - 4, count, 4)
    return 0


cdef inline int copy_value(Scanner* scanner, int depth) except -1:
    """A value and the spaces around it."""
    skip_spaces(scanner)
    cdef uint8_t first = scanner.at[0]
    if is_digit(first) or first in b"-Ii":
        copy_number(scanner)
    elif first == c'"':
        copy_string(scanner)
    elif first in b"{[":
        scanner.at += 1
        copy_container(scanner, first == c'{', depth + 1)
    elif consume(scanner, "null"):
        put(scanner.out, 0xc0, 0, 0)
    elif consume(scanner, "true") or consume(scanner, "false"):
        put(scanner.out, 0xc3 if first == c't' else 0xc2, 0, 0)
    elif consume(scanner, "NaN") or consume(scanner, "nan"):
        put_float(scanner.out, NAN)
    else:
        refuse_syntax(scanner, "a value")
    skip_spaces(scanner)
    return 0


cdef inline bytes transcoded(Bytes message, Buffer* scratch):
    """The message as msgpack, at most three times as long. Several JSON values in a row become as many items.

    Overwrites `scratch`. Raises Refusal if the text is not JSON or is nested too deeply.
    """
    cdef bytes terminated = message.at[:message.size]  # a bytes object has the zero
    cdef Bytes text = Bytes(terminated, message.size)
    cdef Scanner scanner
    scanner.at, scanner.whole, scanner.out, scratch.used = text.at, text, scratch, 0
    consume(&scanner, b"\xef\xbb\xbf")
    copy_value(&scanner, 0)
    while scanner.at < text.at + text.size:
        copy_value(&scanner, 0)
    return scratch.at[:scratch.used]
