from .linalg import Floats

def compress(
    centred: Floats, table: Floats, factor: Floats, allowed: float, standardise: bool, negligible: float
) -> tuple[Floats, Floats, Floats] | None: ...
