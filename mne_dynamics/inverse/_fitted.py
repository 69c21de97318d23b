"""A fitted model, and its stimulus-locked results."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._shared.log import warn
from .._shared.whitening import (
    Whitener,
    check_compensation,
    check_projectors,
    check_sfreq,
)
from ._background import Background
from ._design import Batch, Piece, Stimuli
from ._estimate import Estimate
from ._model import Head, Parameters, Select
from ._prior import ResponsePrior
from ._recording import Continuous, Timing, Trials, unexplained_time
from ._response import Posterior, Response
from ._smoother import Smoother
from ._variance import Variance

Recording = Trials | Continuous
_MAX_SOLVE, _SOLVE_TOL = 200, 1e-4


@dataclass
class Locked:
    """The stimulus-locked results of a fit."""

    conditions: list[str]
    codes: list[int]
    counts: np.ndarray  # (n_conditions,), of trials
    samples: np.ndarray  # from the stimulus
    tmin: float
    # Under the prior, the response; otherwise the average smoothed state, of shape
    # (n_conditions, n_states, n_times).
    response: Posterior | np.ndarray
    # For Raw, the events, and samples of the data at them.
    events: np.ndarray | None = None
    fingerprints: np.ndarray | None = None


@dataclass
class Fitted:
    """Everything that a fit has learned."""

    head: Head
    whitener: Whitener
    timing: Timing
    parameters: Parameters
    prior: ResponsePrior | None
    # The arguments of the smoother that describes the noise of the response.
    reduced: tuple[np.ndarray, ...]
    reduction_tol: float
    compensation: int
    lowpass: float
    locked: Locked | None = None

    def background(self) -> Background:
        """Build the smoother that reaches every source."""
        return Background(self.head, self.parameters, self.reduction_tol)

    def solve(
        self, recording: Recording, smoother: Smoother | None = None
    ) -> Posterior | None:
        """Find the response in a recording, if the model has a prior for one."""
        if self.prior is None or not recording.codes:
            return None
        batches = recording.batches(contrasts=False)
        if not any(batch.design.nnz for batch in batches):
            first, last = self.timing.lags[[0, -1]] / self.timing.sfreq
            raise ValueError(
                f"The data lie outside the fitted response, {first:g} to {last:g} s. "
                "Fit again on these times."
            )
        response = Response(self.head, self.prior, batches, self.parameters)
        smoother = smoother or Smoother(*self.reduced)
        left = response.refine(smoother, _MAX_SOLVE, _SOLVE_TOL)
        if left > 100 * _SOLVE_TOL:
            warn(
                f"The response was solved only to a relative {left:.2g}, not to "
                f"{_SOLVE_TOL:g}. Strictly periodic stimuli that overlap cannot be "
                "told apart: lower tmax.",
                ConvergenceWarning,
            )
        return response.posterior()

    def warn_if_unexplained(
        self, trials: Trials, response: Posterior, remedy: str
    ) -> None:
        """Tell of a strong signal that the response leaves out."""
        design = Stimuli([np.zeros(1, int)], self.timing.lags).design(trials.samples)
        parts = np.split(response.at_sensors(), len(trials.codes))
        fitted = np.array([design @ part for part in parts])
        sample = unexplained_time(trials.samples, trials.averages(), fitted)
        if sample is not None:
            time = sample / self.timing.sfreq
            warn(f"The estimate leaves out a strong signal at {time:.3f} s. {remedy}")

    def lock(self, recording: Recording, smoother: Smoother) -> Locked:
        """Find the stimulus-locked average of every condition."""
        response: Any = self.solve(recording, smoother)
        samples = recording.samples
        if response is None:
            estimate = Estimate(self.head, None, self.background(), 1, np.asarray)
            if isinstance(recording, Trials):
                pieces = recording.mean_pieces()
                response = np.array([whole_piece(estimate, p)[:, 0] for p in pieces])
            else:
                samples = samples - 1
                stimuli = replace(recording.stimuli, lags=samples)
                response = estimate.locked_average(recording.pieces(False), stimuli)
        tmin = recording.tmin + (samples[0] - recording.samples[0]) / self.timing.sfreq
        names, codes, counts = recording.conditions, recording.codes, recording.counts
        return Locked(names, codes, counts, samples, float(tmin), response)

    def locked_rows(self, index: int, select: Select, output: str) -> np.ndarray:
        """Get one condition's average, shape (n_rows, n_times)."""
        assert self.locked is not None
        samples, response = self.locked.samples, self.locked.response
        if isinstance(response, Posterior):
            decim, std = self.timing.decim, output == "std"
            estimate = Estimate(
                self.head, response.only(index), None, decim, select, std
            )
            design = Stimuli([np.zeros(1, int)], self.timing.lags).design
            span = int(samples[0]), int(samples[-1]) + 1
            piece = Piece(np.empty((0, 1, 0)), samples[:0], span, design, 1.0)
            rows = whole_piece(estimate, piece)[:, 0]
            if output == "zscore":
                rows *= inverse_noise(estimate.null_variance(1.0), select)
            return rows
        rows, count = np.array(select(response[index])), self.locked.counts[index]
        if output == "current":
            return rows
        variance = Variance(self.background(), select)
        if output == "zscore":
            return rows * inverse_noise(variance.null() / count, select)
        if self.locked.events is not None:
            return np.sqrt(variance.steady()[:, None] / count) * np.ones(len(samples))
        grid = samples[samples % self.timing.decim == 0]
        steps = (samples - grid[0]) / self.timing.decim
        return np.sqrt(variance.posterior(len(grid), steps) / count)

    def explained_locked(
        self, samples: np.ndarray, averages: np.ndarray, window: slice
    ) -> float:
        """Get the share of the averages that the responses explain in their window."""
        assert self.locked is not None
        _, here, there = np.intersect1d(
            samples[window], self.locked.samples, return_indices=True
        )
        data = averages[:, window][:, here]
        fields = [
            self.locked_rows(index, lambda x: self.head.gain @ x, "current").T[there]
            for index in range(len(data))
        ]
        return float(1 - np.sum((data - fields) ** 2) / np.sum(data**2))

    def explained_continuous(self, batches: list[Batch]) -> float:
        """Get the share of the data that the smoothed currents explain."""
        background, left = self.background(), 0.0
        for batch in batches:
            u = background.smoother.smooth(batch.data, batch.drive(background.inputs)).u
            left += np.sum((u * self.parameters.noise) ** 2)
        return float(1 - left / sum(np.sum(batch.data**2) for batch in batches))

    def check_compatible(self, info: mne.Info) -> None:
        """Refuse data that the model does not describe."""
        check_sfreq(info, self.timing.sfreq)
        names, matrix = self.whitener.names, self.whitener.matrix
        step = self.timing.decim
        if (
            step > 1
            and 2 * info["lowpass"] * step > info["sfreq"] >= 2 * self.lowpass * step
        ):
            raise ValueError(
                f"The fit was low-passed at {self.lowpass:g} Hz and skips samples, "
                f"but the data reach {info['lowpass']:g} Hz. Filter them alike, or "
                "fit with decim=1."
            )
        check_compensation(info, names, self.compensation)
        check_projectors(matrix, names, info)


def whole_piece(estimate: Estimate, piece: Piece) -> np.ndarray:
    """Get all of a piece, shape (n_rows, n_segments, n_times)."""
    return np.concatenate([rows for _, rows in estimate.chunks(piece, piece.span)], 2)


def inverse_noise(variance: np.ndarray, select: Any) -> np.ndarray:
    """Make the column that scales rows by their source's noise."""
    variance = select.pool(variance)
    return np.where(variance > 0, variance, np.inf)[:, None] ** -0.5
