"""An autoregression that is seen through white noise at each sensor.

The signals have the spectrum S = H Σ H* + diag(noise), where H is the transfer
function of the autoregression. Whittle's likelihood is largest where

    misfit = mean over frequencies of  tr(S⁻¹ Ŝ) - log det(S⁻¹ Ŝ) - n

is least. The data's spectrum Ŝ is that of a long autoregression, which unlike a
periodogram has no leakage in short trials. Signals have about unit variance.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._utils.limits import check_size
from .autoregression import Process, yule_walker

_MAX_STEPS = 100  # a bound for fits that stall
TOL = 0.02  # of the gain in twice the log likelihood; chance gives 1 a parameter
_ROUGH = 0.1  # the same for each coefficient of a lag, which criteria charge 2 or more
_START = 0.8  # of the most noise that the spectrum has room for
_MAX_DAMPING = 1e4  # beyond which a step is too short to matter
_LEAST_FREQS = 128  # over which the likelihood is averaged
_HOPE = 2  # times the gain that a step promises, which all further steps seldom exceed

# A family of parameters (m, i, j) changes S by z^-m U[:, i] V[:, j]* and its conjugate.
_Family = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass
class NoisyFit:
    """A process, the variance of each sensor's noise, and how well they fit."""

    process: Process
    noise: np.ndarray
    misfit: float

    @property
    def size(self) -> int:
        """Count the coefficients and the noise terms."""
        return self.process.coefs.size + int(np.count_nonzero(self.noise))


class Whittle:
    """The likelihood of ``count`` samples, which a long autoregression sums up."""

    def __init__(self, long: Process, count: float) -> None:
        size = max(_LEAST_FREQS, 4 * len(long.coefs))
        self.freqs = (np.arange(size) + 0.5) / (2 * size)
        self._circle = np.exp(-2j * np.pi * np.arange(4 * size) / (4 * size)) * 2 / size
        self.count, self.n = count, len(long.cov)
        self.spectrum = long.spectrum(self.freqs)
        self.log_det = np.linalg.slogdet(long.cov)[1]
        self.level = np.linalg.slogdet(self.spectrum)[1].mean() + self.n

    def misfit(self, S: np.ndarray) -> float:
        """Compute the mean divergence of a model's spectrum from the data's."""
        trace = np.einsum("fii->f", np.linalg.solve(S, self.spectrum)).real
        return float(np.mean(np.linalg.slogdet(S)[1] + trace) - self.level)

    def room(self) -> np.ndarray:
        """Find noise that just fits under the spectrum at every frequency."""
        precision = np.linalg.inv(self.spectrum)
        roots = np.einsum("fii->fi", precision).real.max(axis=0) ** -0.5
        return roots**2 / np.linalg.eigvalsh(precision * np.outer(roots, roots)).max()

    def _start(self, order: int, noise: np.ndarray) -> NoisyFit:
        shifts = np.exp(2j * np.pi * np.outer(np.arange(order + 1), self.freqs))
        lagged = np.tensordot(shifts, self.spectrum - np.diag(noise), 1).real
        process = yule_walker(lagged / len(self.freqs))
        return self._scored(process, noise)

    def _scored(self, process: Process, noise: np.ndarray) -> NoisyFit:
        spectrum = process.spectrum(self.freqs) + np.diag(noise)
        return NoisyFit(process, noise, self.misfit(spectrum))

    def clean(self, order: int) -> NoisyFit:
        """Fit without noise, which is to solve Yule and Walker's equations."""
        return self._start(order, np.zeros(self.n))

    def fit(self, order: int, roughly: bool = False, rival: float = np.inf) -> NoisyFit:
        """Minimise the misfit, with the noise at least 0; roughly to compare orders.

        The fit is given up if it cannot get below the cost of a ``rival``.
        """
        n, remedy = self.n, "Or lower the order."
        name = "With sensor noise, the number of channels"
        check_size(name, n, lambda k: 48.0 * ((order + 2) * k**2) ** 2, remedy=remedy)
        start = self._start(order, _START * self.room())
        tol = (_ROUGH * n**2 if roughly else TOL) / self.count
        goal, noisy = self.goal(rival, start.size), np.ones(n, bool)
        return descend(start, self._derivatives, self._moved, tol, noisy, goal=goal)

    def _moved(self, fit: NoisyFit, step: np.ndarray) -> NoisyFit:
        """Take a step, whose misfit is infinite if it gives no steady process."""
        n, old = self.n, fit.process
        coefs = old.coefs + step[: old.coefs.size].reshape(old.coefs.shape)
        change = np.zeros((n, n))
        change[np.triu_indices(n)] = step[old.coefs.size : -n]
        process = Process(coefs, old.cov + change + change.T, old.intercept)
        noise = np.maximum(fit.noise + 2 * step[-n:], 0)
        if np.linalg.eigvalsh(process.cov)[0] > 0 and process.is_stable():
            return self._scored(process, noise)
        return NoisyFit(process, noise, np.inf)

    def _derivatives(self, fit: NoisyFit) -> tuple[np.ndarray, np.ndarray]:
        """Get the gradient and tr(S⁻¹ dS S⁻¹ dS), for the coefficients, Σ and noise."""
        n, order = self.n, len(fit.process.coefs)
        H = np.linalg.inv(fit.process.whitening(self.freqs))
        X = H @ fit.process.cov @ H.conj().mT
        W = np.linalg.inv(X + np.diag(fit.noise))
        G, identity = W - W @ self.spectrum @ W, np.broadcast_to(np.eye(n), W.shape)
        lags, zero = np.arange(1, order + 1), np.zeros(1, int)
        families = [(lags, H, X), (zero, H, H), (zero, identity, identity)]
        gradient = [
            np.tensordot(self._shifts(m), V.conj().mT @ G @ U, 1).real.swapaxes(1, 2)
            for m, U, V in families
        ]
        blocks = {}
        for a, b in combinations_with_replacement(range(3), 2):
            blocks[b, a] = self._fisher(families[a], families[b], W).T
            blocks[a, b] = blocks[b, a].T
        fisher = np.block([[blocks[a, b] for b in range(3)] for a in range(3)])
        used = np.r_[np.ones((order, n, n)), [np.tri(n).T, np.eye(n)]].ravel() > 0
        return np.concatenate(gradient).ravel()[used], fisher[np.ix_(used, used)]

    def _shifts(self, lags: np.ndarray) -> np.ndarray:
        """Get z^-lag, weighted for the mean of a term and its conjugate."""
        size = len(self.freqs)
        return self._circle[np.outer(lags, np.arange(1, 2 * size, 2)) % (4 * size)]

    def _fisher(self, first: _Family, second: _Family, W: np.ndarray) -> np.ndarray:
        """Get one block, which depends only on the sums and differences of lags."""
        (lags, U, V), (others, U2, V2), n = first, second, self.n

        def mean(a: np.ndarray, b: np.ndarray, table: np.ndarray) -> np.ndarray:
            shifts = self._shifts(np.arange(table.min(), table.max() + 1))
            terms = (a.reshape(len(W), -1).T * shifts[:, None]) @ b.reshape(len(W), -1)
            return terms.real.reshape(-1, n, n, n, n)[table - table.min()]

        VW, WU = V.conj().mT @ W, W @ U
        summed = mean(VW @ U2, V2.conj().mT @ WU, lags[:, None] + others)
        differed = mean(VW @ V2, U2.conj().mT @ WU, lags[:, None] - others)
        block = np.einsum("abjkli->aijbkl", summed + differed.swapaxes(3, 4))
        return block.reshape(len(lags) * n**2, -1)

    def wald_statistics(self, fit: NoisyFit) -> np.ndarray:
        """Test all lags of each source in each target: χ², as [target, source]."""
        coefs, fisher = fit.process.coefs, self._derivatives(fit)[1]
        # What the data leave undetermined gets a huge variance, and so no evidence.
        fisher += 1e-10 * np.diag(np.diag(fisher))
        spread = np.linalg.inv(fisher * self.count / 2)[: coefs.size, : coefs.size]
        blocks = np.einsum("aijbij->ijab", spread.reshape(2 * coefs.shape))
        links = coefs.transpose(1, 2, 0)[..., None]
        return np.sum(links * np.linalg.solve(blocks, links), axis=(2, 3))

    def cost(self, misfit: float, size: int) -> float:
        """Compute the Bayesian criterion of so many parameters, up to a constant."""
        return float(self.count * misfit + np.log(self.count) * size)

    def goal(self, cost: float, size: int) -> float:
        """Get the misfit at which so many parameters have this cost."""
        return (cost - self.cost(0, size)) / self.count

    def simplest(self, fits: Iterable[NoisyFit]) -> NoisyFit:
        """Choose by that criterion."""
        return min(fits, key=lambda fit: self.cost(fit.misfit, fit.size))


def descend(
    best: Any,
    derivatives: Callable[[Any], tuple[np.ndarray, np.ndarray]],
    moved: Callable[[Any, np.ndarray], Any],
    tol: float,
    noisy: np.ndarray,
    max_steps: int = _MAX_STEPS,
    goal: float = np.inf,
) -> Any:
    """Lower a fit's ``misfit`` by damped Fisher scoring, until a step gains ``tol``.

    The last parameters are its ``noise``. That stays where it is not ``noisy``, and
    where it is zero and would fall. A fit that has no hope of reaching a misfit of
    ``goal`` is given up, which in a search among forms spares most of the steps.
    SciPy's bounded solvers cannot use the Fisher information of a likelihood.
    """
    n, damping = len(noisy), 1e-4
    for _ in range(max_steps):
        gradient, fisher = derivatives(best)
        free = np.diag(fisher) > 0
        free[-n:] = noisy & ((best.noise > 0) | (gradient[-n:] < 0))
        fisher, step = fisher[np.ix_(free, free)], np.zeros(len(free))
        while True:
            damped = fisher + damping * np.diag(np.diag(fisher))
            step[free] = -np.linalg.solve(damped, gradient[free])
            if max(best.misfit + _HOPE * gradient @ step / 2, 0) > goal:
                return best
            if (trial := moved(best, step)).misfit <= best.misfit:
                break
            if (damping := 10 * damping) > _MAX_DAMPING:
                return best
        gain, best = best.misfit - trial.misfit, trial
        damping = max(damping / 10, 1e-10)
        if gain < tol:
            break
    return best
