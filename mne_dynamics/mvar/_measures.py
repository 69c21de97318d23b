"""Spectra and connectivity of a process, as [target, source] for each frequency.

Geweke's conditional causality also comes from the one fitted process.
Without a source, the other signals are predicted by a Kalman filter whose state is
just that source's last values (Barnett and Seth, 2015). So all follows from a small
Riccati equation for each source. Frequencies are in cycles a sample.
"""

from collections.abc import Sequence

import numpy as np

from .._ar.autoregression import Process, yule_walker
from .._ar.riccati import solve_riccati
from .._data.spans import chunk_spans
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


def _without(
    process: Process, source: np.ndarray, freqs: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Predict the rest without the source.

    Returns the rest; C and P, such that their errors gain the covariance C P C';
    and E, such that their innovations show in those errors through I + C E R⁻¹.
    """
    coefs, cov = process.coefs, process.cov
    rest, size = np.delete(np.arange(len(cov)), source), len(coefs) * len(source)
    first, weights = np.eye(size, len(source)), np.hstack(list(coefs[:, :, source]))
    F, C = np.vstack([weights[source], np.eye(size - len(source), size)]), weights[rest]
    R, S = cov[rest][:, rest], first @ cov[source][:, rest]
    R_inv = np.linalg.inv(R)
    RC = R_inv @ C
    G, Q = C.T @ RC, first @ cov[source][:, source] @ first.T - S @ R_inv @ S.T
    P = solve_riccati(F - S @ RC, G, Q)
    gain = (F @ P @ C.T + S) @ (
        R_inv - RC @ np.linalg.solve(np.eye(size) + P @ G, P @ RC.T)
    )
    shifts = np.exp(2j * np.pi * freqs)[:, None, None] * np.eye(size)
    return rest, C, P, np.linalg.solve(shifts - F + gain @ C, (S - gain @ R)[None])


def granger(
    process: Process, freqs: np.ndarray, groups: Sequence[np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Get the causality between signals or groups of them, in time and in frequency.

    They are log |R + C P C'| - log |R|, and that less 2 log |I + C E R⁻¹|, in the
    rows of the target.
    """
    process = process.transformed(np.diag(np.diag(process.cov) ** -0.5))
    groups = list(np.arange(len(process.cov))[:, None]) if groups is None else groups
    sizes = np.array([len(group) for group in groups])
    values = np.zeros((1 + len(freqs), len(groups), len(groups)))
    for j, source in enumerate(groups if len(groups) > 1 else ()):
        rest, C, P, E = _without(process, source, freqs)
        # The targets of one size are taken together.
        for size in np.unique(np.delete(sizes, j)):
            targets = [i for i in np.flatnonzero(sizes == size).tolist() if i != j]
            members = np.array([groups[i] for i in targets])
            rows = np.searchsorted(rest, members)
            R = process.cov[members[:, :, None], members[:, None]]
            own = np.linalg.slogdet(R)[1]
            values[:, targets, j] = (
                np.linalg.slogdet(R + C[rows] @ P @ C[rows].mT)[1] - own
            )
            intrinsic = R + np.einsum("iak,fkib->fiab", C[rows], E[..., rows])
            values[1:, targets, j] -= 2 * (np.linalg.slogdet(intrinsic)[1] - own)
    return values[0].clip(0), values[1:].clip(0)


def reversed_process(process: Process) -> Process:
    """Get the process backwards in time, whose lagged covariances are transposed."""
    return yule_walker(process.autocovariances(len(process.coefs)).swapaxes(1, 2))


def reversal_contrast(forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """Get the net flow less that in reversed time (Winkler et al., 2016)."""
    return (forward - forward.T) - (backward - backward.T)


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
