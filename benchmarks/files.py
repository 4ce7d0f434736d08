"""Reading, importing and exporting a CSV file, beside what pandas takes for its part of the same work."""

from collections.abc import Iterator

import pandas as pd

from tests import datasets
from zoomsvd_stream import Store
from zoomsvd_stream.files import exporting, importing, read_table

from .measure import Figure, duration, medians, scratch

N_ROWS = 100_000


def run() -> Iterator[Figure]:
    names, rows = datasets.dsads()
    times = pd.date_range("2024", periods=N_ROWS, freq="40ms", name="time")
    frame = pd.DataFrame(rows[:N_ROWS].round(6), times, names)
    with scratch() as folder, Store(folder / "store") as store:
        frame.to_csv(path := folder / "rows.csv")

        def load(number: int) -> None:
            stream = store.stream(str(len(store.streams())))
            jobs = importing.prepare(None, stream.name, [read_table(path)], "refuse")
            importing.run(store._database, stream.name, jobs, "refuse", lambda done: None)

        def export(number: int) -> None:
            with (folder / "out.csv").open("wb") as file:
                exporting.write_csv(file, exporting.rows(store["0"], names, {}))

        load(0)
        rebuilt = pd.DataFrame(store["0"].reconstruct().rows, times, names)
        taken = medians(
            {
                "check": lambda _: read_table(path),
                "import": load,
                "read_csv": lambda _: pd.read_csv(path, index_col=0, parse_dates=True),
                "export": export,
                "to_csv": lambda _: rebuilt.to_csv(folder / "peer.csv"),
            },
            starts=10,
            rounds=3,
        )
    for work, peer in (("check", "read_csv"), ("import", "read_csv"), ("export", "to_csv")):
        ours, theirs = taken[work], taken[peer]
        title = f"{work} a CSV file, {N_ROWS:,} x {len(names)}"
        yield Figure(title, f"pandas' {peer} alone", duration(ours), duration(theirs), f"{ours / theirs:.1f}x its time")
