"""The one LMDB environment that a process may have open on a folder, shared by its threads."""

import mmap
import os
import resource
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import lmdb

from ..errors import BadRequestError

DATA_FILE, LOCK_FILE = "data.mdb", "lock.mdb"
_MAX_READERS = 1024
_LARGE_COMMIT_BYTES = 2**30
_NO_ACCESS = 0  # PROT_NONE: such a mapping takes address space, and no memory


class Environment:
    """LMDB's handle, with a gate: resizing or closing the memory map under an open transaction would crash it."""

    def __init__(self, folder: Path, map_size: int, readonly: bool) -> None:
        self._folder = folder
        self._users = 0
        self._process = os.getpid()
        self._lock = threading.RLock()  # every query takes it, and `with` is slower on the Condition itself
        self._changed = threading.Condition(self._lock)
        self._inside: list[int] = []  # the thread of each open transaction
        self._blocked = False
        self._closed = False
        self.writing = threading.Lock()
        self.lmdb = lmdb.open(
            str(folder),
            map_size=map_size,
            max_readers=_MAX_READERS,
            readonly=readonly,
            # Reading without the lock file is safe only on a read-only file system, where nobody can write.
            lock=not readonly or not os.statvfs(folder).f_flag & os.ST_RDONLY,
            create=False,
            mode=0o666,
            **({} if (folder / DATA_FILE).exists() else {"lib_version": 0}),  # type: ignore[arg-type]
        )
        self._identity, self._page_size = _identity(folder), self.lmdb.stat()["psize"]

    def enter(self) -> None:
        """Call before a transaction begins, and `leave` when it has ended. Waits while the map is being resized."""
        if self._process != os.getpid():
            raise BadRequestError(
                "the store was open when this process was forked, which LMDB does not support: start processes with "
                "multiprocessing's spawn method, or close the store before forking"
            )
        thread = threading.get_ident()
        with self._lock:
            while self._blocked and thread not in self._inside:
                self._changed.wait()
            if self._closed:
                raise BadRequestError("the store is closed")
            self._inside.append(thread)

    def leave(self) -> None:
        with self._lock:
            self._inside.remove(threading.get_ident())
            if self._blocked:
                self._changed.notify_all()

    def grow(self, outgrown: int) -> None:
        """Make the map larger than `outgrown`, and than the file, unless another thread has.

        Raises OSError, and keeps the map, if the process may not have so much address space.
        """
        with self._exclusive():
            if (size := self.map_size()) <= outgrown:
                wanted = 2 * max(outgrown, (self._folder / DATA_FILE).stat().st_size)
                # LMDB gives up its map before it makes the new one, and if that fails the store is closed for good.
                mmap.mmap(-1, wanted - size, flags=mmap.MAP_PRIVATE, prot=_NO_ACCESS).close()
                self.lmdb.set_mapsize(wanted)

    def map_size(self) -> int:
        return int(self.lmdb.info()["map_size"])

    def should_grow_early(self) -> bool:
        """Whether a large commit might meet the map's end. One for very many streams can multiply the file.

        Never under `ulimit -v`, where the address space may be needed for something else, or not be there.
        """
        sizes = self.lmdb.info()
        used = sizes["last_pgno"] * self._page_size
        is_short = sizes["map_size"] - used < min(3 * used, _LARGE_COMMIT_BYTES)
        return bool(is_short) and resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY

    def release(self) -> None:
        """Undo one `acquire`. The last release closes LMDB, once its transactions have ended."""
        with _opening:
            self._users -= 1
            if not self._users and self._process == os.getpid():
                _open.pop(self._identity, None)
                with self._exclusive():
                    self._closed = True
                    self.lmdb.close()

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        """Wait for the open transactions to end, and hold new ones back."""
        with self._changed:
            self._changed.wait_for(lambda: not self._blocked)
            self._blocked = True
            try:
                self._changed.wait_for(lambda: not self._inside)
                yield
            finally:
                self._blocked = False
                self._changed.notify_all()


_open: dict[tuple[int, int], Environment] = {}
_opening = threading.RLock()


def acquire(folder: Path, map_size: int, readonly: bool) -> Environment:
    """The environment of an existing folder. Each call needs a `release`."""
    with _opening:
        environment = _open.get(_identity(folder)) if (folder / DATA_FILE).exists() else None
        if environment is None:
            # Opened for writing wherever that is allowed, since a writer in this process would have to share it.
            environment = Environment(folder, map_size, readonly and not os.access(folder / DATA_FILE, os.W_OK))
            _open[environment._identity] = environment
        environment._users += 1
        return environment


def _identity(folder: Path) -> tuple[int, int]:
    status = (folder / DATA_FILE).stat()
    return status.st_dev, status.st_ino
