"""Checking a whole store, in a child process, because LMDB can crash on a damaged file."""

import json
import os
import signal
import struct
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lmdb import verify as lmdb_pages

from ..errors import CorruptStoreError, ZoomSVDError, error_from_code
from ..monitoring.model import SMOOTHED_ROWS
from ..storage import catalog, imports, migrations, monitors, offsets, open_factor, schema, usage
from ..storage.catalog import Definition
from ..storage.database import Database
from ..storage.environment import DATA_FILE
from ..storage.erasures import load_erasures
from ..storage.grid_state import GridState, window_in
from ..storage.lane import Lane, TreeNode
from ..storage.open_windows import WindowLane
from ..storage.ranges import StreamReader
from ..storage.rebuilds import RebuildProgress
from ..storage.transaction import Snapshot, checked
from ..storage.window_marks import NO_BLOCK, SealedWindow
from .erasing import ErasureProgress

_MOST_PROBLEMS = 20
_PREFIX_BYTES = len(schema.stream_prefix(0))
_UNREADABLE = (CorruptStoreError, ValueError, TypeError, LookupError, AttributeError, struct.error)


@dataclass
class Verification:
    problems: list[str] = field(default_factory=list)  # none if the store is sound
    n_streams: int = 0
    n_rows: int = 0
    n_records: int = 0


def verify(path: str | os.PathLike[str], on_progress: Callable[[int, int], None] | None = None) -> Verification:
    """Check LMDB's pages, every checksum, and that every record reads and the streams add up. The store may be in use.

    `on_progress` gets the rows checked and the rows in all.
    """
    command = [sys.executable, "-P", "-m", __name__, os.fspath(path)]
    findings: dict[str, Any] = {}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as child:
        assert child.stdout is not None
        try:
            for line in child.stdout:
                findings |= json.loads(line)
                if on_progress and "total" in findings:
                    on_progress(findings["n_rows"], findings["total"])
        except BaseException:
            child.kill()
            raise
    if "refusal" in findings:
        raise error_from_code(*findings["refusal"])
    problems = findings.get("pages", []) + findings.get("records", [])
    if child.returncode:
        ending = signal.strsignal(-child.returncode) if child.returncode < 0 else f"status {child.returncode}"
        problems.append(f"reading the store ended the checking process ({ending})")
    return Verification(problems, findings.get("n_streams", 0), findings.get("n_rows", 0), findings.get("n_records", 0))


def _report(**findings: object) -> None:
    """Send findings to the parent process, as one line of JSON. They replace earlier ones of the same name."""
    print(json.dumps(findings), flush=True)


def _check(path: Path) -> None:
    """The child process's work. It reports as it goes, so that a crash loses no finding."""
    # This walk does not go through LMDB, so it can say what is wrong before LMDB crashes on it.
    pages = _page_problems(path)
    _report(pages=pages)
    try:
        database = Database(path, readonly=True)
    except ZoomSVDError as error:
        _report_failure(error, [_cause(error)], pages)
        return
    problems: list[str] = []
    try:
        with database.read() as snapshot:
            if pages:  # a writer may have been reusing pages during the walk; this snapshot keeps them in place
                _report(pages=_page_problems(path) and _page_problems(path))  # damage counts if it shows both times
            for problem in _record_problems(snapshot):
                problems.append(problem)
                _report(records=problems)
                if len(problems) == _MOST_PROBLEMS:
                    return
    except CorruptStoreError as error:
        _report(records=[*problems, _cause(error)])
    except ZoomSVDError as error:
        _report_failure(error, [*problems, str(error)], pages)


def _report_failure(error: ZoomSVDError, problems: list[str], page_problems: list[str]) -> None:
    """With damaged pages, an error is one more sign of damage. Without, it is for the parent process to raise."""
    if page_problems:
        _report(records=problems)
    else:
        _report(refusal=(error.code, str(error)))


def _page_problems(path: Path) -> list[str]:
    if not os.access(path / DATA_FILE, os.R_OK):
        return []
    try:
        found = lmdb_pages.verify(str(path))  # type: ignore[no-untyped-call]
    except lmdb_pages.VerifyError as error:
        found = [str(error)]
    return [f"the file is cut short or its pages are damaged: {problem}" for problem in found[:3]]


def _record_problems(snapshot: Snapshot) -> Iterator[str]:
    n_records, prefixes = 0, set()
    for key, stored in snapshot.scan_unchecked(b""):
        n_records += 1
        if key.startswith(schema.STREAM_DATA):
            prefixes.add(key[:_PREFIX_BYTES])
        try:
            checked(key, stored)
        except CorruptStoreError as error:
            yield _cause(error)
    _report(n_records=n_records)
    yield from _problem_in("the Kafka offsets", _read_offsets, snapshot)
    yield from _problem_in("the unsent alerts", _read_outbox, snapshot)
    yield from _problem_in("the list of streams", _read_catalog, snapshot, prefixes)
    definitions = []
    with suppress(*_UNREADABLE):  # which has just been reported
        definitions = list(catalog.definitions(snapshot))
    _report(n_streams=len(definitions))

    rows = _RowReader(snapshot, definitions)
    readers = {
        "": rows.read,
        "the baselines of ": _read_baselines,
        "the watches of ": _read_watches,
        "the alerts of ": _read_alerts,
        "the imports of ": imports.all_progress,
        "the units of ": imports.load_units,
        "the erasures of ": _read_erasures,
        "the grid of ": _read_grid,
    }
    for definition in definitions:
        for part, read in readers.items():
            yield from _problem_in(f"{part}the stream {definition.name!r:.200}", read, snapshot, definition)
    rows.report()


def _problem_in(where: str, read: Callable[..., object], *arguments: object) -> Iterator[str]:
    """What stops `read`, if anything does. A record can pass its checksum and still not decode."""
    try:
        read(*arguments)
    except _UNREADABLE as error:
        cause = _cause(error) if isinstance(error, ZoomSVDError) else f"a record cannot be read ({error!r:.200})"
        yield f"{where}: {cause}"


def _read_offsets(snapshot: Snapshot) -> None:
    for topic in {partition.topic for partition in offsets.partitions(snapshot)}:
        offsets.streams_fed(snapshot, topic)


def _read_outbox(snapshot: Snapshot) -> None:
    for unsent in monitors.outbox(snapshot):
        _expect(json.loads(unsent.value)["stream"] == unsent.stream, "an alert is filed under another stream")


def _read_catalog(snapshot: Snapshot, prefixes: set[bytes]) -> None:
    """`prefixes` are those of all the streams' records that were found."""
    definitions, expected = list(catalog.definitions(snapshot)), catalog.count(snapshot)
    _expect(len(definitions) == expected, f"{len(definitions)} streams are defined, and there should be {expected}")
    for each in definitions:
        _expect(catalog.find(snapshot, each.name) is not None, f"{each.name!r:.200} is filed under another name")
    hidden = catalog.hidden_definitions(snapshot)
    for each in hidden:
        RebuildProgress.load(snapshot, each)
    _expect(prefixes <= {each.prefix for each in definitions + hidden}, "there are records that belong to no stream")


def _read_baselines(snapshot: Snapshot, definition: Definition) -> None:
    for record in monitors.baselines(snapshot, definition):
        baseline = schema.BASELINE_VALUE.unpack(record)
        name, model = f"{baseline['name']!r:.200}", schema.MODEL.unnest(baseline["model"])
        is_in_place = monitors.find_baseline(snapshot, definition, baseline["name"]) is not None
        _expect(is_in_place, f"{name} is filed under another name")
        _expect(
            len(model["mean"]) == len(model["weights"]) == len(baseline["sensors"]), f"{name} does not fit its sensors"
        )


def _read_watches(snapshot: Snapshot, definition: Definition) -> None:
    for record in monitors.watches(snapshot, definition):
        watch = schema.WATCH_VALUE.unpack(record)
        schema.EPISODES.unnest(watch["episodes"])
        name = f"{watch['name']!r:.200}"
        _expect(monitors.maybe_watched(snapshot, definition.name), "the stream is not marked as watched")
        if (fit := monitors.find_baseline(snapshot, definition, watch["name"])) is None:
            raise CorruptStoreError(f"the stream has no baseline {name}")
        is_current = watch["version"] == monitors.baseline_digest(snapshot, definition, watch["name"])
        _expect(is_current, f"the watch of {name} belongs to another fit")
        n_remembered = (SMOOTHED_ROWS - 1) * (schema.BASELINE_VALUE.unpack(fit)["n_components"] + 2) + len(
            watch["sensors"]
        )
        _expect(
            watch["memory"] is None or len(watch["memory"]) == 8 * n_remembered, f"the watch of {name} does not fit"
        )


def _read_alerts(snapshot: Snapshot, definition: Definition) -> None:
    for past in monitors.past_alerts(snapshot, definition, 2**63):
        for record in past.records.values():
            _expect(json.loads(bytes(record))["stream"] == definition.name, "an alert is filed under another stream")


def _read_erasures(snapshot: Snapshot, definition: Definition) -> None:
    for edges, _ in load_erasures(snapshot, definition):
        _expect(len(edges) % 2 == 0 and bool((edges[:-1] <= edges[1:]).all()), "a range ends before it starts")
    ErasureProgress.load(snapshot, definition)


def _read_grid(snapshot: Snapshot, definition: Definition) -> None:
    """Its open windows are read with the stream's rows."""
    if not definition.settings.interval:
        return
    grid, state = GridState.load(snapshot, definition), catalog.State.load(snapshot, definition)
    _expect(len(grid.sensors()) <= len(definition.sensors), "it has more sensors than the stream")
    for key, _ in snapshot.scan(definition.prefix + schema.MARKS):
        sealed = SealedWindow.load(snapshot, definition, window := window_in(key, definition))
        assert sealed is not None
        if sealed.width:
            sealed.marks(definition)
        if sealed.block != NO_BLOCK:
            group, position = divmod(sealed.block, definition.fan_out)
            block = Lane(snapshot, definition, sealed.lane, state.lanes[sealed.lane]).group(0, group)[position]
            _expect(grid.window_of(block.first_time) == window, "a window's marks belong to another block")


class _RowReader:
    """Reads every block of a stream, and tells the parent process how far it has come."""

    def __init__(self, snapshot: Snapshot, definitions: list[Definition]) -> None:
        self._done, self._total, self._reported_at = 0, 0, 0.0
        for definition in definitions:
            with suppress(*_UNREADABLE):  # `read` meets the same error
                self._total += catalog.State.load(snapshot, definition).n_rows

    def read(self, snapshot: Snapshot, definition: Definition) -> None:
        reader, before = StreamReader(snapshot, definition), self._done
        for lane in reader.lanes:
            for n_rows in _read_lane(lane):
                self._done += n_rows
                if time.monotonic() - self._reported_at > 0.1:
                    self.report()
        _expect(self._done - before == reader.state.n_rows, "its rows do not add up")

    def report(self) -> None:
        _report(n_rows=self._done, total=self._total)
        self._reported_at = time.monotonic()


def _read_lane(lane: Lane) -> Iterator[int]:
    """Read every block and summary of the lane, yielding each block's number of rows."""
    if isinstance(lane, WindowLane):
        block = lane.open_block()
        _expect((gaps := block.gaps()) is None or not gaps.all(axis=0).any(), "an open window has a row of gaps alone")
        yield block.n_rows
        return
    for root in lane.roots():
        yield from _read_node(lane, root)
    lane.carry()
    if lane.state.n_open:
        yield lane.open_block().n_rows
    _expect(open_factor.is_sound(lane), "the factor of its open rows does not fit them")
    _expect(not usage.unused_keys(lane), "it has records that its tree does not use")
    if migrations.stored_version(lane.snapshot) > 1:
        is_counted = all(bytes(lane.snapshot.require(key)) == count for key, count in usage.freed_counts(lane).items())
        _expect(is_counted, "the bytes that were freed on its tapes do not add up")


def _read_node(lane: Lane, node: TreeNode) -> Iterator[int]:
    if not node.n_rows:
        return
    where = f"node {node.number} of level {node.level}"
    for summary in (lane.exact_summary(node), lane.stored_summary(node)):
        _expect(summary is None or summary.n_rows == node.n_rows, f"{where} has the summary of other rows")
    if node.level:
        children = lane.children(node)
        _expect(sum(child.n_rows for child in children) == node.n_rows, f"{where} is not the sum of its children")
        span = min(child.first_time for child in children), max(child.last_time for child in children)
        _expect(span == (node.first_time, node.last_time), f"{where} has other times than its children")
        for child in children:
            yield from _read_node(lane, child)
        return
    if node.factor_size:
        times = lane.block(node).times()
        _expect((times[0], times[-1]) == (node.first_time, node.last_time), f"{where} has the times of other rows")
    yield node.n_rows


def _expect(holds: bool, problem: str) -> None:
    if not holds:
        raise CorruptStoreError(problem)


def _cause(error: Exception) -> str:
    """The error's message, without its advice to run `zoomsvd verify`."""
    return str(error).partition(". Run ")[0]


if __name__ == "__main__":
    _check(Path(sys.argv[1]))
