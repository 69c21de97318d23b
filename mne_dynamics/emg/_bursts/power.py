"""The whitened power of a trace, in which rest is 1, at two scales of time."""

import numpy as np

from .._cleaning import Rest
from .._trace import decibels, frames, moving_mean

_FINE = 0.01  # s, the length of one motor unit's potential
COARSE = 0.1  # s, over which the power of a contraction is steady to about 2 dB
_FIRING = 0.125  # s, in which an active motor unit fires at least once
_N_FIRINGS = 5  # such blocks are looked at beside a burst
# In some window of so many seconds, a contraction spends this share of the time above
# a tenth of its power and four times that of rest. A motor unit spends half at most.
_DENSE_WINDOW, _DENSE_SHARE, _DENSE_RANGE, _DENSE_LEAST = 0.08, 0.7, 10.0, 4.0
LEADS = 30.0  # activity with so much less power than a movement just leads into it
RESTLESS = 1.5  # a background above this is more than chance
_MAX_POWER = 1e8  # keeps the rounding errors of running sums far below rest


class Power:
    """The power by sample, averaged finely and coarsely."""

    def __init__(self, rest: Rest) -> None:
        self.trace = trace = rest.trace
        self.redundancy = rest.redundancy
        squares = trace.map(lambda x: np.minimum(x**2, _MAX_POWER))
        width = max(trace.samples(_FINE), 3)
        self.fine = squares.map(lambda x: moving_mean(x, width)).data
        self.coarse = squares.map(lambda x: moving_mean(x, trace.samples(COARSE))).data
        self._summed = np.r_[0, np.cumsum(squares.data)]
        # What the fine power of noise reaches in a block: three deviations.
        self._reach = 1 + 3 * np.sqrt(2 * rest.redundancy / width)

    def energy(self, start: np.ndarray | int, stop: np.ndarray | int) -> np.ndarray:
        """Sum the power from ``start`` up to ``stop``."""
        return self._summed[stop] - self._summed[start]

    def snr(self, bursts: np.ndarray, least: float = 0.0) -> np.ndarray:
        """Get the power added to rest in dB, spread over at least ``least`` s."""
        lengths = np.maximum(bursts[:, 1] - bursts[:, 0], 1)
        added = self.energy(*bursts.T) - lengths
        spread = np.maximum(lengths, least * self.trace.sfreq)
        return 10 * np.log10(np.maximum(added / spread, 0.1))

    def peaks(self, bursts: np.ndarray) -> np.ndarray:
        """Get the highest coarse power of each burst."""
        return np.array([self.coarse[start:stop].max() for start, stop in bursts])

    def is_dense(self, bursts: np.ndarray) -> np.ndarray:
        """Tell the unbroken activity of a contraction from spikes with rest between."""
        dense, width = np.zeros(len(bursts), bool), self.trace.samples(_DENSE_WINDOW)
        for k, (start, stop) in enumerate(bursts.tolist()):
            level = max(self.coarse[start:stop].max() / _DENSE_RANGE, _DENSE_LEAST)
            count = np.cumsum(self.fine[start:stop] > level)
            most = max(
                count[:width][-1], (count[width:] - count[:-width]).max(initial=0)
            )
            dense[k] = most >= _DENSE_SHARE * width
        return dense

    def unrest(self, bursts: np.ndarray) -> float:
        """Get the level in dB that the coarse power often reaches between bursts."""
        margin, between = self.trace.samples(COARSE), np.ones(len(self.coarse), bool)
        for start, stop in bursts.tolist():
            between[max(start - margin, 0) : stop + margin] = False
        levels = self.coarse[between][:: self.trace.samples(_FINE)]
        return float(decibels(np.quantile(levels, 0.95))) if len(levels) else 0.0

    def background(self, before: np.ndarray) -> float:
        """Get the power of noise that would peak as the end of some fine power does.

        This is 1 for rest, and more for weak tone or for single motor units.
        """
        size = self.trace.samples(_FIRING)
        peaks = frames(before[::-1][: _N_FIRINGS * size], size).max(axis=1)
        if len(peaks) < 2:
            return 1.0
        # Chance raises the level a little; beyond that it is believed more and more.
        level = sorted(peaks)[(len(peaks) - 1) // 2] / self._reach
        return max(min(level, 2 * level - RESTLESS - 0.5), 1.0)
