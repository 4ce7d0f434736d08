"""Reading, importing and exporting a CSV file, beside what pandas takes for its part of the same work."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from tests import datasets
from zoomsvd_stream import Store
from zoomsvd_stream.files import exporting, importing, read_table

from .measure import Figure, duration, medians, megabytes, scratch

N_ROWS = 100_000
# A child's own peak. getrusage would include the memory that the parent had when it started the child.
_IMPORT = """
import sys
from zoomsvd_stream.cli import zoomsvd
zoomsvd.main(["import", *sys.argv[1:]], standalone_mode=False)
print(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1])
"""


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
    yield from _memory(frame.iloc[:, :10])


def _memory(frame: pd.DataFrame) -> Iterator[Figure]:
    """The peak memory of an import, beside that for a tenth of the rows."""
    long = frame[: N_ROWS // 5].melt(var_name="tag", ignore_index=False)
    for layout, lines, flags in (("wide", frame, []), ("long, on a grid", long, ["--interval", "40ms"])):
        with scratch() as folder:
            small, large = (_peak_bytes(folder / str(copies), lines, copies, flags) for copies in (1, 10))
        title = f"memory to import {10 * len(lines):,} lines, {layout}"
        yield Figure(title, "a tenth of them", megabytes(large), megabytes(small), f"{large / small:.2f}x its memory")


def _peak_bytes(folder: Path, lines: pd.DataFrame, copies: int, flags: list[str]) -> int:
    folder.mkdir()
    length = lines.index.max() - lines.index.min() + pd.Timedelta("1s")
    for copy in range(copies):
        later = lines.set_axis(lines.index + copy * length)
        later.to_csv(folder / "rows.csv", mode="a", header=not copy)
    arguments = [str(folder / "rows.csv"), "--store", str(folder / "store"), "--stream", "rows", *flags]
    output = subprocess.run([sys.executable, "-c", _IMPORT, *arguments], capture_output=True, text=True, check=True)
    return 1024 * int(output.stdout.split()[-1])
