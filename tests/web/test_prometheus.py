"""The routes for Grafana, with Prometheus's own client and against numpy."""

import json
import re
import subprocess
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import pytest

from tests.web.plant import FAULT, N_ROWS, ODD_SENSOR, ODD_STREAM, SENSORS, START, pump_rows
from tests.web.programs import find_program
from zoomsvd_stream.consumers.web import prometheus

FLOW = 'zoomsvd_value{stream="pump",sensor="flow"}'


def ask(site, route, **parameters):
    return site.get(f"prometheus/api/v1/{route}", **parameters)


def data(site, route, **parameters):
    reply = ask(site, route, **parameters)
    assert (reply.status, reply.json["status"]) == (200, "success"), reply.body
    return reply.json["data"]


def chart(site, query, start, end, step):
    """The one series' seconds after START, and its values."""
    (series,) = data(site, "query_range", query=query, start=START + start, end=START + end, step=step)["result"]
    times, values = np.array(series["values"], float).T
    return times - START, values


def promtool(site, kind, *arguments, flags=()):
    command = [find_program("promtool"), "query", "-o", "json", kind, *flags, f"{site.url}prometheus", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    return json.loads(done.stdout) if done.returncode == 0 else done.stderr


def test_with_promtool(site):
    rows = pump_rows()
    assert promtool(site, "instant", "1+1")[1] == "2"
    (sample,) = promtool(site, "instant", FLOW, flags=[f"--time={START + 100}"])
    assert sample["metric"] == {"__name__": "zoomsvd_value", "stream": "pump", "sensor": "flow"}
    assert float(sample["value"][1]) == rows[100, 0]
    (series,) = promtool(site, "range", FLOW, flags=[f"--start={START}", f"--end={START + 9}", "--step=1s"])
    assert [float(value) for _, value in series["values"]] == rows[:10, 0].tolist()
    assert promtool(site, "labels", "stream") == [ODD_STREAM, "pump"]
    assert promtool(site, "series", flags=["--match=zoomsvd_t2"]) == [
        {"__name__": "zoomsvd_t2", "stream": "pump", "baseline": "normal"}
    ]
    assert "only a selector is supported" in promtool(site, "instant", "rate(zoomsvd_value[5m])")


@pytest.mark.parametrize(
    ("matchers", "sensors"),
    [
        ('stream="pump"', SENSORS),
        ("stream = 'pump' , sensor != `head`,", ["flow", "temp"]),
        ('sensor=~"fl.w|temp"', ["flow", "temp"]),
        ('sensor=~"low"', []),
        ('stream!~"pu.*", sensor!~"a+b"', [ODD_SENSOR]),
        (f"sensor={json.dumps(ODD_SENSOR)}", [ODD_SENSOR]),
        (r'sensor=~"\\w{4}", baseline="", job!="x"', SENSORS),
        ('job="x"', []),
        ('stream="counted"', []),
        ('sensor=~"(a+)+(a*)*c"', []),  # a backtracking matcher would never finish with this
    ],
)
def test_matchers(site, matchers, sensors):
    found = data(site, "series", **{"match[]": f"zoomsvd_value{{{matchers}}}"})
    assert [series["sensor"] for series in found] == sensors


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("sum(zoomsvd_value)", "only a selector"),
        ("zoomsvd_value[5m]", "only a selector"),
        ("zoomsvd_value offset 5m", "only a selector"),
        ('zoomsvd_value{a="1"} or zoomsvd_t2{a="1"}', "only a selector"),
        ("zoomsvd_value > 3", "only a selector"),
        ("zoomsvd_value{stream=pump}", "only a selector"),
        ("{}", "only a selector"),
        ('{sensor=~"("}', "cannot use the regular expression"),
        ('{sensor=~"((a{900}){900}){900}"}', "cannot use the regular expression"),
        (r'{sensor=~"\d"}', "bad escape"),
        (r'{sensor="\ud800"}', "bad escape"),
        ("", "query is missing"),
    ],
)
def test_other_promql_is_explained(site, query, message):
    reply = ask(site, "query", query=query)
    assert (reply.status, reply.json["errorType"]) == (400, "bad_data")
    assert message in reply.json["error"]


@pytest.mark.parametrize(
    "wrong",
    [{"step": 0}, {"step": "nan"}, {"step": "1e300"}, {"step": "1ms"}, {"start": "x"}, {"start": 1e30}],
    ids=str,
)
def test_bad_ranges(site, wrong):
    assert ask(site, "query_range", **{"query": FLOW, "start": 0, "end": 60, "step": 1} | wrong).status == 400


@pytest.mark.parametrize("limit", ["MAX_SERIES", "MAX_SAMPLES", "_MATCHING_SECONDS"])
def test_limits(site, monkeypatch, limit):
    monkeypatch.setattr(prometheus, limit, 0)
    reply = ask(site, "query", query=FLOW)
    assert (reply.status, reply.json["errorType"]) == (422, "execution")


def test_matchers_are_counted_over_all_selectors(site):
    assert [ask(site, "series", **{"match[]": [FLOW] * count}).status for count in (10, 11)] == [200, 422]


def test_a_sample_is_the_mean_of_its_step(site):
    flow = pump_rows()[:, 0]
    times, values = chart(site, FLOW, 100, 400, 3)
    np.testing.assert_allclose(values, [flow[time - 2 : time + 1].mean() for time in range(100, 401, 3)])
    # Longer steps are made of buckets, so they may begin and end a little early.
    times, values = chart(site, 'zoomsvd_value{sensor="head"}', 60, N_ROWS, "1m")
    assert times.tolist() == list(range(60, N_ROWS + 1, 60))
    assert ((values > 22.5) == (times > FAULT)).all()


def test_a_value_stands_for_five_minutes(site):
    times, values = chart(site, '{sensor=~"a+b"}', 30, 1000, 15)
    assert (times.tolist(), values.tolist()) == (list(range(30, 360, 15)), [2, 2] + [4] * 20)
    assert data(site, "query", query=FLOW, time=START + N_ROWS + 300)["result"] == []


@pytest.mark.parametrize("step", [1, 60])
def test_alarms(site, step):
    times, alarm = chart(site, 'zoomsvd_alarm{stream="pump",baseline="normal"}', FAULT - 300, FAULT + 300, step)
    assert not alarm[times < FAULT - 10].any()
    assert alarm[times > FAULT + 10].all()
    assert data(site, "query", query="zoomsvd_alarm", time=START + N_ROWS)["result"][0]["value"][1] == "1"


def test_t2_and_spe_are_those_of_check(site, store):
    check = store["pump"].check("normal", START + 3001, START + 3601, "1m")
    np.testing.assert_allclose(chart(site, "zoomsvd_t2", 3060, 3600, 60)[1], check.t2)
    np.testing.assert_allclose(chart(site, "zoomsvd_spe", 3060, 3600, 60)[1], check.spe)


def test_what_grafana_asks_first(site):
    form = urlencode({"query": "1+1", "time": 4})
    assert site.send("POST", "prometheus/api/v1/query", form).json["data"]["result"] == [4, "2"]
    assert data(site, "labels") == ["__name__", "baseline", "sensor", "stream"]
    assert data(site, "label/__name__/values") == sorted(data(site, "metadata"))
    assert data(site, "label/sensor/values", limit=2, **{"match[]": '{stream="pump"}'}) == SENSORS[:2]
    assert data(site, "status/buildinfo")["version"]


def test_the_dashboards_queries_give_series(site):
    dashboard = json.loads((Path(__file__).parents[2] / "docs/grafana/dashboards/zoomsvd.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    assert len(queries) == 4
    for query in queries:
        assert len(chart(site, re.sub(r"\$\w+", "(pump|flow|normal)", query), 60, 600, 60)[0]) == 10
