"""A test of induced power, corrected over sources and windows."""

from dataclasses import replace
from typing import Any

import mne
import numpy as np
from scipy.stats import rankdata

from ..._data.spans import time_slice
from ..._data.whitening import check_live
from ..._stats.contrast import linear_contrast
from ..._stats.permutation import check_permutations
from ..._stats.studentized import StudentizedSum, single, studentized_pvalues
from ..._utils.checks import check_number
from ..._utils.limits import check_size
from .._inputs.averages import MIN_DEVIATIONS
from .._inputs.trials import Trials
from .beamformer import BandPower, band_tapers, robust_weights, separate
from .conditions import Condition
from .fitted import Fitted
from .permutation import contrast_design, held_regressors

_COVERED = 0.8  # the share of each window and of the baseline that segments should hold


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


def _check_design(design: np.ndarray) -> None:
    if len(design) <= (least := MIN_DEVIATIONS + design.shape[1]):
        raise ValueError(
            f"A test of power needs more than {least} trials, got {len(design)}. Pool "
            "conditions, or reject fewer."
        )
    if np.vecdot(design, np.linalg.pinv(design).T).max() > 1 - 1e-6:
        raise ValueError(
            "One trial is alone in its event code, or alone has a regressor, so its "
            "evoked response is all of it. Drop it: each needs two trials or more."
        )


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
    _check_design(design)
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
    observed = [statistic.whole(tested.weights)]
    (pvalues,) = studentized_pvalues([statistic], observed, tested, n_permutations, rng)
    first = float(epochs.times[windows[0]].mean())
    return change.T, pvalues.T, first, sfreq / len(windows[0])
