"""The web page in Chromium: the time from the end of a drag to the redrawn trend and structure."""

import os
import statistics
from collections.abc import Iterator

import numpy as np

from tests.browser.driving import Visitor, chromium
from zoomsvd_stream import Store

from .measure import Figure, duration, scratch
from .web import MILLION, SENSORS, START, served

N_DRAGS = 15
AIM_SECONDS = 0.2

# Resolves once nothing waits for an answer, and a frame has been painted since.
_STOPWATCH = """() => {
    window.redrawn = new Promise((resolve) => addEventListener("pointerup", async ({ timeStamp }) => {
        do await new Promise(requestAnimationFrame); while (document.querySelector("[aria-busy=true]"));
        setTimeout(() => resolve((performance.now() - timeStamp) / 1000));
    }, { once: true }));
}"""


def run() -> Iterator[Figure]:
    random = np.random.default_rng(0)
    with scratch() as folder:
        with Store(folder) as store:
            rows = random.normal(size=(MILLION, 2)).cumsum(axis=0) @ random.normal(size=(2, len(SENSORS)))
            rows += random.normal(size=rows.shape)
            for first in range(0, 10 * MILLION, MILLION):
                store.stream("pump", SENSORS).append(rows, START + np.arange(first, first + MILLION))
        command = ("-m", "zoomsvd_stream", "web", "--store", str(folder), "--port", "0")
        with served(*command) as port, chromium() as browser:
            visitor = Visitor(browser.new_page(), f"http://127.0.0.1:{port}/")
            visitor.open(stream="pump")
            for tool in ("Zoom", "Select"):
                visitor.click(tool)
                taken = [_time_drag(visitor, random) for _ in range(1 + N_DRAGS)][1:]
                median = statistics.median(taken)
                result = f"slowest {duration(max(taken))}, at a load of {os.getloadavg()[0]:.1f}"
                work = f"the page, after a drag to {tool.lower()}, 10 million rows x 8"
                yield Figure(work, "the aim", duration(median), duration(AIM_SECONDS), result)


def _time_drag(visitor: Visitor, random: np.random.Generator) -> float:
    """Drags over 5% to 60% of the history. The drag is still moving when it ends, so no answer is ready by then."""
    start = random.uniform(0.02, 0.38)
    end = start + random.uniform(0.05, 0.6)
    visitor.hold(start, (start + end) / 2)
    visitor.page.evaluate(_STOPWATCH)
    visitor.point(end)
    visitor.page.mouse.up()
    seconds: float = visitor.page.evaluate("window.redrawn")
    visitor.press("Escape", "0")
    return seconds
