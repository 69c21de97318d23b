"""A permutation test of two groups that may differ in their size and their variance.

Each difference d is studentised as |d - m| / s, where m and s are its mean and standard
deviation under relabelling. Relabelling mixes the groups, so s is too small where the
smaller group varies more. The observed differences therefore take the standard
deviation of a bootstrap within the groups, wherever that is the larger.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .permutation import corrected_pvalues
from .resampling import draw_within, resample

_N_PILOT = 200  # further draws, which give each difference its mean and variance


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
