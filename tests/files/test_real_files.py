"""Files as their makers saved them, if ZOOMSVD_DATA names a folder of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests import datasets
from zoomsvd_stream import ZoomSVDError
from zoomsvd_stream.files import read_table
from zoomsvd_stream.times import format_time

SURFRAD = {"time_column": ["1,3-6"], "sensor": ["9-47/2"], "missing": [-9999.9]}
AS_SAVED = {
    "AirQualityUCI.csv": ({"missing": [-200]}, 3593, 13, 5223, "2004-03-10T18:00:00Z", "2004-08-07T10:00:00Z"),
    "LaqnData.csv": ({}, 31, 6, 75, "2020-01-01T00:00:00Z", "2020-01-31T00:00:00Z"),
    "LaqnData3.csv": ({}, 1096, 5, 185, "2019-01-01T00:00:00Z", "2021-12-31T00:00:00Z"),
    "HOBO_RH_logger.csv": ({}, 958, 2, 0, "2016-06-21T16:50:13Z", "2016-07-31T13:50:13Z"),
    "midc_20181014.txt": ({}, 1440, 5, 0, "2018-10-14T07:00:00Z", "2018-10-15T06:59:00Z"),
    "datatest.txt": ({"exclude": ["Occupancy"]}, 2665, 5, 0, "2015-02-02T14:19:00Z", "2015-02-04T10:43:00Z"),
    "long_single_header_multi_ch.lvm": ({}, 10623, 3, 0, "2013-08-30T09:18:17.725441Z", "2013-08-30T09:18:28.103135Z"),
    "surfrad-slv16001.dat": (SURFRAD, 1271, 20, 2542, "2016-01-01T00:00:00Z", "2016-01-01T21:10:00Z"),
}


def assert_reads_as(path, frame):
    table = read_table(path)
    assert (table.sensors, table.account.warnings) == (tuple(frame), [])
    assert_allclose(np.concatenate([chunk.rows for chunk in table.chunks()]), frame, rtol=1e-14)
    times = np.concatenate([chunk.times for chunk in table.chunks()])
    assert_array_equal(times.view("datetime64[ns]"), pd.DatetimeIndex(frame.index))


def test_years_of_air_quality(tmp_path):
    if datasets.FOLDER:
        london = datasets.FOLDER / "london" / "marylebone.csv.gz"
        beijing = min((datasets.FOLDER / "beijing").glob("*.csv.gz"))
    else:
        london, beijing, frame = tmp_path / "london.csv", tmp_path / "beijing.csv", datasets.beijing()
        datasets.london().to_csv(london, index_label="date")
        parts = {part: getattr(frame.index, part) for part in ("year", "month", "day", "hour")}
        frame.assign(No=range(len(frame)), **parts, station="Dongsi").to_csv(beijing, index=False, na_rep="NA")
    assert_reads_as(london, datasets.london())
    assert_reads_as(beijing, datasets.beijing())


if datasets.FOLDER:

    @pytest.mark.parametrize("name", AS_SAVED)
    def test_as_saved(name):
        choices, *expected = AS_SAVED[name]
        table = read_table(datasets.FOLDER / "as_saved" / name, **choices)
        assert [table.n_rows, len(table.sensors), table.n_gaps, *map(format_time, table.span)] == expected
        assert table.account.warnings == []

    def test_unnamed_parts_of_a_date_stop_the_reading():
        with pytest.raises(ZoomSVDError, match="--time-column 1,3,4,5,6"):
            read_table(datasets.FOLDER / "as_saved" / "surfrad-slv16001.dat")

    def test_a_test_rig():
        for path in (datasets.FOLDER / "skab").glob("*/*.csv.gz"):
            assert_reads_as(path, pd.read_csv(path, sep=";", index_col=0))
