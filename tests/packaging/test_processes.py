import os

import pytest

from lica_nipype.arrays import threads
from lica_nipype.processes import forked_results


def test_results_come_in_order_from_other_processes():
    with threads(2):
        found = list(forked_results([lambda n=n: (n, os.getpid()) for n in range(7)]))
    numbers, processes = zip(*found, strict=True)
    assert numbers == tuple(range(7)) and len(set(processes) - {os.getpid()}) == 2


def test_the_jobs_of_a_process_that_dies_are_done_here_and_errors_are_raised():
    parent = os.getpid()
    jobs = [lambda: 0, lambda: os.getpid() == parent or os._exit(1), lambda: 2, lambda: 3]
    with threads(2):
        assert list(forked_results(jobs)) == [0, True, 2, 3]
        with pytest.raises(ZeroDivisionError):
            list(forked_results([lambda: 0, lambda: 1 / 0]))
