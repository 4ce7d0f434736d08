"""Opening a store's folder, reading it in snapshots, and writing it in durable transactions."""

import errno
import os
import sys
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from types import TracebackType
from typing import Any, Protocol, TypeVar

import lmdb

from ..blas_threads import OneBlasThread
from ..errors import BadRequestError, CorruptStoreError, NotReadyError, OutOfMemoryError, StoreFullError, ZoomSVDError
from . import migrations, schema
from .environment import DATA_FILE, LOCK_FILE, Environment, acquire
from .transaction import Snapshot, Transaction, damaged

NODE_FILE = "cluster-node"  # marks a folder that holds a store for each partition of a cluster's node

T = TypeVar("T")

_IN_A_CLUSTER = (
    "send rows with `zoomsvd publish`, and use `zoomsvd cluster prune` or `zoomsvd cluster drop`. To read older "
    "messages, restart the nodes without --since"
)
_FIRST_MAP_SIZE = 256 * 2**20
_READER_CHECK_SECONDS = 1.0
_NO_ROOM = [os.strerror(number) for number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.ENOMEM)]


class Transactional(Protocol):
    """What queries and the ingester need of a store: a `Database`, or a cluster's `Mirror` of one."""

    store_id: str

    def read(self) -> AbstractContextManager[Snapshot]: ...

    def write(self, work: Callable[[Transaction], T]) -> T: ...


class Database:
    """An open store. Threads may share one. A missing or empty folder becomes a new store, unless `readonly`.

    Only a cluster's node passes `is_partition`. Without it, the store of a cluster's partition refuses writes.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        readonly: bool = False,
        map_size: int = _FIRST_MAP_SIZE,
        *,
        is_partition: bool = False,
    ) -> None:
        if sys.byteorder != "little":
            raise BadRequestError("stores are little-endian, and this machine is not")
        self.path = Path(path)
        self.readonly, self._is_partition = readonly, is_partition
        self._readers_checked = 0.0
        with self.explaining():
            self._check_folder()
            self._environment = acquire(self.path, map_size, readonly)
        self._release = weakref.finalize(self, self._environment.release)
        self._release.atexit = False
        try:
            with self.read() as snapshot:
                found = self._identify(snapshot)
            self.store_id = found or self._create()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._release()

    def size_bytes(self) -> int:
        return (self.path / DATA_FILE).stat().st_size

    def read(self) -> "_ReadTransaction":
        """`with database.read() as snapshot`. Keep it short: while it lasts, freed pages are not reused."""
        return _ReadTransaction(self)

    def write(self, work: Callable[[Transaction], T]) -> T:
        """Run `work` and commit durably, or keep nothing if it raises. It runs again if the map had to grow."""
        if self.readonly:
            raise BadRequestError("the store was opened with readonly=True")
        environment = self._environment
        with environment.writing, OneBlasThread():
            while True:
                transaction = self._begin(write=True)
                try:
                    map_size = environment.map_size()
                    if environment.should_grow_early():
                        raise lmdb.MapFullError("short of room")  # now, and not when the work is nearly done
                    self._free_dead_readers()
                    if not self._is_partition and transaction.get(schema.POSITION) is not None:
                        raise BadRequestError(f"only its node writes to a partition of a cluster: {_IN_A_CLUSTER}")
                    self._upgrade(Transaction(transaction))
                    result = work(Transaction(transaction))
                    transaction.commit()
                    return result
                except lmdb.MapFullError:
                    pass
                except lmdb.Error as error:
                    raise self._explain(error) from None
                finally:
                    transaction.abort()
                    environment.leave()
                self._grow(map_size)

    def copy_to(self, descriptor: int) -> None:
        """Write a snapshot of the store, without its free pages, to an open file."""
        self._begin(write=False).abort()  # adopts the map's size, if another process has grown it
        try:
            self._environment.lmdb.copyfd(descriptor, compact=True)
        finally:
            self._environment.leave()

    @contextmanager
    def explaining(self, folder: Path | None = None) -> Iterator[None]:
        """Turn LMDB's and the system's errors about this store, or about `folder`, into ZoomSVDErrors."""
        try:
            yield
        except (lmdb.Error, OSError) as error:
            raise self._explain(error, folder) from None

    def _begin(self, write: bool) -> Any:
        """Begin an LMDB transaction. The caller must end it, and then call the environment's `leave`."""
        if not self._release.alive:
            raise BadRequestError("the store is closed")
        environment = self._environment
        while True:
            environment.enter()
            try:
                return environment.lmdb.begin(write=write, buffers=True)
            except lmdb.MapResizedError:  # by another process
                outgrown = environment.map_size()
                environment.leave()
                self._grow(outgrown)
            except BaseException as error:
                freed = isinstance(error, lmdb.ReadersFullError) and environment.lmdb.reader_check()
                environment.leave()
                if not isinstance(error, lmdb.Error):
                    raise
                if not freed:
                    raise self._explain(error) from None

    def _upgrade(self, transaction: Transaction) -> None:
        """Bring an older store to today's format. Refuse one that a later release has upgraded since it was opened."""
        record = transaction.get(schema.FORMAT)
        if record is not None and (version := schema.version_in(record)) != schema.FORMAT_VERSION:
            store_id = bytes.fromhex(self._identify(transaction) or "")
            if not self._is_partition:  # a partition's records are migrated through its changelog
                migrations.migrate(transaction, version)
            transaction.put(schema.FORMAT, schema.FORMAT_VALUE.pack(schema.FORMAT_VERSION, store_id))

    def _grow(self, outgrown: int) -> None:
        try:
            self._environment.grow(outgrown)
        except (lmdb.Error, OSError) as error:
            raise StoreFullError(f"the store's memory map cannot grow ({error}); raise `ulimit -v`") from None

    def _free_dead_readers(self) -> None:
        # A killed reader's snapshot would keep every later page from being reused.
        if time.monotonic() - self._readers_checked > _READER_CHECK_SECONDS:
            self._environment.lmdb.reader_check()
            self._readers_checked = time.monotonic()

    def _check_folder(self) -> None:
        """Refuse a folder that is neither a store nor empty, leaving it untouched. Make one that is missing."""
        if self.path.exists() and not self.path.is_dir():
            raise self._foreign("it is a file, and a store is a folder")
        present = set(os.listdir(self.path)) - {"lost+found"} if self.path.exists() else set()
        if NODE_FILE in present:
            raise BadRequestError(f"{str(self.path)!r} belongs to a cluster's node: ask with -b, {_IN_A_CLUSTER}")
        if DATA_FILE in present:
            if LOCK_FILE not in present and self.size_bytes():
                # Nobody has it open, so look without locking: that leaves no lock file in another program's folder.
                with lmdb.open(str(self.path), readonly=True, lock=False) as bare, bare.begin(buffers=True) as reading:
                    self._identify(Snapshot(reading))
        elif present - {LOCK_FILE}:
            raise self._foreign("it holds other files")
        elif self.readonly:
            raise self._absent()
        else:
            self.path.mkdir(parents=True, exist_ok=True)

    def _identify(self, snapshot: Snapshot) -> str | None:
        """The store's id, or None if it is still empty. Refuses another program's file, and a later format."""
        stored = dict(snapshot.scan_unchecked(schema.FORMAT)).get(schema.FORMAT)
        if stored is None:
            if any(snapshot.scan_unchecked(b"")):
                raise self._foreign("its LMDB file belongs to another program, or has lost its format record")
            return None
        # Read before the checksum, which a later format may compute in another way.
        if (version := schema.version_in(stored)) > schema.FORMAT_VERSION:
            raise CorruptStoreError(
                f"{str(self.path)!r} has format version {version}, and this release reads up to "
                f"{schema.FORMAT_VERSION}: upgrade zoomsvd-stream"
            )
        return str(schema.FORMAT_VALUE.unpack(snapshot.require(schema.FORMAT))[1].hex())

    def _create(self) -> str:
        """Write the format record to an empty store, and return the store's id."""

        def stamp(transaction: Transaction) -> str:
            if found := self._identify(transaction):  # another process was quicker
                return found
            store_id = uuid.uuid4()
            transaction.put(schema.FORMAT, schema.FORMAT_VALUE.pack(schema.FORMAT_VERSION, store_id.bytes))
            return store_id.hex

        if self.readonly:
            raise self._absent()
        created = self.write(stamp)
        for folder in (self.path, self.path.absolute().parent):  # LMDB syncs its file, but not the file's name
            sync_folder(folder)
        return created

    def _absent(self) -> BadRequestError:
        return BadRequestError(f"there is no store at {str(self.path)!r}; check the path")

    def _foreign(self, why: str) -> CorruptStoreError:
        return CorruptStoreError(f"{str(self.path)!r} is not a store: {why}. Name a store, or a new or empty folder")

    def _explain(self, error: Exception, target: Path | None = None) -> ZoomSVDError:
        """The ZoomSVDError, with advice, for one of LMDB's or the system's errors."""
        where = repr(str(target or self.path))
        if isinstance(error, lmdb.InvalidError | lmdb.VersionMismatchError):
            return self._foreign("its data.mdb is damaged or is not LMDB's")
        if isinstance(error, lmdb.CorruptedError | lmdb.PageNotFoundError | lmdb.PanicError | lmdb.BadTxnError):
            return damaged(str(error))
        if isinstance(error, lmdb.LockError):
            return NotReadyError(
                f"another process with the same process id ({os.getpid()}) is reading the store, as happens in two "
                "containers. Run both in one container, or let them share a PID namespace (docker run --pid=...)"
            )
        if isinstance(error, lmdb.ReadersFullError):
            return NotReadyError("too many threads and processes are reading the store at once; try again")
        if isinstance(error, lmdb.MemoryError):  # for the map, or for the pages that wait for a commit
            return OutOfMemoryError(
                f"there is too little memory for {where} ({error}); allow more, or write less at once"
            )
        if isinstance(error, lmdb.DiskError) or any(cause in str(error) for cause in _NO_ROOM):
            return StoreFullError(f"there is no room to write to {where} ({error}); free some disk space")
        return BadRequestError(f"the store at {where} cannot be used: {error}")


class _ReadTransaction:
    """A class, because a generator under `contextmanager` would add to the time of every query."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._environment: Environment = database._environment

    def __enter__(self) -> Snapshot:
        self._transaction = self._database._begin(write=False)
        return Snapshot(self._transaction)

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self._transaction.abort()
        self._environment.leave()
        if isinstance(error, lmdb.Error):
            raise self._database._explain(error) from None


def sync_folder(folder: Path) -> None:
    """Make the names in a folder durable, if this user may open it."""
    if os.access(folder, os.R_OK):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
