"""A table's content, in forms that are easy to compare."""

import numpy as np

from zoomsvd_stream.times import format_time


def rows(table):
    """With None for a gap."""
    values = np.concatenate([chunk.rows for chunk in table.chunks()])
    return np.where(np.isnan(values), None, values).tolist()


def times(table):
    return table.span and [format_time(time) for chunk in table.chunks() for time in chunk.times]


def content(table):
    return table.sensors, times(table), rows(table)
