"""Checking a whole store, in a child process, because LMDB can crash on a damaged file."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lmdb import verify as lmdb_pages

from ..errors import CorruptStoreError, ZoomSVDError, error_from_code
from . import catalog, keys, offsets
from .database import Database
from .environment import DATA_FILE
from .lane import Lane, Node
from .ranges import StreamReader
from .records import Snapshot, checked

_MOST_PROBLEMS = 20


@dataclass
class Report:
    problems: list[str] = field(default_factory=list)  # none if the store is sound
    n_streams: int = 0
    n_rows: int = 0
    n_records: int = 0


def verify(path: str | os.PathLike[str], on_progress: Callable[[int, int], None] | None = None) -> Report:
    """Check LMDB's pages, every checksum, and that every stream reads and adds up. The store may be in use.

    `on_progress` gets the rows checked and the rows in all.
    """
    command = [sys.executable, "-P", "-m", __name__, os.fspath(path)]
    news: dict[str, Any] = {}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as child:
        assert child.stdout is not None
        try:
            for line in child.stdout:
                news |= json.loads(line)
                if on_progress and "total" in news:
                    on_progress(news["n_rows"], news["total"])
        except BaseException:
            child.kill()
            raise
    if "refusal" in news:
        raise error_from_code(*news["refusal"])
    problems = news.get("pages", []) + news.get("records", [])
    if child.returncode:
        ending = signal.strsignal(-child.returncode) if child.returncode < 0 else f"status {child.returncode}"
        problems.append(f"reading the store ended the checking process ({ending})")
    return Report(problems, news.get("n_streams", 0), news.get("n_rows", 0), news.get("n_records", 0))


def _tell(**news: object) -> None:
    print(json.dumps(news), flush=True)


def _check(path: Path) -> None:
    # This walk does not go through LMDB, so it can say what is wrong before LMDB crashes on it.
    pages = _page_problems(path)
    _tell(pages=pages)
    try:
        database = Database(path, readonly=True)
    except ZoomSVDError as error:
        _tell(**{"records": [_cause(error)]} if pages else {"refusal": (error.code, str(error))})
        return
    problems: list[str] = []
    try:
        with database.read() as snapshot:
            if pages:  # perhaps only a writer moving pages, which it cannot do now
                _tell(pages=_page_problems(path) and _page_problems(path))
            for problem in _record_problems(snapshot):
                problems.append(problem)
                _tell(records=problems)
                if len(problems) == _MOST_PROBLEMS:
                    return
    except CorruptStoreError as error:
        _tell(records=[*problems, _cause(error)])
    except ZoomSVDError as error:
        _tell(**{"records": [*problems, str(error)]} if pages else {"refusal": (error.code, str(error))})


def _page_problems(path: Path) -> list[str]:
    if not os.access(path / DATA_FILE, os.R_OK):
        return []
    try:
        found = lmdb_pages.verify(str(path))  # type: ignore[no-untyped-call]
    except lmdb_pages.VerifyError as error:
        found = [str(error)]
    return [f"the file is cut short or its pages are damaged: {problem}" for problem in found[:3]]


def _record_problems(snapshot: Snapshot) -> Iterator[str]:
    n_records = 0
    for key, stored in snapshot.scan_unchecked(b""):
        n_records += 1
        try:
            checked(key, stored)
        except CorruptStoreError as error:
            yield _cause(error)
    definitions = list(catalog.definitions(snapshot))
    _tell(n_records=n_records, n_streams=len(definitions))
    if len(definitions) != catalog.count(snapshot):
        yield f"{len(definitions)} streams are defined, and there should be {catalog.count(snapshot)}"
    offsets.partitions(snapshot)

    done, told = 0, 0.0
    total = sum(StreamReader(snapshot, definition).state.n_rows for definition in definitions)
    for definition in definitions:
        reader, before = StreamReader(snapshot, definition), done
        try:
            for lane in reader.lanes:
                for n_rows in _read_lane(lane):
                    done += n_rows
                    if time.monotonic() - told > 0.1:
                        _tell(n_rows=done, total=total)
                        told = time.monotonic()
            _expect(done - before == reader.state.n_rows, "its rows do not add up")
        except (CorruptStoreError, ValueError) as error:
            yield f"the stream {definition.name!r:.200}: {_cause(error)}"
    _tell(n_rows=done, total=total)


def _read_lane(lane: Lane) -> Iterator[int]:
    """The rows of each block, once it has been read."""
    for root in lane.roots():
        yield from _read_node(lane, root)
    if lane.state.n_blocks:
        lane.snapshot.require(lane.key(keys.CARRY))
    if lane.state.n_open:
        yield lane.open_block().n_rows


def _read_node(lane: Lane, node: Node) -> Iterator[int]:
    where = f"node {node.number} of level {node.level}"
    for summary in (lane.exact_summary(node), lane.stored_summary(node)):
        _expect(summary is None or summary.n_rows == node.n_rows, f"{where} has the summary of other rows")
    if node.level:
        children = lane.children(node)
        _expect(sum(child.n_rows for child in children) == node.n_rows, f"{where} is not the sum of its children")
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
    """Without the advice to run this check."""
    return str(error).partition(". Run ")[0]


if __name__ == "__main__":
    _check(Path(sys.argv[1]))
