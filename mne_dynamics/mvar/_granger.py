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
