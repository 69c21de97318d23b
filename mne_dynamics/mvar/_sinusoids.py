"""Sinusoids that channels share, such as line noise, and their regressors.

Blocks have shape (n_times, n_trials, n_signals). Frequencies are in cycles a sample.
"""

import numpy as np
from scipy import linalg, ndimage

from .._data.lines import FASTEST_RHYTHM, QuietSpectrum

LINE_WINDOW = 8.0  # s, which resolves a line from a rhythm; half of it still does
LEAST_WINDOW = 24  # samples, in which a line can be seen, and two can be fitted
_PHASE_JUMP = 3.0  # medians, which the modulus of noise exceeds once in 500 times
_LEEWAY = 1.25  # for the noise in the size of a line
_SLACK = 3  # samples, by which the time of such a jump is uncertain


def shared_lines(blocks: list[np.ndarray], sfreq: float) -> np.ndarray:
    """Find the sinusoids that two or more channels hold.

    In short trials a rhythm is as narrow as a line, so slow ones are left alone.
    """
    size = min(round(LINE_WINDOW * sfreq), max(map(len, blocks)) - 2)
    size = min(size, sum(x[..., 0].size for x in blocks) // 4)
    if size < LEAST_WINDOW or blocks[0].shape[2] < 2:
        return np.empty(0)
    lowest = 0 if size >= LINE_WINDOW * sfreq / 2 else FASTEST_RHYTHM / sfreq
    # Differences keep strong slow waves from leaking into every bin.
    changes = [np.diff(x, axis=0) for x in blocks]
    channels = zip(*(np.dsplit(x, x.shape[2]) for x in changes), strict=True)
    found = np.concatenate([QuietSpectrum(x, size).lines(lowest) for x in channels])
    lines = []
    while len(found):
        alike = abs(found - found[0]) < 1 / size
        lines += [np.median(found[alike])] if alike.sum() > 1 else []
        found = found[~alike]
    return np.array(lines)


def highest_peak(blocks: list[np.ndarray], size: int) -> float:
    """Find the frequency that stands out most from those around it, in all signals."""
    spectrum = QuietSpectrum([np.diff(x, axis=0) for x in blocks], size)
    bins = np.argmax((spectrum.power / spectrum.around)[1:-1]) + np.arange(3)
    return float(np.average(bins, weights=spectrum.power[bins])) / size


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
        before, after = (sums[at] - sums[start]) / a, (sums[stop] - sums[at]) / b
        steps = abs(after - before)
        # No phase moves a line by more than twice its size, but other waves leak in.
        steps *= steps < 2 * _LEEWAY * np.median(abs(before), axis=(0, 1))
        typical = np.median(abs(after - before) / np.sqrt(1 / a + 1 / b), axis=(0, 1))
        steps /= np.sqrt(1 / a + 1 / b)
        peaks = steps == ndimage.maximum_filter1d(steps, 2 * width + 1, axis=0)
        marks[at + 1] = peaks & (steps > _PHASE_JUMP * typical)
    return ndimage.maximum_filter1d(marks, 2 * _SLACK + 1, axis=0)


def clean_window(
    block: np.ndarray, window: slice, lines: np.ndarray, length: int
) -> np.ndarray:
    """Cut out a short window, less the lines in the ``length`` samples around it."""
    start = np.clip((window.start + window.stop - length) // 2, 0, None)
    start = min(start, max(len(block) - length, 0))
    around = block[start : start + length]
    cleaned = without_lines(around, lines) + around.mean(axis=0) * bool(len(lines))
    return cleaned[window.start - start : window.stop - start]
