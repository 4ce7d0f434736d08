from typing import TypeVar

from .linalg import Floats

_Summary = TypeVar("_Summary", bound=tuple[int, Floats, Floats])

def merge(summaries: list[_Summary], width: int) -> tuple[int, Floats, Floats]: ...
def lack_the_same_sensors(summaries: list[_Summary]) -> bool: ...
