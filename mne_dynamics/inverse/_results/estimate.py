"""Currents and their uncertainty over time: the response plus the background."""

from collections.abc import Iterator

import numpy as np

from ..._data.spans import Span, chunk_spans
from ..._io.migration.separable import SeparableResponse
from .._coupled.background import CoupledBackground
from .._inputs.design import (
    INTERPOLATION_REACH,
    WORK_SIZE,
    Piece,
    Stimuli,
    interpolator,
)
from .._inputs.head import Head, Rows
from .._response.filter import Response
from .._rhythms.operator import WienerFilter

AnyResponse = Response | SeparableResponse
# What each model gives: a linear filter with ``blocks`` for a recording, ``causal`` for
# a stream, and ``variance``. It steps by ``decim`` samples.
Operator = CoupledBackground | WienerFilter
MAX_CHUNK = 1024  # samples


class _Walk:
    """Blocks of (n_rows, n_segments, n_steps), read in windows that move forward."""

    def __init__(self, blocks: Iterator[np.ndarray], first: int) -> None:
        self.blocks, self.end, self.held = blocks, first, list[np.ndarray]()

    def read(self, start: int, stop: int) -> np.ndarray:
        """Get some steps."""
        while self.end < stop:
            self.held.append(next(self.blocks))
            self.end += self.held[-1].shape[2]
        rows = np.concatenate(self.held, axis=2) if len(self.held) > 1 else self.held[0]
        self.held = [rows[..., rows.shape[2] - (self.end - start) :]]
        return self.held[0][..., : stop - start]


class Estimate:
    """Some rows of the posterior, or else its topography, for the parts that are given.

    With ``ongoing`` the response is taken from the data, but not added to the result.
    """

    def __init__(
        self,
        head: Head,
        response: AnyResponse | None,
        background: Operator | None,
        rows: Rows | None,
        *,
        std: bool = False,
        ongoing: bool = False,
    ) -> None:
        self.background, self.rows, self.std = background, rows, std
        self.n_rows = len(head.gain if rows is None else rows.owners)
        self.predicted = self.layout = None
        if response is not None and (background is not None or rows is None):
            self.predicted = predicted = response.at_sensors()
        if response is not None and rows is None:
            self.layout = lambda design: (design @ predicted).T
        elif response is not None and rows is not None and not ongoing:
            self.layout = response.layout(rows, std)
        if background is not None and rows is not None and std:
            self.variance = background.variance(rows)

    def chunks(self, piece: Piece, span: Span) -> Iterator[tuple[int, np.ndarray]]:
        """Give first samples, and rows of shape (n_rows, n_segments, n_times)."""
        span = max(span[0], piece.span[0]), min(span[1], piece.span[1])
        walk = None
        if self.background is not None and piece.grid and span[0] < span[1]:
            needed = _steps(piece, *span)
            blocks = self.background.blocks(piece, self.predicted, needed, self.rows)
            walk = _Walk(blocks, needed[0])
        size = np.clip(WORK_SIZE // (self.n_rows * piece.n_segments), 64, MAX_CHUNK)
        for start, stop in chunk_spans([span], int(size)):
            samples = np.arange(start, stop)
            rows = np.zeros((self.n_rows, piece.n_segments, len(samples)))
            if walk is not None and self.std:
                steps = (samples - piece.grid[0]) / piece.grid.step
                variance = self.variance.posterior(len(piece.grid), steps)
                rows += variance[:, None] / piece.weight**2
            elif walk is not None:
                np.divide(_states(walk, piece, samples), piece.weight, out=rows)
            if self.layout is not None:
                laid = self.layout(piece.design(samples) / piece.weight)
                rows += laid.reshape(self.n_rows, len(samples), -1).swapaxes(1, 2)
            yield start, np.sqrt(rows) if self.std else rows

    def whole(self, piece: Piece) -> np.ndarray:
        """Get all of a piece, shape (n_rows, n_segments, n_times)."""
        return np.concatenate([rows for _, rows in self.chunks(piece, piece.span)], 2)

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


def _steps(piece: Piece, start: int, stop: int) -> Span:
    """Find the steps from which some samples are interpolated."""
    grid = piece.grid
    reach = INTERPOLATION_REACH * (grid.step > 1)
    first, last = (-((grid.start - int(s)) // grid.step) for s in (start, stop))
    return max(first - reach, 0), min(last + reach, len(grid))


def _states(walk: _Walk, piece: Piece, samples: np.ndarray) -> np.ndarray:
    start, stop = _steps(piece, samples[0], samples[-1] + 1)
    states, step = walk.read(start, stop), piece.grid.step
    if step == 1:
        return states
    weights = interpolator(np.array(piece.grid[start:stop]), samples, step)
    flat = states.reshape(-1, stop - start) @ weights
    return flat.reshape(*states.shape[:2], -1)


def inverse_noise(variance: np.ndarray, rows: Rows) -> np.ndarray:
    """Make the column that scales rows by their source's noise."""
    variance = rows.pool(variance)
    return np.where(variance > 0, variance, np.inf)[:, None] ** -0.5


def response_rows(
    response: AnyResponse, weights: np.ndarray, rows: Rows, output: str
) -> np.ndarray:
    """Get a weighted sum of the conditions, shape (n_rows, n_lags)."""
    if output == "std":
        return response.variance(weights, rows) ** 0.5
    mean = response.mean(weights, rows)
    if output == "zscore":
        null = response.variance(weights, rows, null=True).max(axis=1)
        mean *= inverse_noise(null, rows)
    return mean


def on_samples(values: np.ndarray, lags: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Lay (n_rows, n_lags) values out over some samples, with zero at the others."""
    result = np.zeros((len(values), len(samples)))
    result[:, np.isin(samples, lags)] = values[:, np.isin(lags, samples)]
    return result
