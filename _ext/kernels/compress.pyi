from .linalg import Floats

def compress(
    centred: Floats, table: Floats, factor: Floats, runs: Floats, allowed: float, standardise: bool, negligible: float
) -> tuple[int, bytes, bytes, Floats] | None: ...
