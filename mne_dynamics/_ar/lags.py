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


class PartSums:
    """The sums of each trial of some blocks, so that any choice of them is quick."""

    def __init__(self, blocks: list[np.ndarray], order: int) -> None:
        rows = []
        for x in blocks:
            trials = np.ascontiguousarray(x.swapaxes(0, 1))
            now = trials[:, order:].swapaxes(1, 2)
            lagged = [trials[:, order - k : len(x) - k] for k in range(order + 1)]
            rows.append(np.stack([now @ earlier for earlier in lagged], axis=1))
        self.rows = np.concatenate(rows)
        self.totals = np.concatenate([x[order:].sum(axis=0) for x in blocks])
        self.counts = np.concatenate([[len(x) - order] * x.shape[1] for x in blocks])
        self.heads = np.hstack([x[:order] for x in blocks])
        self.tails = np.hstack([x[-order:] for x in blocks])

    def sums(self, parts: np.ndarray) -> LagSums:
        """Sum over some trials, which may repeat."""
        weights = np.bincount(parts, minlength=len(self.counts))
        return complete_sums(
            np.tensordot(weights.astype(float), self.rows, 1),
            weights @ self.totals,
            int(weights @ self.counts),
            self.heads[:, parts],
            self.tails[:, parts],
        )


def stack_blocks(blocks: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Join the blocks that have one length, as trials."""
    by_length: dict[int, list[np.ndarray]] = {}
    for block in blocks:
        by_length.setdefault(len(block), []).append(block)
    return [np.hstack(alike) for alike in by_length.values()]


def cut_blocks(blocks: list[np.ndarray], order: int, length: int) -> list[np.ndarray]:
    """Cut into pieces of ``length`` samples or more, each with ``order`` before it."""
    pieces = []
    for x in blocks:
        count = max((len(x) - order) // length, 1)
        edges = np.linspace(order, len(x), count + 1).round().astype(int).tolist()
        pieces += [x[a - order : b] for a, b in zip(edges, edges[1:], strict=False)]
    return stack_blocks(pieces)
