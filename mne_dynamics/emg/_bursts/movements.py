"""Finding the movements in the time course of the level.

A movement is a peak that stands out. It starts at the knee before it: the point at
which a line from further up its rise touches the curve from below. Tone that lasts
lies before that point, and brief recruitment or a gradual rise after it. The curve is
the root of the amplitude, on which a ramp is concave and faint activity counts little.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks

from .._frames import Frames
from .._trace import WEAKEST, Columns

_PROMINENCE = 7.5  # dB by which a movement stands out from activity beside it
# dB below its peak, under which nothing is part of a movement. Faint activity then
# counts the same whether or not the noise floor includes it, as in short epochs.
_RANGE = 38.0
_UPPER = 0.75  # of the rise in dB; activity above that is part of the contraction
# The line starts half the length of that part after the level gets there, but within
# these seconds: a long movement may take long to recruit its motor units.
_LEAD = 0.15, 0.3
_OTHER_LEAD = 4.0  # times as far, from which a rater might also draw it
HELD = 1.0  # s, by when a movement has risen, and goes on as a held contraction


@dataclass
class Movements(Columns):
    """A row for each movement. Times are in frames, and levels in dB over rest."""

    limits: np.ndarray  # (n, 2), the first and the one after the last
    base: np.ndarray  # the level that it leaves
    peak: np.ndarray
    upper: np.ndarray  # the level at which its upper part begins
    earliest: np.ndarray  # the start by that longer line
    seen: np.ndarray  # whether its rise lies within the data


def _height(level: np.ndarray) -> np.ndarray:
    """Raise activity, so that any that is likelier than not stands out from rest."""
    return level + (2 * _PROMINENCE / WEAKEST - 1) * np.minimum(level, WEAKEST)


class _Slopes:
    """The level from each peak down to the valley on one side, laid end to end."""

    level: np.ndarray

    def __init__(self, level: np.ndarray, peaks: np.ndarray, ends: np.ndarray) -> None:
        """Find the valleys, which lie no further than ``ends``."""
        self._lay_out(level, peaks, ends)
        valleys = peaks + np.sign(ends - peaks) * self._nearest(-self.level)
        self._lay_out(level, peaks, valleys)
        peak, base = level[peaks], level[valleys]
        # Where a span ends within a movement, it has no valley.
        self.seen = _height(peak) - _height(base) > _PROMINENCE / 2
        base = np.maximum(base, peak - _RANGE)
        self.level = np.maximum(self.level, self._spread(base))
        self.upper = self._spread(base + _UPPER * (peak - base))
        self.top = self._nearest(np.where(self.level >= self.upper, self.distance, -1))

    def _lay_out(self, level: np.ndarray, peaks: np.ndarray, ends: np.ndarray) -> None:
        self.counts = abs(ends - peaks) + 1
        self.firsts = np.cumsum(self.counts) - self.counts
        self.distance = np.arange(self.counts.sum()) - self._spread(self.firsts)
        steps = self._spread(np.sign(ends - peaks)) * self.distance
        self.level = level[self._spread(peaks) + steps]

    def _spread(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, self.counts)

    def _nearest(self, values: np.ndarray) -> np.ndarray:
        """Get the distance from each peak at which the values are largest."""
        best = values == self._spread(np.maximum.reduceat(values, self.firsts))
        indices = np.flatnonzero(best)
        return self.distance[indices[np.searchsorted(indices, self.firsts)]]

    def knee(self, lead: np.ndarray) -> np.ndarray:
        """Get the distance of each knee, for lines that start ``lead`` further on."""
        drop = 1 - 10 ** ((self.level - self.upper) / 40)
        age = self.distance - self._spread(self.top)
        return self._nearest(
            np.where(age >= 0, drop / (abs(age) + self._spread(lead)), -np.inf)
        )


def _peaks(level: np.ndarray, frames: Frames) -> np.ndarray:
    # Spans are parted by rest, and equal heights by a slope too small to matter.
    height = np.linspace(0, -1e-9, len(level) + len(frames.edges))
    height += np.insert(_height(level), frames.edges, 0)
    peaks = find_peaks(height, _PROMINENCE, prominence=_PROMINENCE)[0]
    return peaks - np.searchsorted(frames.edges + np.arange(len(frames.edges)), peaks)


def find_movements(level: np.ndarray, frames: Frames) -> Movements:
    """Find the peaks of the level, and where each starts and ends."""
    peaks = _peaks(level, frames)
    if not len(peaks):
        none = np.empty(0)
        return Movements(np.empty((0, 2), int), none, none, none, peaks, peaks > 0)
    spans = frames.span_of(peaks)
    earliest = np.maximum(frames.edges[spans], np.r_[0, peaks[:-1]])
    latest = np.minimum(frames.edges[spans + 1] - 1, np.r_[peaks[1:], len(level)])
    falls, rises = _Slopes(level, peaks, latest), _Slopes(level, peaks, earliest)
    lead = np.clip((rises.top + falls.top) / 2, *np.multiply(_LEAD, frames.rate))
    stops = np.where(falls.seen, peaks + falls.knee(lead), latest + 1)
    knees = rises.knee(lead)
    starts = np.where(rises.seen, peaks - knees + 1, earliest)
    stops[:-1] = np.minimum(stops[:-1], starts[1:])
    base = np.minimum(*level[np.maximum(peaks - knees - [[0], [2]], earliest)])
    return Movements(
        np.c_[starts, stops],
        np.maximum(base, level[peaks] - _RANGE),
        level[peaks],
        rises.upper[rises.firsts],
        peaks - rises.knee(_OTHER_LEAD * lead) + 1,
        rises.seen,
    )
