"""Sums of lagged products, for blocks of shape (n_times, n_segments, n_signals)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.linalg import toeplitz


def whitened(errors: list[np.ndarray]) -> list[np.ndarray]:
    """Give residuals the identity as their covariance, by its symmetric root."""
    flat = np.concatenate([e.reshape(-1, e.shape[2]) for e in errors])
    values, vectors = np.linalg.eigh(flat.T @ flat / len(flat))
    root = vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1])) @ vectors.T
    return [e @ root for e in errors]


def lag_products(
    block: np.ndarray, lags: Iterable[int], skip: int | None = None
) -> np.ndarray:
    """Sum x[t] x[t - lag]' over t from ``skip``, or else from each lag."""
    n_times, n = len(block), block.shape[2]
    block, products = np.ascontiguousarray(block), []
    for lag in lags:
        first = min(lag if skip is None else skip, n_times)
        earlier = block[first - lag :][: n_times - first]
        products.append(block[first:].reshape(-1, n).T @ earlier.reshape(-1, n))
    return np.array(products)


@dataclass
class LagSums:
    """The sums of v = (x[t], x[t-1], ..., x[t-order]) and of v v' over t."""

    gram: np.ndarray
    total: np.ndarray
    count: int

    def centered(self) -> np.ndarray:
        """Get the Gram matrix about the mean, which is what an intercept leaves."""
        return self.gram - np.outer(self.total, self.total / self.count)

    def select(self, n: int, lags: Iterable[int]) -> "LagSums":
        """Keep some lags of ``n`` signals. All of them backwards reverse time."""
        rows = (n * np.array(list(lags))[:, None] + np.arange(n)).ravel()
        return LagSums(self.gram[np.ix_(rows, rows)], self.total[rows], self.count)

    def plus(self, other: "LagSums", sign: int = 1) -> "LagSums":
        """Add the samples of other sums, or take them away."""
        gram, total = self.gram + sign * other.gram, self.total + sign * other.total
        return LagSums(gram, total, self.count + sign * other.count)


def complete_sums(
    row: np.ndarray, total: np.ndarray, count: int, heads: np.ndarray, tails: np.ndarray
) -> LagSums:
    """Build all sums from those with x[t], and the first and last ``order`` samples.

    Raising both lags by one only moves the range of a sum by one sample.
    """
    order, n = len(row) - 1, row.shape[1]
    head, tail = (e[::-1].swapaxes(0, 1).reshape(-1, order * n) for e in (heads, tails))
    gram = np.empty(((order + 1) * n,) * 2)
    gram[:n] = np.hstack(list(row))
    gram[n:, :n] = gram[:n, n:].T
    np.matmul(np.vstack([head, tail]).T, np.vstack([head, -tail]), out=gram[n:, n:])
    for start in range(n, len(gram), n):
        gram[start : start + n, n:] += gram[start - n : start, :-n]
    changes = (head.sum(axis=0) - tail.sum(axis=0)).reshape(order, n)
    return LagSums(gram, np.cumsum([total, *changes], axis=0).ravel(), count)


def lag_sums(blocks: Iterable[np.ndarray], order: int) -> LagSums:
    """Sum over blocks, each longer than ``order``, without a design matrix."""
    row, total, count, heads, tails = np.zeros(()), np.zeros(()), 0, [], []
    for block in blocks:
        row = row + lag_products(block, range(order + 1), order)
        total = total + block[order:].sum(axis=(0, 1))
        count += (len(block) - order) * block.shape[1]
        heads.append(block[:order].copy())
        tails.append(block[-order:].copy())
    return complete_sums(row, total, count, np.hstack(heads), np.hstack(tails))


class TrialSums:
    """The sums of each trial of some blocks, so that any choice of them is quick."""

    def __init__(self, blocks: list[np.ndarray], order: int) -> None:
        rows = []
        for x in blocks:
            series = np.ascontiguousarray(x.swapaxes(0, 1))
            now = series[:, order:].swapaxes(1, 2)
            lagged = [series[:, order - k : len(x) - k] for k in range(order + 1)]
            rows.append(np.stack([now @ earlier for earlier in lagged], axis=1))
        self.rows = np.concatenate(rows)
        self.totals = np.concatenate([x[order:].sum(axis=0) for x in blocks])
        self.counts = np.concatenate([[len(x) - order] * x.shape[1] for x in blocks])
        self.heads = np.hstack([x[:order] for x in blocks])
        self.tails = np.hstack([x[-order:] for x in blocks])

    def sums(self, trials: np.ndarray) -> LagSums:
        """Sum over some trials, which may repeat."""
        weights = np.bincount(trials, minlength=len(self.counts))
        return complete_sums(
            np.tensordot(weights.astype(float), self.rows, 1),
            weights @ self.totals,
            int(weights @ self.counts),
            self.heads[:, trials],
            self.tails[:, trials],
        )


@dataclass
class LagProducts:
    """Products of each signal with itself alone, as means over trials of T samples.

    lags[l] = Σ_t x[t] x[t + l], and edges[u, v] = x[u] x[v] + x[T-1-u] x[T-1-v].
    """

    lags: np.ndarray  # (n, order + 1)
    edges: np.ndarray  # (n, order + 1, order + 1)
    n_times: int

    @classmethod
    def of_series(cls, x: np.ndarray, order: int) -> "LagProducts":
        """Take the products of series of shape (n, n_trials, n_times)."""
        (n, n_trials, n_times), size = x.shape, order + 1
        n_fft = fft.next_fast_len(n_times + size - 1, real=True)
        power, edges = np.empty((n, n_fft // 2 + 1)), np.empty((n, size, size))
        for k, trials in enumerate(x):  # one at a time stays in the cache
            parts = fft.rfft(trials, n_fft).view(float)
            power[k] = np.einsum("nf,nf->f", parts, parts).reshape(-1, 2).sum(axis=1)
            ends = np.vstack([trials[:, :size], trials[:, ::-1][:, :size]])
            edges[k] = ends.T @ ends
        lags = fft.irfft(power, n_fft)[:, :size]
        return cls(lags / n_trials, edges / n_trials, n_times)

    @classmethod
    def expected(cls, autocovariances: np.ndarray, n_times: int) -> "LagProducts":
        """Get the products that stationary processes have on average."""
        counts = n_times - np.arange(autocovariances.shape[1])
        edges = 2 * np.array([toeplitz(row) for row in autocovariances])
        return cls(counts * autocovariances, edges, n_times)

    def with_level(self, power: np.ndarray) -> "LagProducts":
        """Add to each component a constant of the given mean square."""
        counts = self.n_times - np.arange(self.lags.shape[1])
        edges = self.edges + 2 * power[:, None, None]
        return LagProducts(self.lags + np.outer(power, counts), edges, self.n_times)

    def combined(self, weights: np.ndarray) -> "LagProducts":
        """Take weighted sums over components; ``weights`` may be a sparse matrix."""
        edges = weights @ self.edges.reshape(len(self.edges), -1)
        edges = edges.reshape(-1, *self.edges.shape[1:])
        return LagProducts(weights @ self.lags, edges, self.n_times)

    def quadratic_forms(self) -> np.ndarray:
        """Get each D for which x' Σ⁻¹ x = a' D a, under any autoregression a.

        By the formula of Gohberg and Semencul for the inverse of a Toeplitz matrix,
        D[i, i + l] = lags[l] - Σ_{u < i} edges[u, u + l].
        """
        forms = np.empty_like(self.edges)
        forms[:, 0] = forms[:, :, 0] = self.lags
        for i in range(1, forms.shape[1]):
            forms[:, i, 1:] = forms[:, i - 1, :-1] - self.edges[:, i - 1, :-1]
        return forms

    def error_forms(self) -> np.ndarray:
        """Get each E for which a' E a is the mean square error of prediction.

        Errors are taken forward and backward in time, at the T - order samples that
        have a full past: E = (D + J D J) / 2 (T - order), where J reverses.
        """
        forms = self.quadratic_forms()
        count = self.n_times - (forms.shape[1] - 1)
        return (forms + forms[:, ::-1, ::-1]) / (2 * count)
