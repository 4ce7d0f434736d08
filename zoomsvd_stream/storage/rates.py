"""Counters: totals that only rise, which are stored as rates a second."""

import numpy as np

from .._ext.grid.layouts import COUNT, NO_COUNT
from .._ext.grid.routing import to_rates
from ..limits import MAX_VALUE
from ..times import EARLIEST, LATEST
from ..types import Floats, Ints, Mask
from . import schema
from .catalog import Definition
from .transaction import Transaction


class Rates:
    """Turns one transaction's totals into rates, and remembers each counter's last totals for the next."""

    def __init__(self, transaction: Transaction, definition: Definition) -> None:
        self._transaction, self._key = transaction, definition.prefix + schema.COUNTS
        self._counts = bytearray(transaction.get(self._key) or b"")
        self._is_counter = b""

    def convert(self, definition: Definition, times: Ints, columns: Ints, values: Floats) -> None:
        """Overwrite the counters' values among these readings, which are in order of arrival."""
        if (width := len(definition.sensors)) > len(self._is_counter):
            self._is_counter = bytes(definition.settings.are_counters(definition.sensors))
            self._counts += NO_COUNT.tobytes() * (width - len(self._counts) // COUNT.itemsize)
        to_rates(times, columns, values, self._is_counter, self._counts, MAX_VALUE)

    def forget(self, sensors: Mask, start: int = EARLIEST, end: int = LATEST) -> None:
        """Forget these sensors' last totals, if they lie in a range. Their next reading then gives a gap."""
        counts = np.frombuffer(self._counts, COUNT)
        for totals in (counts["live"], counts["late"]):
            totals[sensors[: len(counts)] & (start <= totals["time"]) & (totals["time"] < end)] = NO_COUNT["live"]

    def save(self) -> None:
        if self._counts:
            self._transaction.put(self._key, bytes(self._counts))
