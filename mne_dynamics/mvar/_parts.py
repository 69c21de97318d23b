"""Trials and stretches of time, as blocks of shape (n_times, n_trials, n_signals)."""

from collections.abc import Iterable
from itertools import groupby

import numpy as np

from .._ar.lags import LagSums, complete_sums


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
    """Join the successive blocks that have one length, as trials."""
    return [np.hstack(list(alike)) for _, alike in groupby(blocks, len)]


def cut_blocks(blocks: list[np.ndarray], order: int, length: int) -> list[np.ndarray]:
    """Cut into pieces of ``length`` samples or more, each with ``order`` before it."""
    pieces = []
    for x in blocks:
        count = max((len(x) - order) // length, 1)
        size, n_longer = divmod(len(x) - order, count)
        # The longer ones come first, so that a recording's pieces stay in its order.
        edges = np.cumsum([order] + [size + (k < n_longer) for k in range(count)])
        pairs = zip(edges.tolist(), edges[1:].tolist(), strict=False)
        pieces += [x[a - order : b] for a, b in pairs]
    return stack_blocks(pieces)
