from collections import Counter

import msgpack

from tests.ext.messages import message
from tests.fuzz import foreign
from tests.fuzz.fuzzer import check_messages, check_seed


def test_seeded_inputs_are_read_as_the_libraries_read_them():
    tally = Counter()
    for seed in range(600):
        check_seed(seed, tally)
    assert tally.pop("messages undecided", 0) < 100
    assert (len(tally), min(tally.values()) > 2000) == (4, True)


def test_every_change_of_one_byte_and_every_cut():
    originals = [
        msgpack.packb({"stream": "s", "time": 1_700_000_000, "values": {"a": 1.5, "b": -40_000}}),
        msgpack.packb({"times": [5, 6], "rows": [[1, 2.5], [None, 2**40]], "sensors": ["a", "b"]}),
        b'{"ts":1.5e3,"\\u00e9":-0.25,"n":[null]}',
    ]
    tally = Counter()
    for whole in originals:
        for at in range(len(whole)):
            changed = [whole[:at] + bytes([byte]) + whole[at + 1 :] for byte in range(256)]
            check_messages([message(value) for value in [*changed, whole[:at]]], {}, tally)
    assert min(tally["messages accepted"], tally["messages rejected"]) > 5000


def test_the_other_formats_are_read_as_written_and_no_damage_raises():
    tally = Counter()
    for seed in range(300):
        foreign.check_seed(seed, tally)
    assert (len(tally), min(tally.values()) > 150) == (6, True)
