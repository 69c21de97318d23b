"""Evoked and Epochs as whitened arrays."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import mne
import numpy as np

from ..._data.instances import loaded_epochs
from ..._data.spans import chunk_spans
from ..._data.trials import helmert_contrasts
from ..._data.whitening import Whitener, fitted_rows
from ..._utils.checks import check_average, check_finite
from .averages import MAX_DEVIATIONS, Averages, evenly, sensor_mixing
from .band import find_edge
from .design import Batch, Piece, grid_of, trial_batches, trial_design
from .window import Timing, is_enough, samples_of

_N_SPECTRA = 40  # trials that suffice to find the band
_N_AT_ONCE = 32


class Trials:
    """An average or epochs. Each condition has one response."""

    events = marks = None  # only Raw is known again by its events

    def __init__(self, inst: Any, whitener: Whitener, timing: Timing) -> None:
        self.timing, self.samples = timing, samples_of(inst)
        self.span = int(self.samples[0]), int(self.samples[-1]) + 1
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
        self.mixing = sensor_mixing(whitener, inst.info)
        self.data = data.swapaxes(1, 2) @ whitener.matrix.T
        self.quiet = self.samples < timing.lags[0]
        self.centered = (
            timing.center
            and not inst.baseline
            and is_enough(self.quiet.sum(), len(self.quiet))
        )
        if self.centered:
            self.data -= self.data[:, self.quiet].mean(axis=(0, 1))
        present, self.kinds = np.unique(codes, return_inverse=True)
        self.codes = present.tolist()
        self.conditions = [str(names.get(code, code)) for code in self.codes]
        self.counts = np.bincount(self.kinds) * self.nave

    @property
    def grid(self) -> range:
        """The samples that are steps of the model."""
        return grid_of(self.span, self.timing.decim)

    @property
    def n_usable(self) -> int:
        """The number of steps in a trial."""
        return len(self.grid)

    def _on_grid(self, data: np.ndarray) -> np.ndarray:
        return data[:, self.grid.start - self.span[0] :: self.grid.step]

    def _groups(self) -> list[np.ndarray]:
        return [self.data[self.kinds == kind] for kind in range(len(self.codes))]

    def edge(self) -> float:
        """Find the end of the data's band, in cycles a sample."""
        some = self.data[evenly(len(self.data), _N_SPECTRA)]
        return find_edge(some * np.sqrt(self.nave))

    def covered(self) -> np.ndarray:
        """Tell which lags of the response the trials reach."""
        return np.isin(self.timing.lags, self.samples)

    def window(self, data: np.ndarray) -> np.ndarray:
        """Cut (n, n_times, n_components) data to the lags, mirroring missing ones."""
        first, last = np.flatnonzero(self.covered())[[0, -1]].tolist()
        missing = first, len(self.timing.lags) - 1 - last
        inside = data[:, np.isin(self.samples, self.timing.lags)]
        return np.pad(inside, ((0, 0), missing, (0, 0)), "symmetric")

    def means(self) -> np.ndarray:
        """Average each condition, shape (n_conditions, n_times, n_components)."""
        return np.array([group.mean(axis=0) for group in self._groups()])

    def averages(self, n_cosines: int, half: int | None = None) -> Averages:
        """Average each condition over all its trials, or over every other one."""
        groups = [g if half is None else g[half::2] for g in self._groups()]
        means = np.array([g.sum(axis=0) / max(len(g), 1) for g in groups])
        rest = np.concatenate([helmert_contrasts(group) for group in groups])
        return Averages(
            means=self.window(means),
            counts=self.nave * np.array([len(group) for group in groups]),
            deviations=self.window(rest[evenly(len(rest), MAX_DEVIATIONS)]),
            baseline=means[:, self.quiet],
        )

    def can_split(self) -> bool:
        """Tell whether both halves of the trials hold some condition."""
        return bool(np.bincount(self.kinds).max() > 1)

    def batches(self) -> list[Batch]:
        """Lay the data out for fitting; only the first batch carries responses."""
        groups = [self._on_grid(group) for group in self._groups()]
        return trial_batches(groups, self.nave, np.array(self.grid), self.timing.lags)

    def _piece(self, data: np.ndarray, kinds: np.ndarray, count: float) -> Piece:
        weight = float(np.sqrt(count))
        weights = weight * np.eye(len(self.codes))[kinds]
        steps = weight * self._on_grid(data).swapaxes(0, 1)
        return Piece(
            read=lambda start, stop: steps[start:stop],
            grid=self.grid,
            span=self.span,
            design=partial(trial_design, lags=self.timing.lags, weights=weights),
            n_segments=len(data),
            weight=weight,
        )

    def pieces(self, size: int = _N_AT_ONCE) -> Iterator[Piece]:
        """Give the trials in order, ``size`` at a time."""
        for a, b in chunk_spans([(0, len(self.data))], size):
            yield self._piece(self.data[a:b], self.kinds[a:b], self.nave)

    def mean_pieces(self) -> Iterator[Piece]:
        """Give the average of each condition."""
        for kind, average in enumerate(self.means()):
            yield self._piece(average[None], np.array([kind]), self.counts[kind])
