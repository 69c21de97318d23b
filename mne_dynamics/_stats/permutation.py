"""Exact p-values from the maxima of some statistics over permutations.

A test of two groups allows for a difference in their size and their variance.
Each difference d is studentised as |d - m| / s, where m and s are its mean and standard
deviation under relabelling. Relabelling mixes the groups, so s is too small where the
smaller group varies more. The observed differences therefore take the standard
deviation of a bootstrap within the groups, wherever that is the larger.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from .._utils.checks import check_int
from .._utils.limits import MAX_COUNT, check_size
from .._utils.log import warn
from .resampling import AT_ONCE, draw_within, resample

_TIE = 1e-4  # the relative error of single precision, after all the sums
LEVEL = 0.05  # that users expect to be able to reach

_N_PILOT = 200  # further draws, which give each difference its mean and variance


class Null(Protocol):
    """The weights of the trials in a test, and how they are drawn under its null."""

    @property
    def weights(self) -> np.ndarray:
        """Get those of the data as they are, shape (n,)."""

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw others, shape (count, n)."""


def check_permutations(n_permutations: Any) -> None:
    """Refuse a count that cannot be run, and warn of one that cannot be significant."""
    check_int("n_permutations", n_permutations)
    check_size("n_permutations", n_permutations, lambda n: 8.0 * n, most=MAX_COUNT)
    if n_permutations + 1 < 1 / LEVEL:
        warn(
            f"With n_permutations={n_permutations} no p-value can reach {LEVEL}: "
            "use 1000 or so."
        )


def _share_at_least(null: np.ndarray, values: np.ndarray) -> np.ndarray:
    # A permutation that repeats the data, but for rounding, counts as equal to them.
    return 1 - np.searchsorted(np.sort(null), values * (1 - _TIE)) / len(null)


def corrected_pvalues(
    largest: Callable[[np.ndarray], Sequence[np.ndarray]],
    observed: Sequence[np.ndarray],
    contrast: Null,
    n_permutations: int,
    rng: np.random.Generator,
    at_once: int = AT_ONCE,
    n_jobs: int | None = 1,
) -> list[np.ndarray]:
    """Correct each of some statistics, over all their values and over them.

    ``largest`` gives each one's maxima for (n, n_trials) weights. Each is ranked among
    its maxima, and the distribution of the best rank gives the p-values.
    """
    maxima = resample(
        largest,
        contrast.draw,
        n_permutations,
        rng,
        "Permutations",
        at_once=at_once,
        n_jobs=n_jobs,
    )
    nulls = np.hstack([largest(contrast.weights[None]), *maxima])
    best = np.sort(np.min([_share_at_least(null, null) for null in nulls], axis=0))
    # Where a maximum comes from a search, no value counts for more than was found.
    ranks = map(_share_at_least, nulls, map(np.minimum, observed, nulls[:, 0]))
    return [np.searchsorted(best, rank, "right") / len(best) for rank in ranks]


@dataclass(frozen=True)
class Relabelling:
    """The indices of all trials, of which the first ones make the first group."""

    weights: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Shuffle them, shape (count, n)."""
        return rng.permuted(np.tile(self.weights, (count, 1)), axis=1)


def two_sample_pvalues(
    differences: Callable[[np.ndarray], np.ndarray],
    sizes: Sequence[int],
    bound: np.ndarray,
    count: int,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> np.ndarray:
    """Correct over all the ``differences`` that a row of indices gives.

    The groups have ``sizes`` trials, which are relabelled ``count`` times. No
    difference counts as further from its mean than ``bound``.
    """

    def sums(rows: np.ndarray) -> np.ndarray:
        values = differences(rows)
        return np.array([values.sum(axis=0), np.sum(abs(values) ** 2, axis=0)])

    def moments(draw: Callable, label: str) -> tuple[np.ndarray, np.ndarray]:
        batches = resample(sums, draw, _N_PILOT, rng, label, n_jobs=n_jobs)
        mean, power = np.sum(batches, axis=0) / _N_PILOT
        return mean, power.real - abs(mean) ** 2

    def largest(rows: np.ndarray) -> list[np.ndarray]:
        scores = abs(differences(rows) - mean) / np.sqrt(variance)
        return [scores.reshape(len(rows), -1).max(axis=1)]

    null = Relabelling(np.arange(sum(sizes)))
    mean, variance = moments(null.draw, "Scaling")
    # What cannot vary, such as an imaginary part at 0 Hz, holds only rounding errors.
    variance[variance <= 1e-16 * variance.max(axis=0)] = np.inf
    within = moments(partial(draw_within, sizes), "Bootstrap")[1]
    distance = np.minimum(abs(differences(null.weights[None])[0] - mean), bound)
    scores = distance / np.sqrt(np.maximum(variance, within))
    found = corrected_pvalues(largest, [scores], null, count, rng, n_jobs=n_jobs)
    return found[0]
