"""Files with a time column for each sensor, as trend viewers export them."""

from collections.abc import Iterator

import pandas as pd

from ..plan import Plan


def unpaired(frame: pd.DataFrame, plan: Plan) -> Iterator[tuple[int, pd.DataFrame]]:
    """For each sensor's column, its lines in long format. Its time takes the place of the first sensor's."""
    tag, value = plan.width, plan.width + 1
    for sensor, time_columns in plan.pairs if len(frame) else ():
        lines = frame[[*time_columns, sensor]].set_axis([*plan.time.columns, value], axis="columns")
        lines[tag] = plan.columns[sensor].label
        # The columns of a sensor with fewer readings end early.
        yield sensor, lines.dropna(how="all", subset=[*plan.time.columns, value])
