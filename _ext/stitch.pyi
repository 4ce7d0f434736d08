from .linalg import Floats

class Packed:
    rows: int
    columns: int
    def __init__(self, record: bytes, offset: int, size: int, rows: int, columns: int) -> None: ...
    def unpack(self, start: int, stop: int) -> Floats: ...

def weights(loadings: Packed, unit: Floats) -> Floats: ...
def partial(scores: Packed, start: int, stop: int, loadings: Packed, unit: Floats) -> tuple[Floats, Floats]: ...
def stitch(
    scores: Packed,
    start: int,
    stop: int,
    loadings: Packed,
    unit: Floats,
    offset: Floats,
    basis: Floats,
    mean: Floats,
    centre: Floats,
    out: Floats,
) -> None: ...
