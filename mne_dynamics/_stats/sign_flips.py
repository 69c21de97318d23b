"""A contrast between trials or subjects, and its test by sign flips of many vectors.

With the vector x[p] of a subject or a trial, less the nuisance, and the weights v,

    T = |Σ v[p] x[p]|² / Σ v[p]² s[p]

where s[p] is the square of x[p], in part at that point and in part over all points.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import null_space, orth

from .._data.spans import chunk_spans
from .permutation import corrected_pvalues

_AT_ONCE, _VALUES_AT_ONCE = 64, 4096  # permutations and values that stay in the cache
# The share of a statistic's variance that comes from the data at its own point, which
# allows for artefacts. The rest is pooled or modelled, and so steadier.
LOCAL = 0.5


@dataclass(frozen=True)
class Contrast:
    """Weights of unit norm for trials or subjects, whose signs flip under the null.

    A flip leaves each observation its own noise, so conditions may differ in noise and
    in count. Flipped weights are made orthogonal to the nuisance again, so that they
    see neither its effects nor more noise than the true ones do.
    """

    weights: np.ndarray  # (n,)
    nuisance: np.ndarray  # (n, k), an orthonormal basis of the effects not tested

    def less_nuisance(self, data: np.ndarray) -> np.ndarray:
        """Remove the nuisance from (n, ...) data."""
        effects = np.tensordot(self.nuisance.T, data, 1)
        return data - np.tensordot(self.nuisance, effects, 1)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw weights under the null, shape (count, n)."""
        signs = rng.choice([-1, 1], (count, len(self.weights)))
        drawn = self.less_nuisance((self.weights * signs).T).T
        return drawn / np.linalg.norm(drawn, axis=1, keepdims=True).clip(1e-6)


def linear_contrast(design: np.ndarray, weights: np.ndarray) -> Contrast:
    """Test a weighted sum of the coefficients of an (n, k) design."""
    each = weights @ np.linalg.pinv(design)
    nuisance = orth(design @ null_space(weights[None]))
    if (weights > 0).all():
        # The null of a pooled mean has no effect at all, which makes the test exact.
        nuisance = nuisance[:, :0]
    return Contrast(each / np.linalg.norm(each), nuisance)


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
