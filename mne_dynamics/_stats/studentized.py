"""A statistic for sign flips of many vectors at once.

With the vector x[p] of a subject or a trial, less the nuisance, and the weights v,

    T = |Σ v[p] x[p]|² / Σ v[p]² s[p]

where s[p] is the square of x[p], in part at that point and in part over all points.
"""

from typing import Any

import numpy as np

from .._data.spans import chunk_spans
from .contrast import Contrast
from .permutation import corrected_pvalues

_AT_ONCE, _VALUES_AT_ONCE = 64, 4096  # permutations and values that stay in the cache
# The share of a statistic's variance that comes from the data at its own point, which
# allows for artefacts. The rest is pooled or modelled, and so steadier.
LOCAL = 0.5


def single(array: np.ndarray) -> np.ndarray:
    """Lay an array out in single precision, which is twice as fast."""
    return np.ascontiguousarray(array, np.float32)


class StudentizedSum:
    """T for values of shape (n, n_axes, n_times, n_sources), with a ``local`` share."""

    def __init__(self, values: np.ndarray, local: float = LOCAL) -> None:
        squares = np.einsum("pozi,pozi->pzi", values, values)
        pooled = squares.mean(axis=(1, 2), keepdims=True)
        squares = local * squares + (1 - local) * pooled
        self.shape = values.shape[2:]
        self.squares = squares.reshape(len(values), -1) + np.finfo(np.float32).tiny
        self.values = values.reshape(*values.shape[:2], -1).swapaxes(0, 1)
        self.spans = chunk_spans([(0, self.squares.shape[1])], _VALUES_AT_ONCE)

    def _block(self, weights: np.ndarray, start: int, stop: int) -> np.ndarray:
        sums = weights @ self.values[..., start:stop]
        variances = weights**2 @ self.squares[:, start:stop] + 1e-30
        return np.einsum("oni,oni->ni", sums, sums) / variances

    def largest(self, weights: np.ndarray) -> np.ndarray:
        """Get the maximum of T for each of (n_draws, n) weights."""
        blocks = (self._block(single(weights), *span) for span in self.spans)
        return np.max([block.max(axis=1) for block in blocks], axis=0)

    def whole(self, weights: np.ndarray) -> np.ndarray:
        """Get T as (n_times, n_sources)."""
        flat = self._block(single(weights[None]), 0, self.squares.shape[1])
        return flat.reshape(self.shape)


def studentized_pvalues(
    statistics: list[StudentizedSum],
    observed: list[np.ndarray],
    contrast: Contrast,
    n_permutations: int,
    rng: Any,
) -> list[np.ndarray]:
    """Correct the observed values of each statistic, over them all."""

    def largest(weights: np.ndarray) -> list[np.ndarray]:
        return [statistic.largest(weights) for statistic in statistics]

    rng = np.random.default_rng(rng)
    return corrected_pvalues(largest, observed, contrast, n_permutations, rng, _AT_ONCE)
