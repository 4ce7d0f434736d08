"""Every analysis gives a Client what it gives a Store."""

from datetime import timedelta

import numpy as np
import pytest

from tests.kafka.harness import START, assert_same
from zoomsvd_stream import ZoomSVDError

MINUTE = np.timedelta64(1, "m")


def test_a_client_gets_the_stores_answers(store, client, worker, tmp_path):
    for ask in (
        lambda where: where["pump"].sensors,
        lambda where: where["pump"].reconstruct().to_frame().columns.tolist(),
        lambda where: where["pump"].describe(START + MINUTE),
        lambda where: where["pump"].describe(where={where["pump"].sensors[0]: (0, None)}),
        lambda where: where["pump"].compare(START + 3 * MINUTE),
        lambda where: where["pump"].health().to_frame().to_dict("list"),
        lambda where: where["pump"].changes().to_frame().to_dict("list"),
        lambda where: where["pump"].timeline(window=timedelta(seconds=50)),
        lambda where: where["counted"].timeline(10, 200, 50, k=2, scale=False),
        lambda where: where["pump"].similar(START, START + MINUTE, step=np.timedelta64(7, "s")),
        lambda where: where["counted"].similar(0, 40, metric="shape", search_end=200),
        lambda where: where.pool(["counted", "long"]).pca(0, 5000, scale=True),
        lambda where: where["pump"].fit_baseline("normal", end=START + 3 * MINUTE),
        lambda where: where["pump"].watch("normal"),
        lambda where: where["pump"].baseline("normal"),
        lambda where: where["pump"].baseline("normal").score([[5, None, 900]] * 9),
        lambda where: where["pump"].baselines(),
        lambda where: where["pump"].check("normal", window="1m"),
    ):
        assert_same(ask(client), ask(store))

    client["pump"].similar(START, START + MINUTE).plot(tmp_path / "matches.png")
    assert (tmp_path / "matches.png").read_bytes().startswith(b"\x89PNG")
    assert [client["pump"].drop_baseline("normal"), store["pump"].baselines()] == [True, []]
    with pytest.raises(ZoomSVDError, match="there are no baselines yet"):
        client["pump"].check("normal")
    with pytest.raises(ZoomSVDError, match="there is no stream 'fan'"):
        print(client["fan"].sensors)
    client["counted"].fit_baseline("normal")
    with pytest.raises(ZoomSVDError, match="counts rows"):
        client["counted"].watch("normal")


def test_a_client_gets_and_draws_faults_and_changes(store, client, worker, tmp_path):
    rows = np.random.default_rng(0).normal(size=(3000, 3))
    rows[900:1100, 0], rows[1500:1600, 1] = 0.5, np.nan
    rows[2222:, 2] += 8
    store.stream("worn").append(rows, START + np.arange(3000) * MINUTE)
    faults, changes = client["worn"].health(), client["worn"].changes(sensors=["s2"], where={"s0": (-9, None)})
    assert [(fault.kind, fault.value) for fault in faults] == [("stuck", 0.5), ("silent", None)]
    assert faults == store["worn"].health()
    assert [(change.time, change.sensors) for change in changes] == [(START + 2222 * MINUTE, ["s2"])]
    assert [len(found.plot(tmp_path / "found.png").axes) for found in (faults, changes)] == [3, 2]


def test_a_client_gets_the_stores_warnings(store, client, worker):
    rows = np.random.default_rng(0).normal(size=(3000, 2))
    rows[1500, 1] = 9999
    store.stream("wild").append(rows)
    for ask in (
        lambda where: where["wild"].pca(),
        lambda where: where["wild"].similar(0, 500),
        lambda where: where.pool(["wild"]).pca(),
        lambda where: where["wild"].fit_baseline("normal").score(rows[:9]),
        lambda where: where["wild"].baselines(),
    ):
        assert ask(client).warnings == ask(store).warnings
        assert [(warning.code, warning.sensors) for warning in ask(client).warnings] == [("outlier", ["s1"])]
    assert client.streams().warnings == client.partitions().warnings == []
