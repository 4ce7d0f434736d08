# The columns of a summary's table, which has a row for each sensor. factors/summary.py names the same.

cdef enum:
    MEAN
    LOW
    HIGH
    OBSERVED
    LOSS
    TABLE_COLUMNS
