"""Removing drift, hum and heartbeats without smearing a burst back in time."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage, signal

from .._trace import Trace, moving_mean
from .heart import remove_heartbeats
from .hum import remove_hum

_HIGHPASS = 20.0  # Hz, the usual lower edge of surface EMG
# Cables and electrodes that move give up to 20 Hz, often far larger than the EMG.
_MOTION, _MOTION_ORDER = 35.0, 6
_SWING, _MOSTLY = 0.15, 2.2  # s, and the loss of power in them that shows an artefact
_MAX_USUAL = 2.5  # the loss of rest at the lowest rate; more is an artefact throughout
_NOTCH_WIDTH = 20.0  # Hz: ten times a usual notch's, whose ringing it cuts by 20 dB


def clean(trace: Trace) -> Trace:
    """Leave the muscle's signal and the steady noise.

    The high-pass is causal. One of its two differences comes first, so that
    neither an offset nor hum rings at the start of a span.
    """
    if trace.envelope:
        return trace
    trace = remove_hum(trace.map(lambda x: np.diff(x, prepend=2 * x[0] - x[1])))
    b, a = signal.butter(2, _HIGHPASS, "highpass", fs=trace.sfreq)
    trace = trace.map(lambda x: signal.lfilter([b[0], -b[0]], a, np.r_[0, x[1:]]))
    return remove_heartbeats(trace)


def remove_artefacts(trace: Trace, ringing: list[float]) -> Trace:
    """Remove the ringing of notch filters, and motion artefacts where they occur.

    Both filters are causal. The steep high-pass itself rings and delays, so it is
    used only near where it takes away most of the power.
    """
    if trace.envelope:
        return trace
    cutoff, width = min(_MOTION, trace.sfreq / 4), trace.samples(_SWING)
    sos = signal.butter(_MOTION_ORDER, cutoff, "high", fs=trace.sfreq, output="sos")
    notches = [signal.iirnotch(f, f / _NOTCH_WIDTH, trace.sfreq) for f in ringing]

    for b, a in notches:
        trace = trace.map(partial(signal.lfilter, b, a))
    fast = trace.map(partial(signal.sosfilt, sos))
    whole, left = (
        t.map(lambda x: moving_mean(x**2, width)).data for t in (trace, fast)
    )
    # The filter takes some of any signal, which is made up for to keep rest level.
    usual = np.clip(np.median(whole / (left + 1e-300)), 1, _MAX_USUAL)
    # Its delay must not make the start of a burst look slow.
    slow = whole > _MOSTLY * usual * ndimage.maximum_filter1d(left, width // 2)
    near = ndimage.maximum_filter1d(slow, 2 * width)
    return replace(trace, data=np.where(near, np.sqrt(usual) * fast.data, trace.data))
