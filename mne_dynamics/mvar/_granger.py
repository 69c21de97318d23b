"""Geweke's conditional causality, as [target, source], from one fitted process.

Without a source, the other signals are predicted by a Kalman filter whose state is
just that source's last values (Barnett and Seth, 2015). So all follows from a small
Riccati equation for each source. Frequencies are in cycles a sample.
"""

from collections.abc import Sequence

import numpy as np

from .._ar.autoregression import Process, yule_walker
from .._ar.riccati import solve_riccati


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


def _standardized(process: Process) -> Process:
    return process.transformed(np.diag(np.diag(process.cov) ** -0.5))


def granger(process: Process, freqs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Get the causality between single signals, in time and in frequency."""
    process, n = _standardized(process), len(process.cov)
    in_time, in_frequency = np.zeros((n, n)), np.zeros((len(freqs), n, n))
    for source in range(n if n > 1 else 0):
        rest, C, P, E = _without(process, np.array([source]), freqs)
        reduced = np.log1p(np.sum(C @ P * C, axis=1))
        intrinsic = abs(1 + np.einsum("ik,fki->fi", C, E)) ** 2
        in_time[rest, source] = reduced
        in_frequency[:, rest, source] = reduced - np.log(intrinsic)
    return np.maximum(in_time, 0), np.maximum(in_frequency, 0)


def group_granger(
    process: Process, freqs: np.ndarray, groups: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Get the same between groups, with log determinants in place of log variances."""
    process, n = _standardized(process), len(groups)
    in_time, in_frequency = np.zeros((n, n)), np.zeros((len(freqs), n, n))
    for j, source in enumerate(groups):
        rest, C, P, E = _without(process, source, freqs)
        for i in np.delete(np.arange(n), j).tolist():
            rows, R = (
                np.searchsorted(rest, groups[i]),
                process.cov[np.ix_(*[groups[i]] * 2)],
            )
            own = np.linalg.slogdet(R)[1]
            in_time[i, j] = np.linalg.slogdet(R + C[rows] @ P @ C[rows].T)[1] - own
            intrinsic = np.linalg.slogdet(R + C[rows] @ E[..., rows])[1] - own
            in_frequency[:, i, j] = in_time[i, j] - 2 * intrinsic
    return np.maximum(in_time, 0), np.maximum(in_frequency, 0)


def reversed_process(process: Process) -> Process:
    """Get the process backwards in time, whose lagged covariances are transposed."""
    return yule_walker(process.autocovariances(len(process.coefs)).swapaxes(1, 2))


def reversal_contrast(forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """Get the net flow less that in reversed time (Winkler et al., 2016)."""
    return (forward - forward.T) - (backward - backward.T)
