"""Subtracting hum as sinusoids. A notch filter would ring after each burst."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage, signal

from .._trace import Trace, frames

_BLOCK = 0.1  # s, in which mains harmonics are orthogonal
_MAINS, _N_HARMONICS = (50, 60), 4  # Hz, and the multiples at which EMG is strong
_LOWEST = 30.0  # Hz; peaks below are a heart's or a tremor's
_MAX_SPECTRA = 200  # seconds that are searched for lines
_AROUND = 15  # bins, against whose median a peak is judged
# The second difference of a line's complex amplitude from block to block, over its
# size. This lets the mains wander by a tenth of a hertz within a second.
_BEND = 0.01
_MAX_STIFFNESS = 200.0  # so that even a faint line is followed within about a second


def remove_hum(trace: Trace) -> Trace:
    """Subtract every narrow spectral line."""
    if not len(lines := _find_lines(trace)):
        return trace
    return trace.map(lambda x: _remove_lines(x, lines, trace.samples(_BLOCK)))


def _spectra(trace: Trace) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Give spectra, those a sample later, weights that even them, and their size."""
    lengths = np.sort(np.diff(trace.edges))
    usual = lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)]
    size = min(trace.samples(1.0), int(usual) - 1, len(trace.data) // 3)
    starts = np.concatenate(
        [np.arange(a, b - size, size) for a, b in sliding_window_view(trace.edges, 2)]
    )
    starts = starts[:: -(-len(starts) // _MAX_SPECTRA)]
    windows = sliding_window_view(trace.data, size)
    taper = signal.windows.hann(size, sym=False)
    spectra, later = (np.fft.rfft(windows[starts + k] * taper) for k in (0, 1))
    noise = np.median(abs(spectra), axis=1) + 1e-9 * abs(spectra).mean()
    # The quietest fifth count alike, lest one silent second outweigh all others.
    weights = np.maximum(noise, np.quantile(noise, 0.2)) ** -2
    return spectra, later, weights, size


def find_notches(trace: Trace) -> list[float]:
    """Find the mains harmonics at which a notch filter has been applied, in Hz."""
    if trace.envelope:
        return []
    spectra, _, weights, size = _spectra(trace)
    power, found = weights @ abs(spectra) ** 2, []
    around = ndimage.median_filter(power, _AROUND, mode="mirror")
    # Less than noise falls to by chance, and than a smooth spectrum bends.
    low = power < min(np.exp(-3.5 / np.sqrt(len(spectra))), 0.7) * around
    for mains in _MAINS:
        for freq in mains * np.arange(1.0, _N_HARMONICS + 1):
            if freq < 0.45 * trace.sfreq and low[round(freq * size / trace.sfreq)]:
                found.append(freq)
    return found


def _find_lines(trace: Trace) -> np.ndarray:
    """Find narrow peaks in the spectrum of quieter seconds, in cycles a sample."""
    spectra, later, weights, size = _spectra(trace)
    power = weights @ abs(spectra) ** 2
    around = ndimage.median_filter(power, _AROUND, mode="mirror")
    excess = 2.5 + 10 / np.sqrt(len(spectra))  # more than noise reaches by chance
    peaks = signal.find_peaks(np.r_[power, 0], height=excess * np.r_[around, 0])[0]
    peaks = peaks[peaks > _LOWEST * size / trace.sfreq]
    # The phase advance over one sample gives the frequency between the bins.
    found = abs(np.angle(weights @ (later * spectra.conj())[:, peaks])) / (2 * np.pi)
    most = trace.samples(_BLOCK) // 4  # half of what a block can hold
    return found[np.argsort(-power[peaks] / around[peaks])[:most]]


def smooth(values: np.ndarray, weights: np.ndarray, stiffness: float) -> np.ndarray:
    """Minimise sum w |z - values|² + stiffness * sum |second difference of z|²."""
    if len(values) < 3:
        return values
    ones, bands = np.ones(len(values) - 2), np.zeros((3, len(values)))
    bands[0] = weights + stiffness * np.convolve(ones, [1, 4, 1])
    bands[1, :-1] = stiffness * np.convolve(ones, [-2, -2])
    bands[2, :-2] = stiffness
    return linalg.solveh_banded(bands, weights * values, lower=True)


def _remove_lines(x: np.ndarray, lines: np.ndarray, size: int) -> np.ndarray:
    """Subtract sinusoids whose amplitude and phase change smoothly.

    Loud blocks count less, and a strong line is followed more closely.
    """
    size = min(size, len(x))
    blocks = frames(x, size)
    waves = np.exp(2j * np.pi * lines[:, None] * np.arange(size))
    real = np.vstack([waves.real, -waves.imag])
    fitted = blocks @ np.linalg.pinv(real, rcond=1e-2)
    left = np.mean((blocks - fitted @ real) ** 2, axis=1)
    noise = np.quantile(left, 0.2) + 1e-9 * left.mean() + 1e-300
    weights = np.maximum(noise / np.maximum(left, noise), 1e-8)
    turns = np.exp(2j * np.pi * lines * size * np.arange(len(blocks) + 1)[:, None])
    measured = (fitted[:, : len(lines)] + 1j * fitted[:, len(lines) :]) / turns[:-1]
    # The variance of a block's measurement, and that of the line's true bend.
    error, bends = 4 * noise / size, (_BEND * np.median(abs(measured), axis=0)) ** 2
    stiffness = error / np.maximum(bends, error / _MAX_STIFFNESS)
    values = np.column_stack(
        [smooth(z, weights, s) for z, s in zip(measured.T, stiffness, strict=True)]
    )
    slopes = np.gradient(values, axis=0) if len(values) > 1 else 0 * values
    # One more block serves the samples that are left over.
    values = np.vstack([values, values[-1] + slopes[-1]]) * turns
    slopes = np.vstack([slopes, slopes[-1]]) * turns
    age = (np.arange(size) + 0.5) / size - 0.5
    parts = np.hstack([values.real, values.imag, slopes.real, slopes.imag])
    return x - (parts @ np.vstack([real, real * age])).ravel()[: len(x)]
