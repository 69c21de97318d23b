"""Removing drift, line noise and artefacts without smearing a burst back in time."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage, signal

from ..._data.lines import FASTEST_RHYTHM, MAINS, QuietSpectrum
from .._frames import Frames
from .._trace import MIN_SFREQ, TINY, Trace, blocks, causal, moving_mean
from .heart import remove_heartbeats
from .line_noise import remove_line_noise
from .periodic import remove_periodic
from .spectrum import find_band_edge, find_notches, measure_spectrum

_HIGHPASS = 20.0  # Hz, the usual lower edge of surface EMG
# Cables and electrodes that move give up to 20 Hz, often far larger than the EMG.
_MOTION, _MOTION_ORDER = 35.0, 6
_SWING, _MOSTLY = 15, 2.2  # frames, and an artefact's loss of power in them
_JUMP = 10.0  # times the power of all the frames before
_MAX_USUAL = 2.5  # the most that rest loses; more is an artefact throughout
_NOTCH_WIDTH = 20.0  # Hz: ten times a usual notch's, whose ringing it cuts by 20 dB
_RUN = 10.0  # s to both sides of a break, from which on each may have its own gain


def _in_own_unit(trace: Trace, data: np.ndarray) -> Trace:
    """Scale data to a size at which single precision can hold their squares."""
    unit = float(np.mean(abs(data), dtype=float)) or 1.0
    data /= unit
    return replace(trace, data=data, unit=np.full(len(trace.origins), unit))


def _equalize_runs(trace: Trace) -> Trace:
    """Scale each run, in place, to the same lower quantile of its moving power."""
    breaks = np.r_[trace.edges[:-1][~trace.resumes], len(trace.data)]
    long = np.diff(breaks) >= _RUN * trace.sfreq
    if len(joins := breaks[1:-1][long[1:] & long[:-1]]):
        for run, x in enumerate(np.split(trace.data, joins)):
            parts = blocks(x, trace.samples(0.1))
            x /= (gain := np.quantile(np.linalg.norm(parts, axis=1), 0.1) or 1.0)
            trace.unit[np.searchsorted(joins, trace.edges[:-1], "right") == run] *= gain
    return trace


def _differences(trace: Trace) -> Trace:
    """Take first differences, which lose the offset, in single precision."""
    x, starts = trace.data, trace.edges[:-1]
    steps = np.empty(len(x), np.float32)
    np.subtract(x[1:], x[:-1], out=steps[1:])
    steps[starts] = steps[starts + 1]
    return _in_own_unit(trace, steps)


def clean(trace: Trace) -> Trace:
    """Leave the muscle's signal and the steady noise, at the rate that they need.

    The high-pass is causal. One of its two differences comes first, so that
    neither an offset nor line noise rings at the start of a span.
    """
    if trace.envelope:
        return _equalize_runs(_in_own_unit(trace, trace.data.astype(np.float32)))
    spectrum = measure_spectrum(steps := _differences(trace))
    band = find_band_edge(spectrum) * trace.sfreq
    if (factor := int(trace.sfreq / max(2 * band, MIN_SFREQ))) > 1:
        spectrum = measure_spectrum(steps := _differences(trace.slower(factor)))
    band = min(band, steps.sfreq / 2)
    trace = replace(steps, band=band, notches=find_notches(spectrum, steps.sfreq))
    # The harmonics of a periodic artefact are lines too, but its template fits better.
    mains, others = _find_lines(trace, spectrum)
    remove_line_noise(trace, mains)
    b, a = signal.butter(2, _HIGHPASS, "highpass", fs=trace.sfreq)
    trace.data[trace.edges[:-1]] = 0
    for x in trace.split():
        x[:] = causal([b[0], -b[0]], a, x)
    if (trace := remove_periodic(trace)).period:
        others = _find_lines(trace, measure_spectrum(trace))[1]
    remove_line_noise(trace, others)
    return remove_heartbeats(_equalize_runs(trace))


def _find_lines(trace: Trace, spectrum: QuietSpectrum) -> tuple[np.ndarray, np.ndarray]:
    """Give the spectral lines in cycles a sample: the mains', and the others."""
    lines = spectrum.lines(FASTEST_RHYTHM / trace.sfreq)
    lines = lines[lines <= trace.band / trace.sfreq]
    orders = trace.sfreq * lines[:, None] / MAINS
    mains = np.any(abs(orders - orders.round()) < 0.01 * orders, axis=1)
    return lines[mains], lines[~mains]


def _jumps(power: np.ndarray) -> np.ndarray:
    """Mark the peaks that are reached within two frames, as no cable's swing is."""
    highest = ndimage.maximum_filter1d(power, _SWING)
    before = np.pad(highest, (_SWING // 2 + 2, 0), "edge")[: len(power)]
    return (power == highest) & (power > _JUMP * before)


def remove_artefacts(trace: Trace, frames: Frames) -> Trace:
    """Remove the ringing of notch filters, and motion artefacts where they occur.

    Both filters are causal. The steep high-pass itself rings and delays, so it is
    used only near where it takes away most of the power, and not after a jump.
    """
    if trace.envelope:
        return trace
    for freq in trace.notches:
        notch = signal.iirnotch(freq, freq / _NOTCH_WIDTH, trace.sfreq)
        trace = trace.map(partial(causal, *notch))
    cutoff, width = min(_MOTION, 0.4 * trace.band), _SWING
    sos = signal.butter(_MOTION_ORDER, cutoff, "high", fs=trace.sfreq, output="sos")
    fast = trace.map(partial(signal.sosfilt, sos.astype(np.float32))).data
    power = frames.power(trace.data)
    whole, left = (moving_mean(x, width) for x in (power, frames.power(fast)))
    # The filter takes some of any signal, which is made up for to keep rest level.
    usual = float(np.clip(np.median(whole / (left + TINY)), 1, _MAX_USUAL))
    # Its delay must not make the start of a burst look slow.
    slow = whole > _MOSTLY * usual * ndimage.maximum_filter1d(left, width // 2 | 1)
    around = partial(ndimage.maximum_filter1d, size=2 * width)
    near = around(slow & ~around(_jumps(power)))
    fast *= usual**0.5
    np.copyto(fast, trace.data, where=frames.by_sample(~near))
    return replace(trace, data=fast)
