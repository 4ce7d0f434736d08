"""The order of a commit's steps."""

import json

import numpy as np

from tests.kafka.ingesting import numbered
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.settings import Settings
from zoomsvd_stream.storage.database import Database


def test_dead_letters_are_confirmed_before_offsets_are_stored_and_outside_any_transaction(site, monkeypatch):
    write, writing, seen = Database.write, [], []

    def watched_write(self, work):
        writing.append(work)
        try:
            return write(self, work)
        finally:
            writing.pop()

    monkeypatch.setattr(Database, "write", watched_write)
    site.send([*numbered([1]), b"bad"])
    site.kafka.on_flush = lambda: seen.append((bool(writing), site.scanned(), list(site.streams())))
    site.backfill()
    assert seen == [(False, [], [])]
    assert (site.scanned(), len(site.dead_letters())) == ([(0, 2)], 1)


def test_nothing_is_stored_while_the_dead_letter_topic_refuses_and_the_letter_goes_once(site, caplog):
    site.kafka.refusing.add(site.connection.dead_topic)
    site.send([*numbered([1]), b"bad", *numbered([2])])
    with site.ingester() as ingester:
        site.run_for(ingester, 150)
        assert (site.streams(), site.scanned(), any(site.kafka.group_offsets.values())) == ({}, [], False)
        assert caplog.text.count("does not take a rejected message") == 3  # once a minute
        site.kafka.refusing.clear()
        site.run_for(ingester, 3)
        assert site.kafka.group_offsets == {(ingester.group, site.topic, 0): 3}
    assert (site.numbers(), [letter.value() for letter in site.dead_letters()]) == ([1, 2], [b"bad"])


def test_rows_go_on_while_alerts_are_refused_and_the_alert_follows_within_ten_seconds(site):
    rows = np.random.default_rng(0).normal(size=(1100, 3))
    with Store(site.path) as store:
        store.stream("s").append(rows[:1000], np.arange(1000))
        store["s"].fit_baseline("normal")
        store["s"].watch("normal")
    site.clock.sleep(600)  # so that the messages are stamped after the watch began
    site.kafka.refusing.add(site.connection.alerts_topic)
    site.send([{"time": number, "values": (rows[number] + 20).tolist()} for number in range(1000, 1100)])
    with site.ingester() as ingester:
        site.run_for(ingester, 30)
        assert (ingester.totals.rows, site.messages_of(site.connection.alerts_topic)) == (100, [])
        site.kafka.refusing.clear()
        site.run_for(ingester, 11)
    assert [json.loads(each.value())["event"] for each in site.messages_of(site.connection.alerts_topic)] == ["start"]


def test_a_pattern_that_matches_no_sensor_is_logged_for_the_first_such_stream(site, caplog):
    for stream in (b"a", b"b"):
        site.send(numbered([1]), stream)
    site.backfill(mapping=MessageMapping(Settings.checked(tolerance={"no such*": 1, "*": 0})))
    assert (len(site.streams()), caplog.text.count("the tolerance for 'no such*' matches no sensor")) == (2, 1)
