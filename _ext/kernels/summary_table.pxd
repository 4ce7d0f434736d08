# The columns of a summary's table, which has a row for each sensor. factors/summary.py must list the same ones.

cdef enum:
    MEAN, LOW, HIGH, OBSERVED, LOSS, TABLE_COLUMNS
