"""Spectral lines, such as mains hum, in blocks of (n_times, n_trials, n_signals).

Frequencies are in cycles a sample.
"""

import numpy as np
from scipy import fft, linalg, ndimage, signal

_LINE_EVIDENCE = 4.0  # standard deviations, in two channels at one frequency
_LINE_WINDOW = 8.0  # s, which resolves a line from a rhythm; half of it still does
_NEAR, _FAR = np.arange(3, 5), np.arange(5, 13)  # bins, outside Hann's main lobe
_MAX_SKIRT = 0.2  # the share of its height that a line may have in the near bins
_FASTEST_RHYTHM = 30.0  # Hz, above which brain activity makes no narrow peak
_PHASE_JUMP = 3.0  # medians, which the modulus of noise exceeds once in 500 times
_SLACK = 3  # samples, by which the time of such a jump is uncertain
_MAX_WINDOWS = 200  # more add time, and no evidence that is needed


def find_lines(blocks: list[np.ndarray], sfreq: float) -> np.ndarray:
    """Find the sinusoids that two or more channels hold, strongest first.

    In short trials a rhythm is as narrow as a line, so slow ones are left alone.
    """
    size = min(round(_LINE_WINDOW * sfreq), max(map(len, blocks)) - 1)
    size = min(size, sum(x[..., 0].size for x in blocks) // 4)
    if size < 2 * _FAR[-1] or blocks[0].shape[2] < 2:
        return np.empty(0)
    windows = [
        x[start : start + size + 1, trial]
        for x in blocks
        for start in range(0, len(x) - size, size)
        for trial in range(x.shape[1])
    ]
    windows = windows[:: -(-len(windows) // _MAX_WINDOWS)]
    power, taper, padding = np.zeros(()), signal.get_window("hann", size)[:, None], 4
    for window in windows:
        each = abs(fft.fft(np.diff(window, axis=0) * taper, padding * size, 0)) ** 2
        power = power + each / (np.median(each, axis=0) + np.finfo(float).tiny)
    bins = np.arange(padding * _FAR[0], padding * size // 2 + 1)

    def around(offsets: np.ndarray) -> np.ndarray:
        sides = [power[bins + padding * side * offsets[:, None]] for side in (-1, 1)]
        return np.median(sides, axis=1).max(axis=0)

    peak, near, far = power[bins], around(_NEAR), around(_FAR)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The cube root makes a mean of periodograms about normal.
        evidence = 3 * (np.cbrt(peak / np.maximum(near, far)) - 1) * len(windows) ** 0.5
    evidence = np.where(near - far < _MAX_SKIRT * (peak - far), evidence, 0)
    second = np.sort(evidence, axis=1)[:, -2]
    best = second == ndimage.maximum_filter1d(second, 4 * padding + 1)
    found = np.flatnonzero(best & (second > _LINE_EVIDENCE))
    mains = np.outer(np.arange(1, 9), [50, 60]).ravel() / sfreq
    # The fundamental is strong enough to get through an anti-aliasing filter.
    mains = np.r_[mains[mains <= 0.5], abs(mains[:2] - mains[:2].round())]
    lines = []
    for line in bins[found[np.argsort(-second[found])]] / (padding * size):
        nearest = mains[abs(mains - line).argmin()]
        resolved = size >= _LINE_WINDOW * sfreq / 2
        if not resolved and abs(nearest - line) <= 1 / size:
            lines.append(nearest)
        elif resolved or line * sfreq > _FASTEST_RHYTHM:
            lines.append(line)
    return np.array(lines)


def line_basis(lines: np.ndarray, n_times: int) -> np.ndarray:
    """Span a level and sinusoids that may drift, in at most a third of the samples."""
    times = np.arange(n_times)[:, None]
    waves = np.exp(2j * np.pi * times * lines[: n_times // 12])
    waves = np.hstack([waves, waves * (times / n_times - 0.5)])
    return linalg.orth(np.hstack([np.ones((n_times, 1)), waves.real, waves.imag]), 1e-6)


def without_lines(block: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Regress the lines out of each trial."""
    if not len(lines):
        return block
    basis = line_basis(lines, len(block))
    return block - np.tensordot(basis, np.tensordot(basis.T, block, 1), 1)


def phase_jumps(block: np.ndarray, line: float, width: int) -> np.ndarray:
    """Mark where a line differs most between the ``width`` samples before and after."""
    marks, last = np.zeros(block.shape, bool), len(block) - 2
    if len(at := np.arange(width // 4 + 1, last - width // 4)):
        wave = np.exp(-2j * np.pi * line * np.arange(last + 1))[:, None, None]
        sums = np.cumsum(np.diff(block, axis=0) * wave, axis=0)
        start, stop = np.maximum(at - width, 0), np.minimum(at + width, last)
        a, b = (at - start)[:, None, None], (stop - at)[:, None, None]
        steps = abs((sums[stop] - sums[at]) / b - (sums[at] - sums[start]) / a)
        steps /= np.sqrt(1 / a + 1 / b)
        peaks = steps == ndimage.maximum_filter1d(steps, 2 * width + 1, axis=0)
        marks[at + 1] = peaks & (steps > _PHASE_JUMP * np.median(steps, axis=(0, 1)))
    return ndimage.maximum_filter1d(marks, 2 * _SLACK + 1, axis=0)
