"""The uncertainty of the smoothed state.

Within the reduced state z = V'x it is exact. The full state is regressed on z as
the process noise is, and the rest keeps its prior variance, so the result is exact
without reduction and without coupling.
"""

import numpy as np

from ..._ar.riccati import solve_riccati
from .._inputs.head import Rows
from .parameters import Parameters
from .reduction import Reduction
from .smoother import Smoother

# Up to this many multiplications, each step is computed rather than interpolated.
_EXACT_COST = 1e10


class Variance:
    """The variances of the selected rows of a background."""

    def __init__(
        self,
        reduction: Reduction,
        smoother: Smoother,
        parameters: Parameters,
        rows: Rows,
        horizon: int,
        tol: float,
    ) -> None:
        head, q = reduction.head, parameters.q
        self.smoother, self.exact = smoother, tol == 0
        self.horizon = max(horizon, smoother.memory)
        values, vectors = np.linalg.eigh(smoother.Q)
        keep = values > 1e-13 * values[-1]
        self.whiten = vectors[:, keep] / np.sqrt(values[keep])
        self.rows = rows(head.cover(q, reduction.basis @ self.whiten))
        own = q[rows.owners] * rows.variances()
        self.unseen = np.maximum(own - np.sum(self.rows**2, axis=1), 0)
        # The kernels are orthonormal: this is the mean squared eigenvalue of A.
        self.retention = np.sum(parameters.alpha**2)
        self.initial_scale = parameters.initial_scale
        self.known: dict[tuple[int, int], np.ndarray] = {}

    def _carry(self, covariance: np.ndarray) -> np.ndarray:
        inner = self.whiten.T @ covariance @ self.whiten
        return np.maximum(np.einsum("ij,ij->i", self.rows @ inner, self.rows), 0)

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
