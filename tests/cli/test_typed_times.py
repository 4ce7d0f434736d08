"""Times as people type them, and --timezone."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zoomsvd_stream as zs
from tests.kafka.harness import running_worker
from zoomsvd_stream import cli
from zoomsvd_stream.times import to_nanoseconds

BERLIN = ("--timezone", "Europe/Berlin")
HOURS = pd.date_range("2016-12-31", "2018-01-02", freq="h", inclusive="left").to_numpy()


@pytest.fixture
def ask(zoomsvd):
    """Runs a command on a store with dated rows, numbered rows, and rows that count seconds from a start."""
    rows = np.random.default_rng(0).normal(size=(len(HOURS), 2))
    stray = np.concatenate([[np.datetime64(0, "s")], HOURS[1:]])
    with zs.Store("store") as store:
        for name, times in (("dated", HOURS), ("stray", stray), ("numbered", None), ("early", np.arange(len(rows)))):
            store.stream(name, ["a", "b"]).append(rows, times)
    return lambda *arguments: zoomsvd(*arguments, "--store", "store")


def first_time(ask, *arguments):
    return json.loads(ask("pca", *arguments, "--json").out)["first_time"]


def test_digits_are_a_date_unless_the_stream_counts_rows_or_lies_that_early(ask):
    for typed, meant in {
        "2017": "2017-01-01T00",
        "201709": "2017-09-01T00",
        "2017-09": "2017-09-01T00",
        "20170903": "2017-09-03T00",
        "201709031130": "2017-09-03T12",
        "20170903110000": "2017-09-03T11",
        "1504440000": "2017-09-03T12",
        "0": "2016-12-31T00",
        "2017.0": "2016-12-31T00",
    }.items():
        assert first_time(ask, "dated", "--start", typed) == f"{meant}:00:00Z", typed
    assert first_time(ask, "stray", "--start", 2017) == "2017-01-01T00:00:00Z"
    assert first_time(ask, "numbered", "--start", 2017, "--end", 201713) == 2017
    assert first_time(ask, "early", "--start", 2017) == "1970-01-01T00:33:37Z"
    assert first_time(ask, "dated", "--end", 2018, "--last", "1d") == "2017-12-31T00:00:00Z"
    assert "--start: 20170931 looks like a date, but there is no" in ask("pca", "dated", "--start", 20170931).err
    assert "a date in 'dated' and a number in 'early'" in ask("pool", "dated", "early", "--start", 2017).err
    assert len(json.loads(ask("timeline", "numbered", "--window", 2000, "--json").out)["start"]) == 5
    with zs.Store("store") as store:
        assert store["dated"].pca(2017).n_rows == len(HOURS)


def test_commands_that_write_read_them_in_the_same_way(ask):
    assert "Wrote 48 rows" in ask("export", "dated", "--start", 20170903, "--end", 20170905, "-o", "out.csv").out
    assert " 24 rows" in ask("erase", "dated", "--start", 2018, "--dry-run").out
    assert " 25 rows" in ask("erase", "dated", "--start", 2018, *BERLIN, "--dry-run").out
    assert " 2,018 rows" in ask("erase", "numbered", "--end", 2018, "--dry-run").out
    by_digits, in_full = (ask("prune", "dated", "--before", before, "--dry-run") for before in (201709, "2017-09-01"))
    assert by_digits == in_full
    assert "would prune 5,000 rows" in by_digits.out
    assert "would be a date in" in ask("prune", "--before", 2017, "--yes").err


def test_times_are_typed_and_shown_in_the_zone_but_json_stays_in_utc(ask):
    for typed, meant in {
        "2017": "2016-12-31T23",
        "2017-07-01": "2017-06-30T22",
        "2017-07-01 11:59:59.999999999": "2017-07-01T10",
        "2017-07-01T12:00Z": "2017-07-01T12",
        "2017-10-29T02:00+01:00": "2017-10-29T01",
    }.items():
        assert first_time(ask, "dated", "--start", typed, *BERLIN) == f"{meant}:00:00Z", typed
    # This day began at 01:00, as the clocks went forward at midnight.
    assert first_time(ask, "dated", "--start", 20171015, "--timezone", "America/Sao_Paulo") == "2017-10-15T03:00:00Z"
    assert "from 2017-07-01T00:00:00+02:00 to" in ask("pca", "dated", "--start", 201707, *BERLIN).out
    assert "2016-12-30T18:30:00-05:30" in ask("streams", "--timezone", "-05:30").out


def test_an_export_has_the_offsets_of_the_zone_and_comes_back(ask):
    autumn = ("--start", "2017-10-29T01:00", "--end", "2017-10-29T03:00", *BERLIN)
    ask("export", "dated", *autumn, "-o", "out.csv")
    written = [line.partition(",")[0] for line in Path("out.csv").read_text().splitlines()]
    assert written == ["time", "2017-10-29T01:00:00+02:00", "2017-10-29T02:00:00+02:00", "2017-10-29T02:00:00+01:00"]
    ask("import", "out.csv", "--stream", "copy")
    assert first_time(ask, "copy") == "2017-10-28T23:00:00Z"


def test_a_plot_is_drawn_in_the_zone(ask):
    hours = ("--start", "2017-07-01T10:00", "--end", "2017-07-01T14:00")
    ask("svd", "dated", *hours, "--timezone", "Asia/Tokyo", "--plot", "a.svg")
    picture = Path("a.svg").read_text()
    assert ("time (Asia/Tokyo)" in picture, "<!-- 11:00 -->" in picture, "02:00" in picture) == (True, True, False)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--start", "2017-03-26T02:30", *BERLIN), "does not exist in Europe/Berlin"),
        ((*BERLIN, "--end", "2017-10-29T02:30"), "2017-10-29T02:30:00+02:00 for the first, or 2017-10-29T02:30:00+01"),
        (("--timezone", "Mars/Olympus"), "is not a known zone"),
    ],
)
def test_a_time_that_is_not_one_moment_is_refused(zoomsvd, flags, words):
    outcome = zoomsvd("pca", "dated", "--store", "store", *flags)
    assert (outcome.status, words in outcome.err) == (2, True)


@pytest.mark.parametrize("command", ["alerts", "dead-letters", "ingest", "serve", "backfill"])
def test_since_is_always_a_date(command):
    line = ["--since", "2017", "--timezone", "+01:00"]
    context = cli.zoomsvd.commands[command].make_context(command, line, resilient_parsing=True)
    assert context.params["since"] == to_nanoseconds("2016-12-31T23:00Z")


@pytest.mark.usefixtures("ask")
def test_over_kafka(zoomsvd, connection):
    with running_worker(connection, Path("store").absolute()):

        def remotely(*arguments):
            return zoomsvd(*arguments, "-b", connection.brokers, "--prefix", connection.prefix)

        assert first_time(remotely, "dated", "--start", 201709, *BERLIN) == "2017-08-31T22:00:00Z"
        assert first_time(remotely, "numbered", "--start", 2017) == 2017
