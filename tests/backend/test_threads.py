import threading

import pytest

from jaxepi.backend import threads


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)


def test_work_that_itself_uses_threads_finishes_in_order():
    def row(n):
        return list(threads.in_threads(lambda k: n * k, range(5)))

    assert list(threads.in_threads(row, range(6))) == [[n * k for k in range(5)] for n in range(6)]


def test_later_calls_start_no_threads():
    both = threading.Barrier(2, timeout=30)

    def where(_):
        both.wait()
        return threading.current_thread()

    first, second = (set(threads.in_threads(where, range(2))) for _ in range(2))
    assert len(first) == 2
    assert first == second


def test_after_an_error_no_work_is_left_running():
    began, ended, second = [], [], threading.Event()

    def work(k):
        if k == 0:
            second.wait(30)
            raise ValueError("first")
        began.append(k)
        second.set()
        threading.Event().wait(0.2)
        ended.append(k)

    with pytest.raises(ValueError, match="first"):
        list(threads.in_threads(work, range(200)))
    assert sorted(began) == sorted(ended)
    assert 1 <= len(ended) < 199
