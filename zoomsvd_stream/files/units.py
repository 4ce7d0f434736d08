"""One unit for each sensor across files: a quiet month's export may be all in W, and a busy one's all in kW."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from ..errors import BadRowError
from ..types import Floats
from .cells import conversion
from .table import Chunk, Table


def in_same_units(tables: Iterable[Table], stored: Mapping[str, str]) -> Iterator[Table]:
    """The tables with each sensor in its `stored` unit, or else in that of the first table that has one."""
    known = dict(stored)
    for table in tables:
        account, factors = table.account, {}
        for column, sensor in enumerate(table.sensors):
            if (unit := account.units.get(sensor)) and (target := known.setdefault(sensor, unit)) != unit:
                if (factor := conversion(unit, target)) is None:
                    raise BadRowError(
                        f"{account.file}: {sensor!r:.60} is in {unit}, but its other rows are in {target}; leave it "
                        "out with --ignore, or use another stream"
                    )
                account.notes.append(f"{sensor!r} went from {unit} to {target}, the unit of its other rows.")
                account.units[sensor], factors[column] = target, factor
        yield _converted(table, factors) if factors else table


def _converted(table: Table, factors: dict[int, float]) -> Table:
    def chunks() -> Iterator[Chunk]:
        for chunk in table.chunks():
            for column, factor in factors.items():
                read = ~np.isnan(chunk.rows[:, column])  # a gap keeps its kind
                chunk.rows[read, column] = rounded(chunk.rows[read, column] * factor)
            yield chunk

    return replace(table, chunks=chunks)


def rounded(products: Floats) -> list[float]:
    """Converted values, to 15 digits: in floats, 1.1 kW would be 1100.0000000000002 W."""
    return [float(f"{value:.15g}") for value in products.tolist()]
