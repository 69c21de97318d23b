"""Evoked patches of cortex under ongoing activity, and the score of their estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy.fft import next_fast_len
from scipy.spatial.distance import cdist

from .._data.cortex import source_distances, source_positions
from .._utils.checks import check_int, check_number
from .._utils.limits import check_size
from ._ongoing import (
    fixed_gain,
    simulate_drift,
    simulate_noise,
    simulate_rhythms,
    type_scales,
)

_APART = 0.04  # m between patches, at which the sensors can part them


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
    centers: Sequence[Sequence[float]] | np.ndarray | None = None,
    mirrored: bool = False,
    radius: float = 0.01,
    correlated: bool = False,
    strengths: Sequence[float] | None = None,
    latencies: Sequence[float] | None = None,
    widths: Sequence[float] | None = None,
    jitter: float = 0.0,
    snr: float = 1.0,
    n_trials: int = 40,
    interval: float = 1.0,
    tmin: float = -0.2,
    tmax: float = 0.4,
    lowpass: float | None = None,
    n_background: int = 300,
    rhythms: float = 0.0,
    drift: float = 0.0,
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
    centers : array-like, shape (n_patches, 3) | None
        Where the patches lie, in head coordinates, in place of ``n_patches`` random
        locations. Each is moved to the nearest source.
    mirrored : bool
        Whether every second patch lies at the mirror image of the one before it, in
        the other hemisphere. Both are then 2 cm or more from the midline.
    radius : float
        The radius of a patch along the cortex, in metres.
    correlated : bool
        Whether the patches share one time course.
    strengths : sequence of float | None
        The relative size of each patch's peak at the sensors. None is equal sizes.
    latencies : sequence of float | None
        The time of each patch's peak, in seconds. None draws them from 20 to 50%
        of ``tmax``.
    widths : sequence of float | None
        The standard deviation of each peak, in seconds. None draws 15 to 25 ms.
    jitter : float
        The standard deviation of a patch's latency over trials, in seconds. The
        truth is the average over the trials.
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
    rhythms : float
        The RMS of regional rhythms over that of the other noise: theta at the
        front, alpha at the back and beta at the top of the head.
    drift : float
        The RMS of a random walk at a tenth of the channels, over that of their
        other noise, within one second.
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
    given = dict(radius=radius, snr=snr, jitter=jitter, rhythms=rhythms, drift=drift)
    for name, value in given.items():
        check_number(name, value, 0)
    check_number("interval", interval, 0, strict=True)
    check_number("tmin", tmin, maximum=0)
    check_number("tmax", tmax, 0, strict=True)
    rng = np.random.default_rng(rng)
    sfreq, src = info["sfreq"], forward["src"]
    each = 40.0 * info["nchan"] * max(interval, tmax - tmin) * sfreq
    check_size("n_trials", n_trials, lambda n: n * each)
    gain = fixed_gain(forward, info)
    points = source_positions(src)
    if centers is None:
        seen = gain / type_scales(gain, info)
        seeds = _draw_patches(seen, points, n_patches, mirrored, rng)
    else:
        seeds = _nearest(points, centers, mirrored)
        n_patches = len(seeds)
    weights = (source_distances(src, radius)[seeds].toarray() > 0).astype(float)
    weights[np.arange(n_patches), seeds] = 1
    weights /= weights.sum(axis=1, keepdims=True)
    lags = np.arange(round(tmin * sfreq), round(tmax * sfreq) + 1)
    peaks = _draw_peaks(lags[-1] / sfreq, n_patches, rng)
    peaks[0] = _per_patch("latencies", latencies, peaks[0])
    peaks[1] = _per_patch("widths", widths, peaks[1])
    if correlated:
        peaks[:] = peaks[:, :1]
    sizes = _per_patch("strengths", strengths, np.ones(n_patches))

    gaps = interval * sfreq * rng.uniform(0.9, 1.1, n_trials)
    onsets = np.cumsum(gaps).round().astype(int) - lags[0]
    n_times = next_fast_len(onsets[-1] + lags[-1] + round(sfreq), real=True)
    noise = simulate_noise(gain, info, n_times, n_background, sensor_cov, rng)
    level = type_scales(noise, info)
    if rhythms:
        waves = simulate_rhythms(gain, points, n_times, sfreq, rng)
        noise += rhythms * np.median(level / type_scales(waves, info)) * waves
    if drift:
        noise += drift * level * simulate_drift(noise.shape, sfreq, rng)
    delays = jitter * rng.standard_normal((n_trials, n_patches, 1))
    trials = _time_courses(lags / sfreq, peaks, delays)
    raw = mne.io.RawArray(noise, info.copy(), verbose=False)
    if lowpass is not None:
        raw.filter(None, lowpass, verbose=False)
    events = np.column_stack([onsets, np.zeros_like(onsets), np.ones_like(onsets)])

    def cut() -> mne.Epochs:
        return mne.Epochs(raw, events, None, tmin, tmax, preload=True, verbose=False)

    average = cut().average()
    scales = type_scales(average.data[:, lags >= 0], info)
    topographies = gain @ weights.T
    seen = mne.EvokedArray(topographies, info.copy(), verbose=False)
    seen = seen.apply_proj(verbose=False).data / scales
    # A patch's strength is that at the sensors, however deep it lies.
    trials *= (sizes / np.linalg.norm(seen, axis=0))[:, None]
    trials *= snr / np.sqrt(np.mean((seen @ trials.mean(axis=0)[:, lags >= 0]) ** 2))
    time_courses = trials.mean(axis=0)
    for onset, trial in zip(onsets, trials, strict=True):
        window = slice(onset + lags[0], onset + lags[-1] + 1)
        raw[:, window] = raw[:, window][0] + topographies @ trial
    stc = mne.SourceEstimate(
        weights.T @ time_courses,
        [part["vertno"] for part in src],
        lags[0] / sfreq,
        1 / sfreq,
        src[0].get("subject_his_id"),
    )
    return EvokedSimulation(raw, events, cut(), stc, points[seeds], time_courses)


def _nearest(points: np.ndarray, centers: Any, mirrored: bool) -> np.ndarray:
    """Find the sources at some given locations."""
    centers = np.asarray(centers, float)
    if centers.ndim != 2 or centers.shape[1:] != (3,) or not len(centers) or mirrored:
        raise ValueError(
            "centers must have the shape (n_patches, 3), and does not go with "
            f"mirrored, got the shape {centers.shape}."
        )
    distances = cdist(centers, points)
    if not distances.min(axis=1).max() < _APART:
        raise ValueError(
            "centers must lie in the brain, in metres and head coordinates."
        )
    return distances.argmin(axis=1)


def _draw_patches(
    gain: np.ndarray,
    points: np.ndarray,
    n_patches: int,
    mirrored: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    strength = np.linalg.norm(gain, axis=0)
    allowed = strength >= np.quantile(strength, 0.25)
    across = points[:, 0] - (points[:, 0].min() + points[:, 0].max()) / 2
    allowed &= (abs(across) > _APART / 2) | (not mirrored)
    seeds: list[int] = []
    for k in range(n_patches):
        if not allowed.any():
            raise ValueError(
                f"There is no room for {n_patches} patches 4 cm apart: ask for fewer."
            )
        if mirrored and k % 2:
            image = points[seeds[-1]] - [2 * across[seeds[-1]], 0, 0]
            seeds.append(int(cdist([image], points).argmin()))
        else:
            seeds.append(rng.choice(np.flatnonzero(allowed)))
        allowed &= np.linalg.norm(points - points[seeds[-1]], axis=1) > _APART
    return np.array(seeds)


def _per_patch(
    name: str, values: Sequence[float] | None, default: np.ndarray
) -> np.ndarray:
    """Check a positive value for each patch, or give the default."""
    if values is None:
        return default
    if np.shape(values) != default.shape:
        raise ValueError(
            f"{name} must hold one value for each of the {len(default)} patches, got "
            f"{values}. Change it or n_patches."
        )
    return np.array([check_number(name, value, 0, strict=True) for value in values])


def _draw_peaks(tmax: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the latency, width and relative rebound of each patch, shape (3, count)."""
    limits = (0.2 * tmax, 0.5 * tmax), (0.015, 0.025), (0, 0.6)
    return np.array([rng.uniform(low, high, count) for low, high in limits])


def _time_courses(
    times: np.ndarray, peaks: np.ndarray, delays: np.ndarray
) -> np.ndarray:
    """Make a peak and a slower rebound, shape (n_trials, n_patches, n_times)."""
    latency, width, rebound = peaks[..., None]
    phase = (times - latency - delays) / width
    later = rebound * np.exp(-0.5 * ((phase - 3.5) / 1.5) ** 2)
    return (np.exp(-0.5 * phase**2) - later) * (times >= 0)


def score_localization(
    stc: Any, forward: mne.Forward, simulation: EvokedSimulation
) -> dict[str, float]:
    """Compare a source estimate with the simulated truth.

    Parameters
    ----------
    stc : mne.SourceEstimate | mne.VectorSourceEstimate
        The estimate, on the times of the simulated epochs. It may be sparse.
    forward : mne.Forward
        The forward solution that gave the estimate.
    simulation : EvokedSimulation
        The truth.

    Returns
    -------
    scores : dict
        ``"peak_error"`` is the distance in metres from a patch's centre to the
        strongest source that lies nearest to it, averaged over patches.
        ``"worst_error"`` is the largest such distance, with each patch judged
        while it is above half its own peak.
        ``"dispersion"`` is the energy-weighted RMS distance in metres from the
        sources to the nearest centre. ``"roc_area"`` says how well energy picks
        out the sources within 15 mm of a centre. ``"correlation"`` compares the
        magnitude of a patch's current with that of its strongest source.

    Notes
    -----
    Energy is summed over the samples at which some patch is above half its
    peak. Where an estimate is zero all around a patch, every source there ties
    for the peak, and the error is their mean distance.
    """
    from sklearn.metrics import roc_auc_score

    truth = np.abs(simulation.time_courses)
    if not truth.any():
        raise ValueError("The simulation holds no response to score: use snr > 0.")
    src = forward["src"]
    data = stc.copy().expand([part["vertno"] for part in src]).data
    size = np.linalg.norm(data, axis=1) if data.ndim == 3 else np.abs(data)
    active = truth > truth.max(axis=1, keepdims=True) / 2
    energy = np.sum(size[:, active.any(axis=0)] ** 2, axis=1)
    distances = cdist(source_positions(src), simulation.centers)
    nearest, distance = distances.argmin(axis=1), distances.min(axis=1)
    errors, own_errors, correlations = [], [], []
    for patch, current in enumerate(truth):
        cell = np.flatnonzero(nearest == patch)
        peaks = cell[energy[cell] == energy[cell].max()]
        errors.append(distance[peaks].mean())
        own = np.sum(size[np.ix_(cell, active[patch])] ** 2, axis=1)
        own_errors.append(distance[cell[own == own.max()]].mean())
        found = size[peaks[0]]
        correlations.append(np.corrcoef(found, current)[0, 1] if np.ptp(found) else 0)
    weights = energy if energy.any() else None
    return dict(
        peak_error=float(np.mean(errors)),
        dispersion=float(np.sqrt(np.average(distance**2, weights=weights))),
        roc_area=float(roc_auc_score(distance <= max(0.015, distance.min()), energy)),
        correlation=float(np.mean(correlations)),
        worst_error=float(np.max(own_errors)),
    )
