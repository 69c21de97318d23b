"""The loop that all resampling runs, with the bootstrap and the jackknife."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import stats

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


def draw_within(
    groups: Sequence[int], count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw indices with replacement, within successive groups of these sizes."""
    stops = np.cumsum(groups).repeat(groups)
    return rng.integers(stops - np.repeat(groups, groups), stops, (count, len(stops)))


def bootstrap_errors(
    statistic: Callable[[np.ndarray], np.ndarray],
    size: int,
    level: float,
    n_resamples: int,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Get a statistic of ``size`` independent units, and draws of its error.

    ``statistic`` takes rows of indices. Few units understate a variance and leave it
    uncertain, so the errors are widened to Student's quantile for this ``level``.
    """
    (value,), tail = statistic(np.arange(size)[None]), (1 + level) / 2
    draw = partial(draw_within, [size])
    values = resample(statistic, draw, n_resamples, rng, "Bootstrap", n_jobs=n_jobs)
    widening = stats.t.ppf(tail, size - 1) / stats.norm.ppf(tail)
    return value, (np.concatenate(values) - value) * widening * (
        size / (size - 1)
    ) ** 0.5


def jackknife_pvalues(
    value: np.ndarray, left_out: Sequence[np.ndarray], share: float
) -> np.ndarray:
    """Test whether a statistic is positive, from its values without each group.

    ``share`` is the fraction of the samples that is independent.
    """
    error = np.std(left_out, axis=0) * np.sqrt((len(left_out) - 1) / share)
    return stats.t.sf(value / np.where(error > 0, error, np.inf), len(left_out) - 1)
