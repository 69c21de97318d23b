"""Evoked, Epochs and Raw as whitened arrays with their stimuli."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import mne
import numpy as np

from .._shared.checks import (
    check_average,
    check_events,
    check_finite,
    check_not_flat,
)
from .._shared.instances import loaded_epochs
from .._shared.limits import check_duration
from .._shared.log import warn
from .._shared.spans import chunk_spans, split_raw
from .._shared.whitening import Whitener, fitted_rows
from ._design import (
    Batch,
    Piece,
    Stimuli,
    continuous_batches,
    deconvolve,
    interpolator,
    trial_batches,
    trial_design,
)

_RAW_TMAX = 0.5


@dataclass
class Timing:
    """How a model meets the samples of a recording."""

    sfreq: float
    decim: int  # the model steps through the multiples of this sample
    lags: np.ndarray  # the samples after a stimulus on which it acts
    center: bool  # whether the level outside the responses is removed


def response_lags(inst: Any, tmin: float | None, tmax: float | None) -> range:
    """List the samples of the response window, counted from the stimulus."""
    sfreq = inst.info["sfreq"]
    if isinstance(inst, mne.io.BaseRaw):
        first = round((tmin or 0) * sfreq)
        last = round((_RAW_TMAX if tmax is None else tmax) * sfreq)
    else:
        first, last = _samples(inst)[[0, -1]]
        if tmin is None:
            tmin = min(inst.baseline[1], 0) if inst.baseline else 0
            tmin = tmin if round(tmin * sfreq) < last else first / sfreq
        first = max(first, round(tmin * sfreq))
        last = last if tmax is None else min(last, round(tmax * sfreq))
    if last <= first:
        raise ValueError(
            f"tmin={tmin} and tmax={tmax} leave fewer than two samples for the "
            "response. Choose a longer window within the data."
        )
    return range(first, last + 1)


def _samples(inst: Any) -> np.ndarray:
    return round(inst.times[0] * inst.info["sfreq"]) + np.arange(len(inst.times))


def _enough(quiet: np.ndarray, total: int) -> bool:
    """Tell whether the mean of the quiet samples is a sound zero level."""
    return bool(quiet.sum() >= max(8, 0.05 * total))


class Trials:
    """An average or epochs. Each condition has one response."""

    def __init__(self, inst: Any, whitener: Whitener, timing: Timing) -> None:
        self.timing, self.samples = timing, _samples(inst)
        self.tmin = float(inst.times[0])
        rows = fitted_rows(inst.info, whitener.names)
        if isinstance(inst, mne.Evoked):
            check_average(inst, with_nave=True)
            data, self.nave = inst.data[None, rows], float(inst.nave)
            codes, names = np.ones(1, int), {1: inst.comment or "1"}
        else:
            inst = loaded_epochs(inst)
            data, self.nave = inst.get_data(picks=rows, verbose=False), 1.0
            codes = inst.events[:, 2]
            names = {code: name for name, code in inst.event_id.items()}
        check_finite(data, whitener.names)
        self.spread = np.ptp(data, axis=2).max(axis=0)
        self.data = data.swapaxes(1, 2) @ whitener.matrix.T
        quiet = self.samples < timing.lags[0]
        if timing.center and not inst.baseline and _enough(quiet, len(quiet)):
            self.data -= self.data[:, quiet].mean(axis=(0, 1))
        present, self.kinds = np.unique(codes, return_inverse=True)
        self.codes = present.tolist()
        self.conditions = [str(names.get(code, code)) for code in self.codes]
        self.counts = np.bincount(self.kinds) * self.nave
        self.on_grid = self.samples % timing.decim == 0
        self.n_usable = int(self.on_grid.sum())

    def _groups(self) -> list[np.ndarray]:
        return [self.data[self.kinds == kind] for kind in range(len(self.codes))]

    def batches(self, contrasts: bool = True) -> list[Batch]:
        """Lay the data out for fitting; only the first batch carries responses."""
        groups = [group[:, self.on_grid] for group in self._groups()]
        grid, lags = self.samples[self.on_grid], self.timing.lags
        return trial_batches(groups, self.nave, grid, lags, contrasts)

    def averages(self) -> np.ndarray:
        """Average each condition, shape (n_conditions, n_times, n_components)."""
        return np.array([group.mean(axis=0) for group in self._groups()])

    def _piece(self, data: np.ndarray, kinds: np.ndarray, count: float) -> Piece:
        weight = float(np.sqrt(count))
        weights = weight * np.eye(len(self.codes))[kinds]
        return Piece(
            weight * data[:, self.on_grid].swapaxes(0, 1),
            self.samples[self.on_grid],
            (int(self.samples[0]), int(self.samples[-1]) + 1),
            partial(trial_design, lags=self.timing.lags, weights=weights),
            weight,
        )

    def pieces(self, size: int) -> Iterator[Piece]:
        """Give the trials in order, ``size`` at a time."""
        for a, b in chunk_spans([(0, len(self.data))], size):
            yield self._piece(self.data[a:b], self.kinds[a:b], self.nave)

    def mean_pieces(self) -> Iterator[Piece]:
        """Give the average of each condition."""
        for kind, average in enumerate(self.averages()):
            yield self._piece(average[None], np.array([kind]), self.counts[kind])


class Continuous:
    """A continuous recording. Samples are counted as in events."""

    def __init__(
        self,
        raw: mne.io.BaseRaw,
        whitener: Whitener,
        timing: Timing,
        reject_by_annotation: bool,
    ) -> None:
        self.timing, self.first = timing, int(raw.first_samp)
        self.last = self.first + int(raw.n_times)
        self.clean, self.bad = (
            [(a + self.first, b + self.first) for a, b in spans]
            for spans in split_raw(raw, reject_by_annotation)
        )
        self.joins = self.first + np.array(
            [a for a, _ in split_raw(raw, False)[0][1:]], int
        )
        decim = timing.decim
        self.grid = np.arange(self.first + -self.first % decim, self.last, decim)
        self.usable = np.zeros(len(self.grid), bool)
        for span in self.clean:
            self.usable[self._rows(*span)] = True
        self.n_usable = int(self.usable.sum())
        self._read(raw, whitener)
        self.samples = timing.lags
        self.tmin = timing.lags[0] / timing.sfreq
        self.codes: list[int] = []
        self.conditions: list[str] = []
        self.stimuli = Stimuli([], timing.lags)
        self.counts = np.zeros(0)

    def _rows(self, start: int, stop: int) -> slice:
        return slice(*np.searchsorted(self.grid, [start, stop]).tolist())

    def _read(self, raw: mne.io.BaseRaw, whitener: Whitener) -> None:
        rows = fitted_rows(raw.info, whitener.names)
        shape = len(self.grid), len(whitener.matrix)
        each, n_times = 3 * 8.0 * shape[1] / self.timing.decim, self.last - self.first
        check_duration("The duration of inst", n_times, self.timing.sfreq, each)
        self.data, self.spread = np.zeros(shape), np.zeros(len(rows))
        self.n_missing = 0
        for spans in (self.clean, self.bad):
            for a, b in chunk_spans(spans, 16384):
                block = raw.get_data(
                    rows, a - self.first, b - self.first, verbose=False
                )
                if spans is self.clean:
                    check_finite(block, whitener.names)
                    self.spread = np.maximum(self.spread, np.ptp(block, axis=1))
                block = block[:, -a % self.timing.decim :: self.timing.decim]
                missing = ~np.isfinite(block).all(axis=0)
                self.n_missing += int(missing.sum())
                self.data[self._rows(a, b)] = (
                    np.where(missing, 0, block).T @ whitener.matrix.T
                )

    def fingerprints(self, events: np.ndarray) -> np.ndarray:
        """Sample the data at events, by which to know the recording again."""
        rows = np.searchsorted(self.grid, events[:, 0])
        inside = (events[:, 0] >= self.first) & (rows < len(self.grid))
        values = self.data[np.where(inside, rows, 0), :4]
        return np.where(inside[:, None], values, np.nan)

    def set_events(self, events: Any, codes: list[int] | None = None) -> None:
        """Take the stimuli, if any, and remove each run's level between them."""
        if events is not None:
            self._take(check_events(events), codes)
        quiet = self.usable & (np.diff(self.stimuli.design(self.grid).indptr) == 0)
        edges = [self.first, *self.joins.tolist(), self.last]
        for run in pairwise(edges) if self.timing.center else ():
            rows = self._rows(*run)
            usable = self.usable[rows]
            chosen = quiet[rows] if _enough(quiet[rows], usable.sum()) else usable
            self.data[rows] -= chosen @ self.data[rows] / max(chosen.sum(), 1)

    def _take(self, events: np.ndarray, codes: list[int] | None) -> None:
        lags = self.timing.lags
        reached = np.append(0, np.cumsum(self.usable))
        ends = np.searchsorted(self.grid, events[:, :1] + [lags[0], lags[-1] + 1])
        seen = np.diff(reached[ends])[:, 0] > 0
        if codes is None:
            if not seen.any():
                raise ValueError(
                    f"None of the {len(events)} events is usable: their responses lie "
                    f"in BAD spans or outside samples {self.first} to {self.last - 1}. "
                    "Event samples must include raw.first_samp."
                )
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

    def batches(self, contrasts: bool = True) -> list[Batch]:
        """Lay the clean data out for fitting."""
        rows = [self._rows(*span) for span in self.clean]
        spans = [(row.start, row.stop) for row in rows if row.stop > row.start]
        return continuous_batches(self.data, self.grid, spans, self.stimuli)

    def averages(self) -> np.ndarray:
        """Separate the responses, shape (n_conditions, n_lags, n_components)."""
        decim, lags = self.timing.decim, self.timing.lags
        coarse = np.arange(lags[0] // decim, lags[-1] // decim + 1)
        onsets = [(at + decim // 2) // decim for at in self.stimuli.onsets]
        design = Stimuli(onsets, coarse, self.joins / decim).design(self.grid // decim)
        found = deconvolve(self.data, design.multiply(self.usable[:, None]).tocsr())
        weights = interpolator(coarse * decim, lags, decim)
        return weights.T @ found.reshape(len(onsets), len(coarse), -1)

    def pieces(self, bad: bool = True) -> Iterator[Piece]:
        """Give the unbroken spans in order."""
        for span in sorted(self.clean + self.bad * bad):
            rows = self._rows(*span)
            data = self.data[rows, None]
            yield Piece(data, self.grid[rows], span, self.stimuli.design, 1.0)


def unexplained_time(
    samples: np.ndarray, averages: np.ndarray, fitted: np.ndarray
) -> int | None:
    """Find a sample at which most of the strongest signal is left, far above noise."""
    # The first components are those in which sources show most.
    for average, fit in zip(averages[..., :30], fitted[..., :30], strict=True):
        left, power = np.sum((average - fit) ** 2, axis=1), np.sum(average**2, axis=1)
        if left.max() > max(8 * np.median(left), 0.7 * power.max()):
            return int(samples[left.argmax()])
    return None


def check_fit_data(recording: Trials | Continuous, names: list[str]) -> None:
    """Refuse data from which no dynamics can be learned."""
    if recording.n_usable < 8:
        raise ValueError(
            f"The recording is too short: it has {recording.n_usable} usable samples "
            "and dynamics need at least 8. Crop or decimate less, or check the BAD "
            "annotations."
        )
    check_not_flat(recording.spread, names)
