"""Sums of lagged products, for blocks of shape (n_times, n_segments, n_signals)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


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
