"""Spectra and connectivity of a process, as [target, source] for each frequency.

Frequencies are in cycles a sample.
"""

import numpy as np

from .._shared.autoregression import Process
from .._shared.riccati import solve_riccati
from .._shared.spans import chunk_spans
from ._space import Space

MEASURES = ("csd", "coh", "imcoh", "pcoh", "pdc", "gpdc", "dtf", "ffdtf", "ddtf", "gc")
# These condition on all other channels, which in deficient data fix the one left.
NEED_FULL_RANK = ("pcoh", "ddtf", "gc")
# The normalisation of the ffDTF integrates over these, whatever else is asked for.
_WHOLE_BAND = (np.arange(512) + 0.5) / 1024


def _whitening(process: Process, freqs: np.ndarray) -> np.ndarray:
    """Get I - Σ A_m z^-m, whose inverse is the transfer function."""
    order, n, _ = process.coefs.shape
    shifts = np.exp(-2j * np.pi * freqs[:, None] * np.arange(1, order + 1))
    return np.eye(n) - np.tensordot(shifts, process.coefs, 1)


def _normalized(matrices: np.ndarray) -> np.ndarray:
    roots = np.sqrt(np.einsum("fii->fi", matrices).real)
    return matrices / roots[:, :, None] / roots[:, None]


def _parts(freqs: np.ndarray, n: int) -> list[slice]:
    spans = chunk_spans([(0, len(freqs))], max(2_000_000 // n**2, 1))
    return [slice(*span) for span in spans]


def spectral_roots(process: Process, space: Space, freqs: np.ndarray) -> np.ndarray:
    """Get factors of the channels' cross-spectra, whose mean is their covariance."""
    root = np.linalg.cholesky(process.cov)
    return space.mixing @ np.linalg.solve(_whitening(process, freqs), root[None])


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
    scaled, n = space.in_channels(process, scaled=True), len(space.mixing)
    if method == "gc":
        return granger(scaled, freqs)[1]
    inflow = np.zeros((n, 1))
    if method in ("ffdtf", "ddtf"):
        for part in _parts(_WHOLE_BAND, n):
            transfer = np.linalg.inv(_whitening(scaled, _WHOLE_BAND[part]))
            inflow[:, 0] += np.sum(abs(transfer) ** 2, axis=(0, 2))
        inflow = np.sqrt(inflow * sfreq / 2 / len(_WHOLE_BAND))
    result = np.empty((len(freqs), n, n), complex if method == "csd" else float)
    for part in _parts(freqs, n):
        if method in ("csd", "coh", "imcoh"):
            roots = spectral_roots(process, space, freqs[part])
            # Source times conjugate target, as mne-connectivity has it.
            csd = roots.conj() @ roots.swapaxes(1, 2) * (2 / sfreq)
            coherency = _normalized(csd)
            result[part] = dict(csd=csd, coh=abs(coherency), imcoh=coherency.imag)[
                method
            ]
        else:
            result[part] = _from_filter(
                method, _whitening(scaled, freqs[part]), scaled.cov, inflow
            )
    return result


def _from_filter(
    method: str, A: np.ndarray, cov: np.ndarray, inflow: np.ndarray
) -> np.ndarray:
    if method in ("pdc", "gpdc"):
        size = abs(A) / (np.sqrt(np.diag(cov))[:, None] if method == "gpdc" else 1)
        return size / np.linalg.norm(size, axis=1, keepdims=True)
    partial = np.ones(())
    if method in ("pcoh", "ddtf"):
        white = np.linalg.inv(np.linalg.cholesky(cov)) @ A
        partial = abs(_normalized(white.conj().swapaxes(1, 2) @ white))
    if method == "pcoh":
        return partial
    size = abs(np.linalg.inv(A))
    if method == "dtf":
        return size / np.linalg.norm(size, axis=2, keepdims=True)
    return size / inflow * partial


def granger(process: Process, freqs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Get Geweke's conditional causality in time, and in frequency.

    Without one source, the others are predicted by a Kalman filter whose state is
    just that source's last values (Barnett and Seth, 2015). So all follows from the
    one fitted model, by a small Riccati equation for each source.
    """
    order, n, _ = process.coefs.shape
    std = np.sqrt(np.diag(process.cov))
    coefs, cov = process.coefs * std / std[:, None], process.cov / np.outer(std, std)
    precision, first = np.linalg.inv(cov), np.eye(order)[:, :1]
    shifts = np.exp(2j * np.pi * freqs)[:, None, None] * np.eye(order)
    in_time, in_frequency = np.zeros((n, n)), np.zeros((len(freqs), n, n))
    for source in range(n if n > 1 else 0):
        rest = np.delete(np.arange(n), source)
        R, S, own = cov[np.ix_(rest, rest)], cov[[source]][:, rest], precision[source]
        R_inv = (
            precision[np.ix_(rest, rest)] - np.outer(own[rest], own[rest]) / own[source]
        )
        F = np.vstack([coefs[:, source, source], np.eye(order - 1, order)])
        C = coefs[:, rest, source].T
        RC = R_inv @ C
        G = C.T @ RC
        P = solve_riccati(F - first @ S @ RC, G, first @ first.T / own[source])
        gain = (F @ P @ C.T + first @ S) @ (
            R_inv - RC @ np.linalg.solve(np.eye(order) + P @ G, P @ RC.T)
        )
        reduced = np.log1p(np.sum(C @ P * C, axis=1))
        # How each target's own innovation shows in its reduced one.
        errors = np.linalg.solve(shifts - F + gain @ C, (first @ S - gain @ R)[None])
        intrinsic = abs(1 + np.einsum("ik,fki->fi", C, errors)) ** 2
        in_time[rest, source] = reduced
        in_frequency[:, rest, source] = reduced - np.log(intrinsic)
    return np.maximum(in_time, 0), np.maximum(in_frequency, 0)
