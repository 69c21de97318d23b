"""Subtracting a waveform that repeats, by a template and an optimal basis set.

Each repetition is y = m + Bᵀc + e. The template m is their median. The orthonormal rows
of B span it, its derivative and the first principal components, and c is normal with
the variances V that the repetitions show. The variance of e changes within y where a
burst starts, so c = (B W Bᵀ + V⁻¹)⁻¹ B W (y - m), with the local precisions W.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from .._trace import TINY, median, moving_mean, thinned

HALF = 0.08  # s to either side of its centre, which hold a QRS complex or a slice
MIN_COUNT = 4  # of repetitions, whose median is a template
_MATCHED = 0.4  # the share of a repetition's energy that the template must explain
_MAX_COMPARED = 200  # repetitions, among which the most typical is sought
_MAX_COMPONENTS, _PER_COMPONENT = 4, 25  # and the repetitions that each one needs


def windows(x: np.ndarray, half: int) -> np.ndarray:
    """View the samples around each, shape (n_times, 2 * half + 1)."""
    return sliding_window_view(np.pad(x, half), 2 * half + 1)


def most_typical(x: np.ndarray, centers: np.ndarray, half: int) -> np.ndarray:
    """Choose the waveform of usual size that most others resemble closely."""
    sizes = np.linalg.norm(shapes := windows(x, half)[centers], axis=1, keepdims=True)
    usual = np.argsort(abs(sizes - np.median(sizes))[:, 0])[:_MAX_COMPARED]
    unit = (shapes := shapes[usual]) / (sizes[usual] + TINY)
    return shapes[np.sum(np.maximum(unit @ unit.T, 0) ** 8, axis=1).argmax()]


def match(
    x: np.ndarray, template: np.ndarray, apart: float, sizes: Any = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Find repetitions of such relative sizes, and the share explained of each."""
    energy = template @ template + TINY
    size = signal.oaconvolve(x, template[::-1], "same") / energy
    centers = signal.find_peaks(size, sizes, distance=apart)[0]
    shapes = windows(x, len(template) // 2)[centers]
    explained = size[centers] ** 2 * energy / (np.vecdot(shapes, shapes) + TINY)
    return centers[explained > _MATCHED], explained[explained > _MATCHED]


def outlasts(template: np.ndarray) -> bool:
    """Tell whether a waveform goes on beyond its template, which would cut it up."""
    return bool(10 * abs(template[[0, 1, -2, -1]]).max() > abs(template).max())


def _basis(template: np.ndarray, errors: np.ndarray, width: int) -> np.ndarray:
    """Give B. Components are sought where the template is large, and not in bursts."""
    focus = errors * np.sqrt(moving_mean(template**2, width))
    sizes = np.linalg.norm(focus, axis=1, keepdims=True)
    sizes = np.maximum(sizes, np.median(sizes) + TINY)
    focus /= sizes
    count = min(len(errors) // _PER_COMPONENT, _MAX_COMPONENTS)
    scores = focus @ np.linalg.eigh(focus.T @ focus)[1][:, ::-1][:, :count]
    waves = np.c_[template, np.gradient(template), errors.T @ (scores / sizes)]
    return np.linalg.qr(waves)[0].T


def fit_repetitions(shapes: np.ndarray) -> np.ndarray:
    """Give m + Bᵀc for each row, whose zeros are missing samples."""
    template, width = median(shapes), max(shapes.shape[1] // 8, 3)
    errors = (shapes - template) * (known := shapes != 0)
    scores = errors @ (basis := _basis(template, errors, width)).T
    local = moving_mean((errors - scores @ basis) ** 2, width)
    noise = np.median(thinned(local.ravel())) + 1e-6 * np.mean(template**2) + TINY
    # Two thirds of normal values lie within one standard deviation.
    prior = np.maximum(np.quantile(scores**2, 2 / 3, axis=0) - noise, noise / 10)
    prior[0] += template @ template  # it may be of any size, or absent
    weights = known / np.maximum(local, noise)
    gram = np.tensordot(weights, basis.T[:, None] * basis.T[..., None], 1)
    right = ((weights * errors) @ basis.T)[..., None]
    return template + np.linalg.solve(gram + np.diag(1 / prior), right)[..., 0] @ basis


def subtract(x: np.ndarray, centers: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """Subtract the tapered repetitions, of which one holds where two overlap."""
    waves = fit_repetitions(windows(x, half := len(taper) // 2)[centers]) * taper
    artefact = np.zeros(len(x) + 2 * half, np.float32)
    sliding_window_view(artefact, len(taper), writeable=True)[centers] = waves
    return x - artefact[half:-half]
