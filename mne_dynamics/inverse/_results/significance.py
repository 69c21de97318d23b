"""Permutation tests of the response and of induced power.

Both are corrected over sources, and over times or windows.
"""

from dataclasses import replace
from typing import Any

import mne
import numpy as np
from scipy.stats import rankdata

from ..._data.spans import time_slice
from ..._data.whitening import check_live
from ..._stats.permutation import check_permutations
from ..._stats.sign_flips import (
    StudentizedSum,
    linear_contrast,
    single,
    studentized_pvalues,
)
from ..._utils.checks import check_events, check_number
from ..._utils.limits import check_size
from .._inputs.averages import MIN_DEVIATIONS, Averages
from .._inputs.continuous import Continuous
from .._inputs.head import Rows
from .._inputs.regressors import deviations
from .._inputs.timing import Timing, resolution
from .._inputs.trials import Trials
from .._response.prior import Learner, make_learner
from .._response.search import DEFAULT_SPARSITY
from .beamformer import BandPower, band_tapers, robust_weights, separate
from .conditions import Condition, condition_weights
from .fitted import Fitted
from .statistic import permute

# A Raw is cut into this many stretches at most, each at least so many windows long, so
# that they are as good as independent.
_N_STRETCHES, _MIN_WINDOWS = 40, 4

_COVERED = 0.8  # the share of each window and of the baseline that segments should hold


def _weights(recording: Trials | Continuous, contrast: Condition) -> np.ndarray:
    pooled = (recording.codes or None) if contrast is None else contrast
    slopes = dict(zip(recording.regressors, recording.scales, strict=True))
    known = recording.conditions, recording.codes, recording.counts
    return condition_weights(pooled, *known, slopes)


def held_regressors(
    fitted: Fitted, epochs: mne.BaseEpochs, contrast: Condition
) -> list[str]:
    """List the fit's regressors that the epochs hold, and any that a contrast names."""
    known = fitted.locked.regressors if fitted.locked else []
    held = [] if epochs.metadata is None else list(epochs.metadata.columns)
    keys = list(contrast) if isinstance(contrast, dict) else [contrast]
    asked = [k for k in keys if isinstance(k, str) and k not in epochs.event_id]
    names = [name for name in known if name in held + asked]
    return names + [name for name in asked if name in held and name not in known]


def contrast_design(
    trials: Trials, contrast: Condition
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mark the trials of a contrast, and give their design and its weights."""
    weights = _weights(trials, contrast)
    # Every trial tells of a regressor's coefficient.
    kept = (weights != 0) | bool(trials.regressors)
    used = np.count_nonzero(trials.design[:, kept], axis=1) > 0
    return used, trials.design[used][:, kept], weights[kept]


def _open_trials(
    fitted: Fitted, epochs: mne.BaseEpochs, timing: Timing, contrast: Condition
) -> Trials:
    """Open the epochs after their baseline."""
    names = held_regressors(fitted, epochs, contrast)
    trials = Trials(epochs, fitted.whitener, timing, names)
    lags = timing.lags[trials.covered()]
    lags = lags[lags >= timing.onset] if epochs.baseline else lags
    if len(lags) < 2:
        first, last = timing.onset / timing.sfreq, timing.lags[-1] / timing.sfreq
        raise ValueError(
            f"The epochs lie outside the fitted response, {first:g} to {last:g} s. "
            "Fit again on these times."
        )
    trials.timing = replace(timing, lags=lags)
    return trials


def _estimate(
    learner: Learner, data: np.ndarray, design: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Estimate the contrast's currents, each times the size of its lead field."""
    averages = Averages(
        means=np.tensordot(weights, data, 1)[None],
        counts=np.ones(1),
        deviations=deviations(design, data),
        baseline=data[:1, :0],
    )
    response = learner.learn(averages, DEFAULT_SPARSITY).estimate(averages)
    states, norms = response.mean(np.ones(1), Rows(learner.head)), learner.sensors.norms
    return states.reshape(len(norms), -1, data.shape[1]) * np.sqrt(norms)[:, None, None]


def permutation_test(
    fitted: Fitted,
    inst: mne.BaseEpochs | mne.io.BaseRaw,
    events: Any,
    contrast: Condition,
    n_permutations: int,
    rng: Any,
) -> tuple[np.ndarray, float]:
    """Compute the (n_sources, n_times) p-values, and the time of the first."""
    check_permutations(n_permutations)
    rng = np.random.default_rng(rng)
    fitted.check_info(inst.info)
    # The paper's B acts on the sample after its lag.
    shift, old = int(not fitted.timing.center), fitted.timing
    timing = replace(old, decim=1, center=True, center_trials=False)
    timing = replace(timing, lags=old.lags - shift, onset=old.onset - shift)
    recording: Trials | Continuous
    if isinstance(inst, mne.BaseEpochs):
        recording = _open_trials(fitted, inst, timing, contrast)
    else:
        locked = fitted.stimulated()
        recording = Continuous(inst, fitted.whitener, timing, True)
        if events is None and locked.codes:
            raise ValueError("A test on Raw needs the stimuli: pass events.")
        recording.set_events(None if events is None else check_events(events))
        recording.set_regressors(locked.regressors)
    check_live(recording.spread, fitted.whitener.names, inst.info)
    lags = recording.timing.lags
    n_cosines = resolution(len(lags), recording.edge())
    if isinstance(recording, Trials):
        used, design, weights = contrast_design(recording, contrast)
        data = recording.window(recording.data if used.all() else recording.data[used])
    else:
        size = max(-(-recording.n_usable // _N_STRETCHES), _MIN_WINDOWS * len(lags))
        data = recording.pseudo_trials(_weights(recording, contrast), n_cosines, size)
        design, weights = np.ones((len(data), 1)), np.ones(1)
    least = MIN_DEVIATIONS + len(recording.scales) * (isinstance(recording, Trials))
    if len(data) <= least:
        kind = "trials" if isinstance(recording, Trials) else "stretches of 4 windows"
        raise ValueError(
            f"A permutation test needs more than {least} {kind}, got "
            f"{len(data)}. Pool conditions, or reject fewer."
        )

    # A level at the start of the window is tested like any other.
    learner = make_learner(
        fitted.head, fitted.normals, recording, n_cosines, None, sines=False
    )
    tested, seen = linear_contrast(design, weights), data[..., : learner.sensors.m]
    estimate = _estimate(learner, data, design, tested.weights)
    pvalues = permute(
        learner, seen, tested, estimate, timing.sfreq, n_permutations, rng
    )
    result = np.ones((len(pvalues), len(recording.samples)))
    result[:, np.isin(recording.samples, lags)] = pvalues
    return result, recording.tmin


def _windows(
    times: np.ndarray, tmin: Any, tmax: Any, baseline: Any, window: Any
) -> tuple[list[range], list[range]]:
    """Give the samples of each window, and of the baseline if there is one."""
    before, every, step = [], range(len(times)), times[1] - times[0]
    if baseline is not None:
        if np.shape(baseline) != (2,):
            raise ValueError(f"baseline must be a pair of times, got {baseline!r}.")
        before = [every[time_slice(times, *baseline)]]
        if tmin is None and before[0].stop < len(times):
            tmin = max(times[before[0].stop], 0)
    tested = every[time_slice(times, tmin, tmax)]
    if before and len(set(tested) & set(before[0])) > 1:
        raise ValueError("The baseline overlaps the tested times: set tmin and tmax.")
    size = len(tested)
    if window is not None:
        size = round(check_number("window", window, 0) / step)
    if not 0 < size <= len(tested):
        raise ValueError(
            f"window must be positive, and no longer than the {len(tested) * step:.3g} "
            f"s from tmin to tmax, got {window}."
        )
    starts = range(0, len(tested) - size + 1, size)
    return [tested[start : start + size] for start in starts], before


def _check_band(fmin: Any, fmax: Any, n_times: int, info: mne.Info) -> int:
    """Refuse a band that is not resolved, and give the fewest samples that do."""
    width = check_number("fmax", fmax) - check_number("fmin", fmin, 0)
    top, duration = min(info["lowpass"], info["sfreq"] / 2), n_times / info["sfreq"]
    if width <= 0 or fmin >= top or not info["highpass"] < fmax <= info["sfreq"] / 2:
        raise ValueError(
            f"fmin={fmin} and fmax={fmax} must be a band within that of the data, "
            f"{info['highpass']:g} to {top:g} Hz."
        )
    if min(fmin, width) * (duration + 1 / info["sfreq"]) < 1:
        raise ValueError(
            f"A window or baseline of {duration:.3g} s cannot resolve {fmin:g} to "
            f"{fmax:g} Hz. Lengthen it, or make both fmin and the width of the band "
            f"{1 / duration:.3g} Hz or more."
        )
    return min(int(np.ceil(info["sfreq"] / min(fmin, width))), n_times)


def _segments(periods: list[range], least: int) -> tuple[np.ndarray, np.ndarray]:
    """Cover some periods with segments of one size, so that their powers compare.

    They must not overlap: the filter would suppress most what it has seen twice. Gives
    the samples of each, and the (n_periods, n_segments) weights of their means.
    """
    lengths = np.array([[len(period)] for period in periods])
    sizes = np.arange(lengths.min(), least - 1, -1)
    size = sizes[np.min(1 - lengths % sizes / lengths, 0).clip(max=_COVERED).argmax()]
    each = [np.linspace(p.start, p.stop - size, len(p) // size) for p in periods]
    counts = [len(starts) for starts in each]
    means = np.repeat(np.eye(len(each)) / counts, counts, axis=1)
    return np.concatenate(each).round().astype(int)[:, None] + np.arange(size), means


def _leverages(design: np.ndarray) -> np.ndarray:
    """Give the leverage of each trial, and refuse a design that leaves too little."""
    if len(design) <= (least := MIN_DEVIATIONS + design.shape[1]):
        raise ValueError(
            f"A test of power needs more than {least} trials, got {len(design)}. Pool "
            "conditions, or reject fewer."
        )
    leverages = np.vecdot(design, np.linalg.pinv(design).T)
    if leverages.max() > 1 - 1e-6:
        raise ValueError(
            "One trial is alone in its event code, or alone has a regressor, so its "
            "evoked response is all of it. Drop it: each needs two trials or more."
        )
    return leverages


def power_test(
    fitted: Fitted,
    epochs: mne.BaseEpochs,
    contrast: Condition,
    band: tuple[float, float],
    timing: tuple,
    n_permutations: int,
    rng: Any,
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Get (n_sources, n_windows) changes and p-values, their first time and rate."""
    check_permutations(n_permutations)
    fitted.check_info(epochs.info)
    sfreq, (windows, before) = fitted.timing.sfreq, _windows(epochs.times, *timing)
    least = _check_band(*band, min(map(len, windows + before)), epochs.info)
    samples, means = _segments(windows + before, least)
    means = means[:-1] - means[-1] if before else means

    names = held_regressors(fitted, epochs, contrast)
    unchanged = replace(fitted.timing, center_trials=False)
    trials = Trials(epochs, fitted.whitener, unchanged, names)
    check_live(trials.spread, fitted.whitener.names, epochs.info)
    used, design, weights = contrast_design(trials, contrast)
    if not before and abs(weights[: -len(names) or None].sum()) > 1e-9:
        raise ValueError(
            "Power must be compared with something. Give a baseline, a regressor, or "
            "a contrast whose weights sum to zero, such as {'a': 1, 'b': -1}."
        )
    tapers = band_tapers(samples.shape[1], band[0] / sfreq, band[1] / sfreq)
    coefficients = np.array(
        [tapers @ trials.data[k, samples] for k in np.flatnonzero(used)]
    )
    leverages = _leverages(design)
    n_trials, m = len(design), coefficients.shape[-1]
    induced, levels, precision = separate(
        coefficients.reshape(n_trials, -1, m), design, np.linalg.pinv(trials.mixing)
    )
    coefficients = induced.reshape(coefficients.shape)
    power = BandPower(fitted.head.fields(m), precision, coefficients, means)
    check_size(
        "The number of windows",
        len(windows),
        lambda n: 12.0 * n * n_trials * len(power.axes) * len(fitted.head.points),
        remedy="Or use a coarser source space.",
    )

    values = power.along_axes()
    change = power.largest_change(values, weights @ robust_weights(design, levels))
    tested = linear_contrast(design, weights)
    for part in values.swapaxes(0, 1):
        part[:] = tested.less_nuisance(part)
        # Between trials, ranks give the symmetric errors that sign flips need.
        if abs(tested.weights.sum()) < 1e-9:
            part[:] = tested.less_nuisance(single(rankdata(part, axis=0)))
    statistic = StudentizedSum(values)
    # Trials that have lost one average have correlated powers, which flips do not see.
    inflation = np.sum(tested.weights**2 / (1 - leverages))
    observed = [statistic.whole(tested.weights) / inflation]
    (pvalues,) = studentized_pvalues([statistic], observed, tested, n_permutations, rng)
    first = float(epochs.times[windows[0]].mean())
    return change.T, pvalues.T, first, sfreq / len(windows[0])
