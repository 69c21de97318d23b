"""Which activity is a burst, and which pieces are one."""

import numpy as np
from scipy.fft import dct

from .._detectors.likelihood import EVEN
from .._trace import Trace
from .power import COARSE, LEADS, RESTLESS, Power

_BODY = 15.0  # a burst lasts while its power is within this factor of its peak
_LASTING = 0.12  # s above rest, which no spike rings for
# A piece belongs to the burst before it if it follows within so many seconds with so
# many times less energy.
_FADING, _REBOUND = (0.5, 30.0), (0.15, 5.0)
_LEADING = 0.35  # s before a movement, in which far weaker activity is its preparation
_FALTER, _MAX_FALTER = 0.075, 0.25  # a pause of this share of a burst, up to so many s
_STANDS_OUT = 2.5  # the least peak of a burst over such a background
# Ectopic beats and cable movements have most of their power below 35 Hz, and add
# little above 60 Hz, where half of a muscle's lies.
_SLOW, _MAX_SLOW, _DOUBTFUL_SLOW = 35.0, 0.6, 0.4
_FAST, _MIN_FAST = 60.0, 6.0
# A burst this far over the peaks of rest, in dB, stays unless it is a twitch or slow.
# Others are taken for crosstalk or fidgeting if the usual burst is so much stronger,
_CLEAR, _FAINTER = 7.0, 15.0
_MIN_HEIGHT = 1 / 3  # or if they reach less than this share of its height in dB
_TWITCH, _SMOOTHED_TWITCH = 0.045, 0.2  # s near its peak: in EMG, and in an envelope
_MAX_VOTE = 1.5  # s; a longer burst has no more say in what is usual


def join(bursts: np.ndarray, trace: Trace, interval: float) -> np.ndarray:
    """Mark the bursts that start anew, not within ``interval`` s of the one before."""
    apart = bursts[1:, 0] - bursts[:-1, 1] >= interval * trace.sfreq
    parted = np.diff(trace.span_of(bursts[:, 0])) > 0
    return np.r_[True, apart | parted][: len(bursts)]


def merged(bursts: np.ndarray, anew: np.ndarray) -> np.ndarray:
    """Extend each burst that starts anew over those that follow it."""
    return np.column_stack([bursts[anew, 0], bursts[np.roll(anew, -1), 1]])


def _body(power: Power, start: int, stop: int) -> float:
    """Get the time in seconds for which a burst is near its peak."""
    fine = power.fine[start:stop]
    return np.count_nonzero(fine > fine.max() / _BODY) / power.trace.sfreq


def is_lasting(power: Power, bursts: np.ndarray, min_duration: float) -> np.ndarray:
    """Tell bursts from the single spikes of motor units, stimuli and electrodes."""
    sfreq = power.trace.sfreq
    lasting = bursts[:, 1] - bursts[:, 0] >= min_duration * sfreq
    for k in np.flatnonzero(lasting):
        fine = power.fine[slice(*bursts[k])]
        if np.count_nonzero(fine > EVEN) < _LASTING * sfreq:
            lasting[k] = _body(power, *bursts[k]) >= min_duration
    return lasting


def stands_out(power: Power, bursts: np.ndarray, backgrounds: np.ndarray) -> np.ndarray:
    """Tell bursts from chance clusters in tone, or in the firing of motor units."""
    around = backgrounds[:, 1:].max(axis=1)
    stands = (around < RESTLESS) | (power.peaks(bursts) > _STANDS_OUT * around)
    stands[~stands] = power.is_dense(bursts[~stands])
    return stands


def _bands(x: np.ndarray, sfreq: float) -> tuple[float, float]:
    """Get the share of a signal's power that is slow, and the density of the fast."""
    power = dct(x, norm="ortho") ** 2
    n_slow = round(2 * _SLOW * len(x) / sfreq)
    fast = power[int(len(x) * min(2 * _FAST / sfreq, 0.8)) :].mean()
    # The fewer the values, the more their share varies by chance.
    return power[:n_slow].sum() / power.sum() * (1 - 0.5 / max(n_slow, 1)), fast


def is_muscle(plain: Trace, rest: np.ndarray, bursts: np.ndarray) -> np.ndarray:
    """Tell bursts from slow artefacts, in a trace that is scaled to its rest."""
    at_rest = _bands(plain.data[rest][: 2**15], plain.sfreq)[1]
    found = [_bands(plain.data[start:stop], plain.sfreq) for start, stop in bursts]
    slow, fast = np.reshape(found, (-1, 2)).T
    return (slow < _MAX_SLOW) | (fast > _MIN_FAST * at_rest)


def is_lead(power: Power, bursts: np.ndarray) -> np.ndarray:
    """Mark weak activity that runs into a movement."""
    peaks, lead = power.peaks(bursts), np.zeros(len(bursts), bool)
    near = ~join(bursts, power.trace, _LEADING)[1:]
    lead[:-1] = near & (LEADS * peaks[:-1] <= peaks[1:])
    return lead


def absorb(power: Power, bursts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give a contraction the pieces in which it fades.

    Returns the new limits, and which of them remain.
    """
    trace, bursts = power.trace, bursts.copy()
    energy, spans = power.energy(*bursts.T), trace.span_of(bursts[:, 0])
    keep, main, end = np.ones(len(bursts), bool), 0, 0
    for k, (start, stop) in enumerate(bursts.tolist()):
        (first, last), span = bursts[main], spans[k]
        if k and span == spans[k - 1]:
            # Times count from the burst's own end, so that pieces form no chain.
            gap, length = (start - end) / trace.sfreq, (end - first) / trace.sfreq
            ratio = energy[main] / energy[k]
            if gap < min(_FALTER * length, _MAX_FALTER) and ratio < _FADING[1]:
                bursts[main, 1], keep[k], end = stop, False, stop
                continue
            # The energy of a burst that the span cuts short tells little.
            whole = trace.edges[span + 1] - stop > trace.samples(COARSE / 2)
            rules = (_FADING, _REBOUND) if whole else (_FADING,)
            if any(gap < min(t, length) and ratio > r for t, r in rules):
                bursts[main, 1], keep[k] = stop, False
                continue
        elif k and trace.resumes[span]:
            edge = trace.edges[span]
            if max(start - edge, edge - last) < trace.samples(COARSE / 2):
                bursts[main, 1], keep[k], end = stop, False, stop
                continue
        main, end = k, stop
    return bursts, keep


def is_clear(power: Power, plain: Trace, bursts: np.ndarray) -> np.ndarray:
    """Drop what is barely above rest in a channel whose bursts are far above it."""
    size, trace = power.snr(bursts, COARSE), power.trace
    if len(size) < 2:
        return np.ones(len(size), bool)
    lengths = np.minimum((bursts[:, 1] - bursts[:, 0]) / trace.sfreq, _MAX_VOTE)
    usual, length = np.quantile(
        [size, lengths], 0.75, axis=1, method="inverted_cdf", weights=lengths
    )
    # The few largest could be artefacts.
    spared = 2 + min(len(size) // 10, 3)
    usual = min(usual, np.sort(size)[-spared])
    length = min(length, np.sort(lengths)[-spared])
    keep = power.snr(bursts, max(length / 4, COARSE)) >= usual - _FAINTER
    keep &= size >= usual * _MIN_HEIGHT
    least = _SMOOTHED_TWITCH if trace.envelope else _TWITCH
    for k in np.flatnonzero(~keep & (size >= _CLEAR + power.unrest(bursts))):
        slow = _bands(plain.data[slice(*bursts[k])], plain.sfreq)[0]
        keep[k] = _body(power, *bursts[k]) >= least and slow < _DOUBTFUL_SLOW
    return keep
