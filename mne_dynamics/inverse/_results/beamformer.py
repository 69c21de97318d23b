"""The power of single trials in a band, through a beamformer that all of them share.

With the lead field F of a source and the covariance C of the band, the filter is
F C⁻¹, scaled so that its outputs are uncorrelated and of variance 1. Power is taken
along six evenly spread directions, which fix the outputs' covariance in each trial.
"""

from collections.abc import Iterator

import numpy as np
from scipy.constants import golden
from scipy.signal import detrend
from scipy.signal.windows import dpss

from ..._stats.sign_flips import single
from ..._utils.linalg import invert
from ..._utils.log import progress

# The ridge is this share of the mean channel's power if C has as many samples as
# dimensions, as is usual for beamformers. It falls as the samples grow in number.
_RIDGE = 0.05
# A channel's own noise is added to C this many times over, as far as it varies between
# trials more than the usual. The filter then avoids a channel that is noisy in some.
_AVOIDANCE = 10.0
_USUAL = 2.0  # times the median channel's coefficient of variation
_UNSEEN = 1e-4  # of a source's best direction's power: as the radial one in MEG
_N_STEPS = 3  # of Tyler's estimator, after which its weights hardly change
# The axes of an icosahedron.
_AXES = np.array([np.roll([0, s, golden], k) for s in (1, -1) for k in range(3)])


def band_tapers(n_times: int, low: float, high: float) -> np.ndarray:
    """Make (n_tapers, n_times) waves that span a band, in cycles a sample.

    They are Slepian's tapers times a cosine and a sine, and do not see a linear drift.
    """
    product = n_times * (high - low)
    tapers = dpss(n_times, product / 2, max(int(product + 1e-6) - 1, 1))
    waves = tapers * np.exp(1j * np.pi * (low + high) * np.arange(n_times))
    return detrend(np.vstack([waves.real, waves.imag]))


def robust_weights(design: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Get the trials' weights in each coefficient. Those of a high level count less."""
    levels = np.maximum(levels, np.median(levels))
    return np.linalg.pinv(design / levels[:, None]) / levels


def _less_evoked(
    data: np.ndarray, design: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Subtract the evoked responses, and restore the noise that went with them."""
    weights = robust_weights(design, levels)
    left = np.maximum(1 - np.vecdot(design, weights.T), 1e-6)
    evoked = np.tensordot(design, np.tensordot(weights, data, 1), 1)
    return (data - evoked) / np.sqrt(left)[:, None, None]


def separate(
    data: np.ndarray, design: np.ndarray, channels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Get the induced part of (n_trials, n, m) coefficients, its levels, and its C⁻¹.

    The columns of ``channels`` are the patterns of single channels. Each trial counts
    by its shape and not by its size, so a few with muscle rule neither the filter nor
    the average that is taken from the others.
    """
    own, unmixing = channels @ channels.T, np.linalg.pinv(channels)
    levels = np.ones(len(data))
    for _ in range(_N_STEPS):
        induced = _less_evoked(data, design, levels)
        coefficients = induced / np.sqrt(levels)[:, None, None]
        flat = np.concatenate(coefficients)
        covariance = flat.T @ flat / len(flat)
        power = np.mean(np.vecdot(unmixing @ covariance, unmixing))
        ridge = _RIDGE * power * flat.shape[1] / len(flat)
        precision = invert(covariance + ridge * own)
        levels = np.mean(induced @ precision * induced, axis=(1, 2))
    # What the other channels do not predict of each.
    duals = precision @ channels
    unique = np.mean((coefficients @ duals / np.sum(duals * channels, 0)) ** 2, axis=1)
    spread, typical = unique.std(axis=0), np.median(unique, axis=0)
    excess = spread - _USUAL * np.median(spread / typical) * typical
    loading = ridge + _AVOIDANCE * excess.clip(0)
    return induced, levels, invert(covariance + channels * loading @ channels.T)


class BandPower:
    """The power of (n_trials, n_segments, n, m) coefficients at the sources, in dB.

    ``means`` are the (n_windows, n_segments) weights of the segments in each result.
    """

    def __init__(
        self,
        fields: np.ndarray,
        precision: np.ndarray,
        coefficients: np.ndarray,
        means: np.ndarray,
    ) -> None:
        filters = fields @ precision
        values, vectors = np.linalg.eigh(filters @ fields.mT)
        values = np.where(values > _UNSEEN * values[:, -1:], values, np.inf)
        filters = vectors / np.sqrt(values)[:, None] @ vectors.mT @ filters
        scale = coefficients.std()
        self.filters = single(scale * filters.T)
        self.coefficients = coefficients / scale
        free = fields.shape[1] == 3
        self.axes = single(_AXES / np.hypot(1, golden) if free else np.ones((1, 1)))
        self.means = single(means)

    def _covariances(self) -> Iterator[np.ndarray]:
        """Give each trial's, shape (n_segments, n_ori, n_ori, n_sources)."""
        for trial in progress(self.coefficients, "Source power"):
            outputs = np.tensordot(single(trial), self.filters, 1)
            yield np.einsum("snoi,snpi->sopi", outputs, outputs)

    def along_axes(self) -> np.ndarray:
        """Get the power as (n_trials, n_axes, n_windows, n_sources)."""
        outer = self.axes[:, :, None] * self.axes[:, None]
        powers = (np.tensordot(outer, c, ((1, 2), (1, 2))) for c in self._covariances())
        return np.array([self.means @ _decibels(power) for power in powers])

    def largest_change(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Sum the trials along the direction in which their ``values`` change most."""
        outer = self.axes[:, :, None] * self.axes[:, None]
        changes = np.tensordot(single(weights), values, 1)
        duals = np.linalg.pinv(outer.reshape(len(outer), -1)).T.reshape(outer.shape)
        sizes, vectors = np.linalg.eigh(np.tensordot(changes, duals, (0, 0)))
        best = np.take_along_axis(vectors, abs(sizes).argmax(2)[..., None, None], 3)
        chosen = single(best[..., 0].transpose(0, 2, 1))
        total = np.zeros(sizes.shape[:2])
        for weight, covariances in zip(weights, self._covariances(), strict=True):
            for row, axis, shares in zip(total, chosen, self.means, strict=True):
                power = np.einsum(
                    "sopi,oi,pi->si", covariances[shares != 0], axis, axis
                )
                row += weight * shares[shares != 0] @ _decibels(power)
        return total


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, np.finfo(power.dtype).tiny))
