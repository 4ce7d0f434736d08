"""Fuzzes the mapping: hides known readings in messages of random shapes, and asks the decoder to find them again.

python -m tests.ext.mapping_fuzzer CPU_SECONDS [FIRST_SEED]
"""

import json
import random
import sys

import msgpack

from tests.ext.messages import message, readings_of
from tests.fuzz import inputs
from tests.fuzz.fuzzer import main
from zoomsvd_stream._ext.kafka.batch import RecordBatch
from zoomsvd_stream.consumers.ingest.admission import Admission
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.settings import Settings
from zoomsvd_stream.times import LATEST

STEPS = ["a", "b.c", "data", "ü", "x y", "0"]
NOON = 1_772_366_400


class Shape:
    """One topic's way of sending readings, and the flags that read it."""

    def __init__(self, rng):
        self.rng, self.as_json = rng, rng.random() < 0.5
        self.layout = rng.choice(["tag", "values", "map for each"])
        self.paths = {role: self.new_path(role) for role in ("records", "device", "at", "q", "tag", "v", "m")}
        self.has_records = rng.random() < 0.6
        self.outer_roles = [role for role in ("device", "at") if self.has_records and rng.random() < 0.5]
        self.good, self.bad = rng.choice([(192, 0), ("Good", "good"), (True, False), (0, 2**31), ("7", 7.5)])
        dotted = {role: ".".join(path) for role, path in self.paths.items()}
        self.flags = {"stream_from": (dotted["device"],), "time_field": dotted["at"], "ignore": ("noise*",)}
        self.flags |= {"quality_field": dotted["q"], "good": (str(self.good).replace("True", "true"),)}
        if self.has_records:
            self.flags["records_from"] = dotted["records"]
        if self.layout == "tag":
            self.flags["sensor_from"] = (dotted["tag"],)
        else:
            self.flags["values_from"] = dotted["m"]
        if self.layout != "values":
            self.flags["value_field"] = dotted["v"]

    def new_path(self, role):
        """No path is the start of another, as each ends in a name of its own."""
        return [*self.rng.choices(STEPS, k=self.rng.choice([0, 0, 1, 2])), role]

    def placed(self, **roles):
        entries = {}
        for role, value in self.rng.sample(list(roles.items()), len(roles)):
            *steps, last = self.paths[role]
            inner = entries
            for step in steps:
                inner = inner.setdefault(step, {})
            inner[last] = value
        return entries

    def sample(self):
        """A message's value, and its readings."""
        rng, shared = self.rng, {"device": self.rng.choice(["p", 7]), "at": NOON + self.rng.randrange(99)}
        records, readings = [], []
        for _ in range(rng.randint(1, 4) if self.has_records else 1):
            own = {"device": rng.choice(["p", "q"]), "at": NOON + rng.randrange(99)}
            own = {role: value for role, value in own.items() if role not in self.outer_roles or rng.random() < 0.3}
            roles, found = self.record(is_good=rng.random() < 0.8)
            where = shared | own
            readings += [(str(where["device"]), where["at"] * 10**9, sensor, value) for sensor, value in found]
            records.append(self.placed(**own, **roles))
        if not self.has_records:
            return self.encoded(records[0]), readings
        listed = records if len(records) > 1 or rng.random() < 0.5 else records[0]
        return self.encoded(self.placed(records=listed, **{role: shared[role] for role in self.outer_roles})), readings

    def record(self, is_good):
        rng = self.rng
        numbers = {
            name: round(rng.gauss(0, 100), rng.randrange(14)) for name in rng.sample("uvwxyz", rng.randint(1, 3))
        }
        written = {name: rng.choice([number, repr(number), f" {number:+.17e}"]) for name, number in numbers.items()}
        found = [(name, number if is_good else "bad") for name, number in numbers.items()]
        quality = {"q": self.good if is_good else self.bad}
        if self.layout == "tag":
            return {"tag": found[0][0], "v": written[found[0][0]], **quality}, found[:1]
        if self.layout == "map for each":
            return {"m": {name: self.placed(v=value, **quality) for name, value in written.items()}}, found
        values = {"noise": [1], "state": "ok", "deep": written, "noise 2": 5}
        return {"m": values, **quality}, [(f"deep.{name}", value) for name, value in found]

    def encoded(self, value):
        return json.dumps(value).encode() if self.as_json else msgpack.packb(value)


def admitted(values, mapping):
    admission = Admission(lambda name: None, 0, mapping, LATEST)
    decoded = admission.decode(RecordBatch.of([message(value, b"key") for value in values]))
    return decoded, admission.misreadings


def check_seed(seed, tally):
    rng = random.Random(seed)
    shape = Shape(rng)
    interval = rng.choice(["1s", "none"])
    mapping = MessageMapping(Settings(), **shape.flags, streams=(("*", (("interval", interval),)),))
    values, readings = zip(*(shape.sample() for _ in range(rng.randint(1, 8))), strict=True)
    decoded, misreadings = admitted(values, mapping)
    assert (decoded.errors, misreadings) == ({}, []), (values, shape.flags)
    assert readings_of(decoded) == sorted((each for some in readings for each in some), key=repr), (values, shape.flags)
    tally["read"] += len(values)

    # Damaged messages, and those of other shapes, under some of the flags: each is read the same alone as in a batch.
    flags = {name: value for name, value in shape.flags.items() if rng.random() < 0.7}
    flags |= rng.choice([{}, {}, {"values_from": "."}, {"value_field": ".", "values_from": None}, {"timezone": "CET"}])
    mapping = MessageMapping(Settings(), **flags, streams=mapping.streams)
    others = [inputs.sensor_value(rng), inputs.encoded(rng, inputs.anything(rng, shape.as_json), shape.as_json)]
    values = [inputs.damaged(rng, value) if rng.random() < 0.6 else value for value in [*values, *others]]
    values = [value for value in values if b"sensors" not in value and b"rows" not in value]  # streams refuse these
    together = admitted(values, mapping)[0]
    alone = [admitted([value], mapping)[0] for value in values]
    if not any("without names" in str(error) for error in together.errors.values()):
        assert sorted(together.errors) == [position for position, each in enumerate(alone) if each.errors], seed
        assert readings_of(together) == sorted((one for each in alone for one in readings_of(each)), key=repr), seed
    tally["damaged and rejected"] += len(together.errors)
    tally["damaged and accepted"] += len(values) - len(together.errors)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]), check=check_seed)
