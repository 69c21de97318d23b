"""The noise of the response: a spatial covariance N[s] for each band.

With trials it comes from their deviations from the average, so the response never
takes part in it. With only an average it is a sum of fixed shapes, whose weights are
learned beside the response but tied to ``noise_cov / nave``.
"""

from collections.abc import Callable
from copy import copy

import numpy as np

from ..._utils.linalg import invert, quadratic
from ..._utils.log import logger
from .._inputs.averages import Averages
from .candidates import Sensors
from .frame import Frame

# Gives the covariances of all components, for frequencies in cycles a sample and their
# (n_bands, n_freqs) weights.
Structure = Callable[[np.ndarray, np.ndarray], np.ndarray]

POWER = 0.6  # of multiplicative updates: above the safe ½, and still stable
SEED = 0.02  # the share of the power with which they start, as none grows from zero
# No band or direction is taken to be quieter than this share of the mean noise, or,
# for noiseless data, of the response.
_FLOOR, _RESPONSE_FLOOR = 1e-4, 1e-6
_N_FOLDS, _N_TARGET_STEPS = 4, 10
_SHRINKAGES = np.geomspace(0.005, 1, 14)[:, None]

# The most power that the noise of one band can have at the sensors, as a share of
# that of a baseline, which is all that noise_cov has seen. Beyond this an average
# holds a response. The slowest band also holds the error of baseline correction, and
# one rhythm in a fast band can be most of the noise.
# Those bands have a margin, and power within it of any limit is more likely response.
_MAX_SHARE, _MARGIN = 0.6, 2.0
# Single channels drift in the slow bands, and rhythms begin one band above them. A
# channel must show this many times its expected power, as a response can peak there.
_N_SLOW, _DRIFT_THRESHOLD = 2, 6.0


class Noise:
    """Noise that is known. An atom a of the band s has the covariance level[a] N[s]."""

    is_known = True

    def __init__(self, matrices: np.ndarray, levels: np.ndarray) -> None:
        self.matrices, self.levels = matrices, levels

    def updated(self, covariances: np.ndarray) -> "Noise":
        """Learn from the covariance of the residual in each band."""
        return self

    def final(self) -> tuple[np.ndarray, np.ndarray]:
        """Give N, and its part that currents in the brain could have made."""
        return self.matrices, self.matrices

    def powers(self, metric: np.ndarray) -> np.ndarray:
        """Give the power at the sensors, in each band, that is surely no response."""
        return np.tensordot(self.matrices, metric)


class TiedNoise(Noise):
    """N[s] = Σ_j v[s, j] T[s, j] + the drift of single channels in slow bands."""

    is_known = False

    def __init__(
        self,
        sensors: Sensors,
        frame: Frame,
        shapes: np.ndarray,
        powers: np.ndarray,
        level: float,
        levels: np.ndarray,
    ) -> None:
        self.shapes, self.levels, self.channels = shapes, levels, sensors.unmixing
        self.sizes = np.tensordot(shapes, sensors.metric)
        self.floor = _FLOOR * frame.members.sum(1) @ np.minimum(powers, level)
        self.floor = self.floor / frame.weights.sum() + _RESPONSE_FLOOR * powers.max()
        bands = np.arange(len(powers))
        shares = _MAX_SHARE * np.where((bands == 0) | (bands > _N_SLOW), _MARGIN, 1)
        widths = frame.members.sum(axis=1) / frame.n_lags
        self.limits = level * np.trace(sensors.metric) * shares / widths
        self.weights = np.outer(powers, np.ones(shapes.shape[1])) / shapes.shape[1]
        each = SEED * sensors.m / np.sum(self.channels**2)
        self.drifts = np.outer(powers[:_N_SLOW], np.full(len(self.channels.T), each))
        self._tie()

    def _tie(self) -> None:
        powers = np.sum(self.weights * self.sizes, axis=1)
        factors = self.limits / np.maximum(powers, self.limits)
        self.weights = self.weights * factors[:, None]
        self.matrices = self._steady() + self._drift()

    def _steady(self) -> np.ndarray:
        matrices = np.einsum("sj,sjmn->smn", self.weights, self.shapes)
        return matrices + self.floor * np.eye(len(self.channels))

    def _drift(self) -> np.ndarray:
        matrices = np.zeros_like(self.shapes[:, 0])
        matrices[:_N_SLOW] = self.channels * self.drifts[:, None] @ self.channels.T
        return matrices

    def updated(self, covariances: np.ndarray) -> "Noise":
        new = copy(self)
        expected = invert(self.matrices)
        new.update(expected @ covariances @ expected, expected)
        return new

    def update(self, observed: np.ndarray, expected: np.ndarray) -> None:
        """Take v ← v (tr T observed / tr T expected)^p, and likewise for each drift."""
        self.weights = self.weights * _ratio(self.shapes, observed, expected) ** POWER
        seen, due = (
            quadratic(self.channels.T, m[:_N_SLOW]) for m in (observed, expected)
        )
        ratio = np.maximum(seen, 0) / (_DRIFT_THRESHOLD * due + 1e-300)
        self.drifts = self.drifts * ratio**POWER
        self._tie()

    def final(self) -> tuple[np.ndarray, np.ndarray]:
        """Give N, and its part that currents in the brain could have made."""
        # The threshold has shrunk the drifts that it spared by about its own size.
        return self._steady() + _DRIFT_THRESHOLD * self._drift(), self._steady()

    def powers(self, metric: np.ndarray) -> np.ndarray:
        """Give the power at the sensors, in each band, that is surely no response."""
        whole, steady = (np.tensordot(matrices, metric) for matrices in self.final())
        floor = self.floor * np.trace(metric)
        return whole - steady + np.minimum(steady, self.limits / _MARGIN + floor)


def _ratio(
    shapes: np.ndarray, observed: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    seen, due = (np.einsum("sjmn,smn->sj", shapes, m) for m in (observed, expected))
    return np.maximum(seen / due, 1e-6)


def _shapes(
    sensors: Sensors, frame: Frame, structure: Structure | None, *more: np.ndarray
) -> np.ndarray:
    """Stack shapes of mean variance 1, as (n_bands, n_shapes, m, m).

    Noise is like ``noise_cov``, like diffuse currents, or as a structured covariance
    says that it is in the band.
    """
    shapes = [np.eye(sensors.m), sensors.diffuse_covariance, *more]
    if structure is not None:
        freqs = np.maximum(np.arange(frame.atoms.shape[1]), 0.5) / (2 * frame.n_lags)
        covariances = structure(freqs, frame.members @ frame.atoms**2)
        shapes.append(covariances[:, : sensors.m, : sensors.m])
    size = len(frame.members), sensors.m, sensors.m
    stack = np.stack([np.broadcast_to(shape, size) for shape in shapes], axis=1)
    return stack * (sensors.m / np.einsum("sjmm->sj", stack))[..., None, None]


def trial_noise(
    sensors: Sensors, frame: Frame, trials: np.ndarray, structure: Structure | None
) -> Noise:
    """Learn the noise from (n, n_atoms, m) independent trials of zero mean."""
    power = np.mean(trials**2, axis=(0, 2))
    floor = _FLOOR * np.average(power, weights=frame.weights)
    powers = frame.band_means(power + floor)
    # Baseline correction makes the noise grow through the window.
    levels = (power + floor) / powers[frame.bands]
    trials = trials / np.sqrt(levels)[:, None]
    scatters, counts = [], []
    for fold in np.array_split(trials, min(_N_FOLDS, len(trials))):
        parts = [
            fold[:, frame.bands == s].reshape(-1, sensors.m) for s in range(len(powers))
        ]
        scatters.append([x.T @ x + floor * len(x) * np.eye(sensors.m) for x in parts])
        counts.append([len(x) for x in parts])
    scatter, count = np.swapaxes(scatters, 0, 1), np.transpose(counts)
    covariances = scatter.sum(axis=1) / count.sum(axis=1)[:, None, None]

    # The target of shrinkage is the best sum of shapes. Two more are noise of the
    # channels' own, and noise that favours the largest patterns of noise_cov.
    own = sensors.unmixing @ sensors.unmixing.T
    shapes = _shapes(sensors, frame, structure, own, sensors.metric)
    weights = np.outer(powers, np.ones(shapes.shape[1])) / shapes.shape[1]
    for _ in range(_N_TARGET_STEPS):
        targets = np.einsum("sj,sjmn->smn", weights, shapes) + floor * np.eye(sensors.m)
        precisions = invert(targets)
        observed = precisions @ covariances @ precisions
        weights *= _ratio(shapes, observed, precisions) ** POWER
    return Noise(np.array(list(map(_shrink, scatter, count, targets))), levels)


def _shrink(scatters: np.ndarray, counts: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Blend c ((1 - a) S + a T), with the a and c that suit held-out trials best."""
    white = np.linalg.inv(np.linalg.cholesky(target))
    total, count = scatters.sum(axis=0), counts.sum()
    scale = log_det = np.zeros(len(_SHRINKAGES))
    for held, n in zip(white @ scatters @ white.T, counts, strict=True):
        values, vectors = np.linalg.eigh((white @ total @ white.T - held) / (count - n))
        values = (1 - _SHRINKAGES) * values + _SHRINKAGES
        scale = scale + np.mean(quadratic(vectors.T, held) / values, axis=1) / count
        log_det = log_det + np.log(values).mean(axis=1) * n / count
    best = np.argmin(np.log(scale) + log_det)
    blend = (1 - _SHRINKAGES[best]) * total / count + _SHRINKAGES[best] * target
    # All trials together overfit less than those of a fold did.
    return scale[best] ** (1 - 1 / len(counts)) * blend


def make_noise(
    sensors: Sensors, frame: Frame, averages: Averages, structure: Structure | None
) -> Noise:
    """Model the noise of a single trial, from trials if there are enough."""
    inflation = frame.by_atom(averages.inflation)
    means = frame.analyze(averages.standardized()[..., : sensors.m])
    powers = np.mean(means**2, axis=2) / frame.by_atom(averages.ratios()) / inflation
    powers = frame.band_means(powers[averages.counts > 0].mean(axis=0))
    if averages.has_trials():
        trials = frame.analyze(averages.deviations[..., : sensors.m])
        # Copies of one trial have no noise to learn from.
        if np.mean(trials**2) > _RESPONSE_FLOOR * powers.max():
            noise = trial_noise(sensors, frame, trials, structure)
            return Noise(noise.matrices, noise.levels * inflation)
    if not powers.any():
        raise ValueError("The data are zero from tmin to tmax: choose another window.")
    level = averages.noise_level(sensors.mixing) + _RESPONSE_FLOOR * powers.max()
    if not np.isclose(level, 1, rtol=0.5):
        logger.info("    The noise has %.2g times the power of noise_cov / nave", level)
    shapes = _shapes(sensors, frame, structure)
    return TiedNoise(sensors, frame, shapes, powers, level, inflation)
