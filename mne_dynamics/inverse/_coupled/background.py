"""The coupled background in full, from the errors of the reduced smoother.

Letters follow Durbin and Koopman, as in the smoother, so u is not the stimulus here.
With u the data's precision times the data, ``r[t] = A' r[t+1] + C' u[t]`` and
``x[t] = A x[t-1] + Q r[t]``. Both recursions need only the sparse A, and u is
accurate to second order in what the reduction leaves out.
"""

from collections.abc import Iterator

import numpy as np

from ..._data.spans import Span, chunk_spans
from .._inputs.design import WORK_SIZE, Piece
from .._inputs.head import Rows
from .causal import KalmanFilter
from .parameters import Parameters
from .reduction import reduce_fitted
from .transition import CoupledHead, spread
from .variance import Variance

_BLOCK = 16384  # steps that are smoothed at once
_FORGOTTEN = 1e-8  # the share of its past that the state holds at its horizon


class CoupledBackground:
    """The fitted dynamics, reduced for their own transition matrix."""

    def __init__(
        self, head: CoupledHead, parameters: Parameters, tol: float, decim: int
    ) -> None:
        self.head, self.parameters, self.tol, self.decim = head, parameters, tol, decim
        self.reduction = reduce_fitted(head, parameters, tol)
        self.smoother = self.reduction.smoother(parameters)
        self.transition = head.kernels.matrix(parameters.alpha)
        self.inputs = parameters.inputs.T @ self.reduction.basis
        radius = max(head.kernels.radius(parameters.alpha), 0.1)
        self.horizon = int(np.log(_FORGOTTEN) / np.log(radius)) + 1

    def errors(
        self, piece: Piece, response: np.ndarray | None, span: Span
    ) -> np.ndarray:
        """Get u for some steps, shape (n_steps, n_segments, n_components)."""
        margin, parts = self.smoother.memory, []
        for start, stop in chunk_spans([span], max(_BLOCK, 2 * margin)):
            first = max(start - margin, 0)
            batch = piece.batch(first, stop + margin).less(response)
            u = self.smoother.smooth(batch.data, batch.drive(self.inputs)).u
            parts.append(u[start - first : stop - first])
        return np.concatenate(parts)

    def _recurse(self, steps: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Carry a state through (n_steps, n_states, n_segments) steps, in place."""
        for step in steps:
            step += spread(self.transition, state)
            state = step
        return state.copy()

    def states(
        self, piece: Piece, response: np.ndarray | None, span: Span
    ) -> Iterator[np.ndarray]:
        """Give the steps of a span in blocks of (n_steps, n_states, n_segments).

        The backward recursion keeps one state a block and is run again for each.
        """
        gain, parameters = self.head.gain, self.parameters
        first = max(span[0] - self.horizon, 0)
        last = min(span[1] + self.horizon, len(piece.grid))
        u = self.errors(piece, response, (first, last))
        zero = np.zeros((gain.shape[1], u.shape[1]))
        spans = [(first, span[0]), span, (span[1], last)]
        blocks = chunk_spans(spans, max(WORK_SIZE // zero.size, 16))
        covariance = self.head.blocks(parameters.q)

        def by_step(flat: np.ndarray) -> np.ndarray:
            steps = flat.reshape(-1, *zero.shape[::-1]).swapaxes(1, 2)
            return np.ascontiguousarray(steps)

        def pulls(a: int, b: int) -> np.ndarray:
            return by_step(u[a - first : b - first].reshape(-1, len(gain)) @ gain)

        later = [zero]
        for a, b in blocks[:0:-1]:
            later.append(self._recurse(pulls(a, b)[::-1], later[-1]))
        state = zero
        for a, b in (block for block in blocks if block[0] < span[1]):
            steps = pulls(a, b)
            self._recurse(steps[::-1], later.pop())
            for step in steps:
                step[:] = covariance @ step
            steps[0] *= parameters.initial_scale if a == 0 else 1
            if parameters.inputs.any():
                design = piece.batch(a, b).input_design(parameters.inputs.shape[1])
                steps += by_step(design @ parameters.inputs.T)
            state = self._recurse(steps, state)
            if a >= span[0]:
                yield steps

    def blocks(
        self, piece: Piece, response: np.ndarray | None, span: Span, rows: Rows | None
    ) -> Iterator[np.ndarray]:
        """Give some rows, or else the fields, as (n_rows, n_segments, n_steps)."""
        for steps in self.states(piece, response, span):
            states = steps.transpose(1, 2, 0).reshape(steps.shape[1], -1)
            found = self.head.gain @ states if rows is None else rows(states)
            yield found.reshape(len(found), -1, len(steps))

    def variance(self, rows: Rows) -> Variance:
        """Get the uncertainty of some rows."""
        return Variance(
            self.reduction, self.smoother, self.parameters, rows, self.horizon, self.tol
        )

    def causal(self, rows: Rows, lag: int) -> KalmanFilter:
        """Get the filter of some rows that sees only ``lag`` samples ahead."""
        regression = self.variance(rows)
        readout = regression.rows @ regression.whiten.T
        return KalmanFilter(self.smoother, readout, lag, self.decim)
