"""Evoked patches of cortex under ongoing activity."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy.fft import next_fast_len

from .._shared.checks import check_int, check_number
from .._shared.cortex import source_distances, source_positions
from .._shared.limits import check_size
from ._noise import fixed_gain, simulate_noise, type_scales


@dataclass(frozen=True, repr=False)
class EvokedSimulation:
    """A simulated experiment and its truth.

    Attributes
    ----------
    raw : mne.io.Raw
        The continuous recording.
    events : ndarray, shape (n_trials, 3)
        The stimuli.
    epochs : mne.Epochs
        The baseline-corrected trials.
    stc : mne.SourceEstimate
        The true response, in A·m, on the times of the epochs.
    centers : ndarray, shape (n_patches, 3)
        The centre of each patch, in head coordinates.
    time_courses : ndarray, shape (n_patches, n_times)
        The summed current of each patch, in A·m.
    """

    raw: mne.io.BaseRaw
    events: np.ndarray
    epochs: mne.BaseEpochs
    stc: mne.SourceEstimate
    centers: np.ndarray
    time_courses: np.ndarray


def simulate_evoked(
    forward: mne.Forward,
    info: mne.Info,
    *,
    n_patches: int = 2,
    radius: float = 0.01,
    correlated: bool = False,
    snr: float = 1.0,
    n_trials: int = 40,
    interval: float = 1.0,
    tmin: float = -0.2,
    tmax: float = 0.4,
    lowpass: float | None = None,
    n_background: int = 300,
    sensor_cov: mne.Covariance | None = None,
    rng: int | np.random.Generator | None = None,
) -> EvokedSimulation:
    """Simulate evoked patches under coloured brain activity and sensor noise.

    Parameters
    ----------
    forward : mne.Forward
        A forward solution on a surface source space.
    info : mne.Info
        The sensors, all of which must be in ``forward``.
    n_patches : int
        The number of patches. They lie at least 4 cm apart, and never in the
        quarter of the cortex that the sensors see worst.
    radius : float
        The radius of a patch along the cortex, in metres.
    correlated : bool
        Whether the patches share one time course.
    snr : float
        The RMS of the response over that of the noise, in the average after
        the stimulus, with each sensor type scaled by its noise. 0 gives noise.
    n_trials : int
        The number of stimuli.
    interval : float
        The mean time between stimuli, in seconds. It is jittered by 10%.
    tmin, tmax : float
        The limits of the epochs, in seconds.
    lowpass : float | None
        The edge of a low-pass filter applied to the recording, in Hz.
    n_background : int
        The number of sources with ongoing 1/f and alpha activity.
    sensor_cov : mne.Covariance | None
        The covariance of the sensor noise, such as that of an empty room.
        None gives independent noise at a typical level.
    rng : int | numpy.random.Generator | None
        The seed or generator.

    Returns
    -------
    simulation : EvokedSimulation
        The data and the truth.
    """
    check_int("n_patches", n_patches)
    check_int("n_trials", n_trials)
    check_int("n_background", n_background, 0)
    check_number("radius", radius, 0)
    check_number("snr", snr, 0)
    check_number("interval", interval, 0, strict=True)
    check_number("tmin", tmin, maximum=0)
    check_number("tmax", tmax, 0, strict=True)
    rng = np.random.default_rng(rng)
    sfreq, src = info["sfreq"], forward["src"]
    each = 40.0 * info["nchan"] * max(interval, tmax - tmin) * sfreq
    check_size("n_trials", n_trials, lambda n: n * each)
    gain = fixed_gain(forward, info)
    seeds = _place_patches(gain / type_scales(gain, info), src, n_patches, rng)
    weights = (source_distances(src, radius)[seeds].toarray() > 0).astype(float)
    weights[np.arange(n_patches), seeds] = 1
    weights /= weights.sum(axis=1, keepdims=True)
    lags = np.arange(round(tmin * sfreq), round(tmax * sfreq) + 1)
    courses = _time_courses(lags / sfreq, n_patches, rng)
    if correlated:
        courses[:] = courses[0]

    gaps = interval * sfreq * rng.uniform(0.9, 1.1, n_trials)
    onsets = np.cumsum(gaps).round().astype(int) - lags[0]
    n_times = next_fast_len(onsets[-1] + lags[-1] + round(sfreq), real=True)
    noise = simulate_noise(gain, info, n_times, n_background, sensor_cov, rng)
    raw = mne.io.RawArray(noise, info.copy(), verbose=False)
    if lowpass is not None:
        raw.filter(None, lowpass, verbose=False)
    events = np.column_stack([onsets, np.zeros_like(onsets), np.ones_like(onsets)])

    def cut() -> mne.Epochs:
        return mne.Epochs(raw, events, None, tmin, tmax, preload=True, verbose=False)

    average = cut().average()
    scales = type_scales(average.data[:, lags >= 0], info)
    fields = gain @ weights.T
    seen = mne.EvokedArray(fields, info.copy(), verbose=False)
    seen = seen.apply_proj(verbose=False).data / scales
    # The patches are equally strong at the sensors, however deep they lie.
    courses /= np.linalg.norm(seen, axis=0)[:, None]
    courses *= snr / np.sqrt(np.mean((seen @ courses[:, lags >= 0]) ** 2))
    for onset in onsets:
        window = slice(onset + lags[0], onset + lags[-1] + 1)
        raw[:, window] = raw[:, window][0] + fields @ courses
    stc = mne.SourceEstimate(
        weights.T @ courses,
        [part["vertno"] for part in src],
        lags[0] / sfreq,
        1 / sfreq,
        src[0].get("subject_his_id"),
    )
    centers = source_positions(src)[seeds]
    return EvokedSimulation(raw, events, cut(), stc, centers, courses)


def _place_patches(
    gain: np.ndarray, src: mne.SourceSpaces, n_patches: int, rng: np.random.Generator
) -> np.ndarray:
    strength = np.linalg.norm(gain, axis=0)
    allowed = strength >= np.quantile(strength, 0.25)
    points = source_positions(src)
    seeds = []
    for _ in range(n_patches):
        if not allowed.any():
            raise ValueError(
                f"There is no room for {n_patches} patches 4 cm apart: ask for fewer."
            )
        seeds.append(rng.choice(np.flatnonzero(allowed)))
        allowed &= np.linalg.norm(points - points[seeds[-1]], axis=1) > 0.04
    return np.array(seeds)


def _time_courses(
    times: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw a peak and a slower rebound for each patch."""
    column = (count, 1)
    latency = rng.uniform(0.2, 0.5, column) * times[-1]
    width = rng.uniform(0.015, 0.025, column)
    phase = (times - latency) / width
    rebound = rng.uniform(0, 0.6, column) * np.exp(-0.5 * ((phase - 3.5) / 1.5) ** 2)
    return (np.exp(-0.5 * phase**2) - rebound) * (times >= 0)
