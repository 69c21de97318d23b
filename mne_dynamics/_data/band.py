"""The band that data fill, whatever their header says, in cycles a sample."""

import numpy as np
from scipy.signal import periodogram

NYQUIST = 0.5
# A low-pass filter takes 25 dB within an octave, which no physiological spectrum does.
_CLIFF = 3e-3
_TAPER = ("kaiser", 8.0)  # its side lobes are 58 dB down
_FIRST_BIN = 6  # below which a taper's main lobe hides an edge


def spectrum_edge(
    power: np.ndarray, size: int, since: float = 1 / 3, ceiling: float = np.inf
) -> float:
    """Find where the spectrum of windows of ``size`` samples falls for good.

    Beyond the edge f, all power is under ``ceiling``, and far below its median between
    ``since`` * f and f. So a larger ``since`` finds only steeper filters.
    """
    beyond = np.maximum.accumulate(power[::-1])[::-1]
    low = np.flatnonzero(beyond < _CLIFF * np.maximum.accumulate(power))
    for k in low[low >= _FIRST_BIN].tolist():
        if beyond[k] < min(ceiling, _CLIFF * np.median(power[int(since * k) : k])):
            return k / size
    return NYQUIST


def find_edge(segments: np.ndarray, ceiling: float = np.inf) -> float:
    """Find the edge in (n, n_times, n_signals) data, from the median signal.

    White noise of unit variance has the power 1, in which ``ceiling`` is given.
    """
    size = segments.shape[1]
    power = sum(
        periodogram(segment, window=_TAPER, return_onesided=False, axis=0)[1]
        for segment in segments
    )
    typical = np.median(np.asarray(power)[: size // 2 + 1], axis=1) / len(segments)
    return spectrum_edge(typical, size, ceiling=ceiling)
