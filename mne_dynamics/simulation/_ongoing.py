"""Brain background and sensor noise."""

import mne
import numpy as np
from scipy import fft

from .._data.montage import lead_field
from .._data.subspace import scales_by_type
from .._data.whitening import covariance_matrix

# Sensor noise of a modern system, per square root of a hertz.
_DENSITY = dict(grad=3e-13, mag=4e-15, eeg=5e-8)
# Each rhythm's frequency in Hz, relative amplitude, and direction from the brain's
# centre: frontal theta, occipital alpha and central beta.
_RHYTHMS = ((6.0, 0.5, (0, 1, 0.5)), (10.0, 1.0, (0, -1, 0)), (20.0, 0.4, (0, 0, 1)))
_RHYTHM_SOURCES = 20  # independent ones, in the tenth of the cortex that lies that way


def fixed_gain(forward: mne.Forward, info: mne.Info) -> np.ndarray:
    """Get the lead field of sources normal to the cortex, for info's channels."""
    fixed = mne.convert_forward_solution(
        forward, surf_ori=True, force_fixed=True, verbose=False
    )
    return lead_field(fixed, info["ch_names"]).astype(float)


def type_scales(data: np.ndarray, info: mne.Info) -> np.ndarray:
    """Give each channel the RMS of its type in data of shape (n_channels, n)."""
    return scales_by_type(np.mean(data**2, axis=1), info.get_channel_types())[:, None]


def simulate_noise(
    gain: np.ndarray,
    info: mne.Info,
    n_times: int,
    n_background: int,
    sensor_cov: mne.Covariance | None,
    rng: np.random.Generator,
    ratio: float = 3.0,
) -> np.ndarray:
    """Simulate ongoing activity, shape (n_channels, n_times).

    Each background source has a 1/f-like spectrum with its own exponent, and a
    quarter of them an alpha rhythm too. Together they are ``ratio`` times as strong
    as the sensor noise, which is white in time.
    """
    sensor = rng.standard_normal((len(gain), n_times))
    if sensor_cov is None:
        density = np.array([_DENSITY[kind] for kind in info.get_channel_types()])
        sensor *= density[:, None] * np.sqrt(info["sfreq"] / 2)
    else:
        matrix = covariance_matrix(sensor_cov, info["ch_names"])
        std = np.sqrt(np.diag(matrix))
        values, vectors = np.linalg.eigh(matrix / np.outer(std, std))
        sensor = (std[:, None] * vectors * np.sqrt(np.maximum(values, 0))) @ sensor
    if not n_background:
        return sensor
    freqs = fft.rfftfreq(n_times, 1 / info["sfreq"])
    column = (n_background, 1)
    power = (1 + (freqs / 2) ** 2) ** -rng.uniform(0.5, 1, column)
    alpha = np.exp(-0.5 * (freqs - rng.uniform(8.5, 11.5, column)) ** 2)
    power += alpha * (rng.random(column) < 0.25)
    white = fft.rfft(rng.standard_normal((n_background, n_times)))
    signals = fft.irfft(white * np.sqrt(power), n_times)
    brain = gain[:, rng.integers(gain.shape[1], size=n_background)] @ signals
    ratio *= np.median(type_scales(sensor, info) / type_scales(brain, info))
    return sensor + ratio * brain


def narrowband(
    shape: tuple[int, int], freq: float, width: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw rows of unit variance with a Gaussian spectrum, in cycles a sample."""
    amplitude = np.exp(-0.25 * ((fft.rfftfreq(shape[1]) - freq) / width) ** 2)
    signals = fft.irfft(fft.rfft(rng.standard_normal(shape)) * amplitude, shape[1])
    return signals / signals.std(axis=1, keepdims=True)


def simulate_rhythms(
    gain: np.ndarray,
    points: np.ndarray,
    n_times: int,
    sfreq: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Simulate rhythms that each keep to a region, shape (n_channels, n_times)."""
    total = np.zeros((len(gain), n_times))
    for freq, size, direction in _RHYTHMS:
        along = points @ direction
        region = np.flatnonzero(along >= np.quantile(along, 0.9))
        rate = freq / sfreq
        signals = narrowband((_RHYTHM_SOURCES, n_times), rate, rate / 10, rng)
        total += size * gain[:, rng.choice(region, _RHYTHM_SOURCES)] @ signals
    return total


def simulate_drift(
    shape: tuple[int, ...], sfreq: float, rng: np.random.Generator
) -> np.ndarray:
    """Give a tenth of the channels a random walk that moves by 1 in a second."""
    drift = np.zeros(shape)
    rows = rng.choice(shape[0], max(shape[0] // 10, 1), replace=False)
    drift[rows] = np.cumsum(rng.standard_normal((len(rows), shape[1])), axis=1)
    return drift / np.sqrt(sfreq)
