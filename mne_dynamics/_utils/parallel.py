"""Independent jobs through joblib, so that any of its backends can run them."""

import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import mne
from joblib import Parallel, delayed

from .checks import check_int
from .log import logger, progress

_Result = TypeVar("_Result")


def run_jobs(
    function: Callable[..., _Result],
    arguments: Iterable[tuple],
    n_jobs: int | None,
    label: str,
    count: int | None = None,
) -> list[_Result]:
    """Call a function on each tuple of arguments, and keep their order.

    Given their ``count``, the arguments are made only as they are needed.
    """
    if n_jobs is not None and check_int("n_jobs", n_jobs, -1024) == 0:
        raise ValueError("n_jobs must not be 0: use 1, or -1 for all cores.")
    if os.getenv("MNE_FORCE_SERIAL", "").lower() in ("true", "1"):
        n_jobs = 1
    job, level = delayed(_at_level), logger.level
    jobs = (job(level, function, *each) for each in progress(arguments, label, count))
    # Threads share the log level and the warning filters, and can restore them out of
    # order. That would silence every later warning, so restore both once more.
    with mne.use_log_level(level), warnings.catch_warnings():
        return Parallel(n_jobs)(jobs)


def _at_level(level: int, function: Callable[..., _Result], *args: Any) -> _Result:
    """Run a job at the caller's log level, which another process does not inherit."""
    with mne.use_log_level(level):
        return function(*args)
