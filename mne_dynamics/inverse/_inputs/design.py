"""Whitened data laid out for the smoother, with the stimuli that drive them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from ..._data.spans import Span, chunk_spans

# Continuous data are fitted as independent pieces, which bounds memory and lets
# one matrix product advance many of them. Each length costs its own edge terms.
_PIECES = (2048, 512, 128, 32, 8)
BATCH_SAMPLES = 16384  # that are smoothed at once
# Work arrays over states and time hold about this many values.
WORK_SIZE = 10_000_000
# Interpolation reads this many steps to either side.
INTERPOLATION_REACH = 10


@dataclass
class Batch:
    """Independent segments of one length."""

    data: np.ndarray  # (n_times, n_segments, n_components)
    # (n_times * n_segments, n_conditions * n_lags): which lag of which stimulus
    # acts on each sample.
    design: sparse.csr_array
    starts: np.ndarray  # (n_segments,), the weight of the initial mean

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """Lay a value for each lag of each condition out over the samples."""
        return (self.design @ coefficients).reshape(*self.data.shape[:2], -1)

    def less(self, coefficients: np.ndarray | None) -> "Batch":
        """Subtract a response that has a value for each lag of each condition."""
        if coefficients is None or not self.design.nnz:
            return self
        return replace(self, data=self.data - self.expand(coefficients))

    def input_design(self, n_inputs: int) -> sparse.csr_array:
        """Get the design of B, if it is in use, with that of the initial mean."""
        first = np.zeros((self.design.shape[0], 1))
        first[: len(self.starts), 0] = self.starts
        blocks = [self.design] if n_inputs > 1 else []
        return sparse.hstack([*blocks, sparse.csr_array(first)], format="csr")

    def drive(self, inputs: np.ndarray) -> np.ndarray | None:
        """Lay reduced inputs of shape (n_inputs, n_reduced) out over the samples."""
        if not inputs.any():
            return None
        series = self.input_design(len(inputs)) @ inputs
        return series.reshape(*self.data.shape[:2], -1)


@dataclass(kw_only=True)
class Piece:
    """Unbroken segments of one length, for which currents are wanted."""

    # Gives some steps, as (n_steps, n_segments, n_components), times weight.
    read: Callable[[int, int], np.ndarray]
    grid: range  # the sample of each step
    span: Span  # all samples, with those between the steps
    design: Callable[[np.ndarray], sparse.csr_array]  # for any samples, times weight
    n_segments: int = 1
    weight: float = 1.0  # the root of the number of averaged trials

    def batch(self, start: int, stop: int) -> Batch:
        """Cut some steps out."""
        starts = np.full(self.n_segments, self.weight * (start == 0))
        samples = np.array(self.grid[start:stop], int)
        data = self.read(start, start + len(samples))
        return Batch(data, self.design(samples), starts)


def grid_of(span: Span, decim: int) -> range:
    """List the samples of a span that are steps of the model."""
    return range(span[0] + -span[0] % decim, span[1], decim)


@dataclass
class Stimuli:
    """When each condition acts, in samples of the data."""

    onsets: list[np.ndarray]  # one array for each condition
    lags: np.ndarray  # consecutive
    joins: np.ndarray = field(default_factory=lambda: np.empty(0))  # which none crosses
    # Continuous inputs, of shape (n_regressors, n_samples), from the sample ``first``.
    signals: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    first: int = 0

    def design(self, samples: np.ndarray) -> sparse.csr_array:
        """Give the input at every lag before each of the given samples."""
        blocks = [self.marks(samples)]
        if len(self.signals):
            earlier = samples.reshape(-1, 1) - self.lags
            index = (earlier - self.first).clip(0, self.signals.shape[1] - 1)
            runs = np.searchsorted(self.joins, samples.reshape(-1, 1), "right")
            kept = runs == np.searchsorted(self.joins, earlier, "right")
            kept &= index == earlier - self.first
            blocks += [sparse.csr_array(u[index] * kept) for u in self.signals]
        return sparse.hstack(blocks, format="csr")

    def marks(self, samples: np.ndarray) -> sparse.csr_array:
        """Mark the lag of every stimulus at each of the given samples."""
        samples, n_lags = samples.ravel(), len(self.lags)
        blocks = [sparse.csr_array((len(samples), 0))]
        for onsets in self.onsets if n_lags else []:
            onsets = np.sort(onsets)
            first = np.searchsorted(onsets, samples - self.lags[-1])
            counts = np.searchsorted(onsets, samples - self.lags[0], "right") - first
            rows = np.repeat(np.arange(len(samples)), counts)
            which = np.arange(len(rows)) - (np.cumsum(counts) - counts - first)[rows]
            columns = samples[rows] - onsets[which] - self.lags[0]
            runs = np.searchsorted(self.joins, [samples[rows], onsets[which]], "right")
            kept = runs[0] == runs[1]
            entries = np.ones(kept.sum()), (rows[kept], columns[kept])
            blocks.append(sparse.csr_array(entries, shape=(len(samples), n_lags)))
        return sparse.hstack(blocks, format="csr")


def trial_design(
    samples: np.ndarray, lags: np.ndarray, weights: np.ndarray
) -> sparse.csr_array:
    """Design time-locked segments from weights of shape (n_segments, n_conditions)."""
    single = Stimuli([np.zeros(1, int)], lags).design(samples)
    blocks = [sparse.kron(single, sparse.csr_array(w[:, None])) for w in weights.T]
    return sparse.hstack(blocks, format="csr")


def continuous_batches(unbroken: list[Piece], stimuli: Stimuli) -> list[Batch]:
    """Load the spans of a recording, and cut them into batches."""
    data = np.concatenate([piece.read(0, len(piece.grid))[:, 0] for piece in unbroken])
    grid = np.concatenate([np.array(piece.grid, int) for piece in unbroken])
    spans = list(pairwise(accumulate((len(p.grid) for p in unbroken), initial=0)))
    pieces = chunk_spans(spans, _PIECES[0])
    if len({stop - start for start, stop in pieces}) > len(_PIECES):
        pieces = []
        for start, stop in spans:
            for size in _PIECES:
                end = stop - (stop - start) % size
                pieces += chunk_spans([(start, end)], size)
                start = end
    batches = []
    for length in dict.fromkeys(stop - start for start, stop in pieces):
        starts = [start for start, stop in pieces if stop - start == length]
        for a, b in chunk_spans([(0, len(starts))], BATCH_SAMPLES // length):
            rows = np.arange(length)[:, None] + starts[a:b]
            begins = np.isin(starts[a:b], [start for start, _ in spans])
            design = stimuli.design(grid[rows])
            batches.append(Batch(data[rows], design, begins.astype(float)))
    return batches


def interpolator(grid: np.ndarray, samples: np.ndarray, decim: int) -> np.ndarray:
    """Weigh the steps at ``grid`` for each sample, by Lanczos's windowed sinc."""
    distance = (np.clip(samples, grid[0], grid[-1]) - grid[:, None]) / decim
    window = np.sinc(distance / INTERPOLATION_REACH)
    weights = np.sinc(distance) * window * (abs(distance) < INTERPOLATION_REACH)
    return weights / weights.sum(axis=0)
