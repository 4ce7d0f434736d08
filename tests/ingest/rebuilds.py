"""Rebuilding a site's stream, as the command does. A test file that uses this also imports `_letters_in_memory`."""

from contextlib import closing, contextmanager

import pytest

from tests.kafka.ingesting import LOSSLESS
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest import rereading
from zoomsvd_stream.consumers.ingest.dead_letters import resending
from zoomsvd_stream.consumers.ingest.rebuild import driving, planning, rebuilding
from zoomsvd_stream.maintenance import removing


@pytest.fixture(autouse=True)
def _letters_in_memory(where, monkeypatch):
    def read_topic(connection, topic, **_):
        log = connection.kafka.logs.get((topic, 0))
        return [message for _, message in log.messages] if log else []

    if where == "memory":
        monkeypatch.setattr(resending, "read_topic", read_topic)


class Watched:
    """A store that calls `before_write` between its transactions, which is where another process or a kill can come."""

    def __init__(self, database, before_write):
        self._database, self._before_write, self.read = database, before_write, database.read

    def write(self, work):
        self._before_write()
        return self._database.write(work)


@contextmanager
def planned(site, stream="s", mapping=LOSSLESS, before_write=lambda: None, **settings):
    """Gives the plan, and a function that carries it out."""

    def open_reader():
        return rereading.Rereader(site.connection, **site.doubles())

    def advance(database, **arguments):
        return rebuilding.advance_rebuild(database, open_reader, **arguments, is_marked=True)

    with Store(site.path) as store, closing(open_reader()) as reader, rebuilding.marking(store._database, stream):
        stores = removing.SingleStore(Watched(store._database, before_write))
        plan = planning.plan_rebuild(stores, reader, stream, [site.topic], mapping, settings, lambda *_: None)
        yield plan, lambda: driving.carry_out(stores, plan, advance, reader, lambda *_: None)


def rebuild(site, *arguments, **options):
    with planned(site, *arguments, **options) as (plan, carry_out):
        carry_out()
    return plan


def drop(site, stream="s"):
    with Store(site.path) as store:
        stores = removing.SingleStore(store._database)
        removing.drop(stores, removing.select(stores, [stream]), lambda _: None)
