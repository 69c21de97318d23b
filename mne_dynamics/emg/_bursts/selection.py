"""Which movements are one, and which are not the muscle's own."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.fft import dct
from scipy.ndimage import grey_opening

from .._cleaning.floor import CYCLE
from .._cleaning.rest import Rest, find_redundancy
from .._trace import WEAKEST, decibels, moving_mean
from .movements import HELD, Movements

_EVIDENCE = 20.0  # nats, which noise earns less than once in hours
# Ectopic beats and cable movements lie below 45 Hz. Above 60 Hz, where half of a
# muscle's power lies, they leave less than so many times that of rest.
_SLOW, _FAST, _MIN_FAST = 45.0, 60.0, 6.0
_REACH = 0.4  # s, or twice its length, within which a movement is prepared and fades
_WEAKER = 5.0, 14.0  # dB less energy of a rebound: just after it, and at that reach
_FAINTER = 15.0  # dB below the usual burst, from which on one may be crosstalk
_CLEAR, _TWITCH = 7.0, 0.055  # it stays if it has so many dB, and lasts so many s
_UNREST = 0.1, 0.97  # those dB are over this quantile of rest's means in so many s


def summed(power: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Sum the power above rest over ranges of frames."""
    sums = np.r_[0, np.cumsum(power, dtype=float)]
    return np.maximum(np.diff(sums[limits] - limits)[:, 0], 0)


def is_significant(found: Movements, rest: Rest) -> np.ndarray:
    """Compare the likelihood of each movement's own variance with that of rest's."""
    lengths = np.maximum(np.diff(found.limits)[:, 0], 1)
    added = summed(rest.power, found.limits) / lengths
    evidence = lengths * rest.frames.size / 2 * (added - np.log1p(added))
    # Where the floor is a muscle's steady activity, chance reaches further.
    redundancy, around = np.full(len(added), rest.redundancy), rest.trace.samples(CYCLE)
    for k in np.flatnonzero(evidence < 10 * _EVIDENCE * rest.redundancy):
        start = rest.frames.starts[found.limits[k, 0]]
        near = slice(max(start - around, 0), start + around)
        redundancy[k] = max(rest.redundancy, find_redundancy(rest.trace, near))
    return evidence > _EVIDENCE * redundancy


def is_muscle(found: Movements, rest: Rest) -> np.ndarray:
    """Tell a muscle from artefacts that are slow and add little that is fast."""
    trace, bursts = rest.trace, rest.frames.starts[found.limits].tolist()
    keep = np.ones(len(bursts), bool)
    # In cycles a sample. In a narrow band both keep their places within it.
    band = trace.band / trace.sfreq
    slow = min(_SLOW / trace.sfreq, 0.4 * band)
    fast = min(_FAST / trace.sfreq, 0.6 * band)
    lag = max(round(1 / (6 * slow)), 1)
    bound = np.cos(2 * np.pi * slow * lag)  # the autocorrelation at that frequency
    for k, (start, stop) in enumerate([] if trace.envelope else bursts):
        x = trace.data[start:stop]
        if x[lag:] @ x[:-lag] > bound * (x @ x):
            first, last = int(2 * fast * len(x)), int(2 * band * len(x))
            power = dct(x, norm="ortho")[first : last + 1] ** 2
            keep[k] = power.mean() > _MIN_FAST * rest.variance[found.limits[k, 0]]
    return keep


def join(found: Movements, follows: np.ndarray) -> Movements:
    """Extend each movement over those that are marked as following it."""
    firsts = np.flatnonzero(~follows)
    joined = found[firsts]
    joined.limits[:, 1] = np.maximum.reduceat(found.limits[:, 1], firsts)
    return joined


def pauses(found: Movements, rest: Rest) -> np.ndarray:
    """Give the seconds since the movement before, or infinity if a span starts."""
    frames, (starts, stops) = rest.frames, found.limits.T
    seconds, spans = np.full(len(starts), np.inf), frames.span_of(starts)
    # A movement that is under way after a brief dropout goes on from before it.
    resumes = rest.trace.resumes[spans[1:]] & ~found.seen[1:]
    unbroken = np.diff(spans) <= resumes
    seconds[1:][unbroken] = (starts[1:] - stops[:-1])[unbroken] / frames.rate
    # A valley in which the muscle stays active counts half.
    return np.where(found.base > WEAKEST, seconds / 2, seconds)


def _neighbours(
    found: Movements, rest: Rest
) -> Iterator[tuple[slice, slice, np.ndarray, np.ndarray]]:
    """Pair movements with later ones; give the gaps, and each movement's reach."""
    (starts, stops), longest = found.limits.T, _REACH * rest.frames.rate
    reach = np.minimum(2 * (stops - starts), longest)
    spans = rest.frames.span_of(starts)
    for lag in range(1, len(starts)):
        early, late = slice(-lag), slice(lag, None)
        gaps = np.where(
            spans[early] == spans[late], starts[late] - stops[early], np.inf
        )
        if gaps.min() > longest:
            return
        yield early, late, gaps, reach


def is_lead(found: Movements, rest: Rest) -> np.ndarray:
    """Mark the faint movements that prepare a strong one."""
    leads = np.zeros(len(found.peak), bool)
    for early, late, gaps, reach in _neighbours(found, rest):
        faint = found.peak[early] < found.peak[late] - _FAINTER
        leads[early] |= faint & (gaps < reach[late])
    return leads


def is_fading(found: Movements, rest: Rest) -> np.ndarray:
    """Mark the weak movements in which a strong one fades."""
    energy = decibels(summed(rest.power, found.limits))
    fades = np.zeros(len(energy), bool)
    for early, late, gaps, reach in _neighbours(found, rest):
        share = np.interp(energy[early] - energy[late], _WEAKER, [0, 1])
        fades[late] |= gaps < share * reach[early]
    return fades


def is_clear(found: Movements, rest: Rest, level: np.ndarray) -> np.ndarray:
    """Drop what is barely above rest in a channel whose bursts are far above it."""
    lengths, width = np.diff(found.limits)[:, 0], rest.frames.count(_UNREST[0])
    if len(lengths) < 2:
        return np.ones(len(lengths), bool)
    # A held contraction has no more say in what is usual.
    votes = np.minimum(lengths, HELD * rest.frames.rate)
    usual = partial(np.quantile, q=0.75, method="inverted_cdf", weights=votes)
    energy = summed(10 ** (level / 10), found.limits)
    # Beside the usual burst, one that is far briefer counts as weaker.
    size = decibels(energy / np.maximum(lengths, usual(votes) / 2))
    strong = size >= usual(size) - _FAINTER
    between = np.ones(len(level), bool)
    for start, stop in found.limits.tolist():
        between[max(start - width, 0) : stop + width] = False
    # A level that lasts, as in a run with a higher gain, is no peak of rest.
    lasting = grey_opening(level, rest.frames.count(CYCLE))
    means = (moving_mean(rest.power, width) / 10 ** (lasting / 10))[between]
    unrest = np.quantile(means, _UNREST[1]) if len(means) else 1.0
    clear = decibels(energy / lengths) >= _CLEAR + decibels(unrest)
    return strong | (clear & (lengths >= _TWITCH * rest.frames.rate))
