"""Exact p-values from the maxima of some statistics over permutations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import null_space, orth

from ..._data.spans import chunk_spans
from ..._utils.checks import check_int
from ..._utils.limits import MAX_COUNT, check_size
from ..._utils.log import progress, warn

AT_ONCE = 8  # permutations whose statistics stay in the cache
_TIE = 1e-4  # the relative error of single precision, after all the sums
_LEVEL = 0.05  # that users expect to be able to reach
# A source keeps its p-value where its field has this share of the strongest source's
# at the time, and of its own at any time. Below its square of the peak, all is noise.
_MIN_SHARE = 0.2


@dataclass(frozen=True)
class Contrast:
    """Weights of unit norm for trials or people, and how they change under the null.

    Changed weights are made orthogonal to the nuisance again, so that they see neither
    its effects nor more noise than the true ones do.
    """

    weights: np.ndarray  # (n,)
    nuisance: np.ndarray  # (n, k), an orthonormal basis of the effects not tested
    shuffle: bool = False  # or else signs are flipped

    def less_nuisance(self, data: np.ndarray) -> np.ndarray:
        """Remove the nuisance from (n, ...) data."""
        effects = np.tensordot(self.nuisance.T, data, 1)
        return data - np.tensordot(self.nuisance, effects, 1)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw weights under the null, shape (count, n)."""
        drawn = np.tile(self.weights, (count, 1))
        if self.shuffle:
            return rng.permuted(drawn, axis=1)
        drawn = self.less_nuisance((drawn * rng.choice([-1, 1], drawn.shape)).T).T
        return drawn / np.linalg.norm(drawn, axis=1, keepdims=True).clip(1e-6)


def linear_contrast(design: np.ndarray, weights: np.ndarray) -> Contrast:
    """Test a weighted sum of the coefficients of an (n, k) design."""
    each = weights @ np.linalg.pinv(design)
    nuisance = orth(design @ null_space(weights[None]))
    return Contrast(each / np.linalg.norm(each), nuisance)


def check_permutations(n_permutations: Any) -> None:
    """Refuse a count that cannot be run, and warn of one that cannot be significant."""
    check_int("n_permutations", n_permutations)
    check_size("n_permutations", n_permutations, lambda n: 8.0 * n, most=MAX_COUNT)
    if n_permutations + 1 < 1 / _LEVEL:
        warn(
            f"With n_permutations={n_permutations} no p-value can reach {_LEVEL}: "
            "use 1000 or so."
        )


def _share_at_least(null: np.ndarray, values: np.ndarray) -> np.ndarray:
    # A permutation that repeats the data, but for rounding, counts as equal to them.
    return 1 - np.searchsorted(np.sort(null), values * (1 - _TIE)) / len(null)


def corrected_pvalues(
    largest: Callable[[np.ndarray], Sequence[np.ndarray]],
    observed: Sequence[np.ndarray],
    contrast: Contrast,
    n_permutations: int,
    rng: np.random.Generator,
    at_once: int = AT_ONCE,
) -> list[np.ndarray]:
    """Correct each of some statistics, over all their values and over them.

    ``largest`` gives each one's maxima for (n, n_trials) weights. Each is ranked among
    its maxima, and the distribution of the best rank gives the p-values.
    """
    maxima = [largest(contrast.weights[None])]
    for a, b in progress(chunk_spans([(0, n_permutations)], at_once), "Permutations"):
        maxima.append(largest(contrast.draw(b - a, rng)))
    nulls = np.hstack(maxima)
    best = np.sort(np.min([_share_at_least(null, null) for null in nulls], axis=0))
    ranks = map(_share_at_least, nulls, observed)
    return [np.searchsorted(best, rank, "right") / len(best) for rank in ranks]


def has_current(sizes: np.ndarray) -> np.ndarray:
    """Tell where an estimate's (n_sources, n_times) fields are not small.

    Elsewhere p-values are set to 1. That cannot add a false positive, so the estimate
    may see the data.
    """
    largest = np.maximum(sizes.max(axis=0), sizes.max(axis=1)[:, None])
    return sizes >= _MIN_SHARE * largest.clip(_MIN_SHARE * sizes.max())
