"""Where a stream's grid stands, and its arithmetic. Every commit needs them, so they are compiled.

A *tick* is a time divided by the interval, rounded down. A *window* is `block_size` ticks, and becomes one block.
"""

from .._ext.grid.windowing import GridState, window_in, window_key

__all__ = ["GridState", "window_in", "window_key"]
