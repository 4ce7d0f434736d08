"""The size and speed of the default, a tolerance and lossless, beside Parquet with zstd and beside pcodec.

Our sizes are those of a compacted store, with its times and summaries. The others hold the values alone. pcodec is
left out unless it is installed (`pip install pcodec`).
"""

import os
from collections.abc import Callable, Iterator
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.decomposition import IncrementalPCA

from tests import datasets
from zoomsvd_stream import Stream

from .measure import Figure, K, compacted_bytes, faster, medians, new_store, scratch

APPEND_ROWS = 50_000


def run() -> Iterator[Figure]:
    for name, frame in datasets.whole_blocks().items():
        yield from _compare(name, frame)

    _, dsads = datasets.dsads()
    with new_store() as store:
        stream, peer = store.stream("dsads"), IncrementalPCA(K, batch_size=1000)
        times = medians(
            {
                "append": lambda first: stream.append(dsads[first : first + APPEND_ROWS]),
                "peer": lambda first: peer.fit(dsads[first : first + APPEND_ROWS]),
            },
            len(dsads) - APPEND_ROWS,
            rounds=15,
        )
    yield faster("durable append, 50,000 x 45", "IncrementalPCA, batches of 1,000", times["append"], times["peer"])


def _compare(name: str, frame: pd.DataFrame) -> Iterator[Figure]:
    def bits(n_bytes: int) -> str:
        return f"{8 * n_bytes / frame.size:.2f} bits a value"

    spans = frame.max() - frame.min()
    with new_store() as first, new_store() as second, new_store() as third, scratch() as folder:
        default, lossless = first.stream(name), second.stream(name, tolerance=0)
        within = third.stream(name, tolerance={str(sensor): span / 100 for sensor, span in spans.items()})
        for stream in (default, lossless, within):
            stream.append(frame)

        for label, store in (("default", first), ("tolerance of 1% of each span", third)):
            worst = ((frame - store[name].reconstruct().rows).abs().max() / spans).max()
            result = f"worst error {worst:.1%} of a sensor's span"
            yield Figure(f"{name}: {label}", "", bits(compacted_bytes(store)), "", result)

        size, parquet = compacted_bytes(second), folder / "rows.parquet"
        _write_parquet(frame, parquet)
        rivals = {"Parquet with zstd": parquet.stat().st_size}
        if find_spec("pcodec"):
            rivals["pcodec"] = _pcodec_bytes(frame)
        for rival, theirs in rivals.items():
            yield Figure(f"{name}: lossless", rival, bits(size), bits(theirs), f"{size / theirs:.2f} of its size")

        yield from _beside_parquet(name, frame, lossless, parquet)
        yield from _long_pca(name, frame, {"default": default, "lossless": lossless, "tolerance": within})


def _beside_parquet(name: str, frame: pd.DataFrame, lossless: Stream, parquet: Path) -> Iterator[Figure]:
    """Each side uses one thread, starts from the DataFrame and syncs what it writes."""
    with new_store() as store:
        streams = iter([store.stream(str(number), tolerance=0) for number in range(6)])
        times = medians(
            {
                "append": lambda _: next(streams).append(frame),
                "write": lambda _: _write_parquet(frame, parquet),
                "reconstruct": lambda _: lossless.reconstruct(),
                "read": lambda _: pd.read_parquet(parquet, use_threads=False, to_pandas_kwargs={"use_threads": False}),
            },
            len(frame),
            rounds=5,
        )
    yield faster(f"{name}: lossless append", "writing Parquet with zstd", times["append"], times["write"])
    yield faster(f"{name}: lossless reconstruct", "reading it", times["reconstruct"], times["read"])


def _long_pca(name: str, frame: pd.DataFrame, streams: dict[str, Stream]) -> Iterator[Figure]:
    """Of three quarters of the rows."""
    length, bounds = 3 * len(frame) // 4, frame.index.to_numpy()

    def asking(stream: Stream) -> Callable[[int], object]:
        return lambda first: stream.pca(bounds[first], bounds[first + length], k=3)

    times = medians({label: asking(stream) for label, stream in streams.items()}, len(frame) - length, 10, calls=10)
    for label in ("lossless", "tolerance"):
        yield faster(f"{name}: long pca, {label}", "the default", times[label], times["default"])


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    with path.open("wb") as file:
        frame.to_parquet(file, compression="zstd", index=False)
        file.flush()
        os.fsync(file.fileno())


def _pcodec_bytes(frame: pd.DataFrame) -> int:
    pcodec = import_module("pcodec")
    columns = (np.ascontiguousarray(column) for _, column in frame.items())
    return sum(len(pcodec.standalone.simple_compress(column, pcodec.ChunkConfig())) for column in columns)
