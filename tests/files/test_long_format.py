import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.files.tables import content, rows, times

_ = None


def lines(text):
    """`@1` is a time."""
    return text.replace(" ", "\n").replace("@", "2026-03-01T00:00:0") + "\n"


@pytest.mark.parametrize(
    ("text", "sensors", "expected"),
    [
        ("time,tag,value @1,a,1 @1,b,2 @2,a,3 @2,b,4", "a b", [[1, 2], [3, 4]]),
        ("Messort,Zeit,Menge a,@1,1 a,@2,3 b,@1,2 b,@2,4", "a b", [[1, 2], [3, 4]]),
        ("@1,a,1 @2,b,2 @3,a,3", "a b", [[1, _], [_, 2], [3, _]]),
        ("time,x,value,unit,quality @1,a,1,V,192 @2,b,Bad,A,0 @3,b,3,A,192", "a b", [[1, _], [_, _], [_, 3]]),
        ("time,sensor_id,value @1,007,1 @1,12,2 @2,007,3 @2,12,4", "007 12", [[1, 2], [3, 4]]),
        ("time,site,species,value @1,x,a,1 @1,x,b,2 @1,y,a,3 @1,y,b,4", "x.a x.b y.a y.b", [[1, 2, 3, 4]]),
        ("time,device,t,rh @1,p,1,2 @1,q,3,4 @2,p,5,6", "p.t p.rh q.t q.rh", [[1, 2, 3, 4], [5, 6, _, _]]),
        ("time,tag,value @1,a,1 @2,a,2", "a", [[1], [2]]),
        ("time,tag,value @1,a,1 @1,b,2 @1,a,3", "a b", [[1, 2], [3, _]]),
        ("time,machineID,a,b @1,1,5,6 @2,1,7,8 @1,2,1,2 @2,2,3,4", "1.a 1.b 2.a 2.b", [[5, 6, 1, 2], [7, 8, 3, 4]]),
        # These are not long.
        ("time,engine,a @1,0,1 @2,1,2 @3,0,3 @4,1,4 @5,0,5 @6,1,6", "engine a", [[n % 2, n + 1] for n in range(6)]),
        ("time,weather,temp @1,sun,1 @2,rain,2 @3,sun,3", "temp", [[1], [2], [3]]),
        ("time,status,value @1,ok,1 @2,low,2 @3,ok,3", "value", [[1], [2], [3]]),
        ("time,sensor,signal @1,1,5 @2,2,6 @3,1,5", "sensor signal", [[1, 5], [2, 6], [1, 5]]),
        ("time,wind,a @1,N,1 @1,N,2 @1,S,3 @1,S,4 @2,N,5", "a", [[1], [2], [3], [4], [5]]),
    ],
)
def test_tags_are_found(read, text, sensors, expected):
    table = read(lines(text))
    assert (table.sensors, rows(table)) == (tuple(sensors.split()), expected)


def test_a_text_column_that_parts_a_coarse_clocks_rows_by_chance_is_no_tag(read):
    text = "".join(f"2026-03-01T00:00:{row // 2:02},w{row % 16},{row}.5\n" for row in range(64))
    assert read("time,wind,a\n" + text).sensors == ("a",)


def test_a_column_that_may_be_a_tag_gets_a_warning(read):
    text = lines("time,where,x " + " ".join(f"@{row},{'ab'[row % 2]},1.5" for row in range(8)))
    assert "--tag-column" in read(text).account.warnings[0]
    assert read(text, wide=True).account.warnings == []


def test_tags_that_are_spelled_alike_get_a_warning(read):
    assert "'CO' and 'co'" in read(lines("time,tag,value @1,CO,1 @2,CO,2 @3,co,3")).account.warnings[0]


def test_flags_overrule_the_guess(read):
    text = lines("time,tag,p,x @1,a,8,1.5 @1,b,9,2.5")
    assert content(read(text, wide=True, exclude=["p"]))[::2] == (("x",), [[1.5], [2.5]])
    assert content(read(text, tag_column=["p"]))[::2] == (("8", "9"), [[1.5, 2.5]])


def test_shuffled_lines_pivot_as_in_pandas(read):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(30, 4)), pd.date_range("2026-03-01", periods=30, freq="s"), list("abcd"))
    long = wide.stack().sample(frac=0.8, random_state=0)
    table = read(long.to_csv(header=False))
    expected = long.unstack().sort_index()[list(table.sensors)]
    assert_array_equal(np.concatenate([chunk.rows for chunk in table.chunks()]), expected)
    assert times(table) == list(expected.index.strftime("%Y-%m-%dT%H:%M:%SZ"))


def test_each_tag_passes_through_the_repeated_hour(read):
    hours = ["01", "02", "02", "03"]
    text = "".join(f"2025-10-26 {hour}:00,{tag},{row}\n" for tag in "ab" for row, hour in enumerate(hours))
    table = read("time,tag,value\n" + text, timezone="Europe/Berlin")
    assert (rows(table), len(set(times(table)))) == ([[row, row] for row in range(4)], 4)
