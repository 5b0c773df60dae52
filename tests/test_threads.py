import multiprocessing
import threading

import pytest

from skbpge._threads import in_threads, pooled


def test_jobs_run_side_by_side_and_leave_no_thread():
    before, barrier = threading.active_count(), threading.Barrier(3, timeout=30)
    jobs = [lambda k=k: (barrier.wait(), k)[1] for k in range(3)]
    with pooled():
        assert in_threads(jobs) == in_threads(jobs) == [0, 1, 2]
        assert threading.active_count() == before + 2
    assert threading.active_count() == before


@pytest.mark.parametrize("failing", [0, 1])
def test_a_job_that_fails_does_not_spoil_the_next(failing):
    jobs = [lambda: "old", lambda: "old"]
    jobs[failing] = lambda: 1 / 0
    with pooled():
        with pytest.raises(ZeroDivisionError):
            in_threads(jobs)
        assert in_threads([lambda: 1, lambda: 2]) == [1, 2]


def test_the_first_job_may_spread_work_of_its_own():
    assert in_threads([lambda: in_threads([int, float]), str]) == [[0, 0.0], ""]


@pytest.mark.skipif(
    multiprocessing.get_all_start_methods()[0] == "spawn", reason="no safe fork here"
)
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_does_not_wait_for_its_parents_threads():
    fork = multiprocessing.get_context("fork")
    with pooled():
        in_threads([int, int])
        child = fork.Process(target=in_threads, args=([int, int],))
        child.start()
        child.join(30)
        child.kill()
    assert child.exitcode == 0
