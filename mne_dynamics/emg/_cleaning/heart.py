"""Finding heartbeats, or stimuli at a like pace, and allowing for what they leave."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from .._frames import Frames
from .._trace import TINY, Trace, blocks, median, moving_mean
from .floor import CYCLE
from .templates import HALF, MIN_COUNT, match, most_typical, outlasts, subtract, windows

_RATE = 250.0  # Hz, at which beats are sought, and four times their highest frequency
_APART = 0.3  # s between beats, at 200 a minute
_CLEAR = 0.7  # the share of the median beat's energy that the template explains
_RESIDUE = 0.12  # s to either side of the R wave; the high-pass removes P and T waves
_LOWEST = 16.0  # Hz; a slower waveform is an artefact that comes with each movement


def _find_beats(trace: Trace) -> np.ndarray | None:
    """Find a waveform that recurs at the rate of a heart.

    Bursts are noise, so they never resemble one another in this way.
    """
    half, apart = trace.samples(HALF), trace.samples(_APART)
    cutoff = min(_RATE / 4, 0.4 * trace.sfreq)
    sos = signal.butter(2, cutoff, fs=trace.sfreq, output="sos").astype(np.float32)
    low = signal.sosfilt(sos, signal.sosfilt(sos, trace.data)[::-1])[::-1]
    power = moving_mean(low**2, half)
    if len(beats := signal.find_peaks(power, distance=apart)[0]) < MIN_COUNT:
        return None
    # Start from the third of the peaks that stand out most from their surroundings.
    alone = power[beats] / (moving_mean(power, 2 * apart)[beats] + TINY)
    template = most_typical(low, beats[alone >= np.quantile(alone, 2 / 3)], half)
    for _ in range(3):
        beats, explained = match(low, template, apart // 2, (0.5, 2))
        if len(beats) < MIN_COUNT:
            return None
        template = median(windows(low, half)[beats])
    # A motor unit, a tremor or a narrow band of noise recurs too, but faster.
    paced = apart <= np.median(np.diff(beats)) <= CYCLE * trace.sfreq
    return beats if paced and np.median(explained) >= _CLEAR else None


def remove_heartbeats(trace: Trace) -> Trace:
    """Subtract each beat, if there is a heart."""
    factor, half = max(int(trace.sfreq / _RATE), 1), trace.samples(HALF)
    if (beats := _find_beats(slow := trace.slower(factor))) is None:
        return trace
    # Align them at the full rate: to one of them, and then to their median.
    beats = trace.from_recording(slow.in_recording(beats))
    template = most_typical(trace.data, beats, half)
    wider = windows(trace.data, half + factor)[beats]
    near = sliding_window_view(wider, len(template), axis=1)
    for _ in range(2):
        shifts = (near @ template).argmax(axis=1)
        template = median(shapes := near[np.arange(len(near)), shifts])
    beats = np.clip(beats + shifts - factor, 0, len(trace.data) - 1)
    # Short bursts can look alike at low frequencies, but not over the whole band.
    pieces = blocks(trace.data, len(template))
    noise = np.quantile(np.vecdot(pieces, pieces), 0.3)
    if template @ template < _CLEAR * (np.median(np.vecdot(shapes, shapes)) - noise):
        return trace
    # The frequency of what two halves of the beats share, which no EMG can raise.
    halves = np.array([median(shapes[k::2]) for k in (0, 1)])
    steps = np.diff(halves) * trace.sfreq / (2 * np.pi)
    freq = np.sqrt(abs(steps[0] @ steps[1] / (halves[0] @ halves[1] + TINY)))
    # A stimulus that varies is better left whole, to be known as a transient.
    spread = median((shapes - template) ** 2) @ template**2
    varies = spread > noise * np.mean(template**2)
    if freq < _LOWEST or (freq > _RATE / 4 and (varies or outlasts(template))):
        return trace
    taper = signal.windows.tukey(len(template), 0.3)
    return replace(trace, data=subtract(trace.data, beats, taper), beats=beats)


def cardiac_variance(
    power: np.ndarray, beats: np.ndarray, frames: Frames
) -> np.ndarray:
    """Get the factor by which beats, as they differ, raise the noise of each frame."""
    variance = np.ones_like(power)
    if len(beats):
        reach = frames.count(_RESIDUE)
        rows = frames.of(beats)[:, None] + np.arange(-2 * reach, 2 * reach + 1)
        rows = np.clip(rows, 0, len(power) - 1)
        # The quieter half of the beats are free of bursts. Their worse residues count.
        around = np.median(power[rows], axis=1)
        profile = np.quantile(power[rows[around <= np.median(around)]], 0.8, axis=0)
        # Activity that outlasts the beat follows a stimulus, and is no residue.
        beside = np.median([profile[:reach], profile[-reach:]], axis=1).max()
        profile /= beside + TINY * profile.max()
        for lag in reach + np.flatnonzero(profile[reach:-reach] > 1):
            variance[rows[:, lag]] = np.maximum(variance[rows[:, lag]], profile[lag])
    return variance
