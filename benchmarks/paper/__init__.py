"""The experiments of the Zoom-SVD paper, on our data. The plots go to build/paper/."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from tests import datasets
from zoomsvd_stream.types import Floats

from ..measure import Figure, faster
from . import drawing, experiments
from .experiments import CUT_EACH_ROW, CUT_ONCE, LAPACK, OURS, OURS_RAW, RANDOMIZED, TALL

FOLDER = Path("build/paper")


def _data() -> dict[str, Floats]:
    """Gaps are filled first, since the rivals cannot take any."""
    stations = pd.concat(datasets.beijing(station).ffill().bfill() for station in range(12))
    london = datasets.london().ffill().bfill().to_numpy()
    rows = datasets.dsads()[1], np.ascontiguousarray(stations), np.resize(london, (350_000, london.shape[1]))
    kind = "" if datasets.FOLDER else "generated as "
    return {f"{kind}{name}": each for name, each in zip(("dsads", "beijing", "london"), rows, strict=True)}


def run() -> Iterator[Figure]:
    data = _data()
    names = ("query_time", "storage_time", "space", "trade_off", "block_size")
    found = {name: {title: getattr(experiments, name)(rows) for title, rows in data.items()} for name in names}
    FOLDER.mkdir(parents=True, exist_ok=True)
    drawing.draw_all(found, FOLDER)

    for title in data:
        longest = {name: points[-1][1] for name, points in found["query_time"][title].items()}
        for rival in (RANDOMIZED, LAPACK, TALL, CUT_ONCE):
            yield faster(f"{title}: svd with U, 320,000 rows", rival, longest[OURS], longest[rival])
        sizes = {name: f"{ratio:.1f}x, {lost:.1%}" for name, [(ratio, lost)] in found["space"][title].items()}
        for ours in (OURS, OURS_RAW):
            yield Figure(f"{title}: {ours}", CUT_ONCE, sizes[ours], sizes[CUT_ONCE], "smaller; worst sensor's loss")
        errors = {name: f"{points[1][0]:.1%}" for name, points in found["trade_off"][title].items()}
        for rival in (LAPACK, CUT_ONCE, CUT_EACH_ROW):
            yield Figure(f"{title}: threshold 0.98", rival, errors[OURS], errors[rival], "squared error of U s Vt")
