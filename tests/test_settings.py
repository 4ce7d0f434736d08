"""The settings `tolerance`, `keep` and `keep_summaries`, in Python and on the command line."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.cli.running import in_process
from zoomsvd_stream import Store
from zoomsvd_stream.errors import BadRequestError, BadRowError
from zoomsvd_stream.settings import Settings
from zoomsvd_stream.storage import catalog

DAY = 86_400 * 10**9


def settings_of(path, name="s"):
    with Store(path, readonly=True) as store, store._database.read() as snapshot:
        return catalog.require(snapshot, name).settings


def test_a_sensor_takes_the_first_pattern_that_matches_and_only_a_star_is_special():
    tolerance = {"temp[1]": 1, "temp*": 2, "temp2": 3, "f?ow": 4, "*=*": 0}
    sensors = ["temp[1]", "temp1", "temp2", "Temp", "flow", "a=\nb"]
    settings = Settings.checked(tolerance=tolerance)
    assert_array_equal(settings.tolerances(sensors), [1, 2, 2, np.nan, np.nan, 0])
    assert settings.unused_patterns(sensors) == ("temp2", "f?ow")
    assert_array_equal(Settings.checked(tolerance=tolerance, energy=1).tolerances(sensors), [1, 2, 2, 0, 0, 0])
    assert_array_equal(Settings().tolerances(["a"]), [np.nan])
    assert np.isnan(Settings.checked(tolerance={"*a" * 500 + "*b": 1}).tolerances(["a" * 1024])).all()


@pytest.mark.parametrize(
    "tolerance",
    [-1, np.nan, np.inf, 10**400, True, "0.1", [0.1, 0.2], {"a": "1"}, {"a": None}, {"": 1}, {1: 1}, {"\ud800": 1},
     {"a" * 1025: 1}, [("a", 1), ("a", 2)], dict.fromkeys(map(str, range(2049)), 1)],
    ids=lambda value: ascii(value)[:20],
)  # fmt: skip
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(BadRequestError, match="tolerance"):
        Settings.checked(tolerance=tolerance)


@pytest.mark.parametrize("age", ["90d", "12w6d", timedelta(90), pd.Timedelta("90D"), np.timedelta64(90 * DAY, "ns")])
def test_an_age_is_text_or_a_timedelta(age):
    assert Settings.checked(keep=age, keep_summaries="4y") == Settings(keep=90 * DAY, keep_summaries=1461 * DAY)


@pytest.mark.parametrize(
    "age", [90, "90", "", "0d", "-1d", "3 months", "201y", timedelta(-1), pd.NaT, np.timedelta64("NaT", "s"), [1]]
)
def test_a_bad_age_is_refused(age):
    with pytest.raises(BadRequestError, match="keep must be a length of time such as"):
        Settings.checked(keep=age)


def test_summaries_cannot_be_kept_for_less_time_than_rows():
    with pytest.raises(BadRequestError, match="keep_summaries='1d' is shorter than keep='36h'"):
        Settings.checked(keep="1.5d", keep_summaries="24h")


def test_a_stream_opens_again_with_the_same_settings_and_no_others(tmp_path):
    for _ in range(2):
        with Store(tmp_path) as store:
            store.stream("s", ["a"], 10, 0.9, "none", "s", [-1], tolerance={"a": 0.5}, keep="90d")
            store.stream("s", keep_summaries="forever", keep=timedelta(90))
            with pytest.raises(BadRequestError, match=r"tolerance=\{'a': 0.5\}, which cannot become \{'\*': 0.0\}"):
                store.stream("s", tolerance=0)
    assert settings_of(tmp_path) == Settings(10, 0.9, "none", "s", (-1,), (("a", 0.5),), 90 * DAY)


def test_a_pattern_that_matches_no_sensor_is_reported_once(tmp_path):
    with Store(tmp_path) as store:
        with pytest.warns(UserWarning, match="the tolerance for 'tmp\\*' matches no sensor") as named:
            store.stream("named", ["temp"], tolerance={"tmp*": 1, "temp": 1})
        with pytest.warns(UserWarning, match="'flow' matches no sensor") as later:
            store.stream("later", tolerance={"flow": 1}).append([1.0], sensors=["temp"])
        store["later"].append([1.0], sensors=["other"])
    assert [warning.filename for warning in [*named, *later]] == [__file__] * 2


def test_a_stream_that_counts_rows_refuses_an_age(tmp_path):
    with Store(tmp_path) as store:
        stream = store.stream("s", keep_summaries="1y")
        with pytest.raises(BadRowError, match="keep_summaries='1y' is a length of time"):
            stream.append([1.0])
        stream.append([1.0], "2026-01-01")
        assert store.streams()[0].n_rows == 1


@pytest.fixture
def importing(tmp_path, capsys):
    def run(*flags, text="time,a=b,temp\n2026-01-01,1,2\n2026-01-02,3,4\n"):
        (tmp_path / "rows.csv").write_text(text)
        return in_process(capsys, ["import", tmp_path / "rows.csv", "--store", tmp_path / "s", "--stream", "s", *flags])

    return run


def test_flags_and_variables_give_the_settings(importing, tmp_path, monkeypatch):
    monkeypatch.setenv("ZOOMSVD_TOLERANCE", "a=b=0.5, flow*=2,0")
    monkeypatch.setenv("ZOOMSVD_KEEP_SUMMARIES", "4y")
    outcome = importing("--keep", "90d")
    assert outcome.status == 0
    assert "warning: the tolerance for 'flow*' matches no sensor" in outcome.err
    tolerance = (("a=b", 0.5), ("flow*", 2), ("*", 0))
    assert settings_of(tmp_path / "s") == Settings(tolerance=tolerance, keep=90 * DAY, keep_summaries=1461 * DAY)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--tolerance temp", "a pattern and a number"),
        ("--tolerance 1%", "a pattern and a number"),
        ("--tolerance =1", "a pattern in tolerance must be"),
        ("--tolerance a=-1", "a tolerance must be a number from 0"),
        ("--keep 90", "keep must be a length of time"),
        ("--keep 90d", "have no times"),
    ],
)
def test_a_bad_flag_creates_nothing(importing, tmp_path, flags, cause):
    outcome = importing(*flags.split(), text="x,y\n1,2\n3,5\n")
    assert outcome.status
    assert cause in outcome.err
    assert not (tmp_path / "s").exists()


def test_a_timedelta_keeps_its_nanoseconds_and_a_month_is_no_length():
    for interval in (pd.Timedelta("1500ns"), np.timedelta64(1500, "ns")):
        assert Settings.checked(interval=interval).interval == 1500
    with pytest.raises(BadRequestError, match="keep must be a length of time"):
        Settings.checked(keep=np.timedelta64(3, "M"))


def test_missing_takes_any_array_of_numbers_but_not_bytes():
    assert Settings.checked(missing=np.array(-999)).missing == (-999,)
    assert Settings.checked(missing=np.array([9999, -999])).missing == (-999, 9999)
    with pytest.raises(BadRequestError, match="missing must be a list of numbers"):
        Settings.checked(missing=b"-999")
