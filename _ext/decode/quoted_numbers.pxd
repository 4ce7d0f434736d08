# Numbers that were sent as text, such as "20.1", and the search for numbers in an entry that is about to be skipped.

from cpython.conversion cimport PyOS_string_to_double
from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, strlen

from byte_buffer cimport Bytes
from json_transcoder cimport is_digit, is_space
from msgpack_reader cimport FLOAT64, INTEGER, LIST, MAP, TEXT, Item, MsgReader, read_item, skip

cdef enum:
    MAX_NUMBER_BYTES = 400  # printf's %f takes 317 for the largest float64
    MAX_UNIT_BYTES = 7

cdef enum TextKind:
    WORDS
    NUMBER
    NUMBER_WORD  # true, false, nan or inf, or no text at all
    NEARLY_NUMBER  # with a unit or a decimal comma. It is not read, as "1,200" and "3 kW" can be misread


cdef inline bint is_word(Bytes text, const char* word) noexcept nogil:
    """Whether the text is this word of small letters, in any case."""
    cdef size_t index
    if text.size != strlen(word):
        return False
    for index in range(text.size):
        if text.at[index] | 0x20 != word[index]:
            return False
    return True


cdef inline Bytes trimmed(Bytes text) noexcept nogil:
    while text.size and is_space(text.at[0]):
        text = Bytes(text.at + 1, text.size - 1)
    while text.size and is_space(text.at[text.size - 1]):
        text.size -= 1
    return text


cdef inline int exact_number(Bytes text, double* number) except -1 with gil:
    cdef char terminated[MAX_NUMBER_BYTES + 1]
    memcpy(terminated, text.at, text.size)
    terminated[text.size] = 0
    number[0] = PyOS_string_to_double(terminated, NULL, NULL)
    return 0


cdef inline const uint8_t* past_digits(const uint8_t* at, const uint8_t* end) noexcept nogil:
    while at < end and is_digit(at[0]):
        at += 1
    return at


cdef inline TextKind number_word(Bytes text, Bytes unsigned_text, double* number) noexcept nogil:
    if is_word(text, "true") or is_word(text, "false"):
        number[0] = text.size == 4
    elif not text.size or is_word(unsigned_text, "nan"):
        number[0] = NAN
    elif is_word(unsigned_text, "inf") or is_word(unsigned_text, "infinity"):
        number[0] = -INFINITY if text.at[0] == c'-' else INFINITY
    else:
        return WORDS
    return NUMBER_WORD


cdef inline bint is_unit(Bytes text) noexcept nogil:
    """Whether the text is spelt as a unit is, such as kW, m3/h or µm."""
    cdef size_t index
    cdef bint is_power
    for index in range(text.size):
        is_power = index > 0 and text.at[index - 1] in b"ms" and text.at[index] in b"23"
        if not (c'a' <= text.at[index] | 0x20 <= c'z' or text.at[index] == c'/' or text.at[index] >= 0x80 or is_power):
            return False
    return text.size <= MAX_UNIT_BYTES


cdef inline bint ends_name(Bytes letters, size_t n_digits) noexcept nogil:
    """Whether a whole number with these letters after it is more likely a name: "2B", "1st", or hex such as "40ef"."""
    cdef size_t index
    if letters.size == 1:
        return not (letters.at[0] in b"VWLNmsgl" or n_digits > 1 and letters.at[0] in b"ACFK")
    if is_word(letters, "st") or is_word(letters, "nd") or is_word(letters, "rd") or is_word(letters, "th"):
        return True
    for index in range(letters.size):
        if not c'a' <= letters.at[index] | 0x20 <= c'f':
            return False
    return not (letters.at[0] == c'd' and letters.at[1] == c'B')


cdef inline int read_quoted(Bytes text, double* number) except -1 nogil:
    """Gives the text's TextKind. `number` is set for a NUMBER or a NUMBER_WORD."""
    if text.size > MAX_NUMBER_BYTES:
        return WORDS
    text = trimmed(text)
    cdef const uint8_t* end = text.at + text.size
    cdef const uint8_t* first = text.at + (text.size > 0 and text.at[0] in b"+-")
    cdef const uint8_t* point = past_digits(first, end)
    cdef const uint8_t* at = past_digits(point + 1, end) if point < end and point[0] == c'.' else point
    cdef const uint8_t* exponent
    cdef uint64_t digits = 0
    cdef double scale = 1
    if point == first and at <= point + 1:
        return number_word(text, Bytes(first, end - first), number)
    if at == end and end - first <= 15:  # both numbers are exact as floats, so the division rounds correctly
        while first < end:
            if first != point:
                digits = digits * 10 + (first[0] - c'0')
            if first > point:
                scale *= 10
            first += 1
        number[0] = -(digits / scale) if text.at[0] == c'-' else digits / scale
        return NUMBER
    if end - at >= 2 and at[0] in b"eE":
        exponent = at + 1 + (at[1] in b"+-")
        if past_digits(exponent, end) > exponent:
            at = past_digits(exponent, end)
    if at == end:
        exact_number(text, number)
        return NUMBER
    if at[0] in b" %" or at[0] >= 0x80 or at[0] == c',' and past_digits(at + 1, end) > at + 1:
        return NEARLY_NUMBER
    if not is_unit(Bytes(at, end - at)):
        return WORDS
    cdef bint has_decimals = at > point + 1, has_sign = first != text.at
    return NEARLY_NUMBER if has_decimals or has_sign or not ends_name(Bytes(at, end - at), point - first) else WORDS


cdef inline bint is_json_with_number(Bytes text) noexcept nogil:
    """Whether the text looks like a map or a list in JSON, and has a number. Bridges pass a payload on in this way."""
    cdef size_t index
    cdef uint8_t before = 0  # the last byte that was not a space, a quote or a minus
    text = trimmed(text)
    if text.size < 3 or text.at[0] not in b"{[" or text.at[text.size - 1] not in b"}]":
        return False
    if text.at[0] == c'{' and trimmed(Bytes(text.at + 1, text.size - 1)).at[0] != c'"':  # as in a GUID
        return False
    for index in range(text.size):
        if is_digit(text.at[index]) and (before == c':' or before == c'[' and text.at[0] == c'{' or index == 1):
            return True
        if not is_space(text.at[index]) and text.at[index] not in b'"-':
            before = text.at[index]
    return False


cdef inline int holds_number(MsgReader* reader) except -1 nogil:
    """Whether the next item, which is known to be whole, is or contains a number. If not, moves past it."""
    cdef Item item
    cdef double number
    cdef int kind
    cdef int64_t index
    read_item(reader, &item)
    if item.kind == TEXT:
        kind = read_quoted(item.body, &number)
        return kind == NUMBER or kind == NEARLY_NUMBER or is_json_with_number(item.body)
    if item.kind == LIST or item.kind == MAP:
        for index in range(item.integer):
            if item.kind == MAP:
                skip(reader, 1, 1)
            if holds_number(reader):
                return True
    return INTEGER <= item.kind <= FLOAT64
