"""The statistics by which a response is tested.

That of the source i and the time course z is

    T[z, i] = |Σ_a w z[a] F_i P[s] y[a]|² / (its mean under the null)

for the contrast y of the trials. With P = N⁻¹ and Gaussian peaks z it is a matched
filter, the best for a focal source. Whitening plays down the broad patterns of many
real responses, so a second T leaves the sensors as they are. A third has waves for z,
and finds a steady oscillation. P and the means are learned blind to what is tested, so
y is all that a permutation changes.

The maximum of T is sought among some sources, and then among all for the best few z.
The data and their permutations are treated alike, so the test stays exact.
"""

from functools import partial

import numpy as np
from scipy.fft import dct

from ..._stats.permutation import corrected_pvalues
from ..._stats.sign_flips import LOCAL, Contrast, single
from ..._utils.linalg import invert
from .._inputs.averages import MAX_DEVIATIONS, evenly
from .._response.frame import gaussian_peaks
from .._response.noise import Noise, trial_noise
from .._response.prior import Learner
from .._rhythms.em import SourceGrams

# Peaks are from 5 ms wide, and no more than this many of the briefest fill the window.
_BRIEFEST, _MAX_PEAKS = 0.005, 60
_SHORT = 0.1  # s: a shorter window, as for the brainstem, has briefer peaks too
_UNDER_PEAK = 0.5  # of its height: the times for which a peak speaks
_FIRST_WAVE = 6  # half cycles in the window, below which a peak does as well
_COARSE, _REFINED = 160, 4  # sources in the first search, and z in the second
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


class _Statistic:
    """T for any (n_atoms, m) contrast, and time courses z of shape (n_z, n, n_atoms).

    Each T is a sum over n time courses, so that a wave may have any phase.
    """

    def __init__(
        self,
        learner: Learner,
        grams: SourceGrams,
        trials: np.ndarray,
        noise: Noise,
        courses: np.ndarray,
        white: bool,
    ) -> None:
        self.frame, sensors = learner.frame, learner.sensors
        powers = noise.powers(sensors.metric)[:, None, None]
        weighting = invert(noise.matrices) if white else sensors.metric / powers
        self.weighting, self.fields = single(weighting), single(sensors.lead_fields.T)
        self.courses = single(courses * self.frame.weights / noise.levels)
        passed = grams.traces(weighting @ noise.matrices @ weighting)
        modelled = np.sum(courses**2, axis=1) / noise.levels @ self.frame.members.T
        each = np.concatenate(self._filtered(single(trials)), axis=1)
        means = (1 - LOCAL) * modelled @ passed
        means += LOCAL * grams.traces(each.mT @ each) / len(trials)
        self.scales = single(1 / np.maximum(means, 1e-12 * means.max()))
        some = evenly(len(sensors.lead_fields), _COARSE)
        self.coarse = single(self.fields[..., some]), self.scales[:, some]

    def _filtered(self, contrasts: np.ndarray) -> np.ndarray:
        """Get Σ_a w z[a] P[s] y[a], shape (n_contrasts, n_z, n, m)."""
        weighted = self.frame.by_band(contrasts, self.weighting)
        found = np.concatenate(self.courses) @ weighted
        return found.reshape(len(contrasts), *self.courses.shape[:2], -1)

    @staticmethod
    def _at(filtered: np.ndarray, fields: np.ndarray, scales: np.ndarray) -> np.ndarray:
        seen = np.tensordot(filtered, fields, 1)
        return np.einsum("cznoi,cznoi->czi", seen, seen) * scales

    def largest(self, contrasts: np.ndarray) -> np.ndarray:
        """Get the maximum of T for each of some contrasts."""
        filtered = self._filtered(contrasts)
        best = np.argsort(self._at(filtered, *self.coarse).max(axis=2))[:, -_REFINED:]
        filtered = np.take_along_axis(filtered, best[..., None, None], 1)
        return self._at(filtered, self.fields, self.scales[best]).max(axis=(1, 2))

    def whole(self, contrast: np.ndarray) -> np.ndarray:
        """Get T as (n_z, n_sources)."""
        return self._at(self._filtered(contrast[None]), self.fields, self.scales)[0]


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
    frame, peaks = learner.frame, make_peaks(learner.frame.n_lags, sfreq)
    # A second moment about the nuisance does not see what is tested.
    trials = contrast.less_nuisance(frame.analyze(data))
    some, trials = trials[evenly(len(trials), MAX_DEVIATIONS)], single(trials)
    noise = trial_noise(learner.sensors, frame, some, None)
    make = partial(
        _Statistic, learner, SourceGrams(learner.sensors.lead_fields), some, noise
    )
    effect = np.tensordot(single(contrast.weights), trials, 1)
    every = [make(frame.analyze(peaks.T).T[:, None], white) for white in (True, False)]
    observed = [best_peaks(statistic.whole(effect), peaks) for statistic in every]
    if len(waves := frame.atoms.T[_FIRST_WAVE:]) > 1:
        every.append(make(np.stack([waves[:-1], waves[1:]], axis=1), True))
        observed.append(every[-1].whole(effect).T)

    def largest(weights: np.ndarray) -> list[np.ndarray]:
        contrasts = np.tensordot(single(weights), trials, 1)
        return [statistic.largest(contrasts) for statistic in every]

    white, plain, *steady = corrected_pvalues(
        largest,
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
