"""The structs of records.pxd, as numpy sees them."""

import numpy as np

NEVER = -(2**63)  # in place of a time, if there has been no reading
NO_TICK = -(2**31)
LATE, IN_ORDER = 1, 2

BAD_QUALITY_BITS = 0x7FF8_0000_0000_0BAD  # the NaN that stands for a reading of bad quality

READING = np.dtype([("value", "<f8"), ("tick", "<i4"), ("until", "<i4"), ("column", "<u2"), ("arrival", "u1")])
LATEST = np.dtype(
    [
        ("time", "<i8"),
        ("until", "<i8"),
        ("value", "<f8"),
        ("late_time", "<i8"),
        ("n_readings", "<i8"),
        ("n_superseded", "<i8"),
    ]
)
_TOTALS = np.dtype([("time", "<i8"), ("value", "<f8"), ("time_before", "<i8"), ("value_before", "<f8")])
COUNT = np.dtype([("live", _TOTALS), ("late", _TOTALS)])

NO_LATEST = np.array((NEVER, NEVER, np.nan, NEVER, 0, 0), LATEST)
NO_COUNT = np.array(((NEVER, 0, NEVER, 0), (NEVER, 0, NEVER, 0)), COUNT)
