"""What the readers of workbooks, TDMS and JSON Lines share.

Such a file shows its columns only once all of it has been read. So it is converted as it is opened, into a temporary
file of text or of frames, and detection and the scan then read that.
"""

import os
import pickle
from collections.abc import Iterable, Iterator, Sequence
from importlib import import_module
from typing import IO, Protocol

import pandas as pd

from ...errors import BadRequestError
from ...escaping import listed

_LISTED = 12
# Only what this process has written starts with these bytes, so no other file is ever unpickled.
_OWN_MARK = os.urandom(16)


class ReadingFlags(Protocol):
    """What must be known before a file's cells can be had. Both a plan and the user's choices say it."""

    @property
    def sheet(self) -> str | None: ...
    @property
    def encoding(self) -> str | None: ...
    @property
    def decimal(self) -> str | None: ...
    @property
    def bad_lines(self) -> str: ...


def require_extra(what: str, extra: str, *modules: str) -> None:
    """Raise an error that says how to install the extra, unless its modules are there."""
    try:
        for module in modules:
            import_module(module)
    except ImportError:
        needed = " and ".join(modules)
        raise BadRequestError(f'{what} needs {needed}: in the clone, run pip install ".[{extra}]"') from None


def quoted(names: Sequence[str]) -> str:
    return listed([f"{name!r:.60}" for name in names], _LISTED)


def find_sheet(wanted: str, names: Sequence[str], noun: str) -> str:
    """The sheet or group that --sheet gives by its name, in any case of letters, or by its number from 1."""
    by_spelling = {str(number): name for number, name in enumerate(names, 1)}
    by_spelling |= {name.strip().casefold(): name for name in names}
    if (found := wanted if wanted in names else by_spelling.get(wanted.strip().casefold())) is None:
        raise BadRequestError(f"--sheet: no {noun} is {wanted!r:.60}; there are {quoted(names)}")
    return found


def write_frames(out: IO[bytes], names: Sequence[str], frames: Iterable[pd.DataFrame]) -> None:
    """A frame's columns are positions in `names`, and those that it lacks are gaps."""
    out.write(_OWN_MARK)
    pickle.dump(list(names), out)
    for frame in frames:
        pickle.dump(frame, out, pickle.HIGHEST_PROTOCOL)
    pickle.dump(None, out)


def converted_frames(content: IO[bytes]) -> Iterator[pd.DataFrame]:
    """What `write_frames` wrote."""
    content.seek(0)
    if content.read(len(_OWN_MARK)) != _OWN_MARK:
        raise BadRequestError("it is not of the format that the plan says")
    names = pickle.load(content)
    while (frame := pickle.load(content)) is not None:
        yield frame.reindex(columns=range(len(names))).set_axis(names, axis=1)
