"""Following the noise floor through a series of levels in dB.

It is a median, a quantile or an opening of nearby levels, so no short stretch can move
the floor elsewhere.
"""

import numpy as np
from scipy import ndimage

from ..._data.spans import runs
from .._trace import WEAKEST, blocks

WINDOW = 0.05  # s, of which each level is the mean power
CYCLE = 2.0  # s, within which even gait or cycling has some rest
_DIP = 4.5, 6.5  # dB below the lower quartile: from what noise reaches to what is rest
_GROUNDED = 2.0  # dB, within which two estimates of the floor agree
_STEADY = 3.5  # dB in a second; a contraction starts faster and the floor drifts slower
# A plateau whose lower edge is so many dB up, which is a mean of about 15, is hardly
# noise, and may last so many times max_duration.
STRONG, _STRONG_LASTS = 11.0, 4
# A failing contact lies so many dB below the dips that recur, in so many of the cycles.
_HOLE, _HOLE_SHARE = 4.0, 0.04


def _odd(count: float) -> int:
    return max(round(count), 1) | 1


def _bridge(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Spread the values of known frames, taking the higher side across a gap."""
    before = np.maximum(np.cumsum(known) - 1, 0)
    after = np.minimum(np.cumsum(known) - known, len(values) - 1)
    return np.maximum(values[before], values[after])


def _holes(level: np.ndarray, rate: float) -> np.ndarray:
    """Mark the brief stretches that are quieter than rest ever is."""
    cycle = min(_odd(CYCLE * rate), len(level))
    lows = np.sort(blocks(level, cycle).min(axis=1))
    # One hole can touch two cycles, which a short recording cannot spare.
    spared = max(min(len(lows) // 3, 2), int(_HOLE_SHARE * len(lows)))
    margin = _odd(3 * WINDOW * rate)
    low = ndimage.maximum_filter1d(level < lows[spared] - _HOLE, margin)
    # A longer quiet is believed, as is one with which the recording starts or ends.
    size = 2 * cycle + 1
    return low & ~ndimage.grey_opening(np.pad(low, size, "edge"), size)[size:-size]


def _opening(level: np.ndarray, size: int) -> np.ndarray:
    """Cut off whatever is raised for fewer than ``size`` frames, even at an end."""
    size = min(size, len(level)) | 1
    beyond = min(np.quantile(level, 0.15), level[0], level[-1])
    padded = np.pad(level, size, constant_values=beyond)
    return ndimage.grey_opening(padded, size)[size:-size]


def _lower_edge(level: np.ndarray, rate: float, max_duration: float) -> np.ndarray:
    """Follow the lower edge of the levels, but not up onto a held contraction.

    That is a plateau that jumps bound on both sides, and that ends in time. The
    noise floor changes gradually, or else for good.
    """
    cycle, longest = _odd(CYCLE * rate), round(max_duration * rate)
    short = ndimage.percentile_filter(level, 25, cycle, mode="reflect")
    # Between bursts that follow closely, rest is only a brief, deep dip.
    dips = ndimage.grey_opening(
        ndimage.median_filter(level, _odd(2 * WINDOW * rate)), cycle
    )
    short -= np.interp(short - dips, _DIP, [0, 1]) * (short - dips - 1)
    excess = short - np.minimum(
        _opening(short, longest), _opening(short, _STRONG_LASTS * longest) + STRONG
    )
    steady = ndimage.morphological_gradient(short, _odd(rate), mode="nearest") < _STEADY
    known = excess < _GROUNDED
    for start, stop in runs(steady):
        if known[start:stop].any() and excess[start:stop].max() < STRONG:
            known[start:stop] = True
    return _bridge(short[known], known)


def find_floor(
    level: np.ndarray, rate: float, max_duration: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the median level of rest at each frame, and the frames that are rest."""
    sound = level[quiet := ~_holes(level, rate)]
    quiet[quiet] = sound < _lower_edge(sound, rate, max_duration) + WEAKEST
    # The edges of bursts are left out, if enough rest remains.
    inner = ndimage.minimum_filter1d(quiet, _odd(2 * WINDOW * rate))
    if inner.mean() > 0.1:
        quiet = inner
    # The higher of the medians to either side keeps a step from passing for a burst.
    half = _odd(CYCLE * rate / 2)
    medians = ndimage.median_filter(level[quiet], 2 * half + 1, mode="reflect")
    medians = np.pad(medians, half, "edge")
    return _bridge(np.maximum(medians[: -2 * half], medians[2 * half :]), quiet), quiet
