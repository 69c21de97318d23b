"""Removing drift, hum and heartbeats without smearing a burst back in time."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from .._shared.spans import runs
from ._trace import Trace, frame_means

_HIGHPASS = 20.0  # Hz, the usual lower edge of surface EMG
_BLOCK = 0.1  # s, in which hum is steady and mains harmonics are orthogonal


def make_trace(spans: list[tuple[int, np.ndarray]], sfreq: float, rate: float) -> Trace:
    """Join (first sample, data) spans, averaged down to no less than ``rate``.

    Flat stretches are dropouts and are left out, unless they are common and lie
    between short pieces. They are then the rest itself, and get a trace of noise.
    An envelope gets random signs, which make it a signal of that amplitude.
    """
    least = int(0.1 * sfreq)
    flats = [runs(np.diff(x) == 0) for _, x in spans]
    flats = [found[found[:, 1] - found[:, 0] >= least] + [0, 1] for found in flats]
    total, n_flat = sum(len(x) for _, x in spans), sum(np.diff(f).sum() for f in flats)
    piece = (total - n_flat) / max(sum(map(len, flats)) - 1, 1)
    silent_rest = n_flat > 0.4 * total and piece < 5 * sfreq
    envelope = _is_envelope(max((x for _, x in spans), key=len), sfreq)
    decim, parts, origins = max(int(sfreq / rate), 1), [], []
    rng = np.random.default_rng(0)
    for (origin, x), flat in zip(spans, flats, strict=True):
        if silent_rest:
            level = 1e-3 * max(np.ptp(other) for _, other in spans)
            x, flat = x + level * rng.random(len(x)), flat[:0]
        for start, stop in np.r_[0, flat.ravel(), len(x)].reshape(-1, 2):
            if stop - start >= least:
                stop -= (stop - start) % decim
                parts.append(x[start:stop].reshape(-1, decim).mean(axis=1))
                origins.append(origin + start + decim // 2)
    edges = np.cumsum([0, *map(len, parts)])
    data = np.concatenate([[], *parts])
    if envelope:
        data *= rng.choice([-1, 1], len(data))
    return Trace(data, edges, np.array(origins), decim, sfreq / decim)


def _is_envelope(x: np.ndarray, sfreq: float) -> bool:
    """Tell whether a signal has been rectified and then smoothed."""
    x = x[:: max(round(0.004 * sfreq), 1)][:100_000]
    if len(x) < 100:
        return False
    low, middle, high = np.quantile(x, [0.05, 0.5, 0.99])
    rising = np.diff(x) > 0
    smooth = np.mean(rising[1:] == rising[:-1]) > 0.7 and 0.3 < rising.mean() < 0.7
    return bool(
        smooth and 0 < low and 1.5 * low < high and middle - low < high - middle
    )


def clean(trace: Trace) -> Trace:
    """Leave the muscle's signal and the steady noise.

    The high-pass is causal. One of its two differences comes first, so that
    neither an offset nor hum rings at the start of a span.
    """
    trace = trace.map(lambda x: np.diff(x, prepend=2 * x[0] - x[1]))
    if len(lines := _find_lines(trace)):
        trace = trace.map(lambda x: _remove_lines(x, lines, trace.samples(_BLOCK)))
    b, a = signal.butter(2, _HIGHPASS, "highpass", fs=trace.sfreq)
    trace = trace.map(lambda x: signal.lfilter([b[0], -b[0]], a, np.r_[0, x[1:]]))
    return _remove_heartbeats(trace)


def _find_lines(trace: Trace) -> np.ndarray:
    """Find narrow peaks in the spectrum of quieter seconds, in cycles a sample."""
    size = min(trace.samples(1.0), int(np.diff(trace.edges).max()))
    starts = np.concatenate(
        [np.arange(a, b - size, size) for a, b in sliding_window_view(trace.edges, 2)]
    )
    if len(starts) < 2:
        return np.empty(0)
    starts = starts[:: -(-len(starts) // 200)]
    windows = sliding_window_view(trace.data, size)
    taper = signal.windows.hann(size, sym=False)
    spectra, later = (np.fft.rfft(windows[starts + k] * taper) for k in (0, 1))
    weights = 1 / np.maximum(
        np.median(abs(spectra), axis=1), 1e-6 * abs(spectra).mean()
    )
    weights = np.minimum(weights, np.quantile(weights, 0.8)) ** 2
    power = weights @ abs(spectra) ** 2
    around = ndimage.median_filter(power, 15, mode="mirror")
    excess = 2.5 + 10 / np.sqrt(len(starts))
    peaks = signal.find_peaks(np.r_[power, 0], height=excess * np.r_[around, 0])[0]
    peaks = peaks[peaks > 1.5 * _HIGHPASS * size / trace.sfreq]
    # The phase advance over one sample gives the frequency between the bins.
    found = abs(np.angle(weights @ (later * spectra.conj())[:, peaks])) / (2 * np.pi)
    return found[
        np.argsort(-power[peaks] / around[peaks])[: trace.samples(_BLOCK) // 4]
    ]


def _remove_lines(x: np.ndarray, lines: np.ndarray, size: int) -> np.ndarray:
    """Subtract sinusoids of slowly changing amplitude and phase.

    A notch filter would ring after each burst. Here loud blocks just count less.
    """
    size = min(size, len(x))
    n_blocks = len(x) // size
    blocks = x[: n_blocks * size].reshape(n_blocks, size)
    waves = np.exp(2j * np.pi * lines[:, None] * np.arange(size))
    real = np.vstack([waves.real, -waves.imag])
    fitted = blocks @ np.linalg.pinv(real, rcond=1e-2)
    rest = np.mean((blocks - fitted @ real) ** 2, axis=1, keepdims=True)
    weights = 1 / (rest + 1e-9 * rest.mean() + 1e-300)
    weights /= weights.max()
    turns = np.exp(2j * np.pi * lines * size * np.arange(n_blocks + 1)[:, None])
    amplitudes = (fitted[:, : len(lines)] + 1j * fitted[:, len(lines) :]) / turns[:-1]
    total, smooth = (
        ndimage.gaussian_filter1d(series, 3, axis=0, mode="constant")
        for series in (weights, weights * amplitudes)
    )
    amplitudes = np.pad(smooth / total, ((0, 1), (0, 0)), "edge") * turns
    return x - (np.hstack([amplitudes.real, amplitudes.imag]) @ real).ravel()[: len(x)]


def _remove_heartbeats(trace: Trace) -> Trace:
    """Subtract a slow waveform that recurs at the rate of a heart, if there is one.

    Bursts are noise, so they never resemble one another in this way.
    """
    half, step = trace.samples(0.08), max(int(trace.sfreq / 250), 1)
    if len(trace.data) < 40 * half:
        return trace
    sos = signal.butter(2, min(60, 0.4 * trace.sfreq), fs=trace.sfreq, output="sos")
    low = np.pad(signal.sosfiltfilt(sos, trace.data), half)
    windows, apart = sliding_window_view(low, 2 * half + 1), trace.samples(0.3)
    height = 4.5 * np.median(abs(low[::step]))
    beats = signal.find_peaks(abs(low), height, distance=apart)[0] - half
    beats = beats[(beats >= 0) & (beats < len(windows))]
    if len(beats) < 4:
        return trace
    # Start from the candidate that most others resemble.
    shapes = windows[beats[:: -(-len(beats) // 300)]]
    unit = shapes / np.linalg.norm(shapes, axis=1, keepdims=True)
    template = shapes[np.sum(np.maximum(unit @ unit.T, 0) ** 8, axis=1).argmax()]
    for _ in range(2):
        size = signal.oaconvolve(low, template[::-1], "valid") / (template @ template)
        beats = signal.find_peaks(size, (0.5, 2), distance=apart // 2)[0]
        energy = np.sum(windows[beats] ** 2, axis=1)
        explained = size[beats] ** 2 * (template @ template) / energy
        beats, explained = beats[explained > 0.4], explained[explained > 0.4]
        if np.sum(explained > 0.6) < max(4, 0.1 * len(windows) / trace.sfreq):
            return trace
        template = np.median(windows[beats], axis=0)
    intervals = np.diff(beats)
    regular = np.median(abs(np.diff(intervals))) < 0.15 * np.median(intervals)
    least = 0.6 if regular else 0.85
    if np.median(explained) < least or np.median(intervals) > 2 * trace.sfreq:
        return trace

    data = np.pad(trace.data, half)
    shapes = sliding_window_view(data, 2 * half + 1)[beats]
    template = np.median(shapes, axis=0)
    # Short bursts can look alike at low frequencies, but not over the whole band.
    noise = np.quantile(frame_means(trace.data**2, len(template)), 0.3)
    if np.mean(template**2) < 0.5 * (np.median(np.mean(shapes**2, axis=1)) - noise):
        return trace
    template *= signal.windows.tukey(len(template), 0.3)
    # The slope stands for a shift by a fraction of a sample.
    basis = np.array([template, np.gradient(template)])
    rows = beats[:, None] + np.arange(len(template))
    weights = np.clip(data[rows] @ np.linalg.pinv(basis), [0, -step], [2, step])
    np.subtract.at(data, rows, weights @ basis)
    return replace(trace, data=data[half:-half], beats=beats)
