from collections.abc import Iterable

from .linalg import Floats

def suspects(n_rows: int, table: Floats, spread: Floats) -> list[int]: ...
def confirm(
    total: tuple[int, Floats, Floats],
    candidates: list[int],
    columns: list[int],
    parts: Iterable[tuple[tuple[int, Floats, Floats], int, int, object]],
) -> list[int]: ...
