"""Enough of Prometheus's HTTP API for Grafana's built-in source."""

import json
import math
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

import numpy as np
from starlette.datastructures import QueryParams
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ...errors import BadRequestError, TooLargeError, ZoomSVDError
from ...protocol.backend import Backend
from ...protocol.operations import StreamQueries
from ...times import EARLIEST, LATEST
from ...types import Floats
from . import promql, samples
from .answering import Answerer
from .promql import Selector
from .responses import json_response, read_body, status_of
from .samples import CHECK_FIELDS, LOOKBACK, SampleTimes
from .status import Inventory, SharedAnswer

MAX_POINTS = 11_000  # of one series, as in Prometheus
MAX_SERIES = 5000  # of one query
MAX_SAMPLES = 1_000_000
MAX_LISTED = 100_000
_MOST_FIELDS = 100
_MATCHING_SECONDS = 2.0  # of one core

_VALUE = "zoomsvd_value"
_HELP = {
    _VALUE: "A sensor's value.",
    "zoomsvd_t2": "The rows' mean distance from a baseline's normal (T2).",
    "zoomsvd_spe": "How far the rows break a baseline's relations between sensors (SPE).",
    "zoomsvd_alarm": "1 if the rows are in alarm against a baseline, and else 0.",
}
_ERROR_TYPES = {400: "bad_data", 404: "not_found", 422: "execution", 503: "unavailable"}


class _Family(NamedTuple):
    """The series of one metric and one stream. They differ in one label: `sensor` or `baseline`."""

    metric: str
    stream: str
    label: str
    names: list[str]

    def series(self) -> Iterator[dict[str, str]]:
        return ({"__name__": self.metric, "stream": self.stream, self.label: name} for name in self.names)

    def values_of(self, label: str) -> list[str]:
        return {"__name__": [self.metric], "stream": [self.stream], self.label: self.names}.get(label, [])


class _PrometheusRequest(NamedTuple):
    """One request. Each method that a route names gives the `data` of its response."""

    given: QueryParams
    inventory: Inventory
    backend: Backend

    def query(self) -> dict[str, Any]:
        when = self._time("time") if self.given.get("time") else round(time.time_ns(), -6)
        if (number := promql.scalar(self._required("query"))) is not None:
            return {"resultType": "scalar", "result": [when / 10**9, _text(number)]}
        found = self._evaluate(1, partial(samples.latest_values, time=when), partial(samples.latest_check, time=when))
        result = [
            {"metric": labels, "value": [when / 10**9, _text(values.item())]}
            for labels, values in found
            if not np.isnan(values).all()
        ]
        return {"resultType": "vector", "result": result}

    def query_range(self) -> dict[str, Any]:
        start, end, length = self._time("start"), self._time("end"), promql.step(self._required("step"))
        if end < start:
            raise BadRequestError("end is before start")
        steps = SampleTimes(start, length, (end - start) // length + 1)
        if steps.n_samples - 1 > MAX_POINTS:
            raise BadRequestError(f"a series may have at most {MAX_POINTS:,} points; give a longer step")
        if start - length - LOOKBACK < EARLIEST or end - start + length + LOOKBACK > LATEST:
            raise BadRequestError("the range and a step before it must lie after 1678, and last under 292 years")
        found: Iterable[tuple[dict[str, str], Floats]]
        if (number := promql.scalar(self._required("query"))) is not None:
            found = [({}, np.full(steps.n_samples, number))]
        else:
            of_sensors = partial(samples.sensor_samples, steps=steps)
            found = self._evaluate(steps.n_samples, of_sensors, partial(samples.check_samples, steps=steps))
        seconds, result = (steps.times() // 10**6 / 1000).tolist(), []
        for labels, values in found:
            pairs = zip(seconds, values.tolist(), strict=True)
            if points := [(second, _text(value)) for second, value in pairs if not math.isnan(value)]:
                result.append({"metric": labels, "values": points})
        return {"resultType": "matrix", "result": result}

    def series(self) -> list[dict[str, str]]:
        self._required("match[]")
        return self._listed(labels for family in self._matched() for labels in family.series())

    def labels(self) -> list[str]:
        found = {label for family in self._matched() for label in ("__name__", "stream", family.label)}
        return self._listed(sorted(found))

    def label_values(self) -> list[str]:
        return self._listed(sorted({value for each in self._matched() for value in each.values_of(self.given["name"])}))

    def metadata(self) -> dict[str, Any]:
        wanted = [metric for metric in _HELP if self.given.get("metric", "") in ("", metric)]
        return {metric: [{"type": "gauge", "help": _HELP[metric], "unit": ""}] for metric in wanted}

    def _evaluate(
        self,
        n_samples: int,
        of_sensors: Callable[[StreamQueries, list[str]], Floats],
        of_baseline: Callable[[StreamQueries, str], Floats],
    ) -> Iterator[tuple[dict[str, str], Floats]]:
        """The labels and the samples of each series that the query selects."""
        families = list(_select(self.inventory, [Selector(self.given["query"])]))
        n_series = sum(len(family.names) for family in families)
        if n_series > MAX_SERIES or n_series * n_samples > MAX_SAMPLES:
            raise TooLargeError(
                f"the query selects {n_series:,} series of {n_samples:,} points, and the limits are {MAX_SERIES:,} "
                f"series and {MAX_SAMPLES:,} points in all: name fewer streams or sensors, or give a longer step"
            )
        # One check serves all three of its metrics.
        check = cache(lambda stream, baseline: of_baseline(StreamQueries(self.backend, stream), baseline))
        for family in families:
            if family.metric == _VALUE:
                columns = list(of_sensors(StreamQueries(self.backend, family.stream), family.names).T)
            else:
                columns = [check(family.stream, name)[:, [*CHECK_FIELDS].index(family.metric)] for name in family.names]
            yield from zip(family.series(), columns, strict=True)

    def _matched(self) -> Iterator[_Family]:
        selectors: list[Selector] = []
        for text in self.given.getlist("match[]") or ['{__name__!=""}']:
            selectors.append(Selector(text, promql.MAX_MATCHERS - sum(each.n_matchers for each in selectors)))
        return _select(self.inventory, selectors)

    def _listed(self, items: Iterable[Any]) -> list[Any]:
        limit = self.given.get("limit") or "0"
        if not (limit.isascii() and limit.isdigit() and len(limit) < 20):
            raise BadRequestError(f"limit must be a whole number, not {limit!r:.60}")
        found = list(islice(items, min(int(limit) or MAX_LISTED + 1, MAX_LISTED + 1)))
        if len(found) > MAX_LISTED:
            raise TooLargeError(f"the list has over {MAX_LISTED:,} entries; narrow it with match[], or give a limit")
        return found

    def _required(self, name: str) -> str:
        if not self.given.get(name):
            raise BadRequestError(f"the parameter {name} is missing")
        return self.given[name]

    def _time(self, name: str) -> int:
        if not EARLIEST + 3 * LOOKBACK < (when := promql.moment(name, self._required(name))) < LATEST:
            raise BadRequestError(f"{name} is outside the years 1678 to 2261")
        return when


def _select(inventory: Inventory, selectors: list[Selector]) -> Iterator[_Family]:
    """The series that any of the selectors accepts. A stream without times has none."""
    deadline = time.thread_time() + _MATCHING_SECONDS

    def accepts(selector: Selector, label: str, value: str) -> bool:
        if label in selector.labels and time.thread_time() > deadline:
            raise TooLargeError("matching takes too long: name fewer streams, or give a simpler regular expression")
        return selector.accepts(label, value)

    for metric in _HELP:
        label = "sensor" if metric == _VALUE else "baseline"
        fitting = [
            each
            for each in selectors
            if each.accepts("__name__", metric)
            and all(each.accepts(lacking, "") for lacking in each.labels - {"__name__", "stream", label})
        ]
        for stream, info in inventory.streams.items():
            own = [each for each in fitting if accepts(each, "stream", stream)]
            if not own or not isinstance(info.last_time, np.datetime64):
                continue
            names = info.sensors if metric == _VALUE else [each.name for each in inventory.baselines.get(stream, ())]
            if all(label in each.labels for each in own):
                names = [name for name in names if any(accepts(each, label, name) for each in own)]
            if names:
                yield _Family(metric, stream, label, names)


def _text(value: float) -> str:
    return repr(value).removesuffix(".0").replace("inf", "Inf")


class PrometheusApi:
    def __init__(self, answerer: Answerer, inventory: SharedAnswer[Inventory]) -> None:
        self._answerer, self._inventory = answerer, inventory

    def routes(self) -> list[Route]:
        methods: dict[str, Callable[[_PrometheusRequest], Any]] = {
            "query": _PrometheusRequest.query,
            "query_range": _PrometheusRequest.query_range,
            "series": _PrometheusRequest.series,
            "labels": _PrometheusRequest.labels,
            "label/{name}/values": _PrometheusRequest.label_values,
            "metadata": _PrometheusRequest.metadata,
            # Grafana asks for these too. By the version it knows that `labels` takes match[].
            "status/buildinfo": lambda request: {"version": "2.42.0", "application": "zoomsvd"},
            "rules": lambda request: {"groups": []},
            "query_exemplars": lambda request: [],
        }
        return [
            Route(f"/prometheus/api/v1/{path}", self._endpoint(method), methods=["GET", "POST"])
            for path, method in methods.items()
        ]

    def _endpoint(self, method: Callable[[_PrometheusRequest], Any]) -> Callable[[Request], Awaitable[Response]]:
        async def endpoint(request: Request) -> Response:
            try:
                given, inventory = await _parameters(request), await self._inventory.get()

                def job(backend: Backend) -> bytes:
                    reply = {"status": "success", "data": method(_PrometheusRequest(given, inventory, backend))}
                    return json.dumps(reply, separators=(",", ":")).encode()

                return json_response([await self._answerer.run_job(job, request)])
            except ZoomSVDError as error:
                # Prometheus's clients show the message of a 422, and not that of a 413.
                status = 422 if isinstance(error, TooLargeError) else status_of(error)
                reply = {"status": "error", "errorType": _ERROR_TYPES.get(status, "internal"), "error": str(error)}
                return json_response([json.dumps(reply).encode()], status)

        return endpoint


async def _parameters(request: Request) -> QueryParams:
    """Those of the URL, of a posted form, and of the path."""
    try:
        form = parse_qsl((await read_body(request)).decode(), errors="strict", max_num_fields=_MOST_FIELDS)
    except ValueError:
        raise BadRequestError(f"the body must be a form in UTF-8, with at most {_MOST_FIELDS} fields") from None
    return QueryParams([*request.query_params.multi_items(), *form, *request.path_params.items()])
