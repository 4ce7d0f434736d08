"""From a scan's columns to sensors and their readings, with tags, quality, states and units dealt with.

A series is one combination of tags; a file without tags has a single one. Each series has a sensor for each column of
values. States and units are settled for each sensor by all its cells, so a long file may mix switches and gauges.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import BadRowError, TooLargeError
from ..patterns import matches
from ..storage.readings import BAD_QUALITY
from ..types import Floats, Ints
from . import words
from .cells import MULTIPLES, are_states, conversion, read_number
from .plan import EMPTY, QUALITY, SENSOR, Plan
from .scan import Scan
from .table import check_width, distinct
from .tally import MAX_LABELS, NO_LABEL, NO_ROOM
from .units import rounded

_CODES = 4 * MAX_LABELS  # more than a column's labels, so that a series and a label's code make one number
_NO_NUMBER, _ZERO, _ONE, _OTHER, _POOR, _N_KINDS = range(6)


@dataclass
class _Cells:
    """What one sensor's cells hold."""

    words: Counter[str] = field(default_factory=Counter)
    units: Counter[str] = field(default_factory=Counter)
    bare: Counter[int] = field(default_factory=Counter)  # numbers without a unit or of poor quality, by their kind
    keys: dict[int, str] = field(default_factory=dict)  # the word or the unit that each series and label stand for


class Series:
    """A file's sensors. `streams` has the names of each stream's, and where they are among the series and columns."""

    def __init__(self, plan: Plan, scan: Scan) -> None:
        self._plan, self._scan, self._account = plan, scan, scan.account
        self._columns = [column.index for column in plan.with_role(SENSOR)]
        self._rules: dict[int, dict[int, float]] = defaultdict(dict)  # for a column: a word's number, a unit's factor
        self.streams: dict[str | None, dict[tuple[int, int], str]] = defaultdict(dict)
        self._series = self._find_series()
        census = self._census()
        # Unnamed columns are numbered. An empty one keeps its number, as the next file may fill it.
        numbered = enumerate(plan.with_role(SENSOR, EMPTY))
        names = distinct([column.name or f"s{number}" for number, column in numbered if column.role == SENSOR])
        for number, labels in enumerate(self._series):
            stream, tag = labels.get(plan.stream), ".".join(filter(None, map(labels.get, plan.tags))) or "untagged"
            for place, (index, name) in enumerate(zip(self._columns, names, strict=True)):
                sensor = name
                if plan.tags:
                    sensor = tag if index in plan.values else f"{tag}.{name}"
                if self._admit(sensor, tag, index, census[number, index]):
                    self.streams[stream][number, place] = sensor
        if not self.streams:
            raise BadRowError("no tag has numbers; check --ignore, --value-field and --good, or give --state")
        if "" in self.streams:
            raise BadRowError(f"some lines name no stream in {plan.labels((plan.stream or 0,))[0]!r}; fill it in")

    def slots(self, stream: str | None) -> Ints:
        """For each series and column of values, the position of its sensor in the stream's rows, or -1."""
        check_width(len(self.streams[stream]))
        slots = np.full((len(self._series), len(self._columns)), -1)
        slots[tuple(zip(*self.streams[stream], strict=True))] = range(len(self.streams[stream]))
        return slots

    def numbers(self) -> Iterator[Ints]:
        """For each line, the number of its series."""
        return (load() for load in self._numbers)

    def readings(self) -> Iterator[Floats]:
        """The lines' values. A word or a poor quality is a gap of the kind that ends a value's hold on a grid."""
        worded = [(place, self._scan.tallies[index]) for place, index in enumerate(self._columns)]
        worded = [(place, tally) for place, tally in worded if tally.words or tally.units]
        for series, values, labels, poor in self._parts([tally.index for _, tally in worded]):
            for place, tally in worded:
                codes, cells, rules = labels[tally.index].to_numpy(), values[:, place], self._rules[tally.index]
                found = pd.Index(rules, dtype=int).get_indexer(pd.Index(series * _CODES + (codes - NO_ROOM)))
                rule, is_word = np.array([*rules.values(), BAD_QUALITY])[found], np.isnan(cells) & (codes != NO_LABEL)
                scaled = (found >= 0) & ~is_word
                cells[scaled] = rounded(cells[scaled] * rule[scaled])
                cells[is_word] = rule[is_word]
            values[poor] = BAD_QUALITY
            yield values

    def _find_series(self) -> list[dict[int | None, str]]:
        """Each series' labels by their columns, in the order of first appearance. Every line gets its number."""
        plan, scan = self._plan, self._scan
        columns = list(dict.fromkeys([*plan.tags, *([] if plan.stream is None else [plan.stream])]))
        known: dict[tuple[int, ...], int] = {} if columns else {(): 0}
        self._numbers = []
        for labels in scan.labels(columns):
            numbers = np.zeros(len(labels), np.int64)
            if columns:
                local = labels.groupby(columns, sort=False).ngroup().to_numpy()
                combinations = map(tuple, labels.drop_duplicates().to_numpy().tolist())
                numbers = np.array([known.setdefault(codes, len(known)) for codes in combinations])[local]
            if len(known) * len(self._columns) > 8 * MAX_LABELS:
                raise TooLargeError(f"its tags make over {8 * MAX_LABELS:,} sensors; split it, or check --tag-column")
            self._numbers.append(scan.spool.put(numbers))
        texts = {index: [*scan.tallies[index].labels, ""] for index in columns}  # NO_LABEL is -1
        return [{index: texts[index][code] for index, code in zip(columns, codes, strict=True)} for codes in known]

    def _parts(self, labelled: list[int]) -> Iterator[tuple[Ints, Floats, pd.DataFrame, NDArray[np.bool_]]]:
        """Each chunk's series, its values, the labels of some columns, and which lines have a poor quality."""
        scan, good = self._scan, set(map(_comparable, self._plan.good))
        quality = [column.index for column in self._plan.with_role(QUALITY)]
        poor = [
            code for i in quality for label, code in scan.tallies[i].labels.items() if _comparable(label) not in good
        ]
        parts = zip(self.numbers(), scan.values(self._columns), scan.labels([*labelled, *quality]), strict=True)
        for series, values, labels in parts:
            is_poor = np.isin(labels[quality[0]], [*poor, NO_ROOM]) if quality else np.zeros(len(series), bool)
            yield series, values, labels, is_poor

    def _census(self) -> dict[tuple[int, int], _Cells]:
        """What the cells of each series and column hold. Those of poor quality are only counted."""
        plan, tallies = self._plan, self._scan.tallies
        columns = [i for i in self._columns if plan.tags or plan.good or tallies[i].words or tallies[i].units]
        census: dict[tuple[int, int], _Cells] = defaultdict(_Cells)
        texts = {index: [*tallies[index].labels, "other words", ""] for index in columns}  # NO_ROOM is -2
        for series, values, labels, poor in self._parts(columns) if columns else ():
            for index in columns:
                numbers, codes = values[:, self._columns.index(index)], labels[index].to_numpy()
                kinds = np.select([np.isnan(numbers), numbers == 0, numbers == 1], [_NO_NUMBER, _ZERO, _ONE], _OTHER)
                kinds[poor & (kinds != _NO_NUMBER)], codes = _POOR, np.where(poor, NO_LABEL, codes)
                keys = (series * _CODES + (codes - NO_ROOM)) * _N_KINDS + kinds
                for both, count in np.transpose(np.unique(keys, return_counts=True)).tolist():
                    key, kind = divmod(both, _N_KINDS)
                    cells, code = census[key // _CODES, index], key % _CODES + NO_ROOM
                    if kind == _NO_NUMBER and code != NO_LABEL:
                        cells.words[cells.keys.setdefault(key, texts[index][code])] += count
                    elif code in tallies[index].units:
                        cells.units[cells.keys.setdefault(key, "1 " + tallies[index].units[code])[2:]] += count
                    elif kind != _NO_NUMBER:
                        cells.bare[kind] += count
        return census

    def _admit(self, sensor: str, tag: str, index: int, cells: _Cells) -> bool:
        """Whether a series and a column make a sensor. If so, settle what its words and units stand for."""
        plan, account = self._plan, self._account
        states = dict(plan.states)
        if not cells.units and not cells.bare[_OTHER] and are_states(cells.words):
            states = words.STATES | states
        rules = {word: states[word.lower()] for word in cells.words if word.lower() in states}
        if plan.tags and any(matches(pattern, name) for pattern in plan.ignore for name in (tag, sensor)):
            account.skipped_tags[tag if any(matches(pattern, tag) for pattern in plan.ignore) else sensor] = "ignored"
            return False
        if plan.tags and not (cells.bare or cells.units or rules):
            if not all(map(words.STATUS.fullmatch, cells.words)):
                account.skipped_tags[sensor] = "text"
                return False
            if not cells.words and (plan.pairs or (plan.values and len(self._columns) > 1)):
                return False  # only some tags have a reading in this column
        account.states |= rules
        account.gaps += Counter({"of a quality that --good does not name": cells.bare[_POOR]})
        account.status_words.update({word: count for word, count in cells.words.items() if word not in rules})
        rules |= self._conversions(sensor, cells) if cells.units else {}
        self._rules[index] |= {key: rules[text] for key, text in cells.keys.items() if text in rules}
        return True

    def _conversions(self, sensor: str, cells: _Cells) -> dict[str, float]:
        """Choose a sensor's unit, and give the factor for each of its other units."""
        account, n_bare = self._account, cells.bare[_ONE] + cells.bare[_OTHER]
        given = next((unit for pattern, unit in self._plan.units if matches(pattern, sensor)), None)
        if not given and cells.units.keys() == {"K"} and n_bare:
            raise BadRowError(
                f"some numbers of {sensor!r:.60} end in K; give --unit {f'{sensor}=1'!r:.80} if that is a thousand, or "
                f"--unit {f'{sensor}=K'!r:.80} if it is kelvin"
            )
        if not given and cells.units.keys() <= MULTIPLES.keys() and cells.units.keys() != {"K"}:  # K alone is kelvin
            given = "1"
        account.units[sensor] = target = given or min(cells.units, key=len)
        factors = {unit: conversion(unit, target) for unit in cells.units if unit != target}
        either = " or ".join(f"--unit {f'{sensor}={unit}'!r:.80}" for unit in list(cells.units)[:3])
        if not given and None in factors.values():
            raise BadRowError(f"{sensor!r:.60} has units of several kinds; keep one with {either}, or give --ignore")
        if not given and n_bare:
            doubt = f"{n_bare:,} of the numbers of {sensor!r:.60} have no unit"
            if factors:
                raise BadRowError(f"{doubt}, and the others have several; give {either}")
            account.warnings.append(f"{doubt}, and were taken to be in {target} like the others; --unit says so.")
        for unit, factor in factors.items():
            if factor is None:
                account.gaps[f"in {unit}, where --unit says {target}"] += cells.units[unit]
            else:
                account.notes.append(f"{sensor!r} went from {unit} to {target} in {cells.units[unit]:,} of its cells.")
        return {f"1 {unit}": factor or np.nan for unit, factor in factors.items()}


def _comparable(label: str) -> Any:
    """A quality in a form that is the same for 1, 1.0 and true, and for Good and GOOD."""
    return number.value if (number := read_number(label, ".")) else label.lower()
