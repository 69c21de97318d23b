"""The power that may be just the tail of what came before it."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from .._cleaning import Rest

# dB by which the filters die away at least: the high-pass in a second, the whitening
# in a sample.
_IN_A_SECOND, _IN_A_SAMPLE = 600.0, 1.5
# An amplifier that recovers leaves a tail of up to so many s, below so many Hz.
_RECOVERY, _SLOW = 0.1, 35.0


def find_ringing(rest: Rest) -> tuple[np.ndarray, np.ndarray, float]:
    """Give that power for each frame, and whether the frame is a slow tail.

    Also gives the share of the ringing that is left a frame later.
    """
    frames, power = rest.frames, rest.power
    decay = 10 ** (-min(_IN_A_SECOND / frames.rate, _IN_A_SAMPLE * frames.size) / 10)
    ringing = np.zeros_like(power)
    ringing[1:] = decay * power[:-1]
    # One frame may fall on a zero of the tail.
    np.maximum(ringing[1:], decay * ringing[:-1], out=ringing[1:])
    recovers = np.zeros(len(power), bool)
    if not rest.trace.envelope:
        size = frames.count(_RECOVERY)
        falls = power < maximum_filter1d(power, size, origin=(size - 1) // 2)
        recovers = falls & _is_slow(rest)
    return np.maximum(ringing, power * recovers), recovers, decay


def _is_slow(rest: Rest) -> np.ndarray:
    """Mark the frames in which what is added to rest changes only slowly."""
    x, cycles = rest.trace.data, min(_SLOW, rest.trace.band / 3) / rest.trace.sfreq
    lag, steps = max(round(0.1 / cycles), 1), np.zeros_like(x)
    np.subtract(x[lag:], x[:-lag], out=steps[lag:])
    # Differences double the power of white noise, and multiply a sinusoid's by this.
    gain = 4 * float(np.sin(np.pi * cycles * lag)) ** 2
    return rest.frames.power(steps) / rest.variance - 2 < gain * (rest.power - 1)
