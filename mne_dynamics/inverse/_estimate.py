"""Currents and their uncertainty over time: the response plus the background."""

from collections.abc import Iterator

import numpy as np

from .._shared.spans import Span, chunk_spans
from ._background import WORK_SIZE, Background, Walk
from ._design import INTERPOLATION_REACH, Piece, Stimuli, interpolator
from ._model import Head, Select
from ._response import Posterior
from ._variance import Variance

MAX_CHUNK = 1024  # samples


class Estimate:
    """Selected rows of the posterior, for the parts that are not None."""

    def __init__(
        self,
        head: Head,
        response: Posterior | None,
        background: Background | None,
        decim: int,
        select: Select,
        std: bool = False,
    ) -> None:
        self.head, self.response, self.background = head, response, background
        self.decim, self.select, self.std = decim, select, std
        self.n_rows = len(select(np.zeros((head.gain.shape[1], 1))))
        if response is not None:
            compute = response.variances if std else response.currents
            self.patterns = compute(head, select)
        if background is not None and std:
            self.variance = Variance(background, select)

    def null_variance(self, weight: float) -> np.ndarray:
        """Get each row's variance if the data held only background and noise."""
        variance = np.zeros(self.n_rows)
        if self.response is not None:
            variance += self.response.null_variance(self.head, self.select)
        if self.background is not None:
            variance += Variance(self.background, self.select).null() / weight**2
        return variance

    def chunks(self, piece: Piece, span: Span) -> Iterator[tuple[int, np.ndarray]]:
        """Give first samples, and rows of shape (n_rows, n_segments, n_times)."""
        span = max(span[0], piece.span[0]), min(span[1], piece.span[1])
        n_segments, walk = piece.data.shape[1], None
        if self.background is not None and len(piece.grid) and span[0] < span[1]:
            at_sensors = None if self.response is None else self.response.at_sensors()
            needed = self._steps(piece, *span)
            blocks = self.background.states(piece, at_sensors, needed)
            walk = Walk(blocks, needed[0], self.select)
        size = int(np.clip(WORK_SIZE // (self.n_rows * n_segments), 64, MAX_CHUNK))
        for start, stop in chunk_spans([span], size):
            samples = np.arange(start, stop)
            shape = self.n_rows, n_segments, len(samples)
            if self.response is None:
                rows = np.zeros(shape)
            else:
                courses = self.response.courses(piece.design(samples))
                courses = courses.reshape(len(samples), n_segments, -1).swapaxes(0, 1)
                courses = courses.reshape(-1, courses.shape[2]) / piece.weight
                rows = (self.patterns @ courses.T ** (1 + self.std)).reshape(shape)
            if walk is not None and self.std:
                steps = (samples - piece.grid[0]) / self.decim
                variance = self.variance.posterior(len(piece.grid), steps)
                rows += variance[:, None] / piece.weight**2
            elif walk is not None:
                rows += self._states(walk, piece, samples) / piece.weight
            yield start, np.sqrt(rows) if self.std else rows

    def _steps(self, piece: Piece, start: int, stop: int) -> Span:
        """Find the steps from which some samples are interpolated."""
        reach = INTERPOLATION_REACH * (self.decim > 1)
        first, last = np.searchsorted(piece.grid, [start, stop]).tolist()
        return max(first - reach, 0), min(last + reach, len(piece.grid))

    def _states(self, walk: Walk, piece: Piece, samples: np.ndarray) -> np.ndarray:
        start, stop = self._steps(piece, samples[0], samples[-1] + 1)
        states = walk.read(start, stop)
        if self.decim == 1:
            return states
        weights = interpolator(piece.grid[start:stop], samples, self.decim)
        flat = states.reshape(-1, stop - start) @ weights
        return flat.reshape(*states.shape[:2], -1)

    def locked_average(self, pieces: Iterator[Piece], stimuli: Stimuli) -> np.ndarray:
        """Average around stimuli, shape (n_conditions, n_rows, n_lags)."""
        n_columns = len(stimuli.onsets) * len(stimuli.lags)
        total, counts = np.zeros((self.n_rows, n_columns)), np.zeros(n_columns)
        for piece in pieces:
            for start, rows in self.chunks(piece, piece.span):
                design = stimuli.design(start + np.arange(rows.shape[2]))
                total += rows[:, 0] @ design
                counts += design.sum(axis=0)
        total /= np.maximum(counts, 1)
        return total.reshape(self.n_rows, len(stimuli.onsets), -1).swapaxes(0, 1)
