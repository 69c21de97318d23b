"""Averages and Epochs as whitened arrays. Several averages make one recording."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import mne
import numpy as np

from ..._data.noise_level import helmert_contrasts
from ..._data.segments import Segments
from ..._data.spans import chunk_spans
from ..._data.subspace import make_projector
from ..._data.whitening import Whitener, check_same_compensation, fitted_rows
from ..._utils.checks import check_average, check_type, list_names
from .averages import Averages, evenly, sensor_mixing
from .design import BATCH_SAMPLES, Batch, Piece, grid_of, trial_design
from .regressors import (
    check_separable,
    deviations,
    inverse_gram,
    read_metadata,
    regress,
    standard_scores,
)
from .timing import Timing, find_edge, is_enough, samples_of

_N_SPECTRA = 40  # trials that suffice to find the band


class Evokeds:
    """Averages that share their channels, projectors and times."""

    def __init__(self, evokeds: Sequence[mne.Evoked]) -> None:
        if not len(evokeds):
            raise ValueError("The list is empty: give one Evoked or more.")
        for evoked in evokeds:
            check_type("Each item of the list", evoked, mne.Evoked, "an Evoked")
            check_average(evoked, with_nave=True)
        first = evokeds[0]
        self.evokeds, self.times, self.baseline = evokeds, first.times, first.baseline
        self.info = first.info.copy()
        self.info["bads"] = sorted({bad for e in evokeds for bad in e.info["bads"]})
        self.naves = np.array([evoked.nave for evoked in evokeds], float)
        self.names = [e.comment or str(k) for k, e in enumerate(evokeds, 1)]
        for name, evoked in zip(self.names[1:], evokeds[1:], strict=True):
            if cause := self._mismatch(evoked):
                raise ValueError(
                    f"The averages {self.names[0]!r} and {name!r} differ in {cause}."
                )
            check_same_compensation(evoked.info, first.info)

    def _mismatch(self, evoked: mne.Evoked) -> str | None:
        if not same_times(evoked.times, self.times):
            return "their times. Crop and resample them alike"
        if odd := sorted(set(evoked.ch_names) ^ set(self.info["ch_names"])):
            return f"the channels {list_names(odd)}. Use mne.equalize_channels"
        good = [name for name in evoked.ch_names if name not in self.info["bads"]]
        ours, its = (make_projector(i["projs"], good) for i in (self.info, evoked.info))
        if not np.allclose(ours, its, atol=1e-4):
            return "their projectors. Give them the same ones"
        return None

    def check_names(self) -> None:
        """Refuse averages that could not be asked for by name."""
        if twice := sorted({n for n in self.names if self.names.count(n) > 1}):
            raise ValueError(
                f"Several averages have the comment {list_names(twice)}, which names "
                "the condition. Give each a comment of its own."
            )


def same_times(a: np.ndarray, b: np.ndarray) -> bool:
    """Tell whether two time axes agree, to within a tenth of a sample."""
    step = np.ptp(a) / max(len(a) - 1, 1)
    return len(a) == len(b) and np.allclose(a, b, rtol=0, atol=0.1 * step + 1e-9)


class Trials:
    """Averages or epochs. Each condition has one response, and each regressor."""

    events = None  # Epochs carry their own

    def __init__(
        self,
        inst: Any,
        whitener: Whitener,
        timing: Timing,
        regressors: Sequence[str] = (),
    ) -> None:
        inst = Evokeds([inst]) if isinstance(inst, mne.Evoked) else inst
        self.timing, self.samples = timing, samples_of(inst)
        self.span = int(self.samples[0]), int(self.samples[-1]) + 1
        self.tmin = float(inst.times[0])
        fitted_rows(inst.info, whitener.names)
        self.of_averages = isinstance(inst, Evokeds)
        if self.of_averages:
            data = np.vstack([Segments(e, whitener.names).get() for e in inst.evokeds])
            self.naves = inst.naves
            codes, names = 1 + np.arange(len(data)), dict(enumerate(inst.names, 1))
        else:
            segments = Segments(inst, whitener.names)
            inst, data = segments.inst, segments.get()
            self.naves = np.ones(len(data))
            codes = inst.events[:, 2]
            names = {code: name for name, code in inst.event_id.items()}
        self.spread = np.ptp(data, axis=2).max(axis=0)
        self.mixing = sensor_mixing(whitener, inst.info)
        self.data = data.swapaxes(1, 2) @ whitener.matrix.T
        self.quiet = self.samples < timing.onset
        enough = is_enough(self.quiet.sum(), len(self.quiet))
        if timing.center_trials and enough and not inst.baseline:
            self.data -= self.data[:, self.quiet].mean(axis=(0, 1))
        present, self.kinds = np.unique(codes, return_inverse=True)
        self.codes = present.tolist()
        self.conditions = [str(names.get(code, code)) for code in self.codes]
        self.design = np.eye(len(present))[self.kinds]
        self.regressors, self.scales = list(regressors), np.ones(0)
        self.counts = self.naves @ self.design
        if self.regressors:
            self._add_regressors(inst)

    def _add_regressors(self, epochs: Any) -> None:
        if not isinstance(epochs, mne.BaseEpochs):
            raise ValueError(
                "An average has no regressors: pass the Epochs or the Raw."
            )
        values = read_metadata(epochs, self.regressors)
        means, self.scales = standard_scores(values, self.regressors)
        self.design = np.hstack([self.design, (values - means) / self.scales])
        variances = np.diag(inverse_gram(self.design))[len(self.codes) :]
        check_separable(variances * len(values), self.regressors)
        self.counts = np.append(self.counts, 1 / variances)

    @property
    def grid(self) -> range:
        """The samples that are steps of the model."""
        return grid_of(self.span, self.timing.decim)

    @property
    def n_usable(self) -> int:
        """The number of steps in a trial."""
        return len(self.grid)

    def _groups(self) -> list[np.ndarray]:
        return [self.data[self.kinds == kind] for kind in range(len(self.codes))]

    def edge(self) -> float:
        """Find the end of the data's band, in cycles a sample."""
        some = evenly(len(self.data), _N_SPECTRA)
        return find_edge(self.data[some] * np.sqrt(self.naves[some, None, None]))

    def starts_inside(self) -> bool:
        """Tell whether the trials have samples before the response."""
        return bool(self.samples[0] < self.timing.lags[0])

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
        chosen: Any = slice(None)
        if half is not None:
            members = (np.flatnonzero(self.kinds == k) for k in range(len(self.codes)))
            chosen = np.concatenate([each[half::2] for each in members])
        design, data = self.design[chosen], self.data[chosen]
        means, counts = regress(design, data)
        if not self.regressors:
            counts *= self.counts / self.design.sum(axis=0)  # an average has its nave
        return Averages(
            means=self.window(means),
            counts=counts,
            deviations=self.window(deviations(design, data)),
            baseline=means[:, self.quiet],
            regressor_ratios=np.ones((len(self.regressors), 1)),
        )

    def can_split(self) -> bool:
        """Tell whether both halves of the trials hold some condition."""
        return bool(np.bincount(self.kinds).max() > 1)

    def batches(self) -> list[Batch]:
        """Lay the data out for fitting, by an orthogonal transform over trials.

        That gives each condition's scaled mean, which carries the inputs, and Helmert
        contrasts, which have the same noise and no input.
        """
        batches = [piece.batch(0, self.n_usable) for piece in self.mean_pieces()]
        rest = np.concatenate([helmert_contrasts(group) for group in self._groups()])
        for a, b in chunk_spans([(0, len(rest))], BATCH_SAMPLES // self.n_usable or 1):
            piece = self._piece(rest[a:b], 0 * self.design[a:b], 1)
            batches.append(piece.batch(0, self.n_usable))
            batches[-1].starts[:] = 0
        return batches

    def _piece(self, data: np.ndarray, inputs: np.ndarray, count: float) -> Piece:
        weight = float(np.sqrt(count))
        weights = weight * inputs
        first = self.grid.start - self.span[0]
        steps = weight * data[:, first :: self.grid.step].swapaxes(0, 1)
        return Piece(
            read=lambda start, stop: steps[start:stop],
            grid=self.grid,
            span=self.span,
            design=partial(trial_design, lags=self.timing.lags, weights=weights),
            n_segments=len(data),
            weight=weight,
        )

    def pieces(self, n_samples: int = BATCH_SAMPLES) -> Iterator[Piece]:
        """Give the trials in order, about ``n_samples`` at a time."""
        size = max(n_samples // len(self.samples), 1) if np.all(self.naves == 1) else 1
        for a, b in chunk_spans([(0, len(self.data))], size):
            yield self._piece(self.data[a:b], self.design[a:b], self.naves[a])

    def mean_pieces(self) -> Iterator[Piece]:
        """Give the average of each condition."""
        for k, average in enumerate(self.means()):
            inputs = self.design[self.kinds == k].mean(axis=0)
            yield self._piece(average[None], inputs[None], self.counts[k])
