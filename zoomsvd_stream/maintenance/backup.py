"""Copying a store that may be in use."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

from ..errors import BadRequestError
from ..storage.database import Database, sync_folder
from ..storage.environment import DATA_FILE

_PARTIAL = "data.partial"


def back_up(database: Database, target: Path, on_progress: Callable[[int], None] = lambda n_bytes: None) -> int:
    """Copy the store, as of one moment and without its free pages, to a new or empty folder. Returns its size."""
    if target.exists() and (not target.is_dir() or set(os.listdir(target)) - {"lost+found"}):
        raise BadRequestError(f"{str(target)!r} is not an empty folder; a backup never overwrites")
    # Under another name until it is whole, so that half a copy is never taken for a store.
    partial = target / _PARTIAL
    with database.explaining(target):
        target.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file, ThreadPoolExecutor(1) as pool:
            try:
                copying = pool.submit(database.copy_to, file.fileno())
                while not wait([copying], 0.1).done:
                    on_progress(partial.stat().st_size)
                copying.result()
                os.fsync(file.fileno())
                partial.rename(target / DATA_FILE)
            finally:
                partial.unlink(missing_ok=True)
        sync_folder(target)
        return (target / DATA_FILE).stat().st_size
