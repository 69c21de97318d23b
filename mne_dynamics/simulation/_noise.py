"""Brain background and sensor noise."""

import mne
import numpy as np
from scipy import fft

# Sensor noise of a modern system, per square root of a hertz.
_DENSITY = dict(grad=3e-13, mag=4e-15, eeg=5e-8)


def fixed_gain(forward: mne.Forward, info: mne.Info) -> np.ndarray:
    """Get the gain of sources normal to the cortex, in the channel order of info."""
    fixed = mne.convert_forward_solution(
        forward, surf_ori=True, force_fixed=True, verbose=False
    )
    rows = mne.pick_channels(fixed["sol"]["row_names"], info["ch_names"], ordered=True)
    return fixed["sol"]["data"][rows].astype(float)


def type_scales(data: np.ndarray, info: mne.Info) -> np.ndarray:
    """Give each channel the RMS of its type in data of shape (n_channels, ...)."""
    types = np.array(info.get_channel_types())
    scales = np.empty((len(types), 1))
    for kind in set(types):
        scales[types == kind] = np.sqrt(np.mean(data[types == kind] ** 2))
    return scales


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

    Each background source has a 1/f-like spectrum of its own slope, and a
    quarter of them an alpha rhythm too. Together they are ``ratio`` times as strong
    as the sensor noise, which is white in time.
    """
    sensor = rng.standard_normal((len(gain), n_times))
    if sensor_cov is None:
        density = np.array([_DENSITY[kind] for kind in info.get_channel_types()])
        sensor *= density[:, None] * np.sqrt(info["sfreq"] / 2)
    else:
        cov = mne.pick_channels_cov(sensor_cov, info["ch_names"], [], verbose=False)
        matrix = np.diag(cov.data) if cov["diag"] else cov.data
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
    courses = fft.irfft(white * np.sqrt(power), n_times)
    brain = gain[:, rng.integers(gain.shape[1], size=n_background)] @ courses
    ratio *= np.median(type_scales(sensor, info) / type_scales(brain, info))
    return sensor + ratio * brain
