"""A permutation test of the response, corrected over sources and times.

The statistic of the source i and the Gaussian peak z in time is

    T[z, i] = |Σ_a w z[a] F_i P[s] y[a]|² / (its mean under the null)

for the contrast y of the trials. With P = N⁻¹ it is a matched filter, the best for a
focal source. Whitening plays down the broad patterns of many real responses, so a
second T leaves the sensors as they are. P and the means are learned blind to what is
tested, so y is all that a permutation changes. Each T is ranked among its maxima, and
the distribution of the better rank gives exact p-values.

These are then set to 1 where the sparse estimate of y has little current. Raising a
p-value cannot add a false positive, so that estimate may see the data.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from ..._data.spans import chunk_spans
from ..._data.trials import helmert_contrasts
from ..._utils.checks import check_int, check_not_flat
from ..._utils.limits import MAX_COUNT, check_size
from ..._utils.linalg import invert
from ..._utils.log import progress, warn
from .._data.averages import MAX_DEVIATIONS, MIN_DEVIATIONS, Averages, evenly
from .._data.band import resolution
from .._data.head import Rows, source_traces
from .._data.trials import Trials
from .._response.noise import Noise, trial_noise
from .._response.prior import Learner, make_learner
from .._response.validation import DEFAULT_SPARSITY
from .conditions import Condition, condition_weights
from .fitted import Fitted

# Peaks are from 5 ms wide, and no more than this many of the briefest fill the window.
_BRIEFEST, _MAX_PEAKS, _PEAK_GROWTH = 0.005, 60, 2.0
_SHORT = 0.1  # s: a shorter window, as for the brainstem, has briefer peaks too
_UNDER_PEAK = 0.5  # of its height: the times for which a peak speaks
# A source keeps its p-value where its field has this share of the strongest source's
# at the time, and of its own at any time.
_MIN_SHARE = 0.2
_PERMUTATIONS_AT_ONCE, _SOURCES_AT_ONCE = 8, 256  # whose statistics stay in the cache
# The mean of T is the trials' own for this share, which allows for artefacts, and the
# noise model's for the rest, which is steadier.
_OWN = 0.5
_TIE = 1e-4  # the relative error of single precision, after all the sums
_LEVEL = 0.05  # that users expect to be able to reach


def _single(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.float32)


class _Statistic:
    """T for any weighted sum of (n, n_atoms, m) trials, in single precision."""

    def __init__(
        self,
        learner: Learner,
        trials: np.ndarray,
        peaks: np.ndarray,
        noise: Noise,
        white: bool,
    ) -> None:
        frame, sensors = learner.frame, learner.sensors
        powers = noise.powers(sensors.metric)[:, None, None]
        weighting = invert(noise.matrices) if white else sensors.metric / powers
        coefficients = frame.by_band(trials, weighting)
        peaks = frame.analyze(peaks.T).T
        self.courses = _single(peaks * (frame.weights / noise.levels) @ coefficients)
        passed = weighting @ noise.matrices @ weighting
        traces = np.array([source_traces(sensors.fields, matrix) for matrix in passed])
        expected = peaks**2 / noise.levels @ frame.members.T @ traces
        self.scales = _single(1 / np.maximum(expected, 1e-12 * expected.max()))
        self.fields = _single(sensors.fields.transpose(1, 2, 0))
        own = np.zeros_like(self.scales)
        for a, b in chunk_spans([(0, len(trials))], _PERMUTATIONS_AT_ONCE):
            each = np.eye(b - a, len(trials), a)
            own += np.hstack([t.sum(axis=0) for t in self.blocks(each)])
        self.scales /= 1 - _OWN + _OWN * own / len(trials)

    def largest(self, weights: np.ndarray) -> np.ndarray:
        """Get the maximum of T for each of (n, n_trials) weights."""
        return np.max([t.max(axis=(1, 2)) for t in self.blocks(weights)], axis=0)

    def blocks(self, weights: np.ndarray) -> Iterator[np.ndarray]:
        """Give T as (n, n_peaks, some sources), for (n, n_trials) weights."""
        courses = np.tensordot(_single(weights), self.courses, 1)
        flat = courses.reshape(-1, courses.shape[2])
        for a, b in chunk_spans([(0, self.scales.shape[1])], _SOURCES_AT_ONCE):
            seen = flat @ self.fields[..., a:b]
            values = np.einsum("oij,oij->ij", seen, seen).reshape(
                *courses.shape[:2], -1
            )
            values *= self.scales[:, a:b]
            yield values


def _share_at_least(null: np.ndarray, values: np.ndarray) -> np.ndarray:
    # A permutation that repeats the data, but for rounding, counts as equal to them.
    return 1 - np.searchsorted(np.sort(null), values * (1 - _TIE)) / len(null)


def _permute(
    learner: Learner,
    data: np.ndarray,
    weights: np.ndarray,
    peaks: np.ndarray,
    n_permutations: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Compute the corrected p-values of (n, n_lags, m) trials, (n_sources, n_lags)."""
    shuffle = abs(weights.sum()) < 1e-9
    # Neither what all trials share nor a second moment about zero sees the labels.
    trials = learner.frame.analyze(data - shuffle * data.mean(axis=0))
    some = trials[evenly(len(trials), MAX_DEVIATIONS)]
    noise = trial_noise(learner.sensors, learner.frame, some, None)
    both = [_Statistic(learner, trials, peaks, noise, white) for white in (True, False)]
    largest = [[statistic.largest(weights[None]) for statistic in both]]
    spans = chunk_spans([(0, n_permutations)], _PERMUTATIONS_AT_ONCE)
    for a, b in progress(spans, "Permutations"):
        drawn = np.tile(weights, (b - a, 1))
        if shuffle:
            drawn = rng.permuted(drawn, axis=1)
        else:
            drawn *= rng.choice([-1, 1], drawn.shape)
        largest.append([statistic.largest(drawn) for statistic in both])

    nulls, ranks = np.hstack(largest), []
    for statistic, null in zip(both, nulls, strict=True):
        observed = np.concatenate(list(statistic.blocks(weights[None])), axis=2)[0]
        best = [observed[under].max(axis=0) for under in peaks.T >= _UNDER_PEAK]
        ranks.append(_share_at_least(null, np.transpose(best)))
    better = np.min([_share_at_least(null, null) for null in nulls], axis=0)
    return np.searchsorted(np.sort(better), np.min(ranks, 0), "right") / len(better)


def _trial_weights(trials: Trials, contrast: Condition) -> np.ndarray:
    """Weigh the trials so that they sum to the contrast."""
    pooled = trials.codes if contrast is None else contrast
    weights = condition_weights(pooled, trials.conditions, trials.codes, trials.counts)
    each = (weights / trials.counts)[trials.kinds]
    if np.count_nonzero(each) <= MIN_DEVIATIONS:
        raise ValueError(
            f"A permutation test needs more than {MIN_DEVIATIONS} trials, got "
            f"{np.count_nonzero(each)}. Pool conditions, or reject fewer."
        )
    return each / np.linalg.norm(each)


def _support(
    learner: Learner, data: np.ndarray, weights: np.ndarray, kinds: np.ndarray
) -> np.ndarray:
    """Tell where and when the estimate of the contrast has current."""
    rest = np.concatenate(
        [helmert_contrasts(data[kinds == k]) for k in np.unique(kinds)]
    )
    averages = Averages(
        means=np.tensordot(weights, data, 1)[None],
        counts=np.ones(1),
        deviations=rest[evenly(len(rest), MAX_DEVIATIONS)],
        baseline=data[:1, :0],
    )
    response = next(learner.filters(averages, [DEFAULT_SPARSITY])).estimate(averages)
    states, norms = response.mean(np.ones(1), Rows(learner.head)), learner.sensors.norms
    sizes = np.linalg.norm(states.reshape(len(norms), -1, data.shape[1]), axis=1)
    sizes *= np.sqrt(norms)[:, None]
    return sizes >= _MIN_SHARE * np.maximum(
        sizes.max(axis=0), sizes.max(axis=1)[:, None]
    )


def permutation_test(
    fitted: Fitted,
    epochs: mne.BaseEpochs,
    contrast: Condition,
    n_permutations: int,
    rng: Any,
) -> np.ndarray:
    """Compute the p-values, shape (n_sources, n_times)."""
    check_int("n_permutations", n_permutations)
    check_size("n_permutations", n_permutations, lambda n: 8.0 * n, most=MAX_COUNT)
    rng = np.random.default_rng(rng)
    fitted.check_info(epochs.info)
    lags = fitted.timing.lags - (not fitted.timing.center)
    timing = replace(fitted.timing, decim=1, lags=lags, center=True)
    trials = Trials(epochs, fitted.whitener, timing)
    check_not_flat(trials.spread, fitted.whitener.names)
    if trials.covered().sum() < 2:
        first, last = lags[[0, -1]] / timing.sfreq
        raise ValueError(
            f"The epochs lie outside the fitted response, {first:g} to {last:g} s. "
            "Fit again on these times."
        )
    trials.timing = replace(timing, lags=lags[trials.covered()])
    if trials.centered:
        # A level that all trials share would not flip with the sign of one.
        trials.data -= trials.data[:, trials.quiet].mean(axis=1, keepdims=True)
    weights = _trial_weights(trials, contrast)
    used = weights != 0
    data, weights = trials.window(trials.data[used]), weights[used]
    if n_permutations + 1 < 1 / _LEVEL:
        warn(
            f"With n_permutations={n_permutations} no p-value can reach {_LEVEL}: "
            "use 1000 or so."
        )

    n_lags = data.shape[1]
    learner = make_learner(fitted.head, trials, resolution(n_lags, trials.edge()), None)
    usual = _BRIEFEST * timing.sfreq if n_lags >= _SHORT * timing.sfreq else 0
    briefest = max(usual, n_lags / _MAX_PEAKS, 0.5)
    peaks = learner.frame.peaks(briefest, _PEAK_GROWTH)
    seen = data[..., : learner.sensors.m]
    pvalues = _permute(learner, seen, weights, peaks, n_permutations, rng)
    pvalues[~_support(learner, data, weights, trials.kinds[used])] = 1
    result = np.ones((len(pvalues), len(trials.samples)))
    result[:, np.isin(trials.samples, lags)] = pvalues
    return result
