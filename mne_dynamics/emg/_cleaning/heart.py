"""Subtracting heartbeats as a template, and allowing for what they leave."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from .._frames import Frames
from .._trace import Trace, blocks

_HALF = 0.08  # s to either side of the R wave, which holds the QRS complex
_LOWPASS = 60.0  # Hz, above which a beat has little power
_APART, _SLOWEST = 0.3, 2.0  # s between beats, at 200 and at 30 a minute
_HEIGHT = 4.5  # median magnitudes, or three standard deviations of noise
_MIN_BEATS = 4  # that are clear
_MAX_ITERATIONS, _SETTLED = 10, 0.01  # until the template forgets how it was started
_RATE = 250.0  # Hz, at which beats are sought
_MAX_COMPARED = 200  # beats, which is ample for a median
# The share of a beat's energy that the template explains, for it to be taken or clear.
_TAKEN, _CLEAR = 0.4, 0.6
_RESIDUE = 0.12  # s to either side of the R wave; the high-pass removes P and T waves
_LOWEST = 16.0  # Hz; a slower waveform is an artefact that comes with each movement


def _median_beat(windows: np.ndarray, beats: np.ndarray) -> np.ndarray:
    return np.median(windows[beats[:: len(beats) // _MAX_COMPARED + 1]], axis=0)


def _find_beats(trace: Trace) -> np.ndarray | None:
    """Find a slow waveform that recurs at the rate of a heart.

    Bursts are noise, so they never resemble one another in this way.
    """
    half, apart = trace.samples(_HALF), trace.samples(_APART)
    cutoff = min(_LOWPASS, 0.4 * trace.sfreq)
    sos = signal.butter(2, cutoff, fs=trace.sfreq, output="sos").astype(np.float32)
    low = np.pad(signal.sosfilt(sos, signal.sosfilt(sos, trace.data)[::-1])[::-1], half)
    windows = sliding_window_view(low, 2 * half + 1)
    height = _HEIGHT * np.median(abs(low[:: len(low) // 20_000 + 1]))
    beats = signal.find_peaks(abs(low), height, distance=apart)[0] - half
    beats = beats[(beats >= 0) & (beats < len(windows))]
    if len(beats) < _MIN_BEATS:
        return None
    # Start from the candidate of usual height that most others resemble closely.
    heights = abs(windows[beats, half])
    shapes = windows[
        beats[np.argsort(abs(heights - np.median(heights)))[:_MAX_COMPARED]]
    ]
    unit = shapes / np.linalg.norm(shapes, axis=1, keepdims=True)
    template = shapes[np.sum(np.maximum(unit @ unit.T, 0) ** 8, axis=1).argmax()]
    for _ in range(_MAX_ITERATIONS):
        last = template
        size = signal.oaconvolve(low, template[::-1], "valid") / (template @ template)
        beats = signal.find_peaks(size, (0.5, 2), distance=apart // 2)[0]
        energy = np.sum(windows[beats] ** 2, axis=1)
        explained = size[beats] ** 2 * (template @ template) / energy
        beats, explained = beats[explained > _TAKEN], explained[explained > _TAKEN]
        if np.sum(explained > _CLEAR) < _MIN_BEATS:
            return None
        template = _median_beat(windows, beats)
        if np.linalg.norm(template - last) < _SETTLED * np.linalg.norm(template):
            break
    # A motor unit or a tremor recurs too, but again and again within one heartbeat.
    alike = signal.find_peaks(size, (0.7, 1.4), distance=half // 2)[0]
    if len(alike) > 2 and np.quantile(np.diff(alike), 0.75) < apart:
        return None
    often = np.median(np.diff(beats)) <= _SLOWEST * trace.sfreq
    return beats if often and np.median(explained) >= _CLEAR else None


def remove_heartbeats(trace: Trace) -> Trace:
    """Subtract the median beat, scaled and shifted to each, if there is a heart."""
    if len(trace.data) < _MIN_BEATS * trace.sfreq * 0.8:
        return trace
    factor = max(int(trace.sfreq / _RATE), 1)
    if (beats := _find_beats(slow := trace.slower(factor))) is None:
        return trace
    beats = trace.from_recording(slow.in_recording(beats))
    half, shift = trace.samples(_HALF), trace.samples(0.004)
    data = np.pad(trace.data, half)
    windows = sliding_window_view(data, 2 * half + 1)
    template = _median_beat(windows, beats)
    # Short bursts can look alike at low frequencies, but not over the whole band.
    pieces, shapes = blocks(trace.data, len(template)), windows[beats]
    noise = np.quantile(np.vecdot(pieces, pieces), 0.3)
    if template @ template < 0.5 * (np.median(np.vecdot(shapes, shapes)) - noise):
        return trace
    # The frequency of what two halves of the beats share, which no EMG can raise.
    halves = np.array([_median_beat(windows, beats[k::2]) for k in (0, 1)])
    steps = np.diff(halves) * trace.sfreq / (2 * np.pi)
    shared = halves[0] @ halves[1]
    if not _LOWEST**2 * shared < steps[0] @ steps[1] < _LOWPASS**2 * shared:
        return trace
    # A stimulus jumps. No beat is as steep as a wave of twice its highest frequency.
    steepest = abs(np.diff(template)).max() * trace.sfreq / (2 * np.pi)
    if steepest > 2 * _LOWPASS * abs(template).max():
        return trace
    template *= signal.windows.tukey(len(template), 0.3)
    # The slope stands for a shift by a fraction of a sample.
    basis = np.array([template, np.gradient(template)])
    weights = np.clip(shapes @ np.linalg.pinv(basis), [0, -shift], [2, shift])
    for beat, wave in zip(beats, weights.astype(np.float32) @ basis, strict=True):
        data[beat : beat + len(wave)] -= wave
    return replace(trace, data=data[half:-half], beats=beats)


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
        profile /= beside + 1e-12 * profile.max()
        for lag in reach + np.flatnonzero(profile[reach:-reach] > 1):
            variance[rows[:, lag]] = np.maximum(variance[rows[:, lag]], profile[lag])
    return variance
