"""The band that the data fill, whatever their header says."""

import numpy as np
from scipy.signal import get_window

NYQUIST = 0.5  # frequencies here are in cycles a sample
# A low-pass filter takes 25 dB within an octave, which no brain spectrum does.
_CLIFF = 3e-3
# What lies beyond is also far below the noise, whose variance is 1. So the flank of a
# very strong, slow response does not pass for an edge.
_QUIET = 0.03
_TAPER = ("kaiser", 8.0)  # its side lobes are 58 dB down
_FIRST_BIN = 6  # below which the taper's main lobe hides an edge
# A response has at most this many independent time points, which bounds the cost.
MAX_RESOLUTION = 512


def find_edge(segments: np.ndarray) -> float:
    """Find where the spectrum of (n, n_times, n_components) single trials ends."""
    n_times = segments.shape[1]
    taper = get_window(_TAPER, n_times)[:, None]
    power = np.zeros((n_times // 2 + 1, segments.shape[2]))
    for segment in segments:
        power += abs(np.fft.rfft((segment - segment.mean(axis=0)) * taper, axis=0)) ** 2
    power = np.median(power, axis=1) / (len(segments) * np.sum(taper**2))
    beyond = np.maximum.accumulate(power[::-1])[::-1]
    for k in range(_FIRST_BIN, len(power)):
        if beyond[k] < _QUIET and beyond[k] < _CLIFF * np.median(power[k // 3 : k]):
            return k / n_times
    return NYQUIST


def resolution(n_lags: int, edge: float) -> int:
    """Count the cosines that a window needs, up to an edge."""
    return min(int(np.ceil(2 * n_lags * edge)) + 1, n_lags, MAX_RESOLUTION)


def redundancy(edge: float) -> int:
    """Count the samples that one can stand for, up to an edge."""
    # The edge is 25 dB down, and found to a bin, so a little may fold over.
    return int(1.1 * NYQUIST / edge)
