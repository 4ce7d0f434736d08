"""National Instruments' TDMS."""

import io
import struct
import sys

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter

from tests.files.tables import content, rows, times
from zoomsvd_stream.errors import BadRequestError, BadRowError, TooLargeError

START = np.datetime64("2026-03-01T08:00:00", "us")
STAMPS = START + np.arange(3) * np.timedelta64(100, "ms")
TIMES = ["2026-03-01T08:00:00Z", "2026-03-01T08:00:00.1Z", "2026-03-01T08:00:00.2Z"]
FLOW, TEMP = [1.5, 2.5, 3.5], [40.5, 41.5, 42.25]
CLEAN = (("flow", "temp"), TIMES, np.transpose([FLOW, TEMP]).tolist())


def channel(name, values, group="Rig", **properties):
    return ChannelObject(group, name, np.asarray(values), properties)


def wave(name, values, step=0.1, start=START, **more):
    return channel(name, values, **{"wf_increment": step, "wf_start_time": start, "wf_start_offset": 0.0} | more)


def tdms(*segments):
    with TdmsWriter(saved := io.BytesIO()) as writer:
        for segment in segments:
            writer.write_segment(segment)
    return saved.getvalue()


def test_the_same_rows_however_they_are_timed(read):
    plain = [channel("flow", FLOW), channel("temp", TEMP)]
    scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear", "NI_Scaling_Status": "unscaled"}
    scale |= {"NI_Scale[0]_Linear_Slope": 0.5, "NI_Scale[0]_Linear_Y_Intercept": 1.0}
    earlier = {"start": START - np.timedelta64(2, "s"), "wf_start_offset": 2.0}
    for name, data in {
        "waveforms": tdms([wave("flow", FLOW), wave("temp", TEMP, **earlier)]),
        "segments": tdms(*([wave("flow", [flow]), wave("temp", [temp])] for flow, temp in CLEAN[2])),
        "timestamps first": tdms([channel("When", STAMPS), *plain]),
        "timestamps last": tdms([*plain, channel("When", STAMPS)]),
        "timestamps for each": tdms([channel("a", STAMPS), plain[0], channel("b", STAMPS), plain[1]]),
        "times as text": tdms([ChannelObject("Rig", "Time", TIMES), *plain]),
        "scaled": tdms([wave("flow", np.int16([1, 3, 5]), **scale), wave("temp", TEMP)]),
        "a group of notes": tdms([ChannelObject("Notes", "who", ["lab"]), wave("flow", FLOW), wave("temp", TEMP)]),
    }.items():
        assert content(read(data)) == CLEAN, name


def test_a_start_that_is_stated_again_does_not_move_the_earlier_readings(read):
    segments = [[wave("flow", [FLOW[n]], start=STAMPS[n]), wave("temp", [TEMP[n]])] for n in range(3)]
    table = read(tdms(*segments))
    (warning,) = table.account.warnings
    assert (content(table), warning.startswith("'flow': the file states several starts")) == (CLEAN, True)


def test_channels_without_dates(read):
    undated = {"start": np.datetime64("1904-01-01", "us")}
    for data in (
        tdms([wave("flow", FLOW, **undated), wave("temp", TEMP, **undated)]),
        tdms([channel("Time", [0, 0.1, 0.2]), channel("flow", FLOW), channel("temp", TEMP)]),
    ):
        assert content(read(data, start="2026-03-01T08:00Z")) == CLEAN
    untimed = read(tdms([channel("flow", FLOW), channel("temp", TEMP[:2])]))
    assert content(untimed) == (CLEAN[0], None, [[1.5, 40.5], [2.5, 41.5], [3.5, None]])
    mixed = read(tdms([wave("flow", FLOW), channel("gains", [1.5, 2.5])]))
    assert (mixed.sensors, mixed.account.warnings[0].startswith("'gains': left out")) == (("flow",), True)


def test_channels_of_different_rates_and_lengths_keep_their_own_times(read):
    rng = np.random.default_rng(0)
    steps, values = {"a": 2, "b": 5, "c": 7}, {"a": rng.normal(size=150), "b": rng.normal(size=80), "c": [1.5, 2.5]}
    table = read(tdms([wave(name, values[name], step / 1000) for name, step in steps.items()]))
    by_time = {name: {row * step: value for row, value in enumerate(values[name])} for name, step in steps.items()}
    expected = sorted(set().union(*by_time.values()))
    assert [(np.datetime64(at[:-1]) - START) / np.timedelta64(1, "ms") for at in times(table)] == expected
    assert rows(table) == [[by_time[name].get(at) for name in steps] for at in expected]


def test_groups_are_lined_up_by_their_dates_or_one_is_chosen(read):
    data = tdms([wave("flow", FLOW, group="In"), wave("flow", TEMP, group="Out")])
    assert content(read(data)) == (("In.flow", "Out.flow"), *CLEAN[1:])
    assert content(read(data, sheet="Out")) == (("flow",), TIMES, [[temp] for temp in TEMP])
    with pytest.raises(BadRowError, match=r"'In', 'Out' do not all have dates.*--sheet"):
        read(tdms([wave("flow", FLOW, group="In"), channel("flow", TEMP, group="Out")]))


def test_damage_and_false_claims(read, capfd):
    whole = tdms([wave("flow", FLOW)])
    cut = read(whole[:-8])
    assert (rows(cut), "unfinished" in cut.account.warnings[0]) == ([[1.5], [2.5]], True)
    claiming = whole.replace(struct.pack("<IQ", 1, 3), struct.pack("<IQ", 1, 2**40))
    assert claiming != whole
    assert rows(read(claiming)) == [[flow] for flow in FLOW]
    unknown_scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Magic"}
    many = tdms([channel(f"c{number}", [1.5]) for number in range(500)])
    for data, words in [
        (whole[:28] + b"\xff" * 4 + whole[32:], "limit"),
        (many + struct.pack("<4sIIQQ", b"TDSm", 0, 4712, 0, 0) * 10_000, "limit"),
        (tdms([wave("flow", FLOW, NI_Number_Of_Scales=2**30)]), "limit"),
        (tdms([wave("flow", FLOW, **unknown_scale)]), "scaling cannot be applied"),
        (tdms([wave("flow", FLOW, step=1e12)]), "outside the years"),
        (whole + b"\0" * 40, "damaged"),
        (b"TDSh" + whole[4:], "the index of a TDMS file"),
    ]:
        with pytest.raises((BadRowError, TooLargeError), match=words):
            read(data)
    assert capfd.readouterr().err == ""


def test_a_missing_extra_names_the_command_that_installs_it(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(BadRequestError, match=r"pip install .*\[tdms\]"):
        read(b"TDSm")
