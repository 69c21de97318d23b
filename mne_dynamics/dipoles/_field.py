"""Fields of dipoles anywhere in a head, from few calls of the forward solver.

Each call has a large fixed cost, so gains are computed at some points and
interpolated between them, by kriging. Within the brain a sensor's gain is a harmonic
function of the dipole's position, and so is the main part of the kernel:

    k(x, y) = Σ_l (|x| |y|)^l P_l(cos θ) = (1 - 2 x·y + |x|² |y|²)^(-1/2),

for positions in units of a sphere that encloses the brain. A weak local kernel takes
up the rest. Around the fitted dipoles, more exact values are then added.
"""

from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from ._head import HeadModel

_ENCLOSING = 1.25  # the radius of the kernel's sphere, over that of the brain
_LOCAL_WEIGHT, _LOCAL_LENGTH = 1e-5, 0.01  # the length is in m
_NUGGET = 1e-11  # lets points coincide
_PIN_STEP = 0.003  # m
_STENCIL = _PIN_STEP * np.array(list(product((-1, 0, 1), repeat=3)))


class Field:
    """The gains of a head, at the sensors and in some combinations of them."""

    def __init__(self, head: HeadModel, unmixing: np.ndarray) -> None:
        self.head, self._unmixing = head, unmixing
        self._pins, self._points = np.empty((0, 3)), np.empty((0, 3))
        self._values = np.empty((0, 3 * unmixing.shape[1]))
        self._add(head.samples())

    def _kernel(self, points: np.ndarray) -> np.ndarray:
        x, y = (
            (each - self.head.center) / (_ENCLOSING * self.head.radius)
            for each in (points, self._points)
        )
        harmonic = 1 - 2 * x @ y.T + np.outer(np.vecdot(x, x), np.vecdot(y, y))
        d = cdist(points, self._points) / _LOCAL_LENGTH
        matern = (1 + d + d**2 / 3) * np.exp(-d)
        return 1 / np.sqrt(harmonic) + _LOCAL_WEIGHT * matern

    def _add(self, points: np.ndarray) -> None:
        points, gains = self.head.gains(points)
        self._points = np.vstack([self._points, points])
        self._values = np.vstack([self._values, gains.reshape(len(points), -1)])
        n = len(self._points)
        kernel = self._kernel(self._points) + _NUGGET * np.eye(n)
        self._weights = np.linalg.solve(kernel, self._values)
        combined = self._weights.reshape(3 * n, -1) @ self._unmixing.T
        self._combined = combined.reshape(n, -1)

    def pin(self, centers: np.ndarray) -> bool:
        """Make the gains exact around some points, and tell whether that was needed."""
        centers = centers[(cdist(centers, self._pins) > _PIN_STEP).all(axis=1)]
        if len(centers):
            self._pins = np.vstack([self._pins, centers])
            points = (centers[:, None] + _STENCIL).reshape(-1, 3)
            self._add(points[self.head.inside(points)])
        return bool(len(centers))

    def at_sensors(self, points: np.ndarray) -> np.ndarray:
        """Get the (n, 3, n_channels) gains of points inside the head."""
        return (self._kernel(points) @ self._weights).reshape(len(points), 3, -1)

    def gains(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keep the points inside, and give their (n, 3, n_components) gains."""
        points = points[self.head.inside(points)]
        gains = self._kernel(points) @ self._combined
        return points, gains.reshape(len(points), 3, len(self._unmixing))

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Get the derivatives of the gains along each axis, shape (3, 3, n)."""
        steps = _PIN_STEP * np.eye(3)
        change = self._kernel(point + steps) - self._kernel(point - steps)
        return (change @ self._combined).reshape(3, 3, -1) / (2 * _PIN_STEP)
