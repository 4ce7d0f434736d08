"""GET /api/export."""

import io
from http.client import IncompleteRead

import numpy as np
import pandas as pd
import pytest

from tests.cli.running import in_process
from tests.kafka.harness import wait_until
from tests.web.plant import ODD_STREAM, START
from zoomsvd_stream.errors import NotReadyError
from zoomsvd_stream.files import exporting
from zoomsvd_stream.protocol.operations import OPERATIONS


@pytest.mark.parametrize(
    ("stream", "parameters"),
    [
        ("pump", {}),
        ("pump", {"start": START + 5, "end": "2026-03-01T00:01Z", "sensor": ["temp", "flow"]}),
        ("pump", {"timezone": "Asia/Kolkata", "format": "csv"}),
        ("pump", {"what": "factors", "k": 2, "center": "true"}),
        ("pump", {"what": "scores", "energy": 0.5, "format": "parquet"}),
        ("pump", {"format": "npz"}),
        ("pump", {"what": "factors", "format": "npz"}),
        ("counted", {"start": 3, "end": 9}),
        (ODD_STREAM, {}),
    ],
    ids=repr,
)
def test_the_file_is_the_commands(site, folder, tmp_path, capsys, stream, parameters):
    path = tmp_path / f"out.{parameters.get('format', 'csv')}"
    flags = [
        f"--{name}" if value == "true" else f"--{name}={value}".replace("--k=", "-k")
        for name, given in parameters.items()
        for value in (given if isinstance(given, list) else [given])
    ]
    assert in_process(capsys, ["export", stream, "--store", folder, "-o", path, *flags]).status == 0
    reply = site.get("api/export", stream=stream, **parameters)
    assert reply.status == 200
    if path.suffix == ".npz":
        with np.load(io.BytesIO(reply.body)) as found, np.load(path) as expected:
            np.testing.assert_equal(dict(found), dict(expected))
    elif path.suffix == ".parquet":
        pd.testing.assert_frame_equal(pd.read_parquet(io.BytesIO(reply.body)), pd.read_parquet(path))
    else:
        assert reply.body == path.read_bytes()


def test_the_file_name_is_safe(site):
    disposition = site.get("api/export", stream=ODD_STREAM).headers["content-disposition"]
    assert disposition == "attachment; filename=\"S_d_1_X_b-rows.csv\"; filename*=UTF-8''S%C3%BCd_1_X_b-rows.csv"


@pytest.mark.parametrize(
    ("parameters", "refusal"),
    [
        ({"stream": "pomp"}, (404, "unknown_stream")),
        ({"stream": []}, (400, "bad_request")),
        ({"end": "2001-01-01"}, (404, "empty_range")),
        ({"start": "soon"}, (400, "bad_request")),
        ({"sensor": "speed"}, (400, "bad_request")),
        ({"format": "xls"}, (400, "bad_request")),
        ({"k": 2}, (400, "bad_request")),
        ({"timezone": "../x"}, (400, "bad_request")),
        ({"output": "x"}, (400, "bad_request")),
    ],
    ids=repr,
)
def test_a_mistake_is_an_error_and_no_file(site, parameters, refusal):
    assert site.get("api/export", **{"stream": "pump"} | parameters).refusal == refusal


def test_a_failure_halfway_is_no_short_file(site, monkeypatch):
    reconstruct = OPERATIONS["reconstruct"].compute

    def failing(context, start, end, **arguments):
        if start > np.datetime64(START + 4000, "s"):
            raise NotReadyError("the worker has gone")
        return reconstruct(context, start, end, **arguments)

    monkeypatch.setattr(exporting, "STRETCH_VALUES", 4000)
    monkeypatch.setitem(vars(OPERATIONS["reconstruct"]), "compute", failing)
    with pytest.raises(IncompleteRead):
        site.get("api/export", stream="pump")


def test_it_is_streamed_and_ends_with_its_client(site, monkeypatch):
    ended = []

    def endless(file, listing, zone):
        try:
            for _ in range(2000):
                file.write(bytes(2**16))
        except NotReadyError:
            ended.append(True)
            raise

    monkeypatch.setattr(exporting, "write_csv", endless)
    with site.connect() as connection:
        connection.request("GET", "/api/export?stream=pump")
        with connection.getresponse() as response:
            assert response.read(10) == bytes(10)
    wait_until(lambda: ended, 20)
