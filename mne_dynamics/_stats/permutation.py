"""Exact p-values from the maxima of some statistics over permutations."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from .._utils.checks import check_int
from .._utils.limits import MAX_COUNT, check_size
from .._utils.log import warn
from .resampling import AT_ONCE, resample

_TIE = 1e-4  # the relative error of single precision, after all the sums
LEVEL = 0.05  # that users expect to be able to reach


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
