"""Raw as whitened arrays, read a block at a time.

Responses that overlap are separated by regression on the lags of their stimuli.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import mne
import numpy as np
from scipy import sparse
from scipy.fft import idct
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dtrtri

from ..._data.segments import Segments
from ..._data.spans import Span, chunk_spans
from ..._data.whitening import Whitener, fitted_rows
from ..._utils.checks import check_events, list_names
from ..._utils.limits import check_duration
from ..._utils.log import warn
from .averages import MAX_DEVIATIONS, Averages, evenly, sensor_mixing
from .design import Batch, Piece, Stimuli, continuous_batches, grid_of
from .regressors import center_within, check_separable, standard_scores
from .timing import NYQUIST, WELCH_WINDOW, Timing, find_edge, is_enough

# Strictly periodic stimuli leave part of the answer open, which a ridge of this share
# of a condition's count sets to zero.
_RIDGE = 1e-3
_DENSE = 0.1  # the share of a design's entries from which dense products are faster

BLOCK = 8192  # samples that are read at once
_N_SPECTRA = 20  # windows that suffice to find the band
# Halves take turns after so many events: overlap seldom reaches across them.
_EVENTS_IN_TURN = 4


class Overlap:
    """The sums D'D and D'y, for a design D with a column for each condition's lag."""

    def __init__(self, n_conditions: int, n_lags: int, n_components: int) -> None:
        self.shape = n_conditions, n_lags, n_components
        self.gram = sparse.csr_array((n_conditions * n_lags,) * 2)
        self.cross = np.zeros((n_conditions * n_lags, n_components))

    def add(self, design: sparse.csr_array, data: np.ndarray) -> None:
        """Add (n_samples, n_components) data."""
        dense = design.nnz > _DENSE * np.prod(design.shape)
        design = design.toarray() if dense else design
        self.gram = self.gram + sparse.csr_array(design.T @ design)
        self.cross += design.T @ data

    def __add__(self, other: "Overlap") -> "Overlap":
        both = Overlap(*self.shape)
        both.gram, both.cross = self.gram + other.gram, self.cross + other.cross
        return both

    def counts(self) -> np.ndarray:
        """Count the events of each condition that a lag has, on average."""
        return self.gram.diagonal().reshape(self.shape[:2]).mean(axis=1)

    def solve(self, n_cosines: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find the responses within their first cosines Ψ: Ψ (Ψ'D'DΨ)⁻¹ Ψ'D'y.

        Also gives the variance of each condition's cosines, for noise of variance 1,
        and the precision that each would have if it were the only unknown.
        """
        (n_conditions, n_lags, _), counts = self.shape, self.counts()
        cosines = idct(np.eye(n_lags, n_cosines), axis=0, norm="ortho")

        def reduce(columns: np.ndarray) -> np.ndarray:
            by_condition = cosines.T @ columns.reshape(n_conditions, n_lags, -1)
            return by_condition.reshape(n_conditions * n_cosines, -1)

        gram = np.empty((n_conditions * n_cosines,) * 2, order="F")
        for c, part in enumerate(np.hsplit(gram, n_conditions)):
            part[:] = reduce(self.gram[c * n_lags : (c + 1) * n_lags].T @ cosines)
        ridge = _RIDGE * np.repeat(np.maximum(counts, 1), n_cosines)
        gram[np.diag_indices_from(gram)] += ridge
        alone = gram.diagonal().reshape(n_conditions, n_cosines).copy()
        factor = cho_factor(gram, overwrite_a=True)
        found = cho_solve(factor, reduce(self.cross)).reshape(
            n_conditions, n_cosines, -1
        )
        root = dtrtri(factor[0], overwrite_c=True)[0]
        variances = np.array([row[k:] @ row[k:] for k, row in enumerate(root)])
        return cosines @ found, variances.reshape(alone.shape), alone


class Continuous:
    """A continuous recording. Samples are counted as in events."""

    def __init__(
        self,
        raw: mne.io.BaseRaw,
        whitener: Whitener,
        timing: Timing,
        reject_by_annotation: bool,
    ) -> None:
        self.raw, self.whitener, self.timing = raw, whitener, timing
        fitted_rows(raw.info, whitener.names)
        self._source = source = Segments(raw, whitener.names, reject_by_annotation)
        self.mixing = sensor_mixing(whitener, raw.info)
        self.first = int(raw.first_samp)
        self.last = self.first + int(raw.n_times)
        self.span = self.first, self.last
        self.clean, self.bad = (
            [(a + self.first, b + self.first) for a, b in spans]
            for spans in (source.spans, source.bad)
        )
        self.joins = self.first + np.array(source.runs[1:], int)
        self.levels = np.zeros((len(self.joins) + 1, len(self.whitener.names)))
        self.spread, self.n_missing = source.spread, 0
        self.samples, self.tmin = timing.lags, timing.lags[0] / timing.sfreq
        self.codes: list[int] = []
        self.conditions: list[str] = []
        self.stimuli, self.counts = Stimuli([], timing.lags, self.joins), np.zeros(0)
        self.regressors, self.scales = list[str](), np.ones(0)
        self.events: np.ndarray | None = None

    @property
    def n_usable(self) -> int:
        """The number of steps in clean spans."""
        return sum(len(grid_of(span, self.timing.decim)) for span in self.clean)

    def _run(self, sample: int) -> int:
        return self._source.run(sample - self.first)

    def _get(self, start: int, stop: int) -> np.ndarray:
        return self._source.unchecked(start - self.first, stop - self.first)[0]

    def read(self, grid: range) -> np.ndarray:
        """Read samples of one run less its level, shape (n_samples, n_components)."""
        data = np.empty((len(grid), len(self.whitener.matrix)))
        for a, b in chunk_spans([(0, len(grid))], BLOCK):
            block = self._get(grid[a], grid[b - 1] + 1)[:, :: grid.step].T
            block = block - self.levels[self._run(grid[a])]
            block[~np.isfinite(block).all(axis=1)] = 0
            data[a:b] = block @ self.whitener.matrix.T
        return data

    def edge(self) -> float:
        """Find the end of the data's band, in cycles a sample."""
        longest = max((b - a for a, b in self.clean), default=0)
        size = min(round(WELCH_WINDOW * self.timing.sfreq), longest)
        if size < 2:
            return NYQUIST
        spans = [(a, b) for a, b in chunk_spans(self.clean, size) if b - a == size]
        some = [self.read(range(*spans[k])) for k in evenly(len(spans), _N_SPECTRA)]
        return find_edge(np.array(some))

    def set_events(self, events: Any, codes: list[int] | None = None) -> None:
        """Take the stimuli, if any, check the data, and find each run's level."""
        if events is not None:
            self.events = check_events(events)
            self._take(self.events, codes)
        # For each run, over all its clean steps and over those outside responses.
        sums = np.zeros((len(self.levels), 2, len(self.whitener.names)))
        counts = np.zeros((len(self.levels), 2))
        for span in chunk_spans(self.clean, BLOCK):
            (block,) = self._source.get(span[0] - self.first, span[1] - self.first)
            grid = grid_of(span, self.timing.decim)
            quiet = np.diff(self.stimuli.marks(np.array(grid, int)).indptr) == 0
            chosen = np.array([np.ones(len(grid)), quiet])
            sums[self._run(span[0])] += (
                chosen @ block.T[grid.start - span[0] :: grid.step]
            )
            counts[self._run(span[0])] += chosen.sum(axis=1)
        for span in chunk_spans(self.bad, BLOCK):
            self.n_missing += int(np.sum(~np.isfinite(self._get(*span))))
        for run, (total, n_quiet) in enumerate(counts * self.timing.center):
            which = int(is_enough(n_quiet, total))
            self.levels[run] = sums[run, which] / counts[run, which] if total else 0

    def set_regressors(self, names: Sequence[str]) -> None:
        """Take channels as inputs, after the events. BAD spans keep their values."""
        if not names:
            return
        if missing := [name for name in names if name not in self.raw.ch_names]:
            raise ValueError(
                f"The Raw has no channel {list_names(missing)}. Add each regressor "
                "with raw.add_channels."
            )
        rows = [self.raw.ch_names.index(name) for name in names]
        values = np.array([self.raw.get_data([row], verbose=False)[0] for row in rows])
        for channel in values:
            self._center_at_events(channel)
        clean = np.hstack(
            [values[:, a - self.first : b - self.first] for a, b in self.clean]
        )
        if (broken := ~np.isfinite(clean).all(axis=1)).any():
            raise ValueError(
                f"The regressor {list_names(names, broken)} has missing or infinite "
                "values. Fill them in, or annotate those spans as BAD."
            )
        means, self.scales = standard_scores(clean.T, names)
        signals = np.nan_to_num((values.T - means) / self.scales, posinf=0, neginf=0).T
        self.stimuli = replace(self.stimuli, signals=signals, first=self.first)
        self.regressors = list(names)
        self.counts = np.append(self.counts, [clean.shape[1]] * len(names))

    def _center_at_events(self, channel: np.ndarray) -> None:
        """Centre a channel that holds a value for each event, and is zero elsewhere."""
        if self.events is None:
            return
        onsets, _, codes = (self.events - [self.first, 0, 0]).T
        inside = (onsets >= 0) & (onsets < len(channel))
        onsets, codes = onsets[inside], codes[inside]
        if not np.nan_to_num(np.delete(channel, onsets)).any():
            channel[onsets] = center_within(channel[onsets], codes)

    def _take(self, events: np.ndarray, codes: list[int] | None) -> None:
        lags = self.timing.lags
        ends = events[:, :1] + [lags[0], lags[-1] + 1]
        grids = (grid_of(span, self.timing.decim) for span in self.clean)
        steps = np.fromiter(chain(*grids), int)
        seen = np.diff(np.searchsorted(steps, ends))[:, 0] > 0
        if not seen.any():
            raise ValueError(
                f"None of the {len(events)} events is usable: their responses lie "
                f"in BAD spans or outside samples {self.first} to {self.last - 1}. "
                "Pass this recording's events, whose samples must include "
                "raw.first_samp."
            )
        if codes is None:
            if (
                events[:, 0].min() < self.first
                and events[:, 0].max() < self.last - self.first
            ):
                warn(
                    f"{np.sum(events[:, 0] < self.first)} events lie before the first "
                    f"sample, {self.first}. Event samples must include raw.first_samp."
                )
            codes = np.unique(events[seen, 2]).tolist()
            if lost := np.setdiff1d(events[:, 2], codes).tolist():
                warn(f"No event of the codes {lost} is usable, so they are left out.")
        self.codes, self.conditions = codes, [str(code) for code in codes]
        self.stimuli = Stimuli(
            [events[events[:, 2] == code, 0] for code in codes], lags, self.joins
        )
        self.counts = np.array([np.sum(events[seen, 2] == code) for code in codes])

    def starts_inside(self) -> bool:
        """Tell whether the recording has samples before a response, as it must."""
        return True

    def covered(self) -> np.ndarray:
        """Tell which lags of the response the recording reaches."""
        return np.ones(len(self.timing.lags), bool)

    def _onsets(self) -> tuple[np.ndarray, np.ndarray]:
        """List all onsets in order, or else a window's steps, with their halves."""
        onsets = np.arange(self.first, self.last, len(self.timing.lags))
        if self.codes:
            onsets = np.sort(np.concatenate(self.stimuli.onsets))
        in_turn = _EVENTS_IN_TURN if len(onsets) >= 4 * _EVENTS_IN_TURN else 1
        return onsets, np.arange(len(onsets)) // in_turn % 2

    @cached_property
    def _halves(self) -> list[Overlap]:
        """The sums that separate the responses, in each half of the events."""
        onsets, halves = self._onsets()
        shape = len(self.counts), len(self.timing.lags), len(self.whitener.matrix)
        regressions = [Overlap(*shape), Overlap(*shape)]
        for span in chunk_spans(self.clean, BLOCK):
            samples, data = np.arange(*span), self.read(range(*span))
            latest = np.searchsorted(onsets + self.timing.lags[0], samples, "right")
            for half, regression in enumerate(regressions):
                kept = halves[latest - 1] == half
                regression.add(self.stimuli.design(samples[kept]), data[kept])
        return regressions

    def can_split(self) -> bool:
        """Tell whether both halves of the events hold some condition."""
        first, second = (regression.counts() for regression in self._halves)
        return bool(np.any(first * second))

    def averages(self, n_cosines: int, half: int | None = None) -> Averages:
        """Separate the responses to all events, or to one half of them."""
        first, second = self._halves
        regression = first + second if half is None else (first, second)[half]
        means, variances, alone = regression.solve(n_cosines)
        lags, (onsets, halves) = self.timing.lags, self._onsets()
        starts = onsets[(halves == half) | (half is None)] + lags[0]
        spans = np.array(self.clean)
        within = spans[np.searchsorted(spans[:, 0], starts, "right") - 1]
        starts = starts[(within[:, 0] <= starts) & (starts + len(lags) <= within[:, 1])]
        starts = starts[evenly(len(starts), MAX_DEVIATIONS)]
        deviations = np.empty((len(starts), *means.shape[1:]))
        for trial, start in zip(deviations, starts.tolist(), strict=True):
            samples = range(start, start + len(lags))
            design = self.stimuli.design(np.array(samples))
            trial[:] = self.read(samples) - design @ means.reshape(-1, means.shape[2])
        # Each condition's mean has taken one trial's worth of the noise.
        counts, split = regression.counts(), len(self.codes)
        n_trials = counts[:split].sum() if split else np.mean(counts) / len(lags)
        kept = 1 - np.count_nonzero(counts) / max(n_trials, 1)
        # A regressor counts for the trials that give the noise of its best cosine.
        counts[split:] = 1 / variances[split:].min(axis=1)
        if half is None:
            check_separable(alone[split:].max(axis=1) / counts[split:], self.regressors)
        each = counts[:, None] * variances
        inflation = each[counts[:split].argmax()] if split else each.min(axis=0)
        # Each condition has its own level of noise. One typical trial steadies it.
        powers = np.sum(deviations**2, axis=(1, 2))
        for k, own in enumerate(self.stimuli.onsets if powers.any() else []):
            levels = powers[np.isin(starts - lags[0], own)] / powers.mean()
            counts[k] /= np.mean([*levels, 1])
        return Averages(
            means=means,
            counts=counts,
            deviations=deviations / np.sqrt(kept) if kept > 0 else deviations[:0],
            baseline=means[:, :0],
            inflation=inflation,
            regressor_ratios=np.maximum(each[split:] / inflation, 1),
        )

    def pseudo_trials(
        self, weights: np.ndarray, n_cosines: int, size: int
    ) -> np.ndarray:
        """Get what each stretch of ``size`` samples says of a sum of the responses.

        Those are the estimate plus n times each stretch's share in its error, as in the
        jackknife. They have the shape (n, n_lags, n_components), and it as their mean.
        """
        first, second = self._halves
        regression = first + second
        means, crosses = regression.solve(n_cosines)[0], []
        clean = np.concatenate([np.arange(*span) for span in self.clean])
        for samples in np.array_split(clean, max(len(clean) // size, 1)):
            crosses.append(np.zeros_like(regression.cross))
            within = np.clip(self.clean, samples[0], samples[-1] + 1)
            for span in chunk_spans([(a, b) for a, b in within if a < b], BLOCK):
                design = self.stimuli.design(np.arange(*span))
                crosses[-1] += design.T @ (
                    self.read(range(*span)) - design @ np.concatenate(means)
                )
        regression.cross = np.hstack(crosses)
        errors = np.tensordot(weights, regression.solve(n_cosines)[0], 1)
        shares = np.array(np.hsplit(errors, len(crosses)))
        return np.tensordot(weights, means, 1) + len(shares) * (shares - shares.mean(0))

    def batches(self) -> list[Batch]:
        """Load the clean data, laid out for fitting."""
        each = 3 * 8.0 * len(self.whitener.matrix) / self.timing.decim
        n_times = self.last - self.first
        check_duration("The duration of inst", n_times, self.timing.sfreq, each)
        return continuous_batches([p for p in self.pieces() if p.grid], self.stimuli)

    def _read_steps(self, span: Span, start: int, stop: int) -> np.ndarray:
        return self.read(grid_of(span, self.timing.decim)[start:stop])[:, None]

    def pieces(self, bad: bool = False) -> Iterator[Piece]:
        """Give the unbroken spans in order, with the BAD ones if asked."""
        for span in sorted(self.clean + self.bad * bad):
            yield Piece(
                read=partial(self._read_steps, span),
                grid=grid_of(span, self.timing.decim),
                span=span,
                design=self.stimuli.design,
            )
