"""A node's folder: a store for each partition, and a file that ties them to one changelog and one process."""

import fcntl
import os
import shutil
import time
from collections.abc import Collection
from os import PathLike
from pathlib import Path

from ...errors import BadRequestError
from ...storage.database import NODE_FILE
from ...storage.environment import DATA_FILE
from .cluster_topics import TOMBSTONE_SECONDS


class NodeFolder:
    def __init__(self, path: str | PathLike[str]) -> None:
        self._path, self._shown = Path(path), repr(os.fspath(path))
        self._path.mkdir(parents=True, exist_ok=True)
        present = set(os.listdir(self._path)) - {"lost+found"}
        if DATA_FILE in present:
            raise BadRequestError(
                f"{self._shown} is a single machine's store: bring it in with `zoomsvd cluster adopt`, and give each "
                "node a new folder"
            )
        if present and NODE_FILE not in present:
            raise BadRequestError(f"{self._shown} holds other files; give each node a new or empty folder")
        self._file = (self._path / NODE_FILE).open("a+")
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._file.close()
            raise BadRequestError(f"another node is using {self._shown}; give each node its own folder") from None
        self._unused_since: dict[Path, float] = {}

    def bind(self, changelog_id: str) -> None:
        """Stores of another changelog may be the only copy of their rows, so they are neither used nor removed."""
        self._file.seek(0)
        if self._file.read().strip() == changelog_id:
            return
        if any(self._path.glob("partition-*")):
            raise BadRequestError(
                f"{self._shown} belongs to another cluster, or to a changelog that was deleted: check -b and --prefix, "
                "or give this node a new folder. `zoomsvd cluster adopt` brings a partition's store back in"
            )
        self._file.truncate(0)
        print(changelog_id, file=self._file, flush=True)
        os.fsync(self._file.fileno())

    def of(self, partition: int) -> Path:
        return self._path / f"partition-{partition}"

    def tidy(self, in_use: Collection[int]) -> None:
        """A partition that has left may soon come back. Once its tombstones have expired, its copy is of no use."""
        now = time.monotonic()
        unused = {path for path in self._path.glob("partition-*") if not path.suffix} - set(map(self.of, in_use))
        self._unused_since = {path: self._unused_since.get(path, now) for path in unused}
        for path, since in self._unused_since.items():
            if now > since + TOMBSTONE_SECONDS:
                shutil.rmtree(path)

    def keep_all(self) -> None:
        """For as long as the changelog is out of reach, a copy may be all that is left. Its hour starts again."""
        self._unused_since = {}

    def close(self) -> None:
        self._file.close()
