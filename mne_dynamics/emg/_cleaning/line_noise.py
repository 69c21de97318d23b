"""Subtracting line noise as sinusoids. A notch filter would ring after each burst."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from ..._data.lines import MAINS
from .._trace import MAX_ESTIMATES, TINY, Trace, batches

_BLOCK = 0.1  # s, in which mains harmonics are orthogonal
_OVERLAP = 10  # blocks on each sample, so that where they fall matters little
_MIN_WEIGHT = 1e-5  # of a block in a burst, which keeps the smoother solvable
# The second difference of a line's complex amplitude from block to block, over its
# size. This lets the mains wander by a tenth of a hertz within a second.
_BEND = 0.01


def remove_line_noise(trace: Trace, lines: np.ndarray) -> None:
    """Subtract spectral lines in place. Frequencies are in cycles a sample."""
    size, mains = trace.samples(_BLOCK), max(MAINS) / trace.sfreq
    hop = max(min(len(trace.data) // MAX_ESTIMATES, size // 2), size // _OVERLAP, 1)
    if len(lines := lines[: size // 4]):  # half of what a block can hold
        # Blocks keep step with the clock, so that cropping leaves them where they are.
        for x, skip in zip(trace.split(), -trace.ticks % hop, strict=True):
            wave = _fit_lines(x[skip:], lines, min(size, len(x) - skip), hop, mains)
            x -= wave[hop - skip :][: len(x)]


def smooth(values: np.ndarray, weights: np.ndarray, stiffness: float) -> np.ndarray:
    """Minimise sum w |z - values|² + stiffness * sum |second difference of z|²."""
    if len(values) < 3:
        return values
    ones, bands = np.ones(len(values) - 2), np.zeros((3, len(values)))
    bands[0] = weights + stiffness * np.convolve(ones, [1, 4, 1])
    bands[1, :-1] = stiffness * np.convolve(ones, [-2, -2])
    bands[2, :-2] = stiffness
    parts = (weights * values).view(float).reshape(-1, 2)  # real, and so faster
    return linalg.solveh_banded(bands, parts, lower=True, check_finite=False) @ [1, 1j]


def _fit_blocks(
    x: np.ndarray, waves: np.ndarray, hop: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit real waves (n_waves, size) to the block that starts at every hop.

    Gives their amplitudes, the energy that they leave, and a block's mean energy.
    """
    windows = sliding_window_view(x, waves.shape[1])[::hop]
    inverse, gram = np.linalg.pinv(waves, rcond=1e-2), waves @ waves.T
    fitted = np.empty((len(windows), len(waves)), np.float32)
    whole, left = np.empty((2, len(windows)))
    for rows in batches(*windows.shape):
        part = windows[rows].astype(float)
        fitted[rows] = own = part @ inverse
        whole[rows] = np.einsum("ij,ij->i", part, part)
        left[rows] = whole[rows] - np.einsum("ij,ij->i", own @ gram, own)
    return fitted, np.maximum(left, 0), whole.mean()


def _fit_lines(
    x: np.ndarray, lines: np.ndarray, size: int, hop: int, mains: float
) -> np.ndarray:
    """Give sinusoids whose amplitude and phase change smoothly, from one hop before x.

    These are measured in blocks that overlap. Those in bursts count less. A strong
    line is followed more closely, as is a harmonic, which wanders further.
    """
    waves = np.exp(2j * np.pi * lines[:, None] * np.arange(max(size, hop)))
    waves = np.stack([waves.real, -waves.imag], axis=1).reshape(2 * len(lines), -1)
    fitted, left, whole = _fit_blocks(x, waves[:, :size], hop)
    noise = np.quantile(left, 0.2) + 1e-9 * left.mean() + 1e-14 * whole + 1e-300
    weights = np.maximum(noise / np.maximum(left, noise), _MIN_WEIGHT)
    error = 4 * noise / size**2  # the variance of a block's measurement
    # Each step takes the tangent at the block whose middle is nearest to its own.
    steps = np.arange(-1, len(x) // hop + 1)
    middles = steps - (size / hop - 1) / 2
    nearest = np.clip(np.round(middles), 0, len(left) - 1).astype(int)
    parts = np.empty((len(steps), 2, len(lines)), np.complex64)
    for k, measured in enumerate(fitted.view(np.complex64).T):
        turns = np.exp(2j * np.pi * lines[k] * hop * steps)
        bend = (_BEND * max(lines[k] / mains, 1) * float(np.median(abs(measured)))) ** 2
        stiffness = error / (bend + TINY * error) * (size / hop) ** 4
        values = smooth(measured * turns[1 : len(left) + 1].conj(), weights, stiffness)
        slopes = (np.gradient(values) if len(values) > 1 else 0 * values)[nearest]
        parts[:, 0, k] = (values[nearest] + slopes * (middles - nearest)) * turns
        parts[:, 1, k] = slopes * turns
    waves, age = waves[:, :hop], (np.arange(hop) + 0.5) / hop - 0.5
    basis = np.vstack([waves, waves * age]).astype(np.float32)
    return (parts.view(np.float32).reshape(len(steps), -1) @ basis).ravel()
