"""Jobs that share a process with their caller."""

import logging
import os
import threading
import warnings

import joblib
import mne
import pytest

from mne_dynamics._utils.log import warn
from mne_dynamics._utils.parallel import run_jobs


def test_threads_do_not_silence_later_warnings():
    entered, left = [threading.Event(), threading.Event()], threading.Event()

    def job(k):
        # The second job enters last and leaves last, so it restores the first's state.
        assert k == 0 or entered[0].wait(60)
        with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
            entered[k].set()
            assert (left if k else entered[1]).wait(60)
        left.set()

    filters = list(warnings.filters)
    with mne.use_log_level("warning"), joblib.parallel_config(backend="threading"):
        run_jobs(job, [(0,), (1,)], 2, "Jobs")
        assert warnings.filters == filters
        with pytest.warns(RuntimeWarning, match="heard"):
            warn("This is heard.")


def test_workers_keep_the_log_level():
    with mne.use_log_level("error"):
        levels = run_jobs(lambda: mne.utils.logger.level, [()] * 2, 2, "Jobs")
    assert levels == [logging.ERROR] * 2


def test_forced_serial(monkeypatch):
    monkeypatch.setenv("MNE_FORCE_SERIAL", "true")
    assert run_jobs(os.getpid, [()] * 2, 2, "Jobs") == [os.getpid()] * 2
