"""The samples on which a test rests, as blocks of (n_times, n_trials, n_signals)."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from .._ar.autoregression import Process, Regression
from .._ar.lags import LagSums, lag_sums
from .._data.series import Series, combine
from .._utils.log import logger, progress
from ._sinusoids import line_basis, without_lines
from ._space import Space

# Line noise keeps its phase, and a recording its variance, for about this long.
_STATIONARY = 1.0  # s
_LEAST_SEGMENT = 100  # samples, which tell a variance to 15%
LEAST_PARTS = 25  # whose scatter tells a variance well enough even at order 1


@dataclass(frozen=True)
class Sample:
    """Blocks of white components, which are predicted from ``order`` on."""

    blocks: list[np.ndarray]
    order: int
    ridge: float
    mixing: np.ndarray  # makes channels of unit variance
    sfreq: float
    share: float = 1.0  # of the samples that subtracting averages has left independent
    lines: np.ndarray = field(default_factory=lambda: np.empty(0))  # cycles a sample
    had_response: bool = False  # whether the trials certainly had an evoked response
    removed: tuple[str, ...] = ()  # what was left out, in words for the user

    @property
    def n(self) -> int:
        """Count the components."""
        return self.blocks[0].shape[2]

    @property
    def segment(self) -> int:
        """Count the samples over which a recording is taken as stationary."""
        return max(round(_STATIONARY * self.sfreq), _LEAST_SEGMENT)

    def count(self, lags: int | None = None) -> int:
        """Count the samples that have so many before them, or else ``order``."""
        lags = self.order if lags is None else lags
        return sum(max(len(x) - lags, 0) * x.shape[1] for x in self.blocks)

    def trials(self) -> list[np.ndarray]:
        """Give each trial as a block."""
        return [x[:, k : k + 1] for x in self.blocks for k in range(x.shape[1])]

    def lagged(self, x: np.ndarray) -> np.ndarray:
        """Write out a block's x[t], ..., x[t - order] along its last axis."""
        lags = [x[self.order - k : len(x) - k] for k in range(self.order + 1)]
        return np.dstack(lags)

    def sums(self) -> tuple[LagSums, float]:
        """Get the lagged sums, and the number of independent samples in them.

        Each trial's lines are regressors of their own, which are partialled out.
        """
        sums, lost = lag_sums(self.blocks, self.order), 0
        for x in self.blocks if len(self.lines) else ():
            basis = line_basis(self.lines, len(x) - self.order)
            lags = (x[k : k + len(basis)] for k in range(self.order, -1, -1))
            weights = np.dstack([np.tensordot(basis.T, y, 1) for y in lags])
            weights = weights.reshape(-1, len(sums.total))
            sums.gram -= weights.T @ weights
            sums.total[:], lost = 0, lost + len(weights)
        return sums, (sums.count - lost) * self.share

    def process(self) -> Process:
        """Fit the best autoregression."""
        return Regression(self.sums()[0], self.n, self.ridge).process()

    def errors(self, process: Process | None = None) -> list[np.ndarray]:
        """Give the residuals of an autoregression, or else of the best one."""
        process = process or self.process()
        return [without_lines(process.residuals(x), self.lines) for x in self.blocks]

    def in_channels(self, blocks: list[np.ndarray]) -> list[np.ndarray]:
        """Turn blocks of components into channels."""
        return [combine(x, self.mixing) for x in blocks]

    def channel_errors(self) -> list[np.ndarray]:
        """Give the residuals of the best autoregression, in channels."""
        return self.in_channels(self.errors())

    def cut(self, length: int) -> "Sample":
        """Cut trials into parts of ``length`` samples or more, each with its past."""
        parts, order = [], self.order
        for x in self.blocks:
            # The longer ones come first, so that a recording's parts stay in its order.
            times = np.arange(order, len(x))
            for each in np.array_split(times, max(len(times) // length, 1)):
                parts.append(x[each[0] - order : each[-1] + 1])
        return replace(self, blocks=stack_blocks(parts))

    def segments(self) -> "Sample":
        """Cut into stationary segments, or longer ones if there are enough trials.

        Whole trials are independent, as the parts of one are not. Short data are cut
        finer unless they have lines, which would bias the links if fitted in so little.
        """
        enough = sum(x.shape[1] for x in self.blocks) >= LEAST_PARTS
        most = self.segment if len(self.lines) else max(self.count() // LEAST_PARTS, 1)
        return self.cut(min(self.segment, most) * (2 if enough else 1))

    def with_local_lines(self) -> "Sample":
        """Give any lines an amplitude and a phase of their own in each segment."""
        return self.segments() if len(self.lines) else self

    def regressed(self) -> "Sample":
        """Subtract each trial's lines from it, so that it can be cut further."""
        blocks = [without_lines(x, self.lines) for x in self.blocks]
        return replace(self, blocks=blocks, lines=np.empty(0))

    def less(self, what: str, **changes: Any) -> "Sample":
        """Note that something was left out, with the changes that did so."""
        logger.info("Leaving out %s", what)
        return replace(self, removed=(*self.removed, what), **changes)


def stack_blocks(blocks: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Join the successive blocks that have one length, as trials."""
    return [np.hstack(list(alike)) for _, alike in groupby(blocks, len)]


def load_sample(series: Series, space: Space, order: int, ridge: float) -> Sample:
    """Load the components, as they are."""
    blocks = stack_blocks(x for x in series.segments(space.unmixing) if len(x) > order)
    mixing = space.unit_mixing
    return Sample(blocks, order, ridge, mixing, series.sfreq, series.free_share)


def series_sums(series: Series, space: Space, order: int) -> LagSums:
    """Sum the lagged products of the components, in one pass over the data."""
    blocks = (combine(block, space.unmixing) for block in series.blocks(order))
    return lag_sums(progress(blocks, "Lag products", series.n_blocks(order)), order)
