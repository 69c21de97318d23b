"""What the band of the data leaves of a response, with edges in cycles a sample."""

import numpy as np

from ..._data import band
from ..._data.band import NYQUIST

# Beyond an edge, whitened data are far below the noise, whose variance is 1. So the
# flank of a very strong, slow response does not pass for one.
_QUIET = 0.03
# A response has at most this many independent time points, which bounds the cost.
MAX_RESOLUTION = 512
WELCH_WINDOW = 2.0  # s, which resolves a spectrum to half a hertz


def find_edge(segments: np.ndarray) -> float:
    """Find where the spectrum of (n, n_times, n_components) whitened trials ends."""
    return band.find_edge(segments, _QUIET)


def resolution(n_lags: int, edge: float) -> int:
    """Count the cosines that a window needs, up to an edge."""
    return min(int(np.ceil(2 * n_lags * edge)) + 1, n_lags, MAX_RESOLUTION)


def redundancy(edge: float) -> int:
    """Count the samples that one can stand for, up to an edge."""
    # The edge is 25 dB down, and found to a bin, so a little may fold over.
    return int(1.1 * NYQUIST / edge)
