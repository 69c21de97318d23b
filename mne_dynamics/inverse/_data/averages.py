"""What the response is learned from, whatever kind of recording it was."""

from dataclasses import dataclass

import mne
import numpy as np

from ..._data.subspace import scales_by_type
from ..._data.whitening import Whitener, channel_rows

MAX_DEVIATIONS = 200  # more trials than this add little to a noise covariance
MIN_DEVIATIONS = 6  # and fewer tell less than noise_cov does
_MIN_BASELINE = 8  # samples
# A baseline within this factor of noise_cov / nave confirms it. It is judged in the
# median component, which a response before the stimulus does not move.
_AGREEMENT = 2.0


@dataclass(frozen=True, kw_only=True)
class Averages:
    """Whitened averages over the lags of the response, with samples of their noise."""

    means: np.ndarray  # (n_conditions, n_lags, n_components)
    counts: np.ndarray  # (n_conditions,), the trials in each
    deviations: np.ndarray  # (n, n_lags, n_components), single trials less the mean
    baseline: np.ndarray  # (n_conditions, n_before, n_components)
    # For each cosine, how much overlap between responses raises the noise variance.
    inflation: np.ndarray | None = None

    def standardized(self) -> np.ndarray:
        """Scale the means so that each has the noise of a single trial."""
        return self.means * np.sqrt(self.counts)[:, None, None]

    def has_trials(self) -> bool:
        """Tell whether the deviations are enough to learn the noise from."""
        return len(self.deviations) >= MIN_DEVIATIONS

    def noise_level(self, mixing: np.ndarray) -> float:
        """Estimate the noise of a trial's baseline, over what noise_cov says.

        That is 1, unless noise_cov is of an empty room, or nave is wrong. Without a
        baseline the window can only show that the noise is less.
        """
        before = self.baseline.shape[1] >= _MIN_BASELINE
        x = (self.baseline if before else self.means)[..., : mixing.shape[1]]
        x = (x - x.mean(axis=1, keepdims=True)) * np.sqrt(self.counts)[:, None, None]
        typical = np.median(np.mean(x**2, axis=(0, 1)))
        if typical > 1 / _AGREEMENT and (typical < _AGREEMENT or not before):
            return 1.0
        return sensor_power(x, mixing).mean() / np.sum(mixing**2)


def sensor_mixing(whitener: Whitener, info: mne.Info) -> np.ndarray:
    """Map components to channels, with each sensor type scaled by its noise.

    This is the size of a signal as a reader of the sensors sees it: whitening plays
    down the broad patterns in which most of a real response lies. The noise of
    ``noise_cov`` has a summed power of 1.
    """
    types = info.get_channel_types(channel_rows(info["ch_names"], whitener.names))
    scales = scales_by_type(np.sum(whitener.colorer**2, axis=1), types)
    if not scales.all():
        raise ValueError(
            f"The rank leaves nothing of the {types[scales.argmin()]} channels. A "
            "diagonal noise_cov cannot tell which dimensions to keep: use rank=None."
        )
    return whitener.colorer / scales[:, None] / np.sqrt(len(scales))


def sensor_power(data: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Sum the power of (..., n_components) data over the scaled channels."""
    return np.einsum("...i,...i->...", data @ (mixing.T @ mixing), data)


def evenly(count: int, most: int) -> np.ndarray:
    """Choose at most so many indices, spread over a count."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
