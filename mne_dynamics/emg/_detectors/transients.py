"""The signs that a frame's power is a transient's, and not the muscle's."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from .._cleaning.rest import Rest

# dB by which the filters die away at least: the high-pass in a second, the whitening
# in a sample.
_IN_A_SECOND, _IN_A_SAMPLE = 600.0, 1.5
# An amplifier that recovers leaves a tail of up to so many s. It lies below so many Hz,
# and so does the ringing that it excites in the filter of motion artefacts.
_RECOVERY, _SLOW = 0.1, 55.0
_MAX_INDEPENDENT = 24  # samples of a muscle's signal in three frames


@dataclass
class Signs:
    """A value for each frame."""

    blunt: np.ndarray  # the chance that a muscle gives a sample as sharp as its largest
    ringing: np.ndarray  # the power that earlier frames may have left in it
    slow: np.ndarray  # whether it is the tail of an amplifier that recovers
    decay: float  # the share of the ringing that is left a frame later


def find_signs(rest: Rest) -> Signs:
    """Look for spikes, and for the tails of what came before."""
    frames, power = rest.frames, rest.power
    decay = 10 ** (-min(_IN_A_SECOND / frames.rate, _IN_A_SAMPLE * frames.size) / 10)
    ringing = np.zeros_like(power)
    ringing[1:] = decay * power[:-1]
    # One frame may fall on a zero of the tail.
    np.maximum(ringing[1:], decay * ringing[:-1], out=ringing[1:])
    if rest.trace.envelope:
        return Signs(np.ones_like(power), ringing, np.zeros(len(power), bool), decay)
    size = frames.count(_RECOVERY)
    falls = power < maximum_filter1d(power, size, origin=(size - 1) // 2)
    slow = falls & _is_slow(rest)
    return Signs(_blunt(rest), np.maximum(ringing, power * slow), slow, decay)


def _blunt(rest: Rest) -> np.ndarray:
    """Compare each frame's largest square with the sum over it and its neighbours.

    Of n normal samples, one holds a share s with a chance of about n (1 - s)^(n / 2).
    Each frame's own level takes one from that n.
    """
    frames, count = rest.frames, 3 * rest.frames.size
    largest = np.maximum.reduceat(abs(rest.trace.data), frames.starts[:-1]) ** 2
    energy = np.convolve(rest.power, np.full(3, frames.size, np.float32), "same")
    others = np.maximum(1 - largest / (rest.variance * energy + 1e-20), 0.01)
    return np.minimum(count * others ** (min(count - 3, _MAX_INDEPENDENT) / 2), 1)


def _is_slow(rest: Rest) -> np.ndarray:
    """Mark the frames in which what is added to rest bends only slowly.

    The bends of a wave are in phase with it, so a frame may hold any part of a cycle.
    """
    x, cycles = rest.trace.data, min(_SLOW, rest.trace.band / 3) / rest.trace.sfreq
    lag, bends = max(round(1 / (6 * cycles)), 1), np.zeros_like(x)
    np.multiply(x[lag:-lag], -2, out=bends[lag:-lag])
    bends[lag:-lag] += x[2 * lag :]
    bends[lag:-lag] += x[: -2 * lag]
    # They have 6 times the power of white noise, and so many times a sinusoid's.
    gain = 16 * float(np.sin(np.pi * cycles * lag)) ** 4
    return rest.frames.power(bends) / rest.variance - 6 < gain * (rest.power - 1)
