"""Random sensor messages and requests: well made, oddly made, and damaged."""

import base64
import json
import struct

import msgpack
import numpy as np

NAMES = ["a", "b", "c", "temp", "ü" * 20, "\U0001f321", 'q"\\\n/', "", "host", "when", "name", "ts", "sensors", "times"]
ENTRIES = ["time", "timestamp", "@timestamp", "values", "rows", "stream", "tags", "fields", "metrics", "data", "shape"]
EDGES = [0, -1, 127, 128, -33, 255, 256, 65535, 65536, -40_000, 2**32, 2**53 + 1, 2**63 - 1, -(2**63), 2**64 - 1]
FLOATS = [-0.0, 1e22, 1e23, 1e-22, 5e-324, 1.7976931348623157e308, float("inf"), float("-inf"), float("nan")]
TOKENS = [
    *(bytes([tag]) for tag in range(0xC0, 0xE0)),
    *(b"\xdd\xff\xff\xff\xff", b"\xdf\x7f\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"\xd7\xff", b"\xc7\x0c\xff"),
    *(b"\x91" * 40, b"[" * 40, b"\xef\xbb\xbf", b"\\u", b"\\ud83d", b"\\udc00", b"\\u0000", b"1e400", b"9" * 25),
    *(b"nan", b"-inf"),
    *(bytes([letter]) for letter in b'{}[],:"\\-+.eE0 \n\x00'),
]


def cell(rng):
    kind = rng.randrange(8)
    if kind < 2:
        return round(rng.gauss(0, 100), rng.randrange(8)) * 10.0 ** rng.choice([0, 0, 0, -20, 20])
    if kind == 2:
        return struct.unpack("<d", rng.randbytes(8))[0]
    return rng.choice([[None, True, False], EDGES, FLOATS, range(-300, 300), range(70_000)][kind - 3])


def moment(rng, as_json):
    seconds = rng.choice([rng.randrange(2**31), rng.randrange(-(2**34), 2**34)] + [1_700_000_000] * 6)
    text = f"{np.datetime64(seconds, 's')}{rng.choice(['', '.5', '.123456789'])}{rng.choice(['', 'Z', '-03:30'])}"
    stamp = text if as_json else msgpack.Timestamp(seconds, rng.choice([0, 999_999_999]))
    return rng.choice([seconds, seconds * 1000, seconds % 2**33 * 10**9 + 1, seconds % 2**20 + 0.25, text, stamp])


def anything(rng, as_json, depth=0):
    kind = rng.randrange(7 if depth < 3 else 5)
    if kind == 5:
        return [anything(rng, as_json, depth + 1) for _ in range(rng.randrange(4))]
    if kind == 6:
        return {rng.choice(NAMES + ENTRIES): anything(rng, as_json, depth + 1) for _ in range(rng.randrange(4))}
    if kind == 4 and not as_json:
        return rng.choice([rng.randbytes(rng.randrange(40)), msgpack.ExtType(3, rng.randbytes(rng.randrange(18)))])
    return moment(rng, as_json) if kind == 3 else rng.choice([*NAMES, "-1.5", "3 kW"]) if kind == 2 else cell(rng)


def packed(array, dtype, as_json):
    with np.errstate(all="ignore"):
        array = np.array(array, float if "f" in dtype else None).astype(dtype)
    data = base64.b64encode(array.tobytes()).decode() if as_json else array.tobytes()
    return {"dtype": dtype, "shape": list(array.shape), "data": data}


def record(rng, form, as_json):
    names = rng.sample(NAMES, rng.randint(1, 4)) if rng.random() < 0.9 else [f"s{n}" for n in range(rng.randint(1, 70))]
    rows = [[cell(rng) for _ in names] for _ in range(rng.randint(1, 3))]
    named = dict(zip(names, rows[0], strict=True))
    if form == "bare":
        return rows[0]
    time = {rng.choice(["time", "time", "timestamp", "ts", "@timestamp", "when"]): moment(rng, as_json)}
    host = {"host": rng.choice(["h1", "h2", 7])}
    if form == "metric":
        entries = {"name": rng.choice("xy"), "tags": host, "fields": named | rng.choice([{}, {"note": "ok"}]), **time}
    elif form == "flat":
        entries = named | host | time
    elif form == "row":
        entries = {"values": rng.choice([rows[0], named]), **time}
    else:
        times = [moment(rng, as_json) for _ in rows], packed([rng.getrandbits(62) for _ in rows], "<i8", as_json), None
        table = rng.choice([rows, rows, packed(rows, "<f8", as_json), packed(rows, "<f4", as_json)])
        entries = {"times": rng.choice(times), "rows": table}
    if form in ("row", "batch") and entries.get("values") is not named and rng.random() < 0.6:
        entries["sensors"] = names
    if rng.random() < 0.2:
        entries["stream"] = rng.choice("xy")
    if rng.random() < 0.3:
        entries[rng.choice(NAMES + ENTRIES)] = anything(rng, as_json)
    return dict(rng.sample(list(entries.items()), len(entries)))


def encoded(rng, value, as_json):
    if as_json:
        text = json.dumps(value, ensure_ascii=rng.random() < 0.5, indent=rng.choice([None, None, None, 1, "\t"]))
        return (rng.choice(["", "", "", "\ufeff", "\r\n "]) + text).encode()
    try:
        return msgpack.packb(value, use_single_float=rng.random() < 0.2, use_bin_type=rng.random() < 0.9)
    except OverflowError:
        return msgpack.packb(value)


def sensor_value(rng):
    as_json, form = rng.random() < 0.4, rng.choice(["bare", "row", "row", "batch", "flat", "metric", "metrics", "list"])
    if form == "list":
        rows = [record(rng, rng.choice(["row", "flat"]), as_json) for _ in range(rng.randint(1, 3))]
        if rng.random() < 0.5:
            return encoded(rng, rows, as_json)
        return b"".join(encoded(rng, row, as_json).removeprefix(b"\xef\xbb\xbf") for row in rows)
    if form != "metrics":
        return encoded(rng, record(rng, form, as_json), as_json)
    metrics = [record(rng, "metric", as_json) for _ in range(rng.randint(1, 4))]
    if rng.random() < 0.5:
        return encoded(rng, {"metrics": metrics}, as_json)
    return b"".join(encoded(rng, metric, as_json).removeprefix(b"\xef\xbb\xbf") for metric in metrics)


def request_value(rng):
    as_json = rng.random() < 0.5
    request = {"op": rng.choice(["pca", "svd", "streams"]), "stream": rng.choice(NAMES), "start": moment(rng, as_json)}
    request |= {rng.choice(["k", "sensors", "end", "op"]): anything(rng, as_json) for _ in range(rng.randrange(3))}
    return encoded(rng, request, as_json)


def damaged(rng, value):
    data = bytearray(value)
    for _ in range(rng.choice([1, 1, 1, 2, 5])):
        start, other = rng.randint(0, len(data)), rng.randint(0, len(data))
        piece = rng.choice([rng.randbytes(1), rng.choice(TOKENS), data[other : other + rng.randrange(30)], b""])
        data[start : start + rng.choice([0, 1, 1, len(piece), len(piece), len(data)])] = piece
    return bytes(data)
