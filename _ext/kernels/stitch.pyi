from .linalg import Floats

class PackedMatrix:
    rows: int
    columns: int
    def __init__(self, record: bytes, offset: int, size: int, rows: int, columns: int) -> None: ...
    def unpack(self, start: int, stop: int) -> Floats: ...

class StoredRows:
    def __init__(
        self,
        record: bytes,
        n_rows: int,
        width: int,
        rank: int,
        n_runs: int,
        numbers_at: int,
        runs_at: int,
        loadings_at: int,
        scores_at: int,
    ) -> None: ...
    def rows(self, start: int, stop: int, clip: bool) -> Floats: ...
    def errors(self) -> Floats: ...
    def partial(self, start: int, stop: int) -> tuple[Floats, Floats]: ...
    def stitch(self, start: int, stop: int, basis: Floats, mean: Floats, centre: Floats, out: Floats) -> None: ...
