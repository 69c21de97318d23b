"""The loop that every permutation test, surrogate test and bootstrap runs."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._data.spans import chunk_spans
from .._utils.parallel import run_jobs

AT_ONCE = 8  # resamples whose statistics stay in the cache

_Result = TypeVar("_Result")


def resample(
    statistic: Callable[[np.ndarray], _Result],
    draw: Callable[[int, np.random.Generator], np.ndarray],
    count: int,
    rng: np.random.Generator,
    label: str,
    *,
    at_once: int = AT_ONCE,
    n_jobs: int | None = 1,
) -> list[_Result]:
    """Draw ``count`` resamples, and give the statistic of each batch of them.

    ``draw`` gives a row for each resample. Batches are drawn in turn and only as they
    are needed, so results do not depend on ``n_jobs``, nor memory on ``count``.
    """
    batches = chunk_spans([(0, count)], at_once)
    draws = ((draw(stop - start, rng),) for start, stop in batches)
    return run_jobs(statistic, draws, n_jobs, label, len(batches))
