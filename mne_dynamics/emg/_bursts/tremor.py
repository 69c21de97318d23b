"""Noticing rhythmic bursts that were not parted."""

import numpy as np
from scipy import fft, ndimage

from .._cleaning.floor import CYCLE
from .._cleaning.rest import Rest
from .._trace import blocks, decibels

_BAND = 4.0, 16.0  # Hz, of tremor and clonus
# In a tremor, five bins around its frequency hold so much of the variance of the power
# in dB, and so many dB². A motor unit's spikes spread theirs over many harmonics.
_MIN_SHARE, _MIN_VARIANCE = 0.55, 3.0
_COUNTED = 0.95  # the share of the cycles that must have an onset


def unparted_rhythm(rest: Rest, onsets: np.ndarray) -> float:
    """Give the frequency in Hz of a tremor whose cycles lack onsets, or else 0."""
    size = rest.frames.count(CYCLE)
    levels = blocks(decibels(rest.power), size)
    if not len(levels):
        return 0.0
    freqs = fft.rfftfreq(size, 1 / rest.frames.rate)
    power = 2 * abs(fft.rfft(levels, norm="forward")) ** 2
    total = power[:, (freqs > 0) & (freqs <= _BAND[1])].sum(axis=1)
    power *= (in_band := (freqs >= _BAND[0]) & (freqs <= _BAND[1]))
    line = 5 * ndimage.uniform_filter1d(power, 5).max(axis=1)
    shakes = line > np.maximum(_MIN_SHARE * total, _MIN_VARIANCE)
    # A window between two others is filled by the tremor.
    shakes = ndimage.binary_erosion(shakes)
    # Padding gives the cycles of a window to a tenth.
    levels = levels[shakes] - levels[shakes].mean(axis=1, keepdims=True)
    fine = abs(fft.rfft(levels, 10 * size))[:, :-1] * in_band.repeat(10)[: 5 * size]
    cycles = fine.argmax(axis=1) / 10
    counts = np.bincount(onsets // size, minlength=len(shakes))[: len(shakes)][shakes]
    if counts.sum() >= _COUNTED * cycles.sum():
        return 0.0
    return float(np.median(cycles) * freqs[1])
