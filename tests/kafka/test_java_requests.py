"""Requests as Java writes them, and times counted from now."""

import json
import time

import numpy as np
import pytest

from zoomsvd_stream import Store
from zoomsvd_stream.protocol.dispatch import Dispatcher, resolve
from zoomsvd_stream.protocol.operations import OPERATIONS
from zoomsvd_stream.queries.operation import Scope

MINUTE = 60 * 10**9


@pytest.fixture
def recent(tmp_path):
    """A row a minute for the last five hours, the latest half a minute ago."""
    with Store(tmp_path / "recent") as store:
        times = time.time_ns() - MINUTE // 2 - MINUTE * np.arange(300)[::-1]
        store.stream("pump").append(np.random.default_rng(0).normal(size=(300, 3)), times)
        yield store


def ask(store, **entries):
    return json.loads(b"".join(Dispatcher(store._backend).answer(json.dumps(entries).encode()).pieces))


@pytest.mark.parametrize("op", OPERATIONS)
def test_one_class_with_the_fields_of_all_operations_can_ask_any(op):
    unset = {name: None for each in OPERATIONS.values() for name in each.signature.parameters}
    operation = OPERATIONS[op]
    needed = {name: "x" for name, each in operation.signature.parameters.items() if each.default is each.empty}
    needed |= {"stream": "pump"} if operation.scope is Scope.STREAM else {}
    assert resolve({"op": op, "stream": None, "partition": None, **unset, **needed}) == (operation, needed)


def test_nulls_and_iso_lengths_give_the_usual_answer(recent):
    usual = ask(recent, op="timeline", stream="pump", window="75m")
    assert usual["ok"]
    assert ask(recent, op="timeline", stream="pump", window="PT1H15M", k=None, scale=None, top=None) == usual


def test_a_range_counted_from_now(recent):
    assert ask(recent, op="pca", stream="pump", start="now-PT2H", end="now-1h")["result"]["n_rows"] == 60
    assert ask(recent, op="similar", stream="pump", start="now-30m", end=None, search_start="now-3h")["result"]
    assert recent["pump"].pca("now-2h", "now").n_rows == recent.pool(["pump"]).pca("now-2h").n_rows == 120
    recent["pump"].append([[1, 2, 3], [4, 5, 6]], ["now-10s", "now"])
    assert recent["pump"].describe("now-20s").n_rows == 2


@pytest.mark.parametrize(
    ("start", "end", "code", "words"),
    [
        ("now", "now", "empty_range", "no rows"),
        ("now-2", None, "bad_request", "start: need a length"),
        (None, "now+999y", "bad_request", "end: now+999y is outside"),
    ],
)
def test_now_is_read_once_and_a_bad_length_is_named(recent, start, end, code, words):
    error = ask(recent, op="pca", stream="pump", start=start, end=end)["error"]
    assert error["code"] == code
    assert words in error["message"]
