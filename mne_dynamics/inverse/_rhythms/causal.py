"""The steady-state Kalman filter of the rhythms, and their fixed-lag smoother.

Both are the conditional mean of x[t - lag] given y up to t. The model's noise has a
free spectrum, so its state has no finite size, and the filter runs as an impulse
response w. That starts as the smoother's, g, cut off at the present. What the cut loses
is regressed on recent samples Y, under the model's autocovariance Γ:

    x̂ = Σ_a g[a - lag] y[t - a] + cov(x - Σ_a g[a - lag] y[t - a], Y) cov(Y)⁻¹ Y

With all samples in Y this is the Kalman filter, and with a long lag it is the smoother.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve

from ..._data.spans import chunk_spans
from ..._utils.limits import check_size
from ..._utils.linalg import invert

# The filter remembers at least two cycles of alpha, and the rhythms forget in a second.
_MIN_MEMORY, MAX_MEMORY = 0.2, 1.0  # s
_MAX_REGRESSORS = 3000  # values in Y, whose covariance is factored
# A stop band is taken to have this share of the mean power. A predictor that counted on
# its being empty would amplify whatever a real-time filter leaves there.
_STOP_BAND = 1e-3
_SAMPLES_AT_ONCE = 64  # whose pasts are copied side by side


def _autocovariance(operator: Any) -> tuple[Any, np.ndarray]:
    """Give bins that reach Nyquist's frequency, and the data's covariance in each."""
    rhythms, covariances = operator.rhythms, invert(operator.precisions)
    background = invert(rhythms.precisions)
    powers = np.einsum("bii->b", background)
    least = _STOP_BAND * powers @ rhythms.widths()
    covariances *= np.maximum(least / powers, 1)[:, None, None]
    above = background[-1:] * least / powers[-1]
    whole = replace(rhythms, edges=np.append(rhythms.edges, 0.5))
    return whole, np.vstack([covariances, above])


class CausalWiener:
    """The causal part of a Wiener filter with (n_bins, n_outputs, m) ``gains``."""

    def __init__(
        self, operator: Any, gains: np.ndarray, lag: int, readout: np.ndarray
    ) -> None:
        n_bins, n_outputs, m = gains.shape
        least, most = (round(s * operator.sfreq) + 1 for s in (_MIN_MEMORY, MAX_MEMORY))
        n_recent = min(_MAX_REGRESSORS // m, most)
        memory = min(max(least, n_recent, lag), most)
        check_size(
            "lag",
            lag,
            lambda n: 8.0 * (n + memory) * m * (n_outputs + _SAMPLES_AT_ONCE),
            seconds=lambda n: n / operator.sfreq,
            remedy="Or pass a label.",
        )
        # The latest samples all count, and fewer of the older ones.
        spread = np.geomspace(1, memory, n_recent).round().astype(int) - 1
        recent = np.maximum(np.arange(n_recent), spread)

        bins, covariances = _autocovariance(operator)
        ages = np.arange(lag + memory)
        kernel = operator.rhythms.cosines(ages - lag)
        lost = np.einsum("ab,arc->brc", kernel, bins.cosines(ages[:, None] - recent))
        lost = np.eye(n_bins, n_bins + 1)[:, None] * bins.cosines(recent - lag) - lost
        cross: Any = sum(
            gain @ np.tensordot(weights, covariances, 1)
            for gain, weights in zip(gains, lost, strict=True)
        )
        toeplitz = np.tensordot(bins.cosines(recent[:, None] - recent), covariances, 1)
        toeplitz = toeplitz.swapaxes(1, 2).reshape(len(recent) * m, -1)
        found = solve(
            toeplitz, np.concatenate(cross.mT), assume_a="pos", overwrite_a=True
        )
        weights = np.tensordot(kernel, gains.mT, 1)
        weights[recent] += found.reshape(len(recent), m, n_outputs)
        self.weights, self.m = np.ascontiguousarray(np.concatenate(weights[::-1]).T), m
        self.readout = readout
        self.reset()

    def reset(self) -> None:
        """Forget the past."""
        self.past = np.zeros((self.weights.shape[1] // self.m - 1, self.m))

    def push(self, data: np.ndarray) -> np.ndarray:
        """Take (n_samples, n_components) data to (n_rows, n_samples) currents."""
        held = np.vstack([self.past, data[:, : self.m]])
        windows = sliding_window_view(held.ravel(), self.weights.shape[1])[:: self.m]
        spans = chunk_spans([(0, len(data))], _SAMPLES_AT_ONCE)
        found = np.hstack([self.weights @ windows[a:b].copy().T for a, b in spans])
        self.past = held[len(data) :].copy()
        return self.readout @ found
