"""The sources of a simulated myogram, in standard deviations of its noise."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

_WIDTHS = (0.002, 0.004)  # s, which give potentials of 8 to 16 ms
_REACH = 0.012  # s to either side of a potential's centre
_RATES = (30.0, 15.0)  # Hz, of the first and the last unit to be recruited
_JITTER = 0.2  # the deviation of a unit's intervals, over their mean
_SIZE_RANGE = 8.0  # the last unit's amplitude over the first's
_LAST_RECRUITED = 0.8  # of the full drive
BYTES_A_UNIT = 100.0  # for each sample of a burst


class Drive(NamedTuple):
    """A stretch of activity."""

    start: int
    shape: np.ndarray  # from 0 to 1
    size: float  # the root mean square where the shape is 1


def coloured_bursts(
    drives: list[Drive], n_times: int, sfreq: float, rng: np.random.Generator
) -> np.ndarray:
    """Modulate noise with a spectrum typical of surface EMG, which peaks near 70 Hz."""
    amplitude = np.zeros(n_times)
    for start, shape, size in drives:
        amplitude[start : start + len(shape)] = size * shape
    freqs = fft.rfftfreq(n_times, 1 / sfreq)
    spectrum = freqs / np.sqrt(freqs**2 + 60**2) / (freqs**2 + 120**2)
    noise = fft.irfft(fft.rfft(rng.standard_normal(n_times)) * spectrum, n_times)
    return amplitude * noise / noise.std()


def _potentials(
    centers: np.ndarray, units: np.ndarray, n_times: int, sfreq: float
) -> np.ndarray:
    """Add up potentials, given the width and two weights of each, shape (n, 3).

    A potential mixes the first and the second derivative of a Gaussian.
    """
    reach = int(np.ceil(_REACH * sfreq))
    rows = np.round(centers * sfreq).astype(int)[:, None] + np.arange(-reach, reach + 1)
    widths, biphasic, triphasic = units.T[..., None]
    u = (rows / sfreq - centers[:, None]) / widths
    waves = (biphasic * 2.33 * u + triphasic * (1 - 2 * u**2)) * np.exp(-(u**2))
    inside = (rows >= 0) & (rows < n_times)
    return np.bincount(rows[inside], waves[inside], n_times).astype(float)


def unit_bursts(
    drives: list[Drive],
    n_times: int,
    sfreq: float,
    n_units: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Sum the trains of motor units, which a rising drive recruits small ones first."""
    rank, angles = np.linspace(0, 1, n_units), rng.uniform(0, 2 * np.pi, n_units)
    sizes, widths = _SIZE_RANGE**rank, rng.uniform(*_WIDTHS, n_units)
    units = np.c_[widths, sizes * np.cos(angles), sizes * np.sin(angles)]
    periods = 1 / np.interp(rank, [0, 1], _RATES)[:, None]
    data = np.zeros(n_times)
    for start, shape, size in drives:
        if not len(shape):
            continue
        count = int(1.5 * len(shape) / sfreq * max(_RATES)) + 2
        steps = np.maximum(rng.normal(1, _JITTER, (n_units, count)), _JITTER)
        # The first unit marks the onset, and the others are at any phase.
        steps[:, 0] = rng.random(n_units) * (rank > 0)
        times = periods * np.cumsum(steps, axis=1)
        drive = np.r_[shape, -1][np.minimum((times * sfreq).astype(int), len(shape))]
        fires = drive >= _LAST_RECRUITED * rank[:, None]
        fired = units[np.nonzero(fires)[0]]
        length = min(len(shape) + round(_REACH * sfreq), n_times - start)
        # A potential starts about two widths before its centre.
        train = _potentials(times[fires] + 2 * fired[:, 0], fired, length, sfreq)
        gain = size * np.sqrt(shape @ shape / (train @ train))
        data[start : start + length] += gain * train
    return data


def lone_unit(n_times: int, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """Make one unit of height 1 fire at 10 Hz during every other 9 s."""
    times = np.cumsum(rng.normal(0.1, 0.1 * _JITTER, int(12 * n_times / sfreq) + 1))
    times = times[times // 9 % 2 == 1]
    unit = np.tile([np.mean(_WIDTHS), 1, 0], (len(times), 1))
    return _potentials(times, unit, n_times, sfreq)


def swings(
    starts: np.ndarray, n_times: int, sfreq: float, rng: np.random.Generator
) -> np.ndarray:
    """Put a slow oscillation of 0.3 s and height 1 near each start."""
    data, taper = np.zeros(n_times), np.hanning(round(0.3 * sfreq))
    for start in starts:
        first = max(start + round(rng.uniform(-0.1, 0.1) * sfreq), 0)
        phase = rng.uniform(4, 12) * np.arange(len(taper)) / sfreq + rng.random()
        part = data[first : first + len(taper)]
        part += (taper * np.sin(2 * np.pi * phase))[: len(part)]
    return data


def mains(
    times: np.ndarray,
    sfreq: float,
    freq: float,
    wander: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Make five harmonics, whose frequency swings by ``wander`` about every 19 s."""
    cycles, data = freq * times + 3 * wander * np.sin(times / 3), np.zeros(len(times))
    for harmonic in range(1, 6):
        if harmonic * freq < sfreq / 2:
            phase = harmonic * cycles + rng.random()
            data += 10 / harmonic * np.sin(2 * np.pi * phase)
    return data


def heart(times: np.ndarray, duration: float, rng: np.random.Generator) -> np.ndarray:
    """Make the Q, R, S and T waves of 70 beats a minute, with R of height 1."""
    beats = np.cumsum(rng.normal(0.85, 0.04, int(duration / 0.7) + 2)) - 0.85
    lag = times - beats[np.maximum(np.searchsorted(beats, times + 0.3) - 1, 0)]
    heights, centers = (-0.15, 1, -0.3, 0.2), (-0.025, 0, 0.025, 0.25)
    waves = zip(heights, centers, (0.008, 0.009, 0.009, 0.04), strict=True)
    return np.sum([h * np.exp(-0.5 * ((lag - c) / w) ** 2) for h, c, w in waves], 0)


def moving_rms(data: np.ndarray, width: int) -> np.ndarray:
    """Take the root mean square of the window that ends at each sample."""
    means = ndimage.uniform_filter1d(data**2, width, origin=(width - 1) // 2)
    return np.sqrt(np.maximum(means, 0))
