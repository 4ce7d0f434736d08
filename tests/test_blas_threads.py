"""The product computes with one BLAS thread, and leaves the caller's numpy as it found it."""

import os
from concurrent.futures import ThreadPoolExecutor
from threading import Event, Thread

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from tests.datasets import generated
from zoomsvd_stream import Store, ZoomSVDError
from zoomsvd_stream.blas_threads import OneBlasThread
from zoomsvd_stream.factors import projecting
from zoomsvd_stream.factors.summary import Total
from zoomsvd_stream.storage.writer import Writer


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def three_threads():
    with threadpool_limits(3, user_api="blas"):
        assert threads() == {3}
        yield


@pytest.fixture
def stream(tmp_path):
    with Store(tmp_path) as store:
        stream = store.stream("s", block_size=100)
        stream.append(generated(3050, 12))
        yield stream


@pytest.mark.parametrize(
    ("owner", "step", "call"),
    [(Total, "summary", lambda s: s.pca()), (Writer, "flush", lambda s: s.append(np.ones(12)))],
)
def test_a_call_has_one_thread_and_gives_the_others_back(stream, monkeypatch, owner, step, call):
    seen, real = [], getattr(owner, step)
    monkeypatch.setattr(owner, step, lambda *given: seen.append(threads()) or real(*given))
    call(stream)
    assert (seen, threads()) == ([{1}], {3})


def test_a_call_that_fails_gives_them_back(stream):
    with pytest.raises(ZoomSVDError):
        stream.pca(5, 2)
    assert threads() == {3}


class OtherCall(Thread):
    """A call on another thread, which lasts until `end`."""

    def __init__(self):
        super().__init__()
        self._began, self._may_end = Event(), Event()
        self.start()
        assert self._began.wait(30)

    def run(self):
        with OneBlasThread():
            self._began.set()
            self._may_end.wait(30)

    def end(self):
        self._may_end.set()
        self.join()


def test_the_last_of_overlapping_calls_gives_them_back():
    with OneBlasThread():
        other = OtherCall()
    assert threads() == {1}
    other.end()
    assert threads() == {3}


def test_many_threads_may_ask_at_once(stream):
    with ThreadPoolExecutor(6) as pool:
        answers = set(pool.map(lambda _: stream.pca(7, 3000, 3).singular_values_.tobytes(), range(120)))
    assert (len(answers), threads()) == (1, {3})


def test_a_number_that_the_caller_chooses_meanwhile_stays():
    other = OtherCall()
    threadpool_limits(2, user_api="blas")
    other.end()
    assert threads() == {2}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_child_that_forks_during_a_call_has_its_threads():
    other = OtherCall()
    if not (child := os.fork()):
        os._exit(threads() != {3})
    other.end()
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("tolerance", [None, 0])
@pytest.mark.parametrize("can_start", [True, False])
def test_u_is_the_same_on_several_threads(tmp_path, monkeypatch, tolerance, can_start):
    monkeypatch.setattr(projecting, "_BATCH_VALUES", 3000)
    tried, start = [], Thread.start

    def counting_start(thread):
        tried.append(thread)
        if not can_start:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(Thread, "start", counting_start)
    with Store(tmp_path) as store:
        stream, rows = store.stream("s", block_size=100, tolerance=tolerance), generated(3050, 12)
        stream.append(rows[::2], np.arange(0, 3050, 2))
        stream.append(rows[1::2], np.arange(1, 3050, 2))  # late rows, so that U must be sorted once it is whole
        with threadpool_limits(1, user_api="blas"):
            alone = stream.svd(k=4)
        assert not tried
        np.testing.assert_array_equal(stream.svd(k=4).U, alone.U)
    assert tried
    assert not any(thread.is_alive() for thread in tried)
