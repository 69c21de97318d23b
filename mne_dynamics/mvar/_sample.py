"""The samples on which a test rests, as blocks of (n_times, n_trials, n_signals).

A sample is a whole recording, or a short window in a recording or across trials.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import mne
import numpy as np

from .._ar.autoregression import Process, Regression
from .._ar.lags import LagSums, complete_sums, lag_products, lag_sums
from .._data.series import Series, combine
from .._data.spans import split_raw
from .._utils.checks import check_events, check_number
from .._utils.limits import check_duration
from .._utils.log import logger, progress
from ._sinusoids import clean_window, line_basis, without_lines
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


class Signal(NamedTuple):
    """A channel's signal or average, to be drawn beside the windows."""

    times: np.ndarray
    data: np.ndarray
    channel: str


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
        longest = sum(k >= self.spans[0][1] for k in lengths)
        self.least_trials = longest if self.ragged else series.n_segments

    def starts(self, step: int) -> list[np.ndarray]:
        """List the first samples of the windows in each span."""
        spans = ((a + -a % step, b - self.width + 1) for a, b in self.spans)
        return [np.arange(*span, step) for span in spans]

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
    lags, position = range(order + 1), {edge: k for k, edge in enumerate(edges)}
    rows = [lag_products(block[a - order : b], lags, order) for a, b in pairwise(edges)]
    for start in starts.tolist():
        x = block[start : start + width]
        row = np.sum(rows[position[start + order] : position[start + width]], axis=0)
        total, count = x[order:].sum(axis=(0, 1)), x[order:, :, 0].size
        yield complete_sums(row, total, count, x[:order], x[-order:])


def split_sample(
    series: Series, starts: dict[float, int], width: int, whole: Sample
) -> list[Sample]:
    """Cut out the sample of each window, given the first index of each by its time."""
    # Each trial starts at 0, and each span of a recording at its own time.
    placed, samples = [(0, x) for x in whole.blocks], []
    if series.n_trials == 1:
        firsts = [a for a, b in series.spans if b - a > whole.order]
        placed = list(zip(firsts, whole.trials(), strict=True))
    for time, start in starts.items():
        shifted = ((x, slice(start - a, start - a + width)) for a, x in placed)
        found = [(x, at) for x, at in shifted if at.start >= 0 and at.stop <= len(x)]
        if not found:
            raise ValueError(
                f"The data have no clean window at {time:.3f} s. Pass those that were "
                "fitted, with the same events if there were any."
            )
        if width < whole.segment:
            # Fitting a level and lines to so few samples would bias the links.
            parts = [clean_window(*each, whole.lines, whole.segment) for each in found]
            samples.append(replace(whole, blocks=[np.hstack(parts)], lines=np.empty(0)))
        else:
            block = np.hstack([x[at] for x, at in found])
            samples.append(replace(whole, blocks=[block]).with_local_lines())
    return samples


def strongest_signal(series: Series, scales: np.ndarray) -> Signal:
    """Find the channel that varies most, in the average if there are trials."""
    if series.is_raw and series.n_trials == 1:
        best = int(np.argmax(np.diag(series.covariance) / scales**2))
        parts = series.segments(np.eye(len(scales))[[best]])
        data = np.full(len(series.inst.times), np.nan)
        for span, part in zip(series.spans, parts, strict=True):
            data[slice(*span)] = part[:, 0, 0]
    else:
        trials = series.inst.get_data(series.names, verbose=False)
        trials = [trials[:, a:b] for a, b in series.spans] if series.is_raw else trials
        total, counts = np.zeros((2, len(scales), max(x.shape[1] for x in trials)))
        for x in trials:
            total[:, : x.shape[1]] += x
            counts[:, : x.shape[1]] += 1
        best = int(np.argmax(np.std(total / counts, axis=1) / scales))
        data = (total / counts)[best]
    shown = slice(0, len(data), -(-len(data) // 20000))
    times = series.inst.times[shown]
    return Signal(times.copy(), data[shown].copy(), series.names[best])


def cut_epochs(
    raw: Any, events: Any, tmin: float, tmax: float, reject_by_annotation: bool
) -> mne.BaseEpochs:
    """Cut the trials that lie within one clean span of Raw, with no baseline."""
    if not isinstance(raw, mne.io.BaseRaw):
        raise ValueError("events go with Raw only: Epochs and Evoked have their own.")
    check_number("tmax", tmax, check_number("tmin", tmin), strict=True)
    events, sfreq = check_events(events), raw.info["sfreq"]
    first, last = np.round(np.array([tmin, tmax]) * sfreq)
    samples, usable = events[:, 0] - raw.first_samp, np.zeros(len(events), bool)
    for start, stop in split_raw(raw, reject_by_annotation)[0]:
        usable |= (samples + first >= start) & (samples + last < stop)
    if not usable.any():
        raise ValueError(
            f"None of the {len(events)} events has clean data from {tmin:g} to "
            f"{tmax:g} s around it. Event samples must include raw.first_samp."
        )
    each = 2 * 8.0 * usable.sum() * raw.info["nchan"]
    check_duration("tmax - tmin", int(last - first), sfreq, each)
    options = dict(baseline=None, proj=False, preload=True, event_repeated="drop")
    options |= dict(reject_by_annotation=False, verbose="error")
    return mne.Epochs(raw, events[usable], None, tmin, tmax, **options)
