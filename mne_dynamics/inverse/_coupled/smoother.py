"""An exact fixed-interval smoother that works with constant gains, and its causal form.

The model is ``z[t] = A z[t-1] + d[t] + v[t]`` and ``y[t] = C z[t] + w[t]``, with
``z[-1] = 0``, so that ``d[0]`` is the initial mean and ``v[0]`` has the initial
covariance. Letters follow Durbin and Koopman (2012), sections 4.3 to 4.5.

A filter started at the steady covariance P has constant gains. The true initial
covariance differs from P by a matrix, whose effect on every mean and moment is
added by the Woodbury identity. Sums over time of matrix powers come from
doubling, so no matrix is stored or updated per sample.

Time series have shape (n_times, n_segments, n_dimensions).

The causal form is the steady-state Kalman filter, and its fixed-lag smoother.
With the innovation e[t] = y[t] - C z[t] of the prediction z, and L = A - K C,

    z[t+1] = A z[t] + K e[t]        ẑ[t | t + lag] = z[t] + P Σ_j L'^j C' F⁻¹ e[t+j]

A model that steps over some samples runs once for each sample of a step.
"""

from typing import NamedTuple

import numpy as np

from ..._ar.riccati import solve_riccati
from ..._utils.limits import check_size

FORGOTTEN = 1e-11  # the share of its past that a state holds at the end of its memory


class Smoothed(NamedTuple):
    """The smoother's output for a batch of segments."""

    log_likelihood: float
    predicted: np.ndarray  # E[z[t] | y[:t]]; the smoothed state adds P r[t]
    r: np.ndarray  # the smoothed v[t] is its covariance times r[t]
    u: np.ndarray  # the smoothed w[t] is R u[t]; also the data's precision times y


class Expected(NamedTuple):
    """What the smoother's products would sum to, for data drawn from the model."""

    rr: np.ndarray  # r[t] r[t]' over t >= 1
    rr_initial: np.ndarray  # r[0] r[0]'
    rz: np.ndarray  # r[t] z[t-1]' over t >= 1, z being the smoothed state
    uu: np.ndarray  # u[t]**2 over all t


class Smoother:
    """The smoother of one model, whose R is diagonal."""

    def __init__(
        self,
        A: np.ndarray,
        C: np.ndarray,
        Q: np.ndarray,
        R: np.ndarray,
        initial: np.ndarray,
    ) -> None:
        self.A, self.C, self.Q, self.R, self.initial = A, C, Q, R, initial
        self.P = solve_riccati(A, (C.T / R) @ C, Q)
        F = C @ self.P @ C.T + np.diag(R)
        self.log_det = np.linalg.slogdet(F)[1] + len(F) * np.log(2 * np.pi)
        self.F_inv = np.linalg.inv(F)
        self.FC = self.F_inv @ C
        self.J = C.T @ self.FC
        self.K = A @ (self.P @ self.FC.T)
        self.L = A - self.K @ C
        # L to the powers 1, 2, 4, ..., until the filter has forgotten its start.
        self.powers = [self.L]
        while np.linalg.norm(power := self.powers[-1]) > FORGOTTEN**0.5:
            self.powers.append(power @ power)
        self.N = _lyapunov(self.J, [power.T for power in self.powers])
        self.memory = 2 ** len(self.powers)
        self._edges: dict[int, tuple] = {}

    def _power(self, count: int) -> np.ndarray:
        if count >= self.memory:
            return np.zeros_like(self.L)
        factors = [power for k, power in enumerate(self.powers) if count >> k & 1]
        return np.linalg.multi_dot(factors) if len(factors) > 1 else factors[0]

    def edge(self, n_times: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Get N L^T, N at the start, Woodbury's matrix M and its log determinant."""
        n_times = min(n_times, self.memory)
        if n_times not in self._edges:
            power = self._power(n_times)
            Y = self.N @ power
            N_start = self.N - power.T @ Y
            D = self.initial - self.P
            mixed = np.eye(len(D)) + D @ N_start
            M = np.linalg.solve(mixed, D)
            if len(self._edges) > 8:
                self._edges.clear()
            self._edges[n_times] = Y, N_start, M, np.linalg.slogdet(mixed)[1]
        return self._edges[n_times]

    def smooth(self, y: np.ndarray, drive: np.ndarray | None = None) -> Smoothed:
        """Smooth independent segments of one length."""
        n_times, n_segments, _ = y.shape
        z = np.zeros((n_times, n_segments, len(self.A)))
        z[1:] = _times(y[:-1], self.K.T)
        if drive is not None:
            z += drive
        _recurse(z, self.L.T)
        e = y - _times(z, self.C.T)
        u = _times(e, self.F_inv)
        r = _times(u, self.C)
        _recurse(r[::-1], self.L)

        *_, M, log_det = self.edge(n_times)
        shift = np.zeros_like(z[: self.memory])
        shift[0] = r[0] @ M
        misfit = np.vdot(e, u) - np.vdot(shift[0], r[0])
        _recurse(shift, self.L.T)
        du = _times(shift, self.FC.T)
        dr = _times(du, self.C)
        _recurse(dr[::-1], self.L)
        z[: len(shift)] += shift
        u[: len(shift)] -= du
        r[: len(shift)] -= dr

        u[:-1] -= _times(r[1:], self.K)
        log_det = n_segments * (n_times * self.log_det + log_det)
        return Smoothed(-0.5 * float(log_det + misfit), z, r, u)

    def states(self, smoothed: Smoothed) -> np.ndarray:
        """Get the smoothed states."""
        return smoothed.predicted + _times(smoothed.r, self.P)

    def covariance(self, before: int, after: int) -> np.ndarray:
        """Get the smoothed state's covariance with so many samples to either side."""
        ahead = self._power(after + 1)
        rest = np.eye(len(self.P)) - self.P @ (self.N - ahead.T @ self.N @ ahead)
        effect = rest @ self._power(before) if before else rest
        return rest @ self.P + effect @ self.edge(before + 1 + after)[2] @ effect.T

    def expected(self, n_times: int) -> Expected:
        """Sum the model's own moments over one segment."""
        Y, N_start, M, _ = self.edge(n_times)
        NL, YM = self.N @ self.L, Y @ M
        power, W, size = self._power(n_times), self.N + YM @ Y.T, len(M)
        # Sums over s < n_times of L^s M L^s', L^s' W L^s and L^(n_times-1-s)' YM L^s'.
        forward = _lyapunov(M - power @ M @ power.T, self.powers)
        backward = _lyapunov(W - power.T @ W @ power, [each.T for each in self.powers])
        block = np.block([[self.L.T, YM], [0 * YM, self.L.T]])
        cross = np.linalg.matrix_power(block, n_times)[:size, size:] if Y.any() else Y
        # With U[t] = N[t] L^t, the effect of the initial mean on r[t], this is the
        # sum of U[t + 1] M L^t', and the next line has that of U[t + 1] M U[t + 1]'.
        UL = NL @ forward - cross
        rr = n_times * self.N - backward - UL @ NL.T + NL @ cross.T
        rz = (rr @ self.L - UL @ self.J) @ self.P + UL
        uu = (
            n_times * np.diag(self.F_inv)
            + np.sum(self.K * (rr @ self.K + 2 * UL @ self.FC.T), axis=0)
            - np.sum(self.FC @ forward * self.FC, axis=1)
        )
        return Expected(rr, N_start - N_start @ M @ N_start, rz, uu)


def _lyapunov(X: np.ndarray, powers: list[np.ndarray]) -> np.ndarray:
    """Sum L^s X L^s' over all s, given L to the powers 1, 2, 4, ..."""
    for power in powers:
        X = X + power @ X @ power.T
    return X


def _times(series: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply all samples by a matrix in one call to BLAS."""
    flat = series.reshape(-1, series.shape[-1]) @ matrix
    return flat.reshape(*series.shape[:-1], matrix.shape[1])


def _recurse(series: np.ndarray, matrix: np.ndarray) -> None:
    """Run ``series[t] += series[t - 1] @ matrix`` in place."""
    for previous, current in zip(series, series[1:], strict=False):
        current += previous @ matrix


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
