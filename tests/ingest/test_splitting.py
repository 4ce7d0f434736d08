"""A batch that costs too much is committed in portions, and no message keeps the ingester from those behind it."""

import msgpack
import numpy as np

from tests.kafka.ingesting import causes, numbered, step_until
from zoomsvd_stream.consumers.ingest import apply, splitting
from zoomsvd_stream.storage.writer import Writer


def short_of_memory(monkeypatch, is_too_much):
    append = Writer.append

    def append_or_fail(self, slot, times, values):
        if is_too_much(values):
            raise MemoryError
        append(self, slot, times, values)

    monkeypatch.setattr(Writer, "append", append_or_fail)


def test_a_batch_of_many_cells_is_shared_out_among_commits(site, monkeypatch):
    monkeypatch.setattr(apply, "COMMIT_CELLS", 30)
    site.send(
        [*numbered(range(100)), b"\xc1", {"times": list(range(100, 150)), "rows": [[n] for n in range(100, 150)]}]
    )
    with site.ingester() as ingester:
        seen = [0]
        step_until(ingester, lambda: seen.append(ingester.totals.rows) or seen[-1] == 150)
        assert ingester.totals[:4] == (102, 150, 1, 0)
    assert [step for step in np.diff(seen) if step > 30] == [50]  # a message is never divided
    assert (site.numbers(), site.scanned(), len(causes(site))) == (list(range(150)), [(0, 102)], 1)


def test_only_the_message_that_runs_out_of_memory_alone_is_rejected(site, monkeypatch):
    short_of_memory(monkeypatch, lambda values: len(values) > 9 or 13 in values)
    site.send(numbered(range(50)))
    assert site.backfill()[:4] == (50, 49, 1, 0)
    assert site.numbers() == [number for number in range(50) if number != 13]
    assert [msgpack.unpackb(letter.value()) for letter in site.dead_letters()] == numbered([13])
    assert "more memory than the ingester has" in causes(site)[0]


def test_a_machine_that_is_short_of_memory_waits_and_rejects_nothing(site, monkeypatch, caplog):
    site.send(numbered(range(20)))
    with site.ingester() as ingester:
        with monkeypatch.context() as patched:
            short_of_memory(patched, lambda values: True)
            patched.setattr(splitting, "_ROOM_FOR_ANY_WORK", 2**60)
            step_until(ingester, lambda: "too little memory" in caplog.text)
        step_until(ingester, lambda: ingester.totals.rows == 20)
    assert (site.numbers(), causes(site)) == (list(range(20)), [])
