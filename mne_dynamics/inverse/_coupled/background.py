"""The coupled background in full, from the errors of the reduced smoother.

Letters follow Durbin and Koopman, as in the smoother, so u is not the stimulus here.
With u the data's precision times the data, ``r[t] = A' r[t+1] + C' u[t]`` and
``x[t] = A x[t-1] + Q r[t]``. Both recursions need only the sparse A, and u is
accurate to second order in what the reduction leaves out.
"""

from collections.abc import Iterator

import numpy as np

from ..._ar.riccati import solve_riccati
from ..._data.spans import Span, chunk_spans
from ..._utils.linalg import quadratic
from .._inputs.design import BATCH_SAMPLES, WORK_SIZE, Piece
from .._inputs.head import Rows
from .parameters import Parameters
from .reduction import reduce_model
from .smoother import FORGOTTEN, KalmanFilter
from .transition import CoupledHead, spread

# Up to this many multiplications, each step's variance is computed, not interpolated.
_EXACT_COST = 1e10


class CoupledBackground:
    """The fitted dynamics, reduced for their own transition matrix."""

    def __init__(
        self, head: CoupledHead, parameters: Parameters, tol: float, decim: int
    ) -> None:
        self.head, self.parameters, self.tol, self.decim = head, parameters, tol, decim
        self.reduction = reduce_model(head, parameters, tol, free=False, slow=True)
        self.smoother = self.reduction.smoother(parameters)
        self.transition = head.kernels.matrix(parameters.alpha)
        self.inputs = parameters.inputs.T @ self.reduction.basis
        radius = max(head.kernels.radius(parameters.alpha), 0.1)
        self.horizon = int(np.log(FORGOTTEN) / np.log(radius)) + 1

    def errors(
        self, piece: Piece, response: np.ndarray | None, span: Span
    ) -> np.ndarray:
        """Get u for some steps, shape (n_steps, n_segments, n_components)."""
        margin, parts = self.smoother.memory, []
        for start, stop in chunk_spans([span], max(BATCH_SAMPLES, 2 * margin)):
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

        def by_step(flat: np.ndarray) -> np.ndarray:
            steps = flat.reshape(-1, *zero.shape[::-1]).swapaxes(1, 2)
            return np.ascontiguousarray(steps)

        def scores(a: int, b: int) -> np.ndarray:
            return by_step(u[a - first : b - first].reshape(-1, len(gain)) @ gain)

        later = [zero]
        for a, b in blocks[:0:-1]:
            later.append(self._recurse(scores(a, b)[::-1], later[-1]))
        state = zero
        for a, b in (block for block in blocks if block[0] < span[1]):
            steps = scores(a, b)
            self._recurse(steps[::-1], later.pop())
            by_state = steps.swapaxes(0, 1)
            by_state[:] = self.head.cover(parameters.q, by_state)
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
        """Give some rows, or else the sensors, as (n_rows, n_segments, n_steps)."""
        for steps in self.states(piece, response, span):
            states = steps.transpose(1, 2, 0).reshape(steps.shape[1], -1)
            found = self.head.gain @ states if rows is None else rows(states)
            yield found.reshape(len(found), -1, len(steps))

    def variance(self, rows: Rows) -> "Variance":
        """Get the uncertainty of some rows."""
        return Variance(self, rows)

    def causal(self, rows: Rows, lag: int) -> KalmanFilter:
        """Get the filter of some rows that sees only ``lag`` samples ahead."""
        regression = self.variance(rows)
        readout = regression.rows @ regression.whiten.T
        return KalmanFilter(self.smoother, readout, lag, self.decim)


class Variance:
    """The variances of the selected rows of a background.

    Within the reduced state z = V'x they are exact. The full state is regressed on z as
    the process noise is, and the rest keeps its prior variance, so the result is exact
    without reduction and without coupling.
    """

    def __init__(self, background: CoupledBackground, rows: Rows) -> None:
        head, parameters = background.head, background.parameters
        smoother, q = background.smoother, parameters.q
        self.smoother, self.exact = smoother, background.tol == 0
        self.horizon = max(background.horizon, smoother.memory)
        values, vectors = np.linalg.eigh(smoother.Q)
        keep = values > 1e-13 * values[-1]
        self.whiten = vectors[:, keep] / np.sqrt(values[keep])
        self.rows = rows(head.cover(q, background.reduction.basis @ self.whiten))
        own = q[rows.owners] * rows.variances()
        self.unseen = np.maximum(own - np.sum(self.rows**2, axis=1), 0)
        # The kernels are orthonormal: this is the mean squared eigenvalue of A.
        self.retention = np.sum(parameters.alpha**2)
        self.initial_scale = parameters.initial_scale
        self.known: dict[tuple[int, int], np.ndarray] = {}

    def _carry(self, covariance: np.ndarray) -> np.ndarray:
        inner = self.whiten.T @ covariance @ self.whiten
        return np.maximum(quadratic(self.rows, inner), 0)

    def _at(self, before: int, after: int) -> np.ndarray:
        """Get the posterior variance with this many steps on either side."""
        key = min(before, self.horizon), min(after, self.horizon)
        if key not in self.known:
            remembered = self.retention ** key[0]
            prior = (1 - remembered) / (1 - self.retention)
            prior += remembered * self.initial_scale
            seen = self._carry(self.smoother.covariance(*key))
            self.known[key] = seen + self.unseen * prior
        return self.known[key]

    def steady(self) -> np.ndarray:
        """Get the posterior variance far from any edge."""
        return self._at(self.horizon, self.horizon)

    def null(self) -> np.ndarray:
        """Get the variance of the estimate itself when no stimulus acts."""
        steady = self.smoother.covariance(self.horizon, self.horizon)
        A, Q = self.smoother.A, self.smoother.Q
        return self._carry(solve_riccati(A, 0 * A, Q) - steady)

    def posterior(self, n_times: int, steps: np.ndarray) -> np.ndarray:
        """Get the variance at some steps of a segment, shape (n_rows, n_steps)."""
        reach = min(n_times, self.horizon + 1)
        size = self.rows.shape[1]
        if self.exact or reach * (len(self.rows) + 30 * size) * size**2 < _EXACT_COST:
            knots = np.arange(reach)
        else:
            knots = np.geomspace(1, reach, int(1.5 * np.log2(reach)) + 2)
            knots = knots.round().astype(int) - 1
        knots = knots[knots <= n_times // 2]
        knots = np.union1d(knots, n_times - 1 - knots)
        position = np.interp(steps, knots, np.arange(len(knots)))
        used = np.arange(int(position.min()), int(np.ceil(position.max())) + 1)
        values = [self._at(knot, n_times - 1 - knot) for knot in knots[used].tolist()]
        return np.array(values).T @ np.maximum(1 - abs(position - used[:, None]), 0)
