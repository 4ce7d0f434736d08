"""Damages the records of blocks, and reads them in every way. Only CorruptStoreError may come of it.

python -m tests.fuzz.blocks CPU_SECONDS [FIRST_SEED]
"""

import sys
import time
from functools import cache

import numpy as np

from tests.factors.nasty import COLUMNS, nasty_rows
from tests.old_blocks import exact_record, svd_record
from zoomsvd_stream.errors import CorruptStoreError
from zoomsvd_stream.factors.block import Projection
from zoomsvd_stream.factors.codecs import decode_block
from zoomsvd_stream.factors.filling import NO_CARRY, fill
from zoomsvd_stream.factors.sealing import seal
from zoomsvd_stream.settings import Settings

N_ROWS = 100


@cache
def records():
    rng, found = np.random.default_rng(0), []
    for seed in range(12):
        names = rng.permutation(list(COLUMNS))[: 2 + seed].tolist()
        times = np.cumsum(rng.integers(1, 2 + seed % 3, N_ROWS))
        block = fill(times, np.asfortranarray(nasty_rows(names, N_ROWS, seed)), NO_CARRY, ())
        for tolerance in ((), (("*s*", 0.1),), (("*", 0.0),)):
            found.append(seal(block, Settings(tolerance=tolerance), names).record)
        factors = rng.integers(-9, 9, (N_ROWS, 2)), rng.integers(-60, 60, (block.width, 2))
        found += [svd_record(block, *factors, rng.random((block.width, 4)), [[1, 5, 60, 0.5]]), exact_record(block)]
    return found + [
        seal(fill(np.arange(N_ROWS), rows, NO_CARRY, ()), Settings(energy=energy), ["s"] * rows.shape[1]).record
        for rows in (only_factored(rng), seldom_changing(rng))
        for energy in (0.5, 0.98, 0.99999)
    ]


def only_factored(rng):
    """Without coded sensors, a summary is made from 16-bit scores."""
    rows = np.asfortranarray(rng.normal(size=(N_ROWS, 6)))
    rows[7, 1], rows[20:60, 2] = 9999, 0.5
    return rows


def seldom_changing(rng):
    """With so many coded sensors, a summary's rows are not folded."""
    rows = np.asfortranarray((rng.random((N_ROWS, 80)) < 0.05).cumsum(axis=0), float)
    rows[:, :3] = rng.normal(size=(N_ROWS, 3))
    return rows


def damage(rng, record):
    damaged = bytearray(record)
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(min(len(damaged), rng.choice([70, len(record)]))))  # headers matter most
        match rng.integers(8):
            case 0:
                del damaged[at + 1 : at + rng.choice([2, 9, len(record)])]
            case 1:
                damaged[at:at] = rng.bytes(rng.integers(1, 9))
            case 2:
                damaged[at : at + 4] = [b"\xff\xff\xff\x7f", b"\xff" * 4, bytes(4)][rng.integers(3)]
            case _:
                damaged[at] ^= 1 << int(rng.integers(8))
    return bytes(damaged)


def n_refusals(seed):
    """How many ways of reading one damaged record found it damaged."""
    rng = np.random.default_rng(seed)
    try:
        block = decode_block(damage(rng, records()[seed % len(records())]))
    except CorruptStoreError:
        return 1
    start, stop = (0, block.n_rows) if seed % 7 < 3 else np.sort(rng.choice(block.n_rows + 1, 2, False)).tolist()
    projection = Projection(np.ones((block.width, 2), order="F"), np.zeros(block.width), np.zeros(block.width))
    readings = [
        block.times,
        block.gaps,
        block.factored,
        block.runs,
        lambda: block.rows(start, stop, clip=True),
        lambda: block.columns(start, stop, list(range(block.width))[::-2]),
        lambda: block.summary(start, stop),
        lambda: block.errors(start, stop),
        lambda: block.project(start, stop, projection, np.empty((stop - start, 2), order="F")),
    ]
    count = 0
    for read in readings:
        try:
            with np.errstate(all="ignore"):
                read()
        except CorruptStoreError:
            count += 1
    return count


if __name__ == "__main__":
    first = seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    end = time.process_time() + float(sys.argv[1])
    try:
        while time.process_time() < end:
            n_refusals(seed)
            seed += 1
    finally:
        print(f"damaged blocks: seeds {first} to {seed}")
