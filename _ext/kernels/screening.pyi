from .linalg import Floats

def screen(
    rows: Floats, table: Floats, factor: Floats, centred: Floats, tolerances: Floats
) -> tuple[bytes, Floats, Floats, Floats, Floats]: ...
