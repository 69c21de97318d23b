"""Channels that a recorder made faster by holding each value, or by joining them."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..._data.spans import runs
from .._trace import ENOUGH, MIN_SFREQ, NEGLIGIBLE, blocks

_REGULAR = 0.9  # the share of the periods between new samples that are regular


def find_upsampling(spans: list[np.ndarray], sfreq: float) -> tuple[int, np.ndarray]:
    """Count the samples for each new one, and those before the first in each span.

    The steps of a signal that was held, or the bends of one that was joined by lines,
    come at regular times with none between them.
    """
    longest, skips = int(sfreq / MIN_SFREQ), np.zeros(len(spans), int)
    for order in (1, 2) if longest > 1 else ():
        change = abs(np.diff(max(spans, key=len)[:ENOUGH], order))
        new = change > NEGLIGIBLE * maximum_filter1d(change, 2 * longest + 1)
        periods = np.diff(runs(new)[:, 0])
        if len(periods) < len(new) / longest / 2:
            continue
        usual = int(np.median(periods))
        if np.mean(abs(periods - usual) <= 1) > _REGULAR:
            period = min(usual, longest)
            for k, x in enumerate(spans):
                change = blocks(abs(np.diff(x[:ENOUGH], order)), period)
                skips[k] = (change.sum(axis=0).argmax() + 1) % period
            return period, skips
    return 1, skips
