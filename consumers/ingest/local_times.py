"""--timezone, for the compiled decoder: where a zone's clocks stand."""

import re
from datetime import datetime, timedelta
from functools import lru_cache

from ...files.time.zones import given_zone

_EPOCH = datetime(1970, 1, 1)
_FRACTION = re.compile(r"[.,]\d+")


class ZoneClock:
    """The decoder's `LocalClock`. Raises BadRequestError for a zone that is not known."""

    def __init__(self, name: str) -> None:
        self._zone = given_zone(name)
        self.offsets = lru_cache(1024)(self._offsets)

    def is_local(self, text: str) -> bool:
        return datetime.fromisoformat(_FRACTION.sub("", text.strip().upper())).tzinfo is None

    def _offsets(self, minute: int) -> tuple[int, int]:
        local = _EPOCH + timedelta(minutes=minute)
        first, last = (self._zone.utcoffset(local.replace(fold=fold)) or timedelta() for fold in (0, 1))
        if first < last:
            raise ValueError(
                f"{local:%Y-%m-%d %H:%M} does not exist in {self._zone}, as the clocks went forward; if the sender's "
                "clock does not change, give --timezone as an offset such as +01:00"
            )
        return int(first.total_seconds()) * 10**9, int(last.total_seconds()) * 10**9
