"""Jobs on several threads, of which the caller's is one."""

import threading
import time
from functools import partial

import pytest

from fecstream_codecs.base.workers import OrderedWorkers, in_order


@pytest.mark.parametrize("threads", [2, 3, 5])
def test_as_many_jobs_run_at_once_as_there_are_threads(threads):
    meeting = threading.Barrier(threads, timeout=30)

    def job(_):
        meeting.wait()
        return threading.get_ident()

    used = set(in_order(job, range(threads), threads, 1))
    assert len(used) == threads
    assert threading.get_ident() in used


def test_results_keep_their_order_whichever_job_ends_first():
    def job(number):
        time.sleep(number * 7 % 5 / 2000)
        return number

    assert list(in_order(job, range(60), 3, 1)) == list(range(60))


def behind_a_held_job(workers, job):
    """The other thread is kept busy until the caller has begun `job`."""
    taken, begun = threading.Event(), threading.Event()

    def held():
        taken.set()
        return begun.wait(30)

    assert not list(workers.submit(held, 1))
    assert taken.wait(30)
    assert not list(workers.submit(lambda: begun.set() or job(), 1))
    return workers.drain()


def throw(error):
    raise error


def test_an_error_comes_after_the_results_before_it():
    with OrderedWorkers(2) as workers:
        results = behind_a_held_job(workers, partial(throw, OSError("second")))
        assert next(results) is True
        with pytest.raises(OSError, match="second"):
            next(results)


def test_ctrl_c_in_a_job_comes_at_once():
    with OrderedWorkers(2) as workers:
        results = behind_a_held_job(workers, partial(throw, KeyboardInterrupt()))
        with pytest.raises(KeyboardInterrupt):
            next(results)
