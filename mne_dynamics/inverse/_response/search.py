"""Learning the focal parts of the response's prior, by sparse Bayesian learning.

The coefficients y[a], over the root of their noise level, have the covariance

    Σ[a] = N[s] + Σ_r h[r, a] M[r],    M[r] = Σ_i g[r, i] F_i' F_i

for the normalised fields F. Each g[r] sums to 1, and each h[r] is a positive sum of
bumps in time. With P = Σ⁻¹, a variance whose matrix is T is updated as

    v ← v (Σ_a w y'P T P y / (threshold Σ_a w tr P T))^p

A threshold of 1 raises the likelihood. A higher one, the sparsity, keeps only the
sources that show so many times their expected power.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import invert, quadratic
from .._data.head import sensor_covariances, source_traces
from .frame import Frame
from .noise import Noise
from .sensors import Sensors

_N_START = 3  # parts that begin early, midway and late, with all sources
_START_SNR = 3.0  # of those parts together, where the data show power
_N_STEPS, _N_RAMP = 26, 8  # the threshold rises from 1 over the first steps
_N_TIGHTEN = 6  # steps that settle a higher threshold
_N_RELAX = 4  # steps that undo the threshold's shrinkage of the parts that it spared
_SOURCE_POWER, _TIME_POWER = 0.9, 0.5  # p, which is safe at ½
_PRUNE = 1e-4  # of a part's largest source variance
_TIME_FLOOR = 1e-4  # of a part's mean bump, from which one can grow again
_DEAD = 0.02  # the summed SNR below which a part is dropped
_FAINT = 0.5  # the SNR of an atom below which P is that of the noise alone
# A source with this share of the median gain needs twice the excess: its current
# would be far larger than any other.
_DEEP = 0.03
# At these steps the residual is scanned for a source and a peak in time that the
# parts have missed, such as a brief one beside a large one.
_BIRTHS = (11, 14, 17, 20)
_BIRTH_RATIO = 12.0  # about the largest ratio that noise gives such a scan
_PEAK_WIDTH, _PEAK_GROWTH = 0.6, 1.7  # the briefest peak, in independent samples
_COURSES_AT_ONCE = 128
# Noise alone makes parts with about this summed SNR, and with less where fewer
# components than these offer it fewer patterns. Slow bands count for less: their noise
# is a few values from a few sources, and so looks focal.
_DOUBTFUL, _MANY_COMPONENTS = 30.0, 30
_N_SLOW, _SLOW_WORTH = 2, 0.15


@dataclass(frozen=True, kw_only=True)
class _Pulls:
    """The E step."""

    pulls: np.ndarray  # (n_series * n_atoms, m), P y
    profiles: np.ndarray  # (n_parts, n_series * n_atoms), h
    observed: np.ndarray  # likewise, y'P M P y
    expected: np.ndarray  # likewise, tr P M
    strong: np.ndarray  # the atoms at which P is not that of the noise
    precisions: np.ndarray  # (n_strong, m, m), P at those


class Search:
    """The parts of a prior for some series, which share sources but not profiles."""

    def __init__(
        self, sensors: Sensors, frame: Frame, noise: Noise, series: np.ndarray
    ) -> None:
        self.sensors, self.frame, self.noise = sensors, frame, copy(noise)
        self.n_series = len(series)
        self.data = (series / np.sqrt(noise.levels)[:, None]).reshape(-1, sensors.m)
        self.bands = np.tile(frame.bands, len(series))
        self.members = np.tile(frame.members, len(series))
        self.penalty = 1 + _DEEP * np.median(sensors.norms) / sensors.norms
        self.shapes, self.brief = frame.bumps()
        self.inverse = invert(noise.matrices)
        self._start()

    def _start(self) -> None:
        """Spread the parts over the window, in proportion to the power that shows."""
        frame, diffuse = self.frame, self.sensors.diffuse_covariance()
        expected = np.tensordot(self.inverse, diffuse)[frame.bands]
        # A bump of weight 1 gives diffuse sources an SNR of 1 at its top.
        bumps = self.shapes / self.noise.levels
        self.bumps = bumps / np.max(bumps * expected, axis=1, keepdims=True)
        weighted = self.bumps * frame.weights
        observed = quadratic(self._noise_pulls(), diffuse).reshape(self.n_series, -1)
        excess = observed @ weighted.T / (weighted @ expected) - 1
        times = weighted @ frame.times() / weighted.sum(axis=1)
        distance = times * _N_START - np.arange(_N_START)[:, None] - 0.5
        shares = np.exp(-0.5 * distance**2) + 0.02
        shares *= _START_SNR / shares.sum(axis=0) / np.mean(np.sum(self.shapes > 0, 0))
        # Every bump starts with some, or one in which noise hides a source never would.
        self.weights = shares[:, None] * np.maximum(excess, 0.3)
        self.variances = np.tile(self.sensors.diffuse, (_N_START, 1))

    def _noise_pulls(self) -> np.ndarray:
        series = self.data.reshape(self.n_series, -1, self.sensors.m)
        return self.frame.by_band(series, self.inverse).reshape(self.data.shape)

    def profiles(self) -> np.ndarray:
        """Get h, shape (n_parts, n_series, n_atoms)."""
        return self.weights @ self.bumps

    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Get each part's M, and its tr N⁻¹M in each band."""
        parts = sensor_covariances(self.sensors.fields, self.variances)
        return parts, np.tensordot(parts, self.inverse, ((1, 2), (1, 2)))

    def _expect(self) -> _Pulls:
        parts, seen = self._parts()
        profiles = self.profiles().reshape(len(parts), len(self.data))
        expected = seen[:, self.bands]
        strong = np.sum(profiles * expected, axis=0) > _FAINT
        matrices = np.tensordot(profiles[:, strong].T, parts, 1)
        precisions = invert(matrices + self.noise.matrices[self.bands[strong]])
        pulls = self._noise_pulls()
        pulls[strong] = np.matvec(precisions, self.data[strong])
        expected[:, strong] = np.tensordot(parts, precisions, ((1, 2), (1, 2)))
        return _Pulls(
            pulls=pulls,
            profiles=profiles,
            observed=quadratic(pulls, parts),
            expected=expected,
            strong=strong,
            precisions=precisions,
        )

    def _sums(self, now: _Pulls, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sum c P y y' P and c P over the atoms, for each row c of factors."""
        m = self.sensors.m
        observed = np.reshape(
            [now.pulls.T * c @ now.pulls for c in factors], (-1, m, m)
        )
        faint = (factors * ~now.strong) @ (self.members > 0).T
        expected = np.tensordot(factors[:, now.strong], now.precisions, 1)
        return observed, expected + np.tensordot(faint, self.inverse, 1)

    def _step(self, sparsity: float | None, prune: bool = True) -> _Pulls:
        """Update g, unless there is no sparsity, and h."""
        now, weights = self._expect(), self.members.sum(axis=0)
        by_series = len(self.variances), self.n_series, len(self.frame.weights)
        seen, due = (
            (weights * x).reshape(by_series) @ self.bumps.T
            for x in (now.observed, now.expected)
        )
        common = np.sum(self.weights * seen, (1, 2)) / np.sum(
            self.weights * due, (1, 2)
        )
        common = np.maximum(common, 1e-12)
        sizes, variances = common**_SOURCE_POWER, self.variances.copy()
        if sparsity is not None:
            sums = zip(variances, *self._sums(now, weights * now.profiles), strict=True)
            for part, (g, observed, expected) in enumerate(sums):
                used = np.flatnonzero(g)
                fields = self.sensors.fields[used]
                threshold = 1 + (sparsity - 1) * self.penalty[used]
                ratio = np.maximum(source_traces(fields, observed), 1e-300)
                ratio /= threshold * source_traces(fields, expected) + 1e-300
                g[used] *= ratio**_SOURCE_POWER
                sizes[part] = g.sum()
                g /= sizes[part]
                g[g < _PRUNE * g.max()] = 0
        ratio = np.maximum(seen, 0) / (due + 1e-300) / common[:, None, None]
        bumps = self.weights * sizes[:, None, None] * ratio**_TIME_POWER
        bumps += _TIME_FLOOR * bumps.mean(axis=(1, 2), keepdims=True)
        snr = sizes * np.sum(weights * now.profiles * now.expected, axis=1)
        alive = snr > (_DEAD if prune else 1e-12)
        self.variances, self.weights = variances[alive], bumps[alive]
        return now

    def _add_parts(self, now: _Pulls, precisions: np.ndarray, sparsity: float) -> None:
        """Give each series a part for its best pair of a source and a peak in time.

        The ratio is |Σ_a w z[a] F_i P y|² / Σ_a w z[a]² tr F_i P F_i', for the peak's
        coefficients z, and with P at its mean in each band.
        """
        frame, fields = self.frame, self.sensors.fields
        narrowest = _PEAK_WIDTH * frame.n_lags / frame.weights.sum()
        peaks = frame.analyze(frame.peaks(narrowest, _PEAK_GROWTH).T).T
        peaks /= np.sqrt(self.noise.levels)
        traces = np.array([source_traces(fields, matrix) for matrix in precisions])
        energies = peaks**2 @ frame.members.T
        for series, pulls in enumerate(np.split(now.pulls, self.n_series)):
            courses = peaks * frame.weights @ pulls
            ratios = scan(fields, courses, energies, traces * self.penalty)
            peak, source = np.unravel_index(ratios.argmax(), ratios.shape)
            if (ratio := float(ratios[peak, source])) < _BIRTH_RATIO:
                continue
            # The root of the posterior over sources leaves room for neighbours.
            g = np.exp((ratios[peak].astype(float) - ratio) / 2)
            g[g < 1e-2] = 0
            # Each of the briefest bumps takes the mean of the peak's power under it.
            under = self.shapes * frame.weights
            power = under @ (peaks[peak] ** 2) / under.sum(axis=1)
            size = ratio / (energies[peak] @ traces[:, source]) / sparsity
            bumps = np.zeros((1, *self.weights.shape[1:]))
            bumps[0, series] = size * self.brief * power / self.bumps.max(axis=1)
            self.variances = np.vstack([self.variances, g / g.sum()])
            self.weights = np.vstack([self.weights, bumps])

    def _learn(self, sparsity: float, prune: bool, birth: bool) -> None:
        now = self._step(sparsity, prune)
        observed, expected = self._sums(now, self.members)
        if birth:
            totals = self.members.sum(axis=1)[:, None, None]
            self._add_parts(now, expected / totals, sparsity)
        self.noise.update(observed, expected)
        self.inverse = invert(self.noise.matrices)

    def run(self, sparsity: float) -> None:
        """Learn the parts from their start."""
        for step in range(_N_STEPS):
            threshold = 1 + (sparsity - 1) * min(step / _N_RAMP, 1)
            self._learn(threshold, step > _N_RAMP, step in _BIRTHS)

    def tighten(self, sparsity: float) -> None:
        """Go on under a higher sparsity."""
        for _ in range(_N_TIGHTEN):
            self._learn(sparsity, True, False)

    def credence(self) -> np.ndarray:
        """Weigh each part by snr² / (snr² + doubtful²), for its summed SNR."""
        m, seen = self.sensors.m, self._parts()[1]
        seen[:, :_N_SLOW] *= _SLOW_WORTH
        by_band = self.profiles().sum(axis=1) @ self.frame.members.T
        squared = np.sum(seen * by_band, axis=1) ** 2
        return squared / (squared + (_DOUBTFUL * min(m / _MANY_COMPONENTS, 1)) ** 2)

    def relaxed(self) -> "Search":
        """Make a copy whose profiles are the most likely for its sources."""
        other = copy(self)
        other.noise = Noise(self.noise.final()[0], self.noise.levels)
        other.inverse = invert(other.noise.matrices)
        for _ in range(_N_RELAX):
            other._step(None)
        return other


def scan(
    fields: np.ndarray, courses: np.ndarray, energies: np.ndarray, traces: np.ndarray
) -> np.ndarray:
    """Compute |F_i c|² / (energies @ traces), shape (n_courses, n_sources)."""
    ratios = np.empty((len(courses), len(fields)), np.float32)
    # Single precision will do to find a maximum, and takes half the time.
    flat = np.concatenate(fields.swapaxes(0, 1), dtype=np.float32)
    courses = courses.astype(np.float32)
    for start in range(0, len(courses), _COURSES_AT_ONCE):
        some = slice(start, start + _COURSES_AT_ONCE)
        seen = np.square(courses[some] @ flat.T).reshape(-1, *fields.shape[1::-1])
        ratios[some] = seen.sum(axis=1) / (energies[some] @ traces + 1e-300)
    return ratios
