"""Whitened data laid out for the smoother, with the stimuli that drive them."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from .._shared.spans import Span, chunk_spans
from .._shared.trials import helmert_contrasts

# Continuous data are fitted as independent pieces, which bounds memory and lets
# one matrix product advance many of them. Each length costs its own edge terms.
_PIECES = (2048, 512, 128, 32, 8)
_BATCH_SAMPLES = 16384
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

    def less(self, coefficients: np.ndarray) -> "Batch":
        """Subtract a response that has a value for each lag of each condition."""
        if not self.design.nnz:
            return self
        return replace(self, data=self.data - self.expand(coefficients))

    def gather(self, series: np.ndarray) -> np.ndarray:
        """Sum a time series over the samples of each lag; the adjoint of expand."""
        return self.design.T @ series.reshape(-1, series.shape[-1])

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


@dataclass
class Piece:
    """Unbroken segments of one length, for which currents are wanted."""

    data: np.ndarray  # (n_steps, n_segments, n_components), times weight
    grid: np.ndarray  # (n_steps,), the sample of each step
    span: Span  # all samples, with those between the steps
    design: Callable[[np.ndarray], sparse.csr_array]  # for any samples, times weight
    weight: float  # the root of the number of averaged trials

    def batch(self, start: int, stop: int) -> Batch:
        """Cut some steps out."""
        starts = np.full(self.data.shape[1], self.weight * (start == 0))
        return Batch(self.data[start:stop], self.design(self.grid[start:stop]), starts)


@dataclass
class Stimuli:
    """When each condition acts, in samples of the data."""

    onsets: list[np.ndarray]  # one array for each condition
    lags: np.ndarray  # consecutive
    joins: np.ndarray = field(default_factory=lambda: np.empty(0))  # which none crosses

    def design(self, samples: np.ndarray) -> sparse.csr_array:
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
    empty = sparse.csr_array((len(samples) * len(weights), 0))
    return sparse.hstack([empty, *blocks], format="csr")


def trial_batches(
    trials: list[np.ndarray],
    nave: float,
    samples: np.ndarray,
    lags: np.ndarray,
    with_contrasts: bool,
) -> list[Batch]:
    """Split each condition's (n_trials, n_times, n_components) trials exactly.

    An orthogonal transform over trials gives their scaled mean, which carries the
    input, and Helmert contrasts, which have the same noise and no input.
    """
    weights = np.sqrt([len(group) * nave for group in trials])
    means = np.stack([group.mean(axis=0) for group in trials], axis=1)
    design = trial_design(samples, lags, np.diag(weights))
    batches = [Batch(means * weights[:, None], design, weights)]
    if not with_contrasts:
        return batches
    rest = np.concatenate([helmert_contrasts(group) for group in trials])
    size = max(_BATCH_SAMPLES // len(samples), 1)
    for start, stop in chunk_spans([(0, len(rest))], size):
        data = np.ascontiguousarray(rest[start:stop].swapaxes(0, 1))
        silent = sparse.csr_array((len(samples) * (stop - start), design.shape[1]))
        batches.append(Batch(data, silent, np.zeros(stop - start)))
    return batches


def continuous_batches(
    data: np.ndarray, grid: np.ndarray, spans: list[Span], stimuli: Stimuli
) -> list[Batch]:
    """Cut spans of (n_steps, n_components) data, taken at ``grid``, into batches."""
    pieces = chunk_spans(spans, _PIECES[0])
    if len({stop - start for start, stop in pieces}) > len(_PIECES):
        pieces = []
        for start, stop in spans:
            for size in _PIECES:
                end = stop - (stop - start) % size
                pieces += chunk_spans([(start, end)], size)
                start = end
    by_length = defaultdict(list)
    for start, stop in pieces:
        by_length[stop - start].append(start)
    batches = []
    for length, starts in by_length.items():
        for a, b in chunk_spans([(0, len(starts))], _BATCH_SAMPLES // length):
            rows = np.arange(length)[:, None] + starts[a:b]
            begins = np.isin(starts[a:b], [start for start, _ in spans])
            design = stimuli.design(grid[rows])
            batches.append(Batch(data[rows], design, begins.astype(float)))
    return batches


def deconvolve(data: np.ndarray, design: sparse.csr_array) -> np.ndarray:
    """Separate overlapping responses in (n_times, n_components) data by regression.

    Strictly periodic stimuli leave part of the answer open, which a small ridge
    sets to zero.
    """
    gram = (design.T @ design).toarray()
    gram[np.diag_indices_from(gram)] += 1e-3 * np.diag(gram).mean()
    return np.linalg.solve(gram, design.T @ data)


def interpolator(grid: np.ndarray, samples: np.ndarray, decim: int) -> np.ndarray:
    """Weigh the steps at ``grid`` for each sample, by Lanczos's windowed sinc."""
    distance = (np.clip(samples, grid[0], grid[-1]) - grid[:, None]) / decim
    window = np.sinc(distance / INTERPOLATION_REACH)
    weights = np.sinc(distance) * window * (abs(distance) < INTERPOLATION_REACH)
    return weights / weights.sum(axis=0)
