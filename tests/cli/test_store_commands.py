import dataclasses
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import zoomsvd_stream as zs
from tests.cli.running import run, singular_values, write_csv

IMPORT = ("import", "rows.csv", "--store", "store", "--stream", "pump")
PUMP = ("pump", "--store", "store")


def document(outcome):
    assert (outcome.status, outcome.err) == (0, "")
    return json.loads(outcome.out)


def test_json_has_the_python_names_and_numpys_values(zoomsvd):
    frame = write_csv("rows.csv")
    assert "2,500 rows of 3 sensors, 0 gaps" in zoomsvd(*IMPORT, "--energy", 1).out
    span = ("--start", "2026-03-01T01:01+01:00", "--end", 1772323200 + 2100, "-k", 3, "--json")

    pca, svd = document(zoomsvd("pca", *PUMP, *span)), document(zoomsvd("svd", *PUMP, *span))

    assert_allclose(pca["singular_values_"], singular_values(frame[60:2100]))
    assert_allclose(np.array(svd["U"]) * svd["s"] @ svd["Vt"], frame[60:2100])
    with zs.Store("store") as store:
        for printed, result in ((pca, store["pump"].pca()), (svd, store["pump"].svd())):
            assert set(printed) == {field.name for field in dataclasses.fields(result)}
    (info,) = document(zoomsvd("streams", "--store", "store", "--json"))
    assert (info["name"], info["n_rows"], info["sensors"]) == ("pump", 2500, list(frame))


def test_flags_reach_the_query(zoomsvd):
    frame = write_csv("rows.csv")[["temp", "flow"]]
    zoomsvd(*IMPORT)
    flags = "--sensor temp --sensor flow --center --scale --energy 1 --no-compute-u --json".split()  # noqa: SIM905
    svd = document(zoomsvd("svd", *PUMP, *flags))
    assert svd["U"] is None
    assert_allclose(svd["s"], singular_values(frame / frame.std(ddof=0)))


def test_an_answer_for_a_person(zoomsvd, tmp_path):
    (tmp_path / "rows.csv").write_text("a,b,dead\n3,-4,\n-3,4,\n6,-8,-200\n-6,8,\n")
    zoomsvd(*IMPORT, "--missing", -200)
    assert [" ".join(line.split()) for line in zoomsvd("pca", *PUMP).out.splitlines() if line] == [
        "PCA of pump: 4 rows of 2 sensors",
        "from row 0 to row 3",
        "# singular value variance leading sensors",
        "1 15.8114 100.0% b +0.80, a -0.60",
        "Together 100.0% of the variance. Error bound: 0 (exact up to rounding).",
        "Left out, as never observed in this range: dead.",
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("pca", "pmup", "--store", "store"), "pmup"),
        (("pca", *PUMP, "--end", "2020-01-01"), "no rows"),
        (("pca", *PUMP, "--start", "noon"), "ISO 8601"),
        (("svd", *PUMP, "-k", 0), "k must be"),
        (("svd", *PUMP, "--sensor", "flw"), "flw"),
        ((*IMPORT, "--block-size", 7), "block_size"),
    ],
)
def test_refusals(zoomsvd, arguments, words):
    write_csv("rows.csv", 10)
    zoomsvd(*IMPORT)
    outcome = zoomsvd(*arguments)
    assert (outcome.status, outcome.err.count("\n")) == (1, 1)
    assert words in outcome.err


def test_names_stay_text(zoomsvd):
    names = ["[/red]", ":smile:", "\x1b[2J\nx"]
    write_csv("rows.csv", 10, names)
    where = ("--store", "store")
    shown = zoomsvd("import", "rows.csv", *where, "--stream", "[b]\x07").out
    answer = zoomsvd("pca", "[b]\x07", *where).out
    assert all(name in answer for name in ["[b]\\x07", "[/red]", ":smile:", "\\x1b[2J\\nx"])
    shown += answer + zoomsvd("streams", *where).out + zoomsvd("pca", "\x1b", *where).err
    assert shown.replace("\n", "").isprintable()
    assert document(zoomsvd("pca", "[b]\x07", *where, "--json"))["sensors"] == names


def test_a_terminal_without_unicode(zoomsvd):
    write_csv("rows.csv", 10, ["°C", "b"])
    zoomsvd(*IMPORT)
    assert "\\xb0C" in run("pca", *PUMP, PYTHONIOENCODING="ascii").out
