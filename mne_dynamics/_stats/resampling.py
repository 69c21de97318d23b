"""The loop that all resampling runs, with the bootstrap and the jackknife."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import stats

from .._data.spans import chunk_spans
from .._utils.checks import check_int, check_number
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


@dataclass
class Bootstrap:
    """The settings of a bootstrap. Samples of one size all get the same draws."""

    level: float
    n_resamples: int
    rng: Any
    n_jobs: int | None

    def __post_init__(self) -> None:
        if check_number("level", self.level, 0, 1, strict=True) == 1:
            raise ValueError("level must be below 1, such as 0.95.")
        check_int("n_resamples", self.n_resamples, round(1 / (1 - self.level)))
        self._seed = np.random.default_rng(self.rng).integers(2**63)

    def errors(self, statistic: Callable, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Get a statistic of ``size`` independent units, and draws of its error.

        ``statistic`` takes rows of indices. Few units understate a variance and leave
        it uncertain, so the errors are widened to Student's quantile for the level.
        """
        (value,), tail = statistic(np.arange(size)[None]), (1 + self.level) / 2
        draws = partial(draw_within, [size]), self.n_resamples
        rng = np.random.default_rng(self._seed)
        values = resample(statistic, *draws, rng, "Bootstrap", n_jobs=self.n_jobs)
        quantile = stats.t.ppf(tail, size - 1) * np.sqrt(size / (size - 1))
        return value, (np.concatenate(values) - value) * quantile / stats.norm.ppf(tail)


def jackknife_pvalues(
    value: np.ndarray, left_out: Sequence[np.ndarray], share: float
) -> np.ndarray:
    """Test whether a statistic is positive, from its values without each group.

    ``share`` is the fraction of the samples that is independent.
    """
    error = np.std(left_out, axis=0) * np.sqrt((len(left_out) - 1) / share)
    return stats.t.sf(value / np.where(error > 0, error, np.inf), len(left_out) - 1)
