"""The statistics by which a response is tested.

That of the source i and the time course z is

    T[z, i] = |Σ_a w z[a] F_i P[s] y[a]|² / (its mean under the null)

for the contrast y of the trials. With P = N⁻¹ and Gaussian peaks z it is a matched
filter, the best for a focal source. Whitening plays down the broad patterns of many
real responses, so a second T leaves the sensors as they are. A third has waves for z,
and finds a steady oscillation. P and the means are learned blind to what is tested, so
y is all that a permutation changes.
"""

from collections.abc import Iterator

import numpy as np
from scipy.fft import dct

from ..._data.spans import chunk_spans
from ..._stats.contrast import Contrast
from ..._stats.permutation import AT_ONCE, corrected_pvalues
from ..._utils.linalg import invert
from .._inputs.averages import MAX_DEVIATIONS, evenly
from .._inputs.head import source_traces
from .._response.frame import gaussian_peaks
from .._response.noise import Noise, trial_noise
from .._response.prior import Learner

# Peaks are from 5 ms wide, and no more than this many of the briefest fill the window.
_BRIEFEST, _MAX_PEAKS = 0.005, 60
_SHORT = 0.1  # s: a shorter window, as for the brainstem, has briefer peaks too
_UNDER_PEAK = 0.5  # of its height: the times for which a peak speaks
_FIRST_WAVE = 6  # half cycles in the window, below which a peak does as well
_SOURCES_AT_ONCE = 256  # whose statistics stay in the cache
# The mean of T is the trials' own for this share, which allows for artefacts, and the
# noise model's for the rest, which is steadier.
_OWN = 0.5
# A source keeps its p-value where its field has this share of the strongest source's
# at the time, and of its own at any time. Below its square of the peak, all is noise.
_MIN_SHARE = 0.2


def make_peaks(n_lags: int, sfreq: float) -> np.ndarray:
    """Make the peaks that a test looks for, shape (n_peaks, n_lags)."""
    usual = _BRIEFEST * sfreq if n_lags >= _SHORT * sfreq else 0
    return gaussian_peaks(n_lags, max(usual, n_lags / _MAX_PEAKS, 0.5))


def best_peaks(values: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Take (n_peaks, n_sources) values to the largest at each source and lag.

    A peak speaks for no time if a briefer one under it does better. It would spread
    that one's effect over times that have none.
    """
    under = peaks >= _UNDER_PEAK
    widths = under.sum(axis=1)
    within = under[:, peaks.argmax(axis=1)] & (widths < widths[:, None])
    values = values * (values >= [values[k].max(axis=0, initial=0) for k in within])
    return np.transpose([values[k].max(axis=0) for k in under.T])


def has_current(sizes: np.ndarray) -> np.ndarray:
    """Tell where an estimate's (n_sources, n_times) fields are not small.

    Elsewhere p-values are set to 1. That cannot add a false positive, so the estimate
    may see the data.
    """
    largest = np.maximum(sizes.max(axis=0), sizes.max(axis=1)[:, None])
    return sizes >= _MIN_SHARE * largest.clip(_MIN_SHARE * sizes.max())


def single(array: np.ndarray) -> np.ndarray:
    """Lay an array out in single precision, which is twice as fast."""
    return np.ascontiguousarray(array, np.float32)


class _Statistic:
    """T for any weighted sum of (n, n_atoms, m) trials, and (n_courses, n_atoms) z.

    With ``paired`` each T is the sum of two neighbours, so a wave may have any phase.
    """

    def __init__(
        self,
        learner: Learner,
        trials: np.ndarray,
        courses: np.ndarray,
        noise: Noise,
        white: bool,
        paired: bool = False,
    ) -> None:
        frame, sensors, self.paired = learner.frame, learner.sensors, paired
        powers = noise.powers(sensors.metric)[:, None, None]
        weighting = invert(noise.matrices) if white else sensors.metric / powers
        coefficients = frame.by_band(trials, weighting)
        self.courses = single(courses * (frame.weights / noise.levels) @ coefficients)
        passed = weighting @ noise.matrices @ weighting
        traces = np.array([source_traces(sensors.fields, matrix) for matrix in passed])
        expected = self._pair(courses**2 / noise.levels @ frame.members.T @ traces)
        self.scales = single(1 / np.maximum(expected, 1e-12 * expected.max()))
        self.fields = single(sensors.fields.transpose(1, 2, 0))
        own = np.zeros_like(self.scales)
        for a, b in chunk_spans([(0, len(trials))], AT_ONCE):
            each = np.eye(b - a, len(trials), a)
            own += np.hstack([t.sum(axis=0) for t in self.blocks(each)])
        self.scales /= 1 - _OWN + _OWN * own / len(trials)

    def _pair(self, values: np.ndarray) -> np.ndarray:
        return values[..., 1:, :] + values[..., :-1, :] if self.paired else values

    def largest(self, weights: np.ndarray) -> np.ndarray:
        """Get the maximum of T for each of (n, n_trials) weights."""
        return np.max([t.max(axis=(1, 2)) for t in self.blocks(weights)], axis=0)

    def whole(self, weights: np.ndarray) -> np.ndarray:
        """Get T as (n_courses, n_sources)."""
        return np.concatenate(list(self.blocks(weights[None])), axis=2)[0]

    def blocks(self, weights: np.ndarray) -> Iterator[np.ndarray]:
        """Give T as (n, n_courses, some sources), for (n, n_trials) weights."""
        courses = np.tensordot(single(weights), self.courses, 1)
        flat = courses.reshape(-1, courses.shape[2])
        for a, b in chunk_spans([(0, self.scales.shape[1])], _SOURCES_AT_ONCE):
            seen = flat @ self.fields[..., a:b]
            values = np.einsum("oij,oij->ij", seen, seen)
            values = self._pair(values.reshape(*courses.shape[:2], -1))
            values *= self.scales[:, a:b]
            yield values


def permute(
    learner: Learner,
    data: np.ndarray,
    contrast: Contrast,
    estimate: np.ndarray,
    sfreq: float,
    n_permutations: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Compute the corrected p-values of (n, n_lags, m) trials, (n_sources, n_lags).

    ``estimate`` is that of the contrast, (n_sources, n_ori, n_lags), in units of field.
    """
    frame, weights = learner.frame, contrast.weights
    # A second moment about the nuisance does not see what is tested.
    trials = frame.analyze(contrast.less_nuisance(data))
    some = trials[evenly(len(trials), MAX_DEVIATIONS)]
    noise, peaks = (
        trial_noise(learner.sensors, frame, some, None),
        make_peaks(frame.n_lags, sfreq),
    )
    courses, waves = frame.analyze(peaks.T).T, frame.atoms.T[_FIRST_WAVE:]
    every = [
        _Statistic(learner, trials, courses, noise, white) for white in (True, False)
    ]
    observed = [best_peaks(statistic.whole(weights), peaks) for statistic in every]
    if len(waves) > 1:
        every.append(_Statistic(learner, trials, waves, noise, True, paired=True))
        observed.append(every[-1].whole(weights).T)
    white, plain, *steady = corrected_pvalues(
        lambda drawn: [statistic.largest(drawn) for statistic in every],
        observed,
        contrast,
        n_permutations,
        rng,
    )
    sizes = np.linalg.norm(estimate, axis=1)
    pvalues = np.where(has_current(sizes), np.minimum(white, plain), 1)
    if not steady:
        return pvalues
    powers = np.sum(dct(estimate, norm="ortho")[..., _FIRST_WAVE:] ** 2, axis=1)
    sizes = np.sqrt(powers[:, : len(waves) - 1] + powers[:, 1 : len(waves)])
    # A wave speaks for all times, and so only where no peak does better.
    shown = observed[2] > observed[0].max(axis=1, keepdims=True)
    shown &= has_current(sizes * shown.any(axis=0))
    return np.minimum(pvalues, np.where(shown, steady[0], 1).min(axis=1, keepdims=True))
