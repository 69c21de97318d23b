"""Least squares by the orthogonalisation of Bagarinao et al.

Their equations 2 to 8 are a block Cholesky factorisation of the normal equations:
the factor's blocks are N_m and -α_mr, and forward substitution gives the B_m.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_lyapunov, solve_triangular

from .lags import LagSums

# Normal equations lose as many digits as their smallest pivot has zeros. Below
# this one, a ridge of its size takes over.
MIN_PIVOT = 1e-10
# Filtered data lose more: rounding errors reach the residual variance times the squares
# of the coefficients. That is checked below this pivot, with a margin of 100.
_SMALL_PIVOT, _ROUNDING = 1e-3, 1e-14


@dataclass
class Process:
    """x[t] = intercept + Σ coefs[m - 1] x[t - m] + e[t], with e of covariance cov."""

    coefs: np.ndarray  # (order, n, n)
    cov: np.ndarray
    intercept: np.ndarray

    def companion(self) -> np.ndarray:
        """Build the matrix of the equivalent process of order one."""
        order, n, _ = self.coefs.shape
        return np.vstack([np.hstack(list(self.coefs)), np.eye(order * n)[:-n]])

    def transformed(
        self, matrix: np.ndarray, back: np.ndarray | None = None
    ) -> "Process":
        """Get the process of ``matrix @ x``, from which ``back`` recovers x."""
        coefs = matrix @ self.coefs @ (np.linalg.inv(matrix) if back is None else back)
        return Process(coefs, matrix @ self.cov @ matrix.T, matrix @ self.intercept)

    def whitening(self, freqs: np.ndarray) -> np.ndarray:
        """Get I - Σ A_m z^-m, the inverse transfer function, in cycles a sample."""
        order, n, _ = self.coefs.shape
        shifts = np.exp(-2j * np.pi * freqs[:, None] * np.arange(1, order + 1))
        return np.eye(n) - np.tensordot(shifts, self.coefs, 1)

    def spectrum(self, freqs: np.ndarray) -> np.ndarray:
        """Get the cross-spectra, whose mean over all frequencies is the covariance."""
        transfer = np.linalg.inv(self.whitening(freqs))
        return transfer @ self.cov @ transfer.conj().swapaxes(1, 2)

    def autocovariances(self, n_lags: int) -> np.ndarray:
        """Get E[x[t] x[t - lag]'] of a stable process, for lags from 0 to n_lags."""
        order, n, _ = self.coefs.shape
        drive = np.pad(self.cov, (0, (order - 1) * n))
        state = solve_discrete_lyapunov(self.companion(), drive)
        return self.free_run(state[:, :n], n_lags)[:, :n]

    def free_run(self, state: np.ndarray, n_steps: int) -> np.ndarray:
        """Get F^k state for k from 0 to n_steps, where F is the companion matrix."""
        flat, states = np.hstack(list(self.coefs)), [state]
        for _ in range(n_steps):
            states.append(np.vstack([flat @ states[-1], states[-1][: -len(flat)]]))
        return np.array(states)

    def radius(self) -> float:
        """Compute the largest modulus of the poles."""
        return float(abs(np.linalg.eigvals(self.companion())).max())

    def is_stable(self) -> bool:
        """Tell stability; for a large model, from whether a free run grows."""
        order, n, _ = self.coefs.shape
        if order * n <= 500:
            return self.radius() < 1
        drive = np.zeros((3000, n))
        drive[0] = np.random.default_rng(0).standard_normal(n)
        with np.errstate(all="ignore"):
            x = abs(self.run(drive))
        return bool(x[2000:].max() <= 2 * x[1000:2000].max() < np.inf)

    def run(self, drive: np.ndarray) -> np.ndarray:
        """Respond to a drive of shape (n_times, n), from rest."""
        order, flat = len(self.coefs), np.hstack(list(self.coefs[::-1]))
        x = np.pad(drive, ((order, 0), (0, 0)))
        for t in range(len(drive)):
            x[t + order] += flat @ x[t : t + order].ravel()
        return x[order:]

    def residuals(self, block: np.ndarray) -> np.ndarray:
        """Get the errors of one-step predictions, after the first ``order`` samples."""
        order, n = len(self.coefs), block.shape[2]
        errors = (block[order:] - self.intercept).reshape(-1, n)
        for lag, coef in enumerate(self.coefs, 1):
            errors -= block[order - lag : len(block) - lag].reshape(-1, n) @ coef.T
        return errors.reshape(-1, *block.shape[1:])


def yule_walker(lagged: np.ndarray) -> Process:
    """Solve for the process that has these E[x[t] x[t - lag]'], from lag 0."""
    order, n = len(lagged) - 1, lagged.shape[1]
    both = np.concatenate([lagged[:0:-1].swapaxes(1, 2), lagged])
    steps = np.arange(order)
    past = both[order + steps - steps[:, None]].swapaxes(1, 2).reshape(order * n, -1)
    cross = np.hstack(list(lagged[1:]))
    flat = np.linalg.solve(past, cross.T).T
    cov = lagged[0] - flat @ cross.T
    coefs = flat.reshape(n, order, n).swapaxes(0, 1)
    return Process(coefs, (cov + cov.T) / 2, np.zeros(n))


def information_criteria(
    log_det: np.ndarray, orders: np.ndarray, n: int, count: int
) -> dict[str, np.ndarray]:
    """Penalise the log determinants of residual covariances; the FPE as a logarithm."""
    used = n * orders + 1
    return dict(
        aic=log_det + 2 * n * used / count,
        bic=log_det + np.log(count) * n * used / count,
        hq=log_det + 2 * np.log(np.log(count)) * n * used / count,
        fpe=log_det + n * np.log((count + used) / np.maximum(count - used, 1e-9)),
    )


def _substitute(factor: np.ndarray, right: np.ndarray, lower: bool) -> np.ndarray:
    """Solve a triangular system.

    SciPy has BLAS threads of its own, and for a small system waking them, beside
    NumPy's, costs more than its routine saves.
    """
    if len(factor) <= 600:
        return np.linalg.solve(factor, right)
    return solve_triangular(factor, right, lower=lower, check_finite=False)


class Regression:
    """The factorised normal equations of signals of about unit variance."""

    def __init__(self, sums: LagSums, n: int, ridge: float) -> None:
        self.n, self.count, self.mean = n, sums.count, sums.total / sums.count
        gram = sums.centered()
        gram /= sums.count
        self.power, self.rescued = gram[:n, :n].copy(), False
        least = MIN_PIVOT * np.trace(self.power) / n
        diagonal = np.diag_indices(len(gram) - n)
        gram[n:, n:][diagonal] += ridge
        try:
            self._factorize(gram)
            pivot = np.diag(self.factor).min() ** 2
            rounded = pivot < _SMALL_PIVOT and self._is_rounded()
            self.rescued = pivot < least or rounded
        except np.linalg.LinAlgError:
            self.rescued = True
        if self.rescued:
            gram[n:, n:][diagonal] += least
            self.power[np.diag_indices(n)] += least
            self._factorize(gram)

    def _factorize(self, gram: np.ndarray) -> None:
        self.factor = np.linalg.cholesky(gram[self.n :, self.n :])
        self.B = _substitute(self.factor, gram[self.n :, : self.n], lower=True)

    def _is_rounded(self) -> bool:
        """Tell whether some residual variance is lost in rounding."""
        process = self.process()
        error = _ROUNDING * np.einsum("mik,mjk->ij", process.coefs, process.coefs)
        return bool(np.linalg.eigvalsh(process.cov - error * self.power.max())[0] < 0)

    def process(self) -> Process:
        """Solve for the model of the full order."""
        n, flat = self.n, _substitute(self.factor.T, self.B, lower=False).T
        coefs = flat.reshape(n, -1, n).swapaxes(0, 1).copy()
        intercept = self.mean[:n] - flat @ self.mean[n:]
        return Process(coefs, self.power - self.B.T @ self.B, intercept)

    def criteria(self) -> dict[str, np.ndarray]:
        """Get each criterion from order 0 up; the FPE as its logarithm."""
        n, count = self.n, self.count
        blocks = self.B.reshape(-1, n, n)
        explained = np.cumsum([0 * self.power, *(blocks.mT @ blocks)], axis=0)
        log_det = np.linalg.slogdet(self.power - explained)[1]
        return information_criteria(log_det, np.arange(len(log_det)), n, count)

    def orthonormal_lags(self, mixing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Partial all other regressors out of each source's lags, giving z.

        Sources and targets are the channels, mixing @ x. Returns the maps from the
        regressors to an orthonormal z, as [source, lag, regressor], and the targets'
        coefficients on it, as [source, lag, target].
        """
        n, size, unmixing = self.n, len(self.factor), np.linalg.inv(mixing)
        root = _substitute(self.factor, np.eye(size), lower=True) / np.sqrt(self.count)
        Q, R = np.linalg.qr((root.reshape(size, -1, n) @ unmixing).transpose(2, 0, 1))
        links = (mixing @ self.process().coefs @ unmixing).transpose(2, 0, 1)
        maps = (Q.mT.reshape(size, size) @ root).reshape(n, -1, size)
        return maps, np.linalg.solve(R.mT, links)

    def f_statistics(self, mixing: np.ndarray) -> tuple[np.ndarray, int]:
        """Test all lags of each source in each target, for channels = mixing @ x.

        Returns the statistics as [target, source], and the residual degrees of freedom.
        """
        links, dof = self.orthonormal_lags(mixing)[1], self.count - len(self.factor) - 1
        squares = self.count * np.diag(mixing @ self.process().cov @ mixing.T)
        return np.mean(links**2, axis=1).T / squares[:, None] * dof, dof
