"""What a site's store holds, in a form to compare with."""

import json
import math

import numpy as np

from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.settings import Settings

T = 1_772_330_400  # in seconds
MS = 1000 * T


def flags(registry=None, **fields):
    return MessageMapping(Settings.checked(tolerance=0), schema_registry=registry and registry.url, **fields)


def as_json(*documents):
    return [json.dumps(document).encode() for document in documents]


def stored(site):
    """{stream: {seconds after T: {sensor: value}}}, without gaps."""
    found = {}
    with Store(site.path) as store:
        for info in store.streams():
            times, values = store[info.name].reconstruct()
            seconds = (times.astype(np.int64) - T * 10**9) / 1e9
            found[info.name] = {
                second: {name: value for name, value in zip(info.sensors, row, strict=True) if not math.isnan(value)}
                for second, row in zip(seconds.tolist(), values.tolist(), strict=True)
            }
    return found


def ingested(site, mapping=None, **options):
    site.backfill(mapping=mapping or flags(), **options)
    return stored(site)


def warning_codes(site, stream):
    with Store(site.path) as store:
        return {warning.code for warning in store[stream].describe().warnings}
