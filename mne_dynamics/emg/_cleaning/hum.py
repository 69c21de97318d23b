"""Subtracting hum as sinusoids. A notch filter would ring after each burst."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from ..._data.lines import FASTEST_RHYTHM, MAINS, QuietSpectrum
from .._trace import Trace

_BLOCK = 0.1  # s, in which mains harmonics are orthogonal
# So many blocks lie on each sample, that it may matter little where they fall. Long
# recordings keep to so many blocks, down to an overlap of a half.
_OVERLAP, _MAX_BLOCKS = 10, 20_000
_MIN_WEIGHT = 1e-5  # of a loud block, which keeps the smoother's equations solvable
_N_HARMONICS = 4  # of the mains, at which EMG is strong
_WINDOWS = 0.3, 1.0  # s for a spectrum; a short one fits in the rest of a trial
# The second difference of a line's complex amplitude from block to block, over its
# size. This lets the mains wander by a tenth of a hertz within a second.
_BEND = 0.01
_MAX_STIFFNESS = 200.0  # so that even a faint line is followed within about a second


def remove_hum(trace: Trace) -> Trace:
    """Subtract every narrow spectral line."""
    size, mains = trace.samples(_BLOCK), max(MAINS) / trace.sfreq
    most = size // 4  # half of what a block can hold
    if not len(lines := _spectrum(trace).lines(FASTEST_RHYTHM / trace.sfreq)[:most]):
        return trace
    return trace.map(lambda x: _remove_lines(x, lines, size, mains))


def _spectrum(trace: Trace) -> QuietSpectrum:
    """Measure the spectrum in windows that fit the usual span."""
    lengths = np.sort(np.diff(trace.edges))
    usual = int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)])
    shortest, longest = map(trace.samples, _WINDOWS)
    size = min(max(usual // 4, shortest), longest, usual - 1, len(trace.data) // 3)
    return QuietSpectrum([x[:, None, None] for x in trace.split()], size)


def find_notches(trace: Trace) -> list[float]:
    """Find the mains harmonics at which a notch filter has been applied, in Hz."""
    if trace.envelope:
        return []
    spectrum, found = _spectrum(trace), []
    # Less than noise falls to by chance, and than a smooth spectrum bends.
    low = (
        spectrum.power
        < min(np.exp(-3.5 / np.sqrt(spectrum.count)), 0.7) * spectrum.around
    )
    for mains in MAINS:
        for freq in mains * np.arange(1.0, _N_HARMONICS + 1):
            cycles = freq / trace.sfreq
            if cycles < 0.45 and low[round(cycles * spectrum.size)]:
                found.append(freq)
    return found


def smooth(values: np.ndarray, weights: np.ndarray, stiffness: float) -> np.ndarray:
    """Minimise sum w |z - values|² + stiffness * sum |second difference of z|²."""
    if len(values) < 3:
        return values
    ones, bands = np.ones(len(values) - 2), np.zeros((3, len(values)))
    bands[0] = weights + stiffness * np.convolve(ones, [1, 4, 1])
    bands[1, :-1] = stiffness * np.convolve(ones, [-2, -2])
    bands[2, :-2] = stiffness
    return linalg.solveh_banded(bands, weights * values, lower=True)


def _remove_lines(
    x: np.ndarray, lines: np.ndarray, size: int, mains: float
) -> np.ndarray:
    """Subtract sinusoids whose amplitude and phase change smoothly.

    These are measured in blocks that overlap. Loud blocks count less, and a strong
    line is followed more closely, as is a harmonic, which wanders further than the
    mains. Frequencies are in cycles a sample.
    """
    size = min(size, len(x))
    hop = max(min(len(x) // _MAX_BLOCKS, size // 2), size // _OVERLAP, 1)
    waves = np.exp(2j * np.pi * lines[:, None] * np.arange(size))
    real = np.vstack([waves.real, -waves.imag])
    blocks = np.ascontiguousarray(sliding_window_view(x, size)[::hop])
    fitted = blocks @ np.linalg.pinv(real, rcond=1e-2)
    whole = np.einsum("ij,ij->i", blocks, blocks)
    left = np.maximum(
        whole - np.einsum("ij,ij->i", fitted @ (real @ real.T), fitted), 0
    )
    noise = np.quantile(left, 0.2) + 1e-9 * left.mean() + 1e-14 * whole.mean() + 1e-300
    weights = np.maximum(noise / np.maximum(left, noise), _MIN_WEIGHT)
    steps = np.arange(-(-len(x) // hop))
    turns = np.exp(2j * np.pi * lines * hop * steps[:, None])
    measured = fitted[:, : len(lines)] + 1j * fitted[:, len(lines) :]
    measured *= turns[: len(blocks)].conj()
    # The variance of a block's measurement, and that of the line's true bend.
    error, harmonics = 4 * noise / size**2, np.maximum(lines / mains, 1)
    bends = (_BEND * harmonics * np.median(abs(measured), axis=0)) ** 2
    stiffness = error / np.maximum(bends, error / _MAX_STIFFNESS) * (size / hop) ** 4
    values = np.column_stack(
        [smooth(z, weights, s) for z, s in zip(measured.T, stiffness, strict=True)]
    )
    slopes = np.gradient(values, axis=0) if len(values) > 1 else 0 * values
    # Each step takes the tangent at the block whose middle is nearest to its own.
    middles = steps - (size / hop - 1) / 2
    nearest = np.clip(np.round(middles), 0, len(blocks) - 1).astype(int)
    values = (values[nearest] + slopes[nearest] * (middles - nearest)[:, None]) * turns
    slopes = slopes[nearest] * turns
    real, age = real[:, :hop], (np.arange(hop) + 0.5) / hop - 0.5
    parts = np.hstack([values.real, values.imag, slopes.real, slopes.imag])
    return x - (parts @ np.vstack([real, real * age])).ravel()[: len(x)]
