from .linalg import Floats

class MixedRows:
    def __init__(
        self,
        record: bytes,
        n_rows: int,
        width: int,
        rank: int,
        n_runs: int,
        kinds_at: int,
        runs_at: int,
        loadings_at: int,
        scores_at: int,
        columns_at: int,
        start: int,
        stop: int,
    ) -> None: ...
    def errors(self) -> Floats: ...
    def exact_runs(self) -> list[tuple[int, int, int, float]]: ...
    def rows(self, clip: bool, sensors: list[int] | None = None) -> Floats: ...
    def partial(self) -> tuple[Floats, Floats]: ...

def stitch(pieces: list[tuple[MixedRows, Floats]], basis: Floats, mean: Floats, centre: Floats) -> None: ...
