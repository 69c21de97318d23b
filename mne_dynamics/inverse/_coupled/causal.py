"""The steady-state Kalman filter of the coupled model, and its fixed-lag smoother.

With the innovation e[t] = y[t] - C z[t] of the prediction z, and L = A - K C,

    z[t+1] = A z[t] + K e[t]        ẑ[t | t + lag] = z[t] + P Σ_j L'^j C' F⁻¹ e[t+j]

A model that steps over some samples runs once for each sample of a step.
"""

import numpy as np

from ..._utils.limits import check_size
from .smoother import Smoother


class KalmanFilter:
    """Gives ``readout`` times the estimate of the reduced state."""

    def __init__(
        self, smoother: Smoother, readout: np.ndarray, lag: int, decim: int
    ) -> None:
        check_size("lag (in samples)", lag, lambda n: 32.0 * n * len(smoother.A))
        self.smoother, self.readout = smoother, readout
        self.lag, self.decim = lag, decim
        self.reset()

    def reset(self) -> None:
        """Forget the past."""
        size = len(self.smoother.A)
        self.states = np.zeros((self.lag + self.decim, size))
        self.scores = np.zeros((self.lag, size))

    def push(self, data: np.ndarray) -> np.ndarray:
        """Take (n_samples, n_components) data to (n_rows, n_samples) currents."""
        model, lag, n = self.smoother, self.lag, len(data)
        z = np.vstack([self.states, data @ model.K.T])
        for t in range(lag, lag + n):
            z[t + self.decim] += model.L @ z[t]
        innovations = data - z[lag : lag + n] @ model.C.T
        scores = np.vstack([self.scores, innovations @ model.FC])
        r = np.zeros((n, len(model.A)))
        reach = min(lag + 1, model.memory * self.decim)
        for ahead in reversed(range(0, reach, self.decim)):
            r = r @ model.L + scores[ahead : ahead + n]
        self.states, self.scores = z[n:].copy(), scores[n:].copy()
        return self.readout @ (z[:n] + r @ model.P).T
