"""Watches and the history of their alerts, on the Kafka in memory."""

import json
import pickle

import numpy as np
import pytest

from tests.cli.running import in_process
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.errors import BadRequestError
from zoomsvd_stream.maintenance.verifying import verify

SENSORS = ["flow", "pressure", "temp"]
START = 1_772_323_200  # 2026-03-01
ROWS = np.random.default_rng(0).normal(size=(9000, 3))


def faulty(*ranges):
    rows = ROWS.copy()
    for first, end in ranges:
        rows[first:end, 1] += 20
    return rows


class Plant:
    """A stream with a row a second, of which the first thousand are normal."""

    def __init__(self, site, store, ingester):
        self.site, self.store, self.ingester = site, store, ingester

    def watch(self, rows=ROWS, fit=None, settings=None, **rules):
        self.stream = self.store.stream("s", SENSORS, **settings or {})
        self.stream.append(rows[:1000], START + np.arange(1000))
        self.stream.fit_baseline("normal", **fit or {})
        self.stream.watch("normal", **rules)
        self.site.clock.now += 60
        self.n_sent = 1000

    def send(self, rows, end, batch=10_000):
        for first in range(self.n_sent, end, batch):
            numbers = np.arange(first, min(first + batch, end))
            self.site.send([{"times": (START + numbers).tolist(), "rows": rows[numbers].tolist(), "sensors": SENSORS}])
            self.site.run_for(self.ingester, 0.5)
        self.n_sent = end

    def gist(self):
        """Each message's event or reason, its first and last row, and the sensor most to blame."""

        def row(text):
            return int(np.datetime64(text.rstrip("Z"), "s").astype(int)) - START

        alerts = self.stream.alerts()
        return [(one.reason or one.kind, row(one.first_time), row(one.last_time), *one.blame[:1]) for one in alerts]


@pytest.fixture
def plant(site):
    with Store(site.path) as store, site.ingester() as ingester:
        yield Plant(site, store, ingester)


def test_the_history_is_what_the_topic_got(plant, capsys, tmp_path):
    plant.watch()
    plant.send(faulty((1100, 1200), (2000, 2100), (2900, 3000)), 3000)
    topic = [json.loads(one.value()) for one in plant.site.messages_of(plant.site.connection.alerts_topic)]
    found = plant.stream.alerts()
    assert found == topic == pickle.loads(pickle.dumps(found))
    assert [one.event for one in found] == ["start", "end", "start", "end", "start"]

    assert plant.stream.alerts(START + 1150, START + 1151) == topic[:2]
    assert plant.stream.alerts(START + 1300, START + 2001) == []
    assert plant.stream.alerts(START + 1300, START + 2002) == topic[2:4]
    assert plant.stream.alerts(START + 5000) == topic[4:]  # it is still on
    frame = found.to_frame()
    assert (frame["first_time"][0], frame["blame"][0][0]) == (np.datetime64(START + 1102, "s"), "pressure")
    assert plant.stream.alerts(end=START).to_frame().dtypes["last_time"] == "datetime64[ns]"

    command = ["alerts", "--history", "--store", plant.site.path]
    assert [json.loads(line) for line in in_process(capsys, [*command, "--json"]).out.splitlines()] == topic
    shown = in_process(capsys, [*command, "--stream", "s", "--start", START + 1300, "--plot", tmp_path / "a.png"]).out
    assert (shown.splitlines()[0], shown.count("STILL ON"), (tmp_path / "a.png").exists()) == ("2 alerts of s", 1, True)
    in_process(capsys, [*command, "--json", "--timezone", "Asia/Tokyo", "--plot", tmp_path / "a.svg"])
    assert "Asia/Tokyo" in (tmp_path / "a.svg").read_text()
    assert "is only for --history" in in_process(capsys, ["alerts", "--store", plant.site.path]).err


def test_the_history_outlasts_erasing_and_follows_a_rename(plant):
    plant.watch()
    plant.send(faulty((1100, 1200)), 1300)
    plant.stream.erase(START + 1100, START + 1200)
    plant.stream.rename_sensor("pressure", "inlet")
    assert plant.gist() == [("alarm", 1102, 1111, "inlet"), ("recovered", 1102, 1201, "inlet")]
    assert verify(plant.site.path).problems == []


def test_keep_summaries_bounds_the_history_but_spares_an_alert_that_is_on(plant):
    plant.watch(settings={"keep_summaries": "1000s"})
    rows = faulty((1100, 1200), (2000, 9000))
    plant.send(rows, 2100)
    assert [first for _, first, *_ in plant.gist()] == [1102, 1102, 2001]
    plant.send(rows, 5000)
    assert plant.gist() == [("alarm", 2001, 2010, "pressure")]


@pytest.mark.parametrize("batch", [10_000, 170])
def test_a_delay_and_a_recovery_in_time(plant, batch):
    plant.watch(delay="5m", recovery="2m")
    plant.send(faulty((1100, 1350), (1400, 1650), (2100, 2500), (2600, 2700)), 3000, batch)
    assert plant.gist() == [("alarm", 2102, 2402, "pressure"), ("recovered", 2102, 2702, "pressure")]
    info = plant.stream.watch("normal", delay=90)
    assert (info.delay, info.recovery, info.silent) == ("90s", "90s", None)
    for wrong in ({"delay": "soon"}, {"stuck": 0}, {"on": False, "silent": "1m"}):
        with pytest.raises(BadRequestError, match=list(wrong)[-1]):
            plant.stream.watch("normal", **wrong)


def test_silence_is_an_alert_only_if_asked_for(plant):
    plant.watch()
    plant.send(ROWS, 1010)
    plant.site.run_for(plant.ingester, 200)
    plant.stream.watch("normal", silent="5m")
    plant.send(ROWS, 1020)
    plant.site.run_for(plant.ingester, 290)
    assert plant.stream.alerts() == []
    plant.site.run_for(plant.ingester, 400)
    assert len(plant.site.messages_of(plant.site.connection.alerts_topic)) == 1
    plant.send(ROWS, 1030)
    plant.site.run_for(plant.ingester, 310)
    plant.stream.watch("normal", False)
    found = plant.stream.alerts()
    assert [(one.kind, one.reason) for one in found[:2]] == [("silent", None), ("silent", "recovered")]
    assert sorted(one.reason for one in found if one.event == "end") == ["recovered", "unwatched"]


@pytest.mark.parametrize("batch", [10_000, 70])
def test_a_sensor_that_sticks_is_an_alert_but_a_state_is_not(plant, batch):
    rows = ROWS.copy()
    rows[:, 2] = np.arange(len(rows)) // 100 % 2 * (np.arange(len(rows)) < 1000)
    rows[1100:1150, 1] = rows[1200:1500, 0] = 0.25
    rows[1300:1310, 0] = np.nan
    plant.watch(rows, stuck="1m")
    plant.send(rows, 2000, batch)
    assert plant.gist() == [("stuck", 1200, 1260, "flow"), ("recovered", 1200, 1499, "flow")]
    assert [(one.n_rows, one.value) for one in plant.stream.alerts()] == [(61, 0.25), (290, 0.25)]


def test_a_watch_calls_stuck_what_health_does(plant):
    rows = ROWS.copy()
    rows[np.arange(len(rows)) % 200 < 50, 2] = 0  # it rests there
    rows[500:700, 0] = 0.5  # one freeze in the baseline excuses no other
    rows[1100:1200, 0], rows[1100:1120, 1], rows[1300:1400, 1] = 0.25, 0.25, 0
    rows[1060:1160, 2], rows[1400:1850, 2] = 0.25, 0
    plant.watch(rows, stuck="5s")
    plant.send(rows, 2000)
    watched = sorted((first, sensor) for kind, first, _, sensor in plant.gist() if kind == "stuck")
    assert watched == [(1060, "temp"), (1100, "flow"), (1300, "pressure")]
    assert [fault.sensor for fault in plant.stream.health(START + 1000)] == [sensor for _, sensor in watched]


@pytest.mark.parametrize("batch", [10_000, 70])
def test_a_stopped_pump_raises_no_alarm_and_ends_an_alert(plant, batch):
    rows = faulty((1400, 1500))
    rows[:, 2] = np.nan
    rows[[0, 1500, 1800], 2] = 1, 0, 1  # the state is sent only when it changes
    rows[1500:1800, :2] = -50
    plant.watch(rows, fit={"where": {"temp": 1}}, stuck="1m")
    plant.send(rows, 2000, batch)
    assert [(cause, last, blamed) for cause, _, last, blamed in plant.gist()][1:] == [("stopped", 1499, "pressure")]


@pytest.mark.parametrize("batch", [10_000, 330])
def test_a_rolling_watch_follows_a_drift_and_still_sees_a_fault(plant, batch):
    rows = faulty((4600, 4650))
    rows[1000:, 0] += np.arange(8000) / 400
    plant.watch(rows, fit={"rolling": True})
    plant.send(rows, 4700, batch)
    assert [(cause, blamed) for cause, *_, blamed in plant.gist()] == [("alarm", "pressure"), ("recovered", "pressure")]
    assert plant.stream.baseline("normal").watching
    assert verify(plant.site.path).problems == []


def test_single_readings_are_judged_as_rows_each_once(site):
    rows, mapping = faulty((1100, 1200)), MessageMapping(sensor_from=("tag",), value_field="value")
    with Store(site.path) as store, site.ingester(mapping) as ingester:
        plant = Plant(site, store, ingester)
        plant.watch(settings={"interval": "1s"})
        for first in range(1000, 1300, 50):
            cells = [(number, column) for number in range(first, first + 50) for column in range(3)]
            site.send([{"time": START + n, "tag": SENSORS[column], "value": rows[n, column]} for n, column in cells])
            site.run_for(ingester, 0.5)
        assert plant.gist() == [("alarm", 1102, 1111, "pressure"), ("recovered", 1102, 1201, "pressure")]
        assert plant.stream.alerts()[1].n_rows == 100
