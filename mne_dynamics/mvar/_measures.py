"""Spectra and connectivity of a process, as [target, source] for each frequency.

Frequencies are in cycles a sample.
"""

import numpy as np

from .._ar.autoregression import Process
from .._data.spans import chunk_spans
from ._granger import granger
from ._space import Space

MEASURES = ("csd", "coh", "imcoh", "pcoh", "pdc", "gpdc", "dtf", "ffdtf", "ddtf", "gc")
# These condition on all other channels, which in deficient data fix the one left.
NEED_FULL_RANK = ("pcoh", "ddtf", "gc")
# These describe single coefficients, which deficient data do not determine.
OF_LEAST_NORM = ("pdc", "gpdc", "dtf", "ffdtf")
# These compare the sizes of channels of one type, and so depend on their units.
OF_SIZES = ("pdc", "dtf", "ffdtf", "ddtf")
# A band is averaged at these shares of its width, as is the whole one for the ffDTF.
BAND_POINTS = (np.arange(512) + 0.5) / 512


def _normalized(matrices: np.ndarray) -> np.ndarray:
    roots = np.sqrt(np.einsum("fii->fi", matrices).real)
    return matrices / roots[:, :, None] / roots[:, None]


def _parts(freqs: np.ndarray, n: int) -> list[slice]:
    spans = chunk_spans([(0, len(freqs))], max(2_000_000 // n**2, 1))
    return [slice(*span) for span in spans]


def spectral_roots(process: Process, space: Space, freqs: np.ndarray) -> np.ndarray:
    """Get factors of the channels' cross-spectra, whose mean is their covariance."""
    root = np.linalg.cholesky(process.cov)
    return space.mixing @ np.linalg.solve(process.whitening(freqs), root[None])


def power_spectra(
    process: Process, space: Space, freqs: np.ndarray, sfreq: float
) -> np.ndarray:
    """Get one-sided densities, shape (n_channels, n_freqs)."""
    parts = _parts(freqs, len(space.mixing))
    roots = (spectral_roots(process, space, freqs[part]) for part in parts)
    power = [np.sum(abs(root) ** 2, axis=2) for root in roots]
    return np.concatenate(power).T * 2 / sfreq


def measure(
    method: str,
    process: Process,
    space: Space,
    freqs: np.ndarray,
    sfreq: float,
    phased: bool = False,
) -> np.ndarray:
    """Compute a measure, shape (n_freqs, n_channels, n_channels).

    ``phased`` gives the complex value of which it is the modulus or imaginary part.
    Causality is the squared modulus, and takes the phase of the link's coefficients.
    """
    scaled, n = space.in_channels(process, scaled=True), len(space.mixing)
    if method == "gc":
        values = granger(scaled, freqs)[1]
        return values**0.5 * np.sign(scaled.whitening(freqs)) if phased else values
    inflow, phased = np.zeros((n, 1)), phased or method == "csd"
    for part in _parts(BAND_POINTS, n) if method in ("ffdtf", "ddtf") else ():
        transfer = np.linalg.inv(scaled.whitening(BAND_POINTS[part] / 2))
        inflow[:, 0] += np.sum(abs(transfer) ** 2, (0, 2))
    inflow *= sfreq / 2 / len(BAND_POINTS)
    real = np.imag if method == "imcoh" else np.abs
    result = np.empty((len(freqs), n, n), complex if phased else float)
    for part in _parts(freqs, n):
        if method in ("csd", "coh", "imcoh"):
            roots = spectral_roots(process, space, freqs[part])
            # Source times conjugate target, as mne-connectivity has it.
            csd = roots.conj() @ roots.mT * (2 / sfreq)
            values = csd if method == "csd" else _normalized(csd)
        else:
            A = scaled.whitening(freqs[part])
            values = _from_filter(method, A, scaled.cov, inflow)
        result[part] = values if phased else real(values)
    return result


def _from_filter(
    method: str, A: np.ndarray, cov: np.ndarray, inflow: np.ndarray
) -> np.ndarray:
    if method in ("pdc", "gpdc"):
        A = A / (np.sqrt(np.diag(cov))[:, None] if method == "gpdc" else 1)
        return A / np.linalg.norm(A, axis=1, keepdims=True)
    partial = np.ones(())
    if method in ("pcoh", "ddtf"):
        white = np.linalg.inv(np.linalg.cholesky(cov)) @ A
        partial = _normalized(white.conj().swapaxes(1, 2) @ white)
    if method == "pcoh":
        return partial
    H = np.linalg.inv(A)
    if method == "dtf":
        return H / np.linalg.norm(H, axis=2, keepdims=True)
    return H / np.sqrt(inflow) * partial
