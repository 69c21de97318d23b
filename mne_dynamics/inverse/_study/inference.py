"""A random-effects test over people, corrected over sources and times.

With x[p] a person's vector current, smoothed by a peak in time, and the weights v,

    T = |Σ v[p] x[p]|² / Σ v[p]² s[p]

where s[p] is the square of x[p], in part here and in part over all sources and times.
On a cortex a second T takes the current along each person's own normals. The signs of
the weights are flipped. That keeps each person's own variance, so groups may differ in
their noise.
"""

from typing import Any

import numpy as np

from ..._data.spans import chunk_spans
from ..._stats.contrast import Contrast, linear_contrast
from ..._stats.permutation import check_permutations, corrected_pvalues
from ..._utils.limits import check_size
from .._results.conditions import Condition
from .._results.statistic import best_peaks, has_current, make_peaks, single
from .study import Study

_MIN_PEOPLE = 6  # of fewer, the signs have too few patterns to reach p = 0.05
# The share of s that is of its own source and time. Between people it is none: the mean
# that is removed there would take a small, noisy group's own mean from its squares.
_OWN = 0.5
_AT_ONCE, _VALUES_AT_ONCE = 64, 4096  # permutations and values that stay in the cache


def make_contrast(between: Any, n_people: int) -> Contrast:
    """Weigh people for their mean, or for the slope on a number that each has."""
    if n_people < _MIN_PEOPLE:
        raise ValueError(
            f"A test over people needs {_MIN_PEOPLE} or more, got {n_people}. Test "
            "each one's trials with KalmanEMInverse.test_response."
        )
    if between is None:
        return linear_contrast(np.ones((n_people, 1)), np.ones(1))
    values = np.asarray(between)
    if (
        values.dtype.kind not in "biuf"
        or values.shape != (n_people,)
        or not np.isfinite(values).all()
    ):
        raise ValueError(
            f"between must be a finite number for each of the {n_people} people, such "
            f"as 0 and 1 for two groups, got {between!r}."
        )
    if np.unique_counts(values).counts.max() > n_people - 2:
        raise ValueError(
            "between must set at least two people apart from the others. Leave it out "
            "to test the group's mean."
        )
    scores = (values - values.mean()) / values.std()
    return linear_contrast(
        np.column_stack([np.ones(n_people), scores]), np.array([0.0, 1])
    )


class _PeopleStatistic:
    """T, for (n_people, n_ori, n_peaks, n_sources) values without the nuisance."""

    def __init__(self, values: np.ndarray, own: float) -> None:
        squares = np.einsum("pozi,pozi->pzi", values, values)
        squares = own * squares + (1 - own) * squares.mean(axis=(1, 2), keepdims=True)
        self.shape = values.shape[2:]
        self.squares = squares.reshape(len(values), -1) + np.finfo(np.float32).tiny
        self.values = values.reshape(*values.shape[:2], -1).swapaxes(0, 1)
        self.spans = chunk_spans([(0, self.squares.shape[1])], _VALUES_AT_ONCE)

    def _block(self, weights: np.ndarray, start: int, stop: int) -> np.ndarray:
        sums = weights @ self.values[..., start:stop]
        return np.einsum("oni,oni->ni", sums, sums) / (
            weights**2 @ self.squares[:, start:stop] + 1e-30
        )

    def largest(self, weights: np.ndarray) -> np.ndarray:
        """Get the maximum of T for each of (n, n_people) weights."""
        blocks = (self._block(single(weights), *span) for span in self.spans)
        return np.max([block.max(axis=1) for block in blocks], axis=0)

    def whole(self, weights: np.ndarray) -> np.ndarray:
        """Get T as (n_peaks, n_sources)."""
        return self._block(single(weights[None]), 0, self.squares.shape[1]).reshape(
            self.shape
        )


def _read_people(
    study: Study, condition: Condition, weights: np.ndarray, smoothing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Get each one's smoothed x, y, z and normal currents, and the effect's size."""
    n_sources, effect = len(study.visibility), np.zeros(1)
    values = np.empty((len(weights), 4, len(smoothing), n_sources), np.float32)
    # In nA·m, whose squares single precision can hold, times the size of their fields.
    scales = 1e9 * np.sqrt(study.visibility)[:, None, None]
    for k, rows in enumerate(study.rows(condition, "vector", None)):
        vectors = scales * rows.reshape(n_sources, 3, -1)[..., -smoothing.shape[1] :]
        values[k, :3] = np.tensordot(smoothing, vectors, (1, 2)).transpose(2, 0, 1)
        values[k, 3] = np.einsum(
            "ozi,io->zi", values[k, :3], study.anatomies[k].normals
        )
        effect = effect + weights[k] * vectors
    return values, np.linalg.norm(effect, axis=1)


def group_test(
    study: Study, condition: Condition, between: Any, n_permutations: int, rng: Any
) -> np.ndarray:
    """Compute the p-values, shape (n_sources, n_times)."""
    check_permutations(n_permutations)
    rng = np.random.default_rng(rng)
    contrast = make_contrast(between, len(study.scores))
    tested, n_sources = study.lags >= study.onset, study.locations.shape[1]
    peaks = make_peaks(int(tested.sum()), study.sfreq)
    each = 4.0 * 8 * len(peaks) * n_sources
    check_size(
        "The number of people",
        len(study.scores),
        lambda n: n * each,
        remedy="Or use a coarser source space.",
    )
    pooled = study.codes if condition is None else condition
    smoothing = peaks / peaks.sum(axis=1, keepdims=True)
    values, sizes = _read_people(study, pooled, contrast.weights, smoothing)
    for part in values.swapaxes(0, 1):
        part[:] = contrast.less_nuisance(part)
    own = _OWN if between is None else 0.0
    every = [_PeopleStatistic(values[:, :3], own)]
    if study.src.kind == "surface":
        every.append(_PeopleStatistic(values[:, 3:], own))
    found = corrected_pvalues(
        lambda drawn: [statistic.largest(drawn) for statistic in every],
        [best_peaks(statistic.whole(contrast.weights), peaks) for statistic in every],
        contrast,
        n_permutations,
        rng,
        _AT_ONCE,
    )
    pvalues = np.where(has_current(sizes), np.min(found, axis=0), 1)
    result = np.ones((n_sources, len(study.samples)))
    result[:, np.isin(study.samples, study.lags[tested])] = pvalues
    return result
