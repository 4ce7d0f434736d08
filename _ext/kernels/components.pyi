from collections.abc import Callable

from .linalg import Floats

def leading(
    factor: Floats,
    k: int | None,
    energy: float,
    most: int,
    negligible: float,
    svd: Callable[[Floats], tuple[Floats, Floats, Floats]],
) -> tuple[Floats, Floats, Floats]: ...
def signs(vectors: Floats) -> Floats: ...
