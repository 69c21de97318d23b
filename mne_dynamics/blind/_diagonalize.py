"""Orthogonal joint diagonalisation.

The criterion is that of Jacobi's method (Cardoso and Souloumiac, 1996). Here all
pairs turn at once, by matrix products, and L-BFGS corrects for their interplay. That
halves the time for 122 channels. SciPy's L-BFGS takes no preconditioner, and
pyRiemann's Jacobi rotations take tens to hundreds of times as long.
"""

from collections import deque

import numpy as np

from .._data.subspace import sorted_eigh


def _derivatives(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Get the gradient in each pair's angle, and a positive curvature."""
    diagonals = np.einsum("kii->ki", matrices)
    weighted = np.einsum("kij,kj->ij", matrices, diagonals)
    gram = diagonals.T @ diagonals
    gaps = np.diag(gram) + np.diag(gram)[:, None] - 2 * gram
    gradient = weighted - weighted.T
    curvature = np.hypot(
        gaps - 4 * np.einsum("kij,kij->ij", matrices, matrices), 4 * gradient
    )
    return gradient, np.maximum(curvature, 0.3 * gaps + 1e-12 * gaps.max() + 1e-300)


def _direction(
    gradient: np.ndarray, curvature: np.ndarray, memory: deque
) -> np.ndarray:
    """Run the two loops of L-BFGS."""
    step, weights = gradient.copy(), []
    for moved, change, size in reversed(memory):
        weights.append(np.vdot(moved, step) / size)
        step -= weights[-1] * change
    step /= curvature
    for moved, change, size in memory:
        step += (weights.pop() - np.vdot(change, step) / size) * moved
    return step


def joint_diagonalize(
    matrices: np.ndarray, max_iter: int, tol: float
) -> tuple[np.ndarray, int, float]:
    """Find the rotation R that makes all R' M R most nearly diagonal.

    Also returns the iterations, and the share of the sum of squares that a further
    step might still move to the diagonals.
    """
    n, total = matrices.shape[1], np.vdot(matrices, matrices)
    rotation = sorted_eigh(matrices.reshape(-1, n).T @ matrices.reshape(-1, n))[1]
    matrices, identity = rotation.T @ matrices @ rotation, np.eye(n)
    fit, memory = np.sum(np.einsum("kii->ki", matrices) ** 2), deque[tuple](maxlen=10)
    gradient, curvature = _derivatives(matrices)
    for iteration in range(max_iter + 1):
        left = float(np.sum(gradient**2 / curvature) / total)
        if left <= tol or iteration == max_iter:
            break
        step = _direction(gradient, curvature, memory)
        step /= max(2 * abs(step).max(), 1)
        for _ in range(30):
            # Cayley's transform of a skew matrix is a rotation.
            turn = np.linalg.solve(identity - step / 2, identity + step / 2)
            turned = turn.T @ matrices @ turn
            if (better := np.sum(np.einsum("kii->ki", turned) ** 2)) >= fit:
                break
            step /= 2
        rotation, matrices, fit, before = rotation @ turn, turned, better, gradient
        gradient, curvature = _derivatives(matrices)
        if (size := np.vdot(step, before - gradient)) > 0:
            memory.append((step, before - gradient, size))
        else:
            memory.clear()
    return rotation, iteration, left
