"""Channels that hold the amplitude of the EMG, rectified and smoothed."""

import numpy as np

from .._trace import blocks, thinned

_STEP = 0.004  # s, over which EMG changes fully and an envelope hardly
_BLOCK = 25  # steps
# The squared change in one step, over that in four. It is 1 for EMG, 1/4 for a moving
# average, and 1/16 for a smooth curve.
_MAX_ROUGHNESS = 0.5
_MAX_RIPPLE = 0.5  # its change in four steps, over its height
# Blocks that change so many times more than rest, and swing below it, are plain EMG.
# Such a share in most fifths of the recording shows its smooth rises to be artefacts.
_BUSY, _MAX_SWINGING = 4.0, 0.03
_DENSEST = 0.1  # the share of values whose narrowest range marks the level of rest
# Rest is put this many of its standard deviations above zero, so that the weakest
# rise in power that counts as a burst is four of them.
_PEDESTAL = 11.0
_MIN_PEDESTAL = 0.02  # of the bursts' height, for a rest that was set to zero


def _mode(values: np.ndarray) -> float:
    """Find the value around which most others lie."""
    values = np.sort(thinned(values))
    count = max(int(_DENSEST * len(values)), 1)
    return values[np.argmin(values[count:] - values[:-count]) + count // 2]


def is_envelope(x: np.ndarray, sfreq: float) -> bool:
    """Tell whether a signal rises smoothly from a base, and varies more when high.

    Drift varies no more when it is high, artefacts swing both ways, EMG on a shifted
    baseline ripples, and heartbeats are too brief to raise the median of a block.
    """
    rows = blocks(x[:: max(round(_STEP * sfreq), 1)], _BLOCK)
    if len(rows) < 10:
        return False
    near, far = (np.mean((rows[:, k:] - rows[:, :-k]) ** 2, 1) for k in (1, 4))
    tenth = max(len(rows) // 10, 3)
    busiest = np.argsort(near)[-tenth:]
    if np.mean(near[busiest] < _MAX_ROUGHNESS * far[busiest]) <= 0.5:
        return False
    levels = np.median(rows, axis=1)
    base, highest = _mode(levels), np.argsort(levels)[-tenth:]
    low, high = np.quantile(levels, [0.02, 0.98]) - base
    lowest = np.argsort(abs(levels - base))[:tenth]
    busy = near > max(_BUSY * np.median(near[lowest]), np.median(near))
    depth = base - np.quantile(rows, 0.25, axis=1)
    swinging = busy & (near > _MAX_ROUGHNESS * far) & (depth > np.sqrt(near) / 4)
    return bool(
        np.median([part.mean() for part in np.array_split(swinging, 5)]) < _MAX_SWINGING
        and high > -2 * low
        and np.median(np.sqrt(far[highest]) - _MAX_RIPPLE * (levels[highest] - base))
        < 0
        and high > (np.quantile(rows, 0.98) - base) / 2
        and np.median(far[highest]) > 2 * np.median(far[lowest])
    )


def as_signal(x: np.ndarray) -> tuple[np.ndarray, float]:
    """Give an envelope alternating signs, after a lift that is also returned."""
    base = _mode(x)
    below = base - x[x < base]
    # The median distance of normal values from their centre is 0.6745 deviations.
    spread = np.median(below) / 0.6745 if len(below) else 0.0
    least = _PEDESTAL * spread or _MIN_PEDESTAL * (np.quantile(x, 0.99) - base)
    # An offset cannot be told from noise, so a high base is believed only in part.
    pedestal = np.clip(base, least, 2 * least) or np.ptp(x)
    amplitude = np.maximum(x - base, -2 * spread) + pedestal
    amplitude[1::2] *= -1
    return amplitude, float(pedestal - base)
