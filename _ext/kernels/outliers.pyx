"""Finds the sensors of which a few wild readings hold most of the variance, from the summaries of a range's parts.

Readings are wild if there are few of them, if the farthest is FAR deviations of the others (the *bulk*) from those,
and if the bulk has under half of the scatter (the sum of the squares about the mean). A sensor that rests on one value
and leaves it now and then, as a rare state or a rain gauge does, has no bulk, and so is not wild.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, floor, fmax, fmin, isnan, sqrt

from blas cimport Matrix, column, view
from norms cimport column_norm
from summary_table cimport HIGH, LOSS, LOW, MEAN, OBSERVED

cnp.import_array()


cdef extern from "near_values.h":
    void zs_tally_near(const double *column, int n, double centre, double unit, double reach, double *out)


cdef double HANDFUL = 10
cdef double FAR = 10
# A deviation that is taken from very few rows can be tiny by chance, so there a reading must be much farther out.
cdef double FEW_ROWS = 16, FAR_IN_FEW_ROWS = 1000, LEAST_ROWS = 5
cdef double SET_APART = 0.3  # a reading is left out of the bulk if it is this share of the way to the farthest
cdef double MOST_STATES = 8
cdef double LARGEST_STEP = 5000  # a state code or a shower is smaller, and a sentinel such as 9999 or 65535 is larger


# One sensor in some rows. All but `n` are measured from the range's mean, in units of its spread, so nothing overflows.
cdef struct Stretch:
    double n, mean, scatter, low, high


def suspects(long long n_rows, cnp.ndarray table, cnp.ndarray spread):
    """The sensors that have a limit far enough out to be a wild reading. It is all that a clean range pays for."""
    cdef Matrix t = view(table), s = view(spread)
    cdef double share = least_distance(n_rows)
    cdef int j
    if n_rows < LEAST_ROWS or s.rows != t.rows:
        return []
    cdef double *mean = column(t, MEAN)
    return [
        j for j in range(t.rows)
        if 0 < share * s.data[j] <= fmax(column(t, HIGH)[j] - mean[j], mean[j] - column(t, LOW)[j])
    ]


def confirm(total, list candidates, list columns, parts):
    """Those of the `candidates` that do have wild readings. They are positions in the summary `total`.

    `columns` says where each sensor of `total` is in the parts. Each is a `SummaryPart`, whose rows may have to be
    read, because a cut block's summary has the whole block's limits.
    """
    sensors = [columns[j] for j in candidates]
    held = [Part(part[0], part[3], sensors) for part in parts]
    cdef Part whole = Part(total, None, [])
    return [j for j in candidates if is_wild(whole, j, held, columns[j])]


cdef inline double few(double n) noexcept:
    """The most readings that are still a few: a handful or one in 1,000, but no more than one in 20."""
    return fmax(fmin(fmax(HANDFUL, n / 1000), n / 20), 1)


cdef inline double least_distance(double n) noexcept:
    """The farthest wild reading is at least this share of the spread from the mean. Each condition gives a bound."""
    return 1 / sqrt(fmin(2 * few(n), few(n) * n / (n - few(n)) + n / (FAR * FAR)))


@cython.final
@cython.no_gc
cdef class Part:
    cdef double n
    cdef object arrays, piece, rows
    cdef list sensors  # those that may be asked about; once `rows` is read, those that it has
    cdef Matrix table, factor

    def __init__(self, summary, piece, list sensors):
        self.sensors = sensors
        self.n, table, factor = summary[0], summary[1], summary[2]
        self.arrays, self.piece, self.table, self.factor = summary, piece, view(table), view(factor)
        if self.table.columns <= LOSS or self.factor.columns != self.table.rows:
            raise ValueError("a summary does not fit")

    cdef bint has(self, int j) noexcept:
        return 0 <= j < self.table.rows and not isnan(column(self.table, MEAN)[j])

    cdef Stretch summarised(self, int j, double centre, double unit) noexcept:
        cdef double spread = column_norm(self.factor, j) / unit
        return Stretch(self.n, (column(self.table, MEAN)[j] - centre) / unit, spread * spread,
                       (column(self.table, LOW)[j] - centre) / unit,
                       (column(self.table, HIGH)[j] - centre) / unit)

    cdef Stretch within(self, int j, double centre, double unit, double reach) except *:
        """The readings that are within `reach` of the mean, from the rows."""
        if self.rows is None:
            self.sensors = [sensor for sensor in self.sensors if self.has(sensor)]
            piece = self.piece
            self.rows = np.asfortranarray(piece.block.columns(piece.start, piece.stop, self.sensors))
        cdef Matrix rows = view(self.rows)
        cdef int place = self.sensors.index(j)
        cdef double[5] found
        zs_tally_near(column(rows, place), rows.rows, centre, unit, reach, found)
        return Stretch(found[0], found[1], found[2], found[3], found[4])


cdef bint is_wild(Part whole, int position, list parts, int j) except -1:
    # Filled gaps are no readings: a sensor that has only just been added is not wild for having so few.
    if not whole.has(position) or column(whole.table, OBSERVED)[position] < LEAST_ROWS * few(whole.n):
        return False
    cdef double n_read = column(whole.table, OBSERVED)[position]
    cdef double centre = column(whole.table, MEAN)[position], unit = column_norm(whole.factor, position)
    cdef double least = least_distance(whole.n)
    cdef Stretch each, every = Stretch(whole.n, 0, 1, 0, 0)
    cdef Part part
    cdef double tame = 0
    for part in parts:  # rows need not be read if parts without far readings have half of the scatter
        if part.has(j):
            each = part.summarised(j, centre, unit)
            tame += (each.scatter + each.n * each.mean ** 2) * (farthest(each) < least)
    if tame >= 0.5:
        return False
    for part in parts:
        if part.has(j):
            each = part.summarised(j, centre, unit)
            if part.piece is not None and farthest(each) >= least:
                each = part.within(j, centre, unit, INFINITY)
            every.low, every.high = fmin(every.low, each.low), fmax(every.high, each.high)
    cdef double distance = farthest(every), loss = column(whole.table, LOSS)[position] / unit
    if distance < fmax(least, loss):
        return False

    cdef double n_bulk = 0, n_moving = 0, n_clean = 0, total = 0, squares = 0
    for part in parts:
        if part.has(j):
            each = part.summarised(j, centre, unit)
            if part.piece is not None and farthest(each) > SET_APART * distance:
                each = part.within(j, centre, unit, SET_APART * distance)
            if farthest(each) > SET_APART * distance and each.n:
                each = bulk_of(each, n_read)
            elif each.n:
                n_clean += each.n
                n_moving += each.n * is_bulk(each, column(part.table, LOSS)[j] / unit)
        else:
            each = Stretch(part.n, 0, 0, 0, 0)  # where it is absent, it takes the mean
        n_bulk, total = n_bulk + each.n, total + each.n * each.mean
        squares += each.scatter + each.n * each.mean ** 2
    if whole.n - n_bulk > few(whole.n):
        return False
    cdef double scatter = squares - total * total / n_bulk, far = FAR if n_read >= FEW_ROWS else FAR_IN_FEW_ROWS
    if scatter >= 0.5 or distance ** 2 < far * far * scatter / fmin(n_bulk, n_read):
        return False
    each = whole.summarised(position, centre, unit)  # compression may have moved a resting sensor off its limit
    every.low = each.low if every.low - each.low <= loss else every.low
    every.high = each.high if each.high - every.high <= loss else every.high
    return 2 * n_moving > n_clean or has_bulk_under_extreme(every, loss) or is_no_state(every, centre, unit)


cdef inline double farthest(Stretch s) noexcept:
    return fmax(s.high, -s.low)


cdef inline Stretch upwards(Stretch s) noexcept:
    """The stretch, mirrored if need be, so that its farther limit is `high`."""
    return s if s.high - s.mean >= s.mean - s.low else Stretch(s.n, -s.mean, s.scatter, -s.high, -s.low)


cdef Stretch without(Stretch s, double count, double value) noexcept:
    """What is left if `count` readings of this value are taken out. The limits stay."""
    cdef double n = s.n - count, distance = value - s.mean
    return Stretch(n, s.mean - count * distance / n, s.scatter - count * distance ** 2 * s.n / n, s.low, s.high)


cdef Stretch bulk_of(Stretch s, double n_read) noexcept:
    """A stretch that has far readings, without them. Of two upper bounds on the scatter, this takes the lower.

    One reading is known: the limit. And readings that are no farther from the mean than the nearer limit is cannot
    have more variance than that distance squared.
    """
    if s.n < 2:
        return Stretch(0, 0, 0, 0, 0)
    cdef double near = fmin(s.high - s.mean, s.mean - s.low)
    if near ** 2 >= fmax(FAR * FAR / n_read, 1 / HANDFUL):  # both limits are wild, and neither says where the bulk is
        return Stretch(s.n - 2, s.mean, 0, s.low, s.high)
    s = without(s, 1, s.high if s.high - s.mean > near else s.low)
    s.scatter = fmin(s.scatter, s.n * near ** 2)
    return s


cdef bint is_bulk(Stretch s, double loss) noexcept:
    """Whether these readings move all the time, and by more than compression has moved them.

    If four in five rest on a limit, the mean is within half a deviation of it (Cantelli's inequality). If they rest
    between the limits, both are many deviations away.
    """
    cdef double near = fmin(s.high - s.mean, s.mean - s.low), deviation = sqrt(fmax(s.scatter, 0) / s.n)
    return s.scatter > loss * loss and deviation / 2 <= near <= fmin(FAR, sqrt(s.n) / 2 + 1) * deviation


cdef bint has_bulk_under_extreme(Stretch s, double loss) noexcept:
    """Whether the wild readings can be copies of the farther limit, as a failing sensor's 9999 is.

    What is left without them must move, and be a bulk or else so small that none of it comes near that limit.
    """
    s = upwards(s)
    cdef double count = fmax(floor(s.n / (1 + s.n * s.high ** 2) + 1e-9), 1)  # as many as the scatter has room for
    cdef Stretch rest = without(s, count, s.high)
    cdef double above = rest.mean - s.low
    if above * s.n < 1e-10 * s.high or rest.scatter < fmax(above, loss) ** 2 - 1e-14:  # two values; or no such copies
        return False
    cdef double left = rest.scatter / s.high ** 2  # with several copies, this is under 1 whether or not there are any
    if is_bulk(rest, loss):
        return count == 1 or left < 1e-2
    # One shower can be 30 times the only other one. It takes several of them to show what size is usual.
    return left < (1e-3 if (above * rest.n) ** 2 > HANDFUL * rest.scatter else 1e-6)


cdef bint is_no_state(Stretch s, double centre, double unit) noexcept:
    """Whether the limits alone rule out a state or a rain gauge, which rest on a whole number and take modest steps."""
    cdef double low = centre + unit * s.low, high = centre + unit * s.high, near = fmin(s.high, -s.low)
    cdef double nearer = low if s.high > near else high
    if high - low < fabs(centre):  # it may be a steady reading that flickers in its last digit
        return False
    if high - low > LARGEST_STEP:
        return True
    cdef bint is_whole = fabs(nearer - floor(nearer + 0.5)) <= 1e-12 * (high - low)
    if is_whole and (near ** 2 * s.n < 1 or high - low <= MOST_STATES):
        return False
    # Two values alone give the largest scatter that the limits allow (the Bhatia-Davis inequality).
    return -s.n * s.low * s.high > 1 + 1e-10
