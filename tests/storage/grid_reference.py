"""What a grid should hold, by pandas, and ways to feed one."""

import numpy as np
import pandas as pd

from zoomsvd_stream.errors import EmptyRangeError
from zoomsvd_stream.queries import listing
from zoomsvd_stream.queries.context import QueryContext
from zoomsvd_stream.settings import Settings
from zoomsvd_stream.storage import catalog
from zoomsvd_stream.storage.readings import BAD_QUALITY
from zoomsvd_stream.storage.writer import Writer

SECOND = 10**9
START = 1_700_000_000 * SECOND
BAD = np.inf  # among a test's readings, one of bad quality


def by_pandas(readings, interval=SECOND, hold=3600):
    """The rows for (time, sensor, value) readings. `hold` is in intervals."""
    frame = pd.DataFrame(readings, columns=["time", "sensor", "value"]).dropna()
    wide = frame.drop_duplicates(["time", "sensor"], keep="last").pivot(index="time", columns="sensor", values="value")
    wide.index = pd.to_datetime(wide.index, unit="ns")
    rows = wide.resample(pd.Timedelta(interval, "ns"), origin="epoch").last()
    return (rows.ffill(limit=hold) if hold else rows).replace(BAD, np.nan).dropna(how="all")


def send(store, name, readings, now=None, observer=None):
    """Commit (time, sensor, value) readings, as an ingester does."""
    times, names, values = zip(*readings, strict=True)
    sensors = tuple(dict.fromkeys(names))
    columns, values = np.array([sensors.index(name) for name in names]), np.array(values, float)
    values[values == BAD] = BAD_QUALITY

    def write(transaction):
        writer = Writer(transaction)
        writer.append_readings(writer.admit(name, sensors, len(sensors), Settings()), np.array(times), columns, values)
        writer.flush(now, observer)

    store._database.write(write)


def stored(stream):
    try:
        times, rows = stream.reconstruct()
    except EmptyRangeError:
        times, rows = np.zeros(0, "M8[ns]"), np.zeros((0, len(stream.sensors)))
    return pd.DataFrame(rows, pd.DatetimeIndex(times), stream.sensors)


def assert_rows(store, name, expected):
    """The stream has these rows bit for bit, and lists as many."""
    found = stored(store[name])
    assert found.index.asi8.tolist() == expected.index.asi8.tolist()
    wanted, values = expected.reindex(columns=found.columns).to_numpy(float), found.to_numpy()
    np.testing.assert_array_equal(values, wanted)
    assert np.array_equal(np.signbit(values) & (values == 0), np.signbit(wanted) & (wanted == 0))
    with store._database.read() as snapshot:  # not `streams`, as tests share a store with hundreds
        info = listing._info(QueryContext(snapshot, catalog.require(snapshot, name)), [])
    assert info.n_rows == len(expected)
    assert info.n_bytes >= 0
    if len(expected):
        assert (info.first_time, info.last_time) == (expected.index[0], expected.index[-1])
