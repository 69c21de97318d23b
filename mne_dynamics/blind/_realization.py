"""The innovation model of some signals, from their correlations.

The state is the part of the past that predicts the future: the leading singular
vectors of the block Hankel matrix, weighted to canonical correlations (Larimore,
1990). Its dynamics and noise follow by regression within the same correlations.
Those noise covariances cannot be indefinite, so the Riccati equation always has
its stable solution, which is not so if they are taken from the Hankel factors.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from .._ar.riccati import solve_riccati

_RIDGE = 1e-10  # beside unit variance
_MAX_RADIUS = 0.9999


def radius(matrix: np.ndarray) -> float:
    """Compute the spectral radius."""
    return float(abs(np.linalg.eigvals(matrix)).max(initial=0))


@dataclass
class Innovations:
    """x[t+1] = A x[t] + B e[t] and y[t] = C x[t] + e[t], with e of covariance cov."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    cov: np.ndarray
    stabilized: bool  # whether poles had to be drawn into the unit circle

    def open_loop(self, target: int) -> np.ndarray:
        """Get the dynamics of one signal, with all others as its inputs.

        Its input matrix is B and its output C[target]. The column of the target
        itself gives its noise filter, less the direct term of 1.
        """
        return self.A - self.B @ self.C + np.outer(self.B[:, target], self.C[target])

    def whitening(self, order: int) -> np.ndarray:
        """Get the filter from signals to innovations, as [lag, innovation, signal]."""
        taps, row, closed = [np.eye(len(self.C))], self.C, self.A - self.B @ self.C
        for _ in range(order):
            taps.append(-row @ self.B)
            row = row @ closed
        return np.array(taps)

    def responses(self, freqs: np.ndarray) -> np.ndarray:
        """Get the paths as [source, target, frequency], in cycles a sample.

        The noise filters are on the diagonal. With W the inverse of the closed loop
        G, a path is -W_ts / W_tt, which for two signals is G_ts / G_ss.
        """
        shifts = np.exp(2j * np.pi * freqs)[:, None, None] * np.eye(len(self.A))
        identity = np.eye(len(self.C))
        W = identity - self.C @ np.linalg.solve(
            shifts - self.A + self.B @ self.C, self.B[None]
        )
        return (np.where(identity, 1, -W) / np.einsum("fii->fi", W)[..., None]).T

    def impulses(self, n_times: int) -> np.ndarray:
        """Get the same as [source, target, lag], from lag 0."""
        n = len(self.C)
        found = np.zeros((n, n, n_times))
        found[..., 0] = np.eye(n)
        for target in range(n):
            dynamics, row = self.open_loop(target), self.C[target]
            for lag in range(1, n_times):
                found[:, target, lag], row = row @ self.B, row @ dynamics
        return found


class Hankel:
    """The decomposed correlations between past and future.

    ``gram`` is the covariance of (y[t], y[t-1], ..., y[t-2h]), for a horizon h.
    """

    def __init__(self, gram: np.ndarray, n: int) -> None:
        self.gram, self.n = gram + _RIDGE * np.eye(len(gram)), n
        self.size = size = (len(gram) - n) // 2
        future, past = slice(n, n + size), slice(n + size, None)
        left, right = (
            np.linalg.inv(np.linalg.cholesky(self.gram[part, part]))
            for part in (future, past)
        )
        _, self.values, vectors = np.linalg.svd(
            left @ self.gram[future, past] @ right.T
        )
        self.states = vectors @ right

    def realize(self, order: int) -> Innovations:
        """Make the model with this many states."""
        n, size = self.n, self.size
        # The present state, the next one and the present output, from the lags.
        rows = np.zeros((2 * order + n, size + n))
        rows[:order, n:] = rows[order : 2 * order, :size] = self.states[:order]
        rows[2 * order :, :n] = np.eye(n)
        moments = rows @ self.gram[size:, size:] @ rows.T
        fit = moments[order:, :order]  # as the state has unit covariance
        noise = moments[order:, order:] - fit @ fit.T
        A, C = fit[:order], fit[order:]
        Q, S, R = noise[:order, :order], noise[:order, order:], noise[order:, order:]
        if stabilized := radius(A) > _MAX_RADIUS:
            poles, vectors = np.linalg.eig(A)
            poles *= _MAX_RADIUS / np.maximum(abs(poles), _MAX_RADIUS)
            A = (vectors * poles @ np.linalg.inv(vectors)).real
        RC, RS = np.linalg.solve(R, C), np.linalg.solve(R, S.T)
        P = solve_riccati(A - S @ RC, C.T @ RC, Q - S @ RS + _RIDGE * np.eye(order))
        B = np.linalg.solve(C @ P @ C.T + R, (A @ P @ C.T + S).T).T
        # The innovations' covariance is that of the model's errors on these data.
        model = Innovations(A, B, C, R, stabilized)
        errors = np.hstack(list(model.whitening(2 * size // n)))
        model.cov = errors @ self.gram @ errors.T
        return model

    def best_order(self, count: int) -> int:
        """Choose the order by AIC: a state too few biases the paths, one too many not.

        A delay needs a state for each of its samples, so high orders are tried too.
        """

        @cache
        def criterion(order: int) -> float:
            penalty = 4 * self.n * order / count
            return float(np.linalg.slogdet(self.realize(order).cov)[1] + penalty)

        tried = np.r_[1:24, np.geomspace(24, max(self.size, 24), 14)].round()
        rough = min(tried[tried <= self.size].astype(int).tolist(), key=criterion)
        near = range(rough - rough // 8, min(rough + rough // 8, self.size) + 1)
        return min(near, key=criterion)


def balanced_truncation(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, tol: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Drop the states of a stable system that add least to its response.

    No frequency changes by more than ``tol`` times the largest Hankel value.
    """
    roots = []
    for gramian in (
        solve_discrete_lyapunov(A, B @ B.T),
        solve_discrete_lyapunov(A.T, C.T @ C),
    ):
        values, vectors = np.linalg.eigh(gramian)
        roots.append(vectors * np.sqrt(np.maximum(values, 0)))
    left, values, right = np.linalg.svd(roots[1].T @ roots[0])
    keep = 2 * np.cumsum(values[::-1])[::-1] > max(tol, 1e-10) * values[0]
    into = (roots[1] @ left[:, keep] / np.sqrt(values[keep])).T
    back = roots[0] @ right[keep].T / np.sqrt(values[keep])
    return into @ A @ back, into @ B, C @ back
