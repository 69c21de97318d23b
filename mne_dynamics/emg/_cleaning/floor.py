"""Following the noise floor through a series of levels in dB.

No short stretch can move the floor elsewhere: a dip that does not recur is set
aside, and all else is a median, a quantile or an opening of nearby levels.
"""

import numpy as np
from scipy import ndimage

from ..._data.spans import runs
from .._trace import blocks

WINDOW = 0.05  # s, of which each level is the mean power
_CYCLE = 2.0  # s, within which even gait or cycling has some rest
_DIP = 4.5, 6.5  # dB below the lower quartile: from what noise reaches to what is rest
_QUIET = 5.0  # dB over the lower edge of rest, within which nearly all rest lies
_GROUNDED = 2.0  # dB, within which two estimates of the floor agree
_STEADY = 3.5  # dB in a second; a contraction starts faster and the floor drifts slower
_MAX_DRIFT = 12.0  # dB; a gradual rise and fall of more is a slow contraction
# A plateau whose lower edge is so many dB up, which is a mean of about 15, is hardly
# noise, and may last so many times max_duration.
_STRONG, _STRONG_LASTS = 11.0, 4
_MEMORY = 2.0  # s of rest to either side, whose median is the floor
_HOLE = 4.0  # dB below the dips that recur
_LONGEST_HOLE = 3.0  # s; a longer quiet is believed
_LEAD_IN = 0.25  # s; so is one this long with which the recording starts or ends
_HOLE_SHARE = 0.04  # of the cycles in a long recording may have a hole


def _odd(count: float) -> int:
    return max(round(count), 1) | 1


def _bridge(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Spread the values of known frames, taking the higher side across a gap."""
    before = np.maximum(np.cumsum(known) - 1, 0)
    after = np.minimum(np.cumsum(known) - known, len(values) - 1)
    return np.maximum(values[before], values[after])


def _holes(level: np.ndarray, rate: float) -> np.ndarray:
    """Mark brief stretches that are quieter than rest ever is: a failing contact."""
    holes = np.zeros(len(level), bool)
    lows = np.sort(blocks(level, min(_odd(_CYCLE * rate), len(level))).min(axis=1))
    # One hole can touch two cycles, which a short recording cannot spare.
    spared = max(min(len(lows) // 3, 2), int(_HOLE_SHARE * len(lows)))
    margin = _odd(WINDOW * rate)
    low = ndimage.maximum_filter1d(level < lows[spared] - _HOLE, 2 * margin + 1)
    for start, stop in runs(low):
        at_end = start == 0 or stop == len(level)
        longest = _LEAD_IN if at_end else _LONGEST_HOLE
        holes[start:stop] = stop - start - margin < longest * rate
    return holes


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
    cycle, longest = _odd(_CYCLE * rate), round(max_duration * rate)
    short = ndimage.percentile_filter(level, 25, cycle, mode="reflect")
    # Between bursts that follow closely, rest is only a brief, deep dip.
    dips = ndimage.grey_opening(
        ndimage.median_filter(level, _odd(2 * WINDOW * rate)), cycle
    )
    short -= np.interp(short - dips, _DIP, [0, 1]) * (short - dips - 1)
    excess = short - np.minimum(
        _opening(short, longest), _opening(short, _STRONG_LASTS * longest) + _STRONG
    )
    steady = ndimage.morphological_gradient(short, _odd(rate), mode="nearest") < _STEADY
    known = excess < _GROUNDED
    for start, stop in runs(steady):
        if known[start:stop].any() and excess[start:stop].max() < _MAX_DRIFT:
            known[start:stop] = True
    return _bridge(short[known], known)


def find_floor(
    level: np.ndarray, rate: float, max_duration: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the median level of rest at each frame, and the frames that are rest."""
    sound, quiet = ~_holes(level, rate), np.zeros(len(level), bool)
    quiet[sound] = level[sound] < _lower_edge(level[sound], rate, max_duration) + _QUIET
    # The edges of bursts are left out, if enough rest remains.
    inner = ndimage.minimum_filter1d(quiet, _odd(2 * WINDOW * rate))
    if inner.mean() > 0.1:
        quiet = inner
    # The higher of the medians to either side keeps a step from passing for a burst.
    half = _odd(_MEMORY * rate / 2)
    medians = ndimage.median_filter(level[quiet], 2 * half + 1, mode="reflect")
    medians = np.pad(medians, half, "edge")
    return _bridge(np.maximum(medians[: -2 * half], medians[2 * half :]), quiet), quiet
