"""A real collectd writes to a real broker, and the store's PCA is pandas' on the same messages."""

import json
import subprocess
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

from tests.kafka.harness import wait_until
from tests.kafka.ingesting import Site
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.kafka.topic_reader import read_topic
from zoomsvd_stream.settings import Settings

pytestmark = [pytest.mark.real_broker, pytest.mark.collectd]

CONFIG = """
Hostname "web-1"
FQDNLookup false
BaseDir "{folder}"
Interval 0.1
LoadPlugin contextswitch
LoadPlugin memory
LoadPlugin interface
LoadPlugin write_kafka
<Plugin interface>
  Interface "lo"
</Plugin>
<Plugin write_kafka>
  Property "metadata.broker.list" "{brokers}"
  <Topic "{topic}">
    Format JSON
    {option}
  </Topic>
</Plugin>
"""
COUNTERS = ("contextswitch*", "interface/*")


@contextmanager
def collectd(folder, **settings):
    (folder / "collectd.conf").write_text(CONFIG.format(folder=folder, **settings))
    with subprocess.Popen(["/usr/sbin/collectd", "-f", "-C", folder / "collectd.conf"]) as process:
        try:
            yield
        finally:
            process.terminate()


def by_pandas(messages, counters_are_raw):
    series, counters = {}, set()
    for each in (value_list for message in messages for value_list in json.loads(message.value())):
        parts = [each[part] for part in ("plugin", "plugin_instance", "type", "type_instance") if each[part]]
        for value, source, kind in zip(each["values"], each["dsnames"], each["dstypes"], strict=True):
            name = "/".join(parts if source == "value" else [*parts, source])
            series.setdefault(name, {})[pd.Timestamp(round(each["time"] * 1000), unit="ms")] = value
            counters |= {name} if kind == "derive" and counters_are_raw else set()
    columns = {name: pd.Series(readings, dtype=float) for name, readings in series.items()}
    for name in counters:
        columns[name] = columns[name].diff() / columns[name].index.to_series().diff().dt.total_seconds()
    frame = pd.concat(columns, axis=1, sort=True)
    return frame.resample("200ms", origin="epoch").last().ffill(limit=10).dropna(how="all")


@pytest.mark.parametrize("sends_rates", [True, False])
def test_the_pca_is_that_of_pandas(connection, new_topic, tmp_path, sends_rates):
    site = Site(connection, new_topic(), tmp_path / "store")
    option = "" if sends_rates else "StoreRates false"  # its default is to send rates, and call them counters
    with collectd(tmp_path, brokers=connection.brokers, topic=site.topic, option=option):
        wait_until(lambda: len(list(read_topic(connection, site.topic, timeout=30))) > 350)
    settings = Settings.checked(interval="200ms", hold="2s", counters=() if sends_rates else COUNTERS, tolerance=0)
    totals = site.backfill(mapping=MessageMapping(settings))
    messages = list(read_topic(connection, site.topic, timeout=30))[: totals.messages]
    frame = by_pandas(messages, counters_are_raw=not sends_rates).dropna()
    frame = frame.loc[:, frame.std() > 0]
    assert (totals.rejected, list(site.streams()), len(frame) >= 10, frame.shape[1] >= 4) == (0, ["web-1"], True, True)

    with Store(site.path) as store:
        pca = store["web-1"].pca(frame.index[0], sensors=list(frame), k=3, scale=True)
    variances = np.linalg.eigvalsh(frame.corr())[::-1]
    assert (pca.n_rows, {warning.code for warning in pca.warnings} & {"counter", "unaligned"}) == (len(frame), set())
    np.testing.assert_allclose(pca.explained_variance_ratio_, variances[:3] / variances.sum(), rtol=1e-6)
