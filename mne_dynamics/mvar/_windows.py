"""The samples of short windows, in a recording or across trials."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from .._ar.lags import LagSums, complete_sums, lag_products
from .._data.series import Series, combine


class Windows:
    """Windows of ``width`` samples, as combinations ``matrix`` of some channels.

    In trials of unequal length, each pools those that reach its end.
    """

    def __init__(self, series: Series, matrix: np.ndarray, width: int) -> None:
        self.series, self.matrix, self.width = series, matrix, width
        self.ragged = series.is_raw and series.n_trials > 1
        # In such trials, windows go on for as long as half of them do.
        lengths = sorted(stop - start for start, stop in series.spans)
        self.spans = [(0, lengths[len(lengths) // 2])] if self.ragged else series.spans
        self.least_trials = series.n_segments
        if self.ragged:
            self.least_trials = sum(k >= self.spans[0][1] for k in lengths)

    def starts(self, step: int) -> list[np.ndarray]:
        """List the first samples of the windows in each span."""
        return [
            np.arange(a + -a % step, b - self.width + 1, step) for a, b in self.spans
        ]

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read a block of all trials that have these samples."""
        series = self.series
        if not self.ragged:
            return combine(series.read(start, stop), self.matrix)
        firsts = [a for a, b in series.spans if b - a >= stop]
        block = np.hstack([series.read(a + start, a + stop) for a in firsts])
        return combine(block, self.matrix)

    def sums(self, step: int, order: int) -> Iterator[LagSums]:
        """Give the sums of each window."""
        # Each group of windows is one block in memory.
        size = max(self.series.size // (step * self.series.n_segments), 1)
        size = 1 if self.ragged else size
        for starts in self.starts(step):
            for at in (starts[k : k + size] for k in range(0, len(starts), size)):
                block = self.read(at[0], at[-1] + self.width)
                yield from window_sums(block, at - at[0], self.width, order)


def window_sums(
    block: np.ndarray, starts: np.ndarray, width: int, order: int
) -> Iterator[LagSums]:
    """Give the sums of each window, multiplying the samples of an overlap once."""
    edges = np.union1d(starts + order, starts + width).tolist()
    pieces, held = zip(edges, edges[1:], strict=False), deque[tuple[int, np.ndarray]]()
    reached = 0
    for start in starts.tolist():
        stop = start + width
        while reached < stop:
            first, reached = next(pieces)
            if first >= start + order:
                part = block[first - order : reached]
                held.append((first, lag_products(part, range(order + 1), order)))
        while held[0][0] < start + order:
            held.popleft()
        window = block[start:stop]
        row, total = (
            np.sum([p for _, p in held], axis=0),
            window[order:].sum(axis=(0, 1)),
        )
        count = (width - order) * block.shape[1]
        yield complete_sums(row, total, count, window[:order], window[-order:])


def strongest_field(
    series: Series, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray, str]:
    """Get the times, the average and the name of the channel that varies most."""
    if series.is_raw and series.n_trials > 1:
        total, counts = np.zeros((2, max(b - a for a, b in series.spans), len(scales)))
        for start, stop in series.spans:
            total[: stop - start] += series.inst.get_data(series.names, start, stop).T
            counts[: stop - start] += 1
        best = int(np.argmax(np.std(total / counts, axis=0) / scales))
        field = (total / counts)[:, best]
    elif series.is_raw:
        best = int(np.argmax(np.diag(series.covariance) / scales**2))
        parts = series.segments(np.eye(len(scales))[[best]])
        field = np.full(len(series.inst.times), np.nan)
        for span, part in zip(series.spans, parts, strict=True):
            field[slice(*span)] = part[:, 0, 0]
    else:
        average = series.inst.get_data(series.names, verbose=False).mean(axis=0)
        best = int(np.argmax(average.std(axis=1) / scales))
        field = average[best]
    skip = -(-len(field) // 20000)
    times = series.inst.times[: len(field)]
    return times[::skip].copy(), field[::skip].copy(), series.names[best]
