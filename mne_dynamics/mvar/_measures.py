"""Spectra and connectivity of a process, as [target, source] for each frequency.

Frequencies are in cycles a sample.
"""

from collections.abc import Iterator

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
# The normalisation of the ffDTF integrates over these, whatever else is asked for.
_WHOLE_BAND = (np.arange(512) + 0.5) / 1024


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
    power = [
        np.sum(abs(spectral_roots(process, space, freqs[p])) ** 2, 2) for p in parts
    ]
    return np.concatenate(power).T * 2 / sfreq


def measure(
    method: str, process: Process, space: Space, freqs: np.ndarray, sfreq: float
) -> np.ndarray:
    """Compute a measure, shape (n_freqs, n_channels, n_channels)."""
    if method == "gc":
        return granger(space.in_channels(process, scaled=True), freqs)[1]
    n = len(space.mixing)
    result = np.empty((len(freqs), n, n), complex if method == "csd" else float)
    for part, values in _complex_values(method, process, space, freqs, sfreq):
        if method != "csd":
            values = values.imag if method == "imcoh" else abs(values)
        result[part] = values
    return result


def phased_measure(
    method: str, process: Process, space: Space, freqs: np.ndarray, sfreq: float
) -> np.ndarray:
    """Compute the complex values of which a measure is the modulus or imaginary part.

    Causality is the squared modulus, and takes the phase of the link's coefficients.
    """
    if method == "gc":
        phases = np.angle(space.in_channels(process, scaled=True).whitening(freqs))
        return np.sqrt(measure("gc", process, space, freqs, sfreq)) * np.exp(
            1j * phases
        )
    parts = _complex_values(method, process, space, freqs, sfreq)
    return np.concatenate([values for _, values in parts])


def _complex_values(
    method: str, process: Process, space: Space, freqs: np.ndarray, sfreq: float
) -> Iterator[tuple[slice, np.ndarray]]:
    """Give those of any measure but causality, for some frequencies at a time."""
    scaled, n = space.in_channels(process, scaled=True), len(space.mixing)
    inflow = np.zeros((n, 1))
    if method in ("ffdtf", "ddtf"):
        for part in _parts(_WHOLE_BAND, n):
            transfer = np.linalg.inv(scaled.whitening(_WHOLE_BAND[part]))
            inflow[:, 0] += np.sum(abs(transfer) ** 2, axis=(0, 2))
        inflow = np.sqrt(inflow * sfreq / 2 / len(_WHOLE_BAND))
    for part in _parts(freqs, n):
        if method in ("csd", "coh", "imcoh"):
            roots = spectral_roots(process, space, freqs[part])
            # Source times conjugate target, as mne-connectivity has it.
            csd = roots.conj() @ roots.swapaxes(1, 2) * (2 / sfreq)
            yield part, csd if method == "csd" else _normalized(csd)
        else:
            A = scaled.whitening(freqs[part])
            yield part, _from_filter(method, A, scaled.cov, inflow)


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
    return H / inflow * partial
