"""A summary's table and factor as bytes.

First come six numbers for each sensor: its mean, low, high, count of gaps and loss, and the exponent e of its column of
the factor (NaN for a column of zeros). Then come the other columns, each from the top down to the diagonal that they
make without the columns of zeros. An entry is a whole multiple of 2^(e - 51), in 52 bits. That rounds it as float64
rounds the column's largest entry, to within a factor of two, and computing the factor has already cost more.

A number is a varint v. With d = v % 16 below 14, it is the decimal zigzag(v // 16) / 10^d. 14 is NaN, and after 15
comes a float64.
"""

cimport numpy as cnp
from libc.math cimport NAN, fabs, frexp, isfinite, isnan, ldexp
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

from blas cimport Matrix, column, shaped, vector, view, zeros
from summary_table cimport OBSERVED, TABLE_COLUMNS

from .linalg import triangular

cnp.import_array()

cdef enum:
    BITS = 52
    IS_NAN = 14
    IS_FLOAT = 15
    LOWEST_EXPONENT = -1023  # whose unit is the smallest float64

# As `factors.summary._HEADER`.
cdef struct SummaryHeader:
    int64_t n_rows
    uint16_t width, factor_rows
    uint32_t table_columns


cdef extern from *:
    int trailing_zeros "__builtin_ctzll"(uint64_t word)


cdef object new_tuple = tuple.__new__
cdef uint64_t HIGH_BITS = 0x8080808080808080  # of each byte
cdef double[IS_NAN] POWERS_OF_TEN = [1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13]
cdef int64_t LARGEST_ENTRY = (<int64_t> 1 << (BITS - 1)) - 1


def pack_summary(long long n_rows, cnp.ndarray table, cnp.ndarray factor):
    """The rows that the factor has as an upper trapezoid, and the bytes. Raises ValueError if it is not finite."""
    cdef Matrix r = view(factor), t = shaped(table, r.columns, TABLE_COLUMNS)
    cdef int i, j, exponent, height = min(r.rows, r.columns)
    used = [j for j in range(r.columns) if largest(column(r, j), r.rows)]
    if 0 < len(used) < r.columns:
        factor = factor.T[used].T
    if not is_trapezoid(view(factor)):
        factor = triangular(factor)
    r = view(factor)
    packed = bytearray(9 * (TABLE_COLUMNS + 1) * t.rows + 8 * trapezoid_size(height, len(used)) + 8)
    cdef uint8_t *start = packed
    cdef uint8_t *out = start
    units = vector(t.rows)
    cdef double *unit = view(units).data
    cdef int n_used = len(used), done = 0
    for j in range(t.rows):
        for i in range(TABLE_COLUMNS):
            out = put_number(out, n_rows - column(t, i)[j] if i == OBSERVED else column(t, i)[j])
        if done < n_used and used[done] == j:
            frexp(largest(column(r, done), r.rows), &exponent)
            exponent = max(exponent, LOWEST_EXPONENT)
            unit[done] = ldexp(1, exponent - (BITS - 1))
            out = put_number(out, exponent)
            done += 1
        else:
            out = put_number(out, NAN)
    cdef uint64_t word = 0, bit = 0
    cdef int64_t entry
    for j in range(n_used):
        for i in range(min(j + 1, height)):
            entry = min(nearest_whole(column(r, j)[i] / unit[j]), LARGEST_ENTRY) if i < r.rows else 0
            # Every other entry starts in the byte that has the last four bits of the one before.
            word = (word >> (BITS - 4) if bit % 8 else 0) | <uint64_t> entry << (64 - BITS) >> (64 - BITS - bit % 8)
            memcpy(out + bit // 8, &word, 8)
            bit += BITS
    return height, start[:out - start + (bit + 7) // 8]


def unpack_summary(type summary_class, bytes record not None):
    """The count, table and factor in a record, as a tuple of this class. ValueError unless they fill it exactly."""
    cdef SummaryHeader header = header_of(record)
    table, factor = zeros(header.width, TABLE_COLUMNS), zeros(header.factor_rows, header.width)
    cdef const uint8_t *start = record
    cdef const uint8_t *end = start + len(record)
    if header.table_columns:
        get_format_1(start + sizeof(header), end, header.table_columns, view(table), view(factor))
    else:
        held = vector(header.width)
        start = get_table(start + sizeof(header), end, header.n_rows, view(table), view(held).data)
        get_factor(start, end, view(held).data, view(factor))
    return new_tuple(summary_class, (header.n_rows, table, factor))


def unpack_table(bytes record not None):
    """Only the table of a record, which may end anywhere after it."""
    cdef SummaryHeader header = header_of(record)
    table, exponents = zeros(header.width, TABLE_COLUMNS), vector(header.width)
    cdef const uint8_t *start = <const uint8_t *> record + sizeof(header)
    if header.table_columns:
        memcpy(view(table).data, start, 8 * header.table_columns * header.width)
    else:
        get_table(start, <const uint8_t *> record + len(record), header.n_rows, view(table), view(exponents).data)
    return table


cdef SummaryHeader header_of(bytes record) except *:
    """Raises ValueError unless the record is long enough for the table, at least."""
    cdef SummaryHeader header
    cdef Py_ssize_t left = len(record) - <Py_ssize_t> sizeof(header)
    if left >= 0:
        memcpy(&header, <const char *> record, sizeof(header))
        if header.factor_rows <= header.width and header.table_columns <= TABLE_COLUMNS:
            if left >= <Py_ssize_t> header.width * (8 * header.table_columns or TABLE_COLUMNS + 1):
                return header
    raise ValueError("a summary has the wrong size")


cdef int get_factor(const uint8_t *source, const uint8_t *end, double *exponents, Matrix r) except -1:
    cdef int j, n_used = 0, height = 0
    for j in range(r.columns):
        if fabs(exponents[j]) > 1024:
            raise ValueError("a summary has an impossible exponent")
        n_used += not isnan(exponents[j])
    if end - source != (BITS * trapezoid_size(r.rows, n_used) + 7) // 8:
        raise ValueError("a summary has the wrong size")
    cdef uint64_t bit = 0
    for j in range(r.columns):
        if not isnan(exponents[j]):
            height = min(height + 1, r.rows)
            get_entries(source, bit, height, power_of_two(<int> exponents[j] - (BITS - 1)), column(r, j))
            bit += BITS * height
    return 0


cdef int get_format_1(const uint8_t *source, const uint8_t *end, int table_columns, Matrix table, Matrix r) except -1:
    """All is float64: the first `table_columns` columns of the table (the rest are zeros), then the upper trapezoid."""
    cdef Py_ssize_t cells = <Py_ssize_t> table.rows * table_columns
    cdef int j
    if end - source != (cells + trapezoid_size(r.rows, r.columns)) * 8:
        raise ValueError("a summary has the wrong size")
    memcpy(table.data, source, cells * 8)
    source += cells * 8
    for j in range(r.columns):
        memcpy(column(r, j), source, min(j + 1, r.rows) * 8)
        source += min(j + 1, r.rows) * 8
    return 0


cdef Py_ssize_t trapezoid_size(Py_ssize_t rows, Py_ssize_t columns) noexcept:
    rows = min(rows, columns)
    return rows * columns - rows * (rows - 1) // 2


cdef bint is_trapezoid(Matrix r) except -1:
    cdef int j
    for j in range(r.columns):
        if largest(column(r, j) + j + 1, r.rows - j - 1):
            return False
    return True


cdef double largest(const double *values, int count) except -1:
    cdef double found = 0
    cdef int i
    for i in range(count):
        if not isfinite(values[i]):
            raise ValueError("a summary's factor is not finite")
        found = max(found, fabs(values[i]))
    return found


cdef inline int64_t nearest_whole(double value) noexcept:
    """`rint` without a call, for values up to 2^51 in size: the sum has no bits left for a fraction."""
    return <int64_t> ((value + 1.5 * 2.0 ** 52) - 1.5 * 2.0 ** 52)


cdef uint8_t *put_number(uint8_t *out, double value) noexcept:
    """Writes at most 9 bytes, and returns their end."""
    cdef uint64_t code = IS_NAN if isnan(value) else IS_FLOAT
    cdef int64_t whole
    cdef double decoded
    cdef int decimals
    for decimals in range(IS_NAN):
        if not fabs(value) * POWERS_OF_TEN[decimals] < 1e12:
            break
        whole = nearest_whole(value * POWERS_OF_TEN[decimals])
        decoded = whole / POWERS_OF_TEN[decimals]
        if not memcmp(&decoded, &value, 8):  # which also tells -0.0 from 0
            code = 16 * (2 * whole if whole >= 0 else -2 * whole - 1) + decimals
            break
    if code == IS_FLOAT:
        out[0] = IS_FLOAT
        memcpy(out + 1, &value, 8)
        return out + 9
    while code >= 128:
        out[0] = code % 128 + 128
        out, code = out + 1, code // 128
    out[0] = code
    return out + 1


cdef inline double power_of_two(int exponent) noexcept:
    cdef uint64_t bits = <uint64_t> (exponent + 1023) << 52
    cdef double power
    memcpy(&power, &bits, 8)
    return power if exponent > -1023 else ldexp(1, exponent)


cdef inline void get_entries(const uint8_t *source, uint64_t bit, int count, double unit, double *out) noexcept:
    """Reads entries from this bit on. Each is taken from the word that ends with it, so no read passes the end."""
    cdef int64_t word
    cdef int i = 0
    source += bit // 8
    if bit % 8 and count:  # the second of a pair, which together fill 13 bytes
        memcpy(&word, source - 1, 8)
        out[0] = unit * (word >> (64 - BITS))
        source, i = source + 7, 1
    while i < count:
        memcpy(&word, source - 1, 8)
        out[i] = unit * (<int64_t> (<uint64_t> word << 4) >> (64 - BITS))
        if i + 1 < count:
            memcpy(&word, source + 5, 8)
            out[i + 1] = unit * (word >> (64 - BITS))
        source, i = source + 13, i + 2


cdef const uint8_t *get_table(
    const uint8_t *source, const uint8_t *end, long long n_rows, Matrix table, double *exponents
) except NULL:
    """Reads each sensor's six numbers, and returns their end."""
    cdef int i, j
    for j in range(table.rows):
        for i in range(TABLE_COLUMNS):
            source = get_number(source, end, column(table, i) + j)
        column(table, OBSERVED)[j] = n_rows - column(table, OBSERVED)[j]
        source = get_number(source, end, exponents + j)
    return source


cdef inline const uint8_t *get_number(const uint8_t *source, const uint8_t *end, double *value) except NULL:
    """Reads a number, and returns its end."""
    cdef uint64_t word, ends, code = 0
    cdef int shift = 0
    cdef bint has_more = True
    if end - source > 8:
        if source[0] == 0:
            value[0] = 0
            return source + 1
        if source[0] == IS_FLOAT:
            memcpy(value, source + 1, 8)
            return source + 9
        memcpy(&word, source, 8)
        if ends := ~word & HIGH_BITS:  # a loop over the bytes would mostly guess their number wrongly
            code, has_more = joined_sevens(word & (ends ^ (ends - 1))), False
            source += trailing_zeros(ends) // 8 + 1
    while has_more:
        if source == end or shift > 56:
            raise ValueError("a summary has the wrong size")
        code |= <uint64_t> (source[0] % 128) << shift
        has_more, source, shift = source[0] >= 128, source + 1, shift + 7
    cdef int64_t zigzag = code // 16
    if code % 16 < IS_NAN:
        value[0] = (zigzag >> 1 ^ -(zigzag & 1)) / POWERS_OF_TEN[code % 16]
    elif code == IS_NAN:
        value[0] = NAN
    else:
        raise ValueError("a summary has the wrong size")
    return source


cdef inline uint64_t joined_sevens(uint64_t word) noexcept:
    """The low seven bits of each byte, side by side."""
    word = word & 0x007F007F007F007FULL | word >> 1 & 0x3F803F803F803F80ULL
    word = word & 0x00003FFF00003FFFULL | word >> 2 & 0x0FFFC0000FFFC000ULL
    return word & 0x000000000FFFFFFFULL | word >> 4 & 0x00FFFFFFF0000000ULL
