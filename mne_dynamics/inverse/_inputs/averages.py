"""What the response is learned from, whatever kind of recording it was."""

from dataclasses import dataclass, field

import mne
import numpy as np

from ..._data.noise_level import MIN_BASELINE, belies_noise, without_pulses
from ..._data.subspace import scales_by_type
from ..._data.whitening import Whitener, channel_rows

MAX_DEVIATIONS = 200  # more trials than this add little to a noise covariance
MIN_DEVIATIONS = 6  # and fewer tell less than noise_cov does
# A channel counts for at most this many times the noise variance of its type's median
# channel. A broken one that was not marked bad would outweigh all others.
_NOISIEST = 16.0


@dataclass(frozen=True, kw_only=True)
class Averages:
    """Whitened averages over the lags of the response, with samples of their noise.

    The coefficients of any regressors follow the conditions. A count is that of typical
    trials whose average would have as much noise, so a noisier condition has fewer.
    """

    means: np.ndarray  # (n_conditions, n_lags, n_components)
    counts: np.ndarray  # (n_conditions,)
    deviations: np.ndarray  # (n, n_lags, n_components), single trials less the mean
    baseline: np.ndarray  # (n_conditions, n_before, n_components)
    # For each cosine, how much overlap between responses raises the noise variance.
    inflation: np.ndarray = field(default_factory=lambda: np.ones(1))
    # (n_regressors, n_cosines or 1), how much more than that each one's is raised.
    regressor_ratios: np.ndarray = field(default_factory=lambda: np.ones((0, 1)))

    @property
    def n_slopes(self) -> int:
        """The number of regressors."""
        return len(self.regressor_ratios)

    @property
    def n_conditions(self) -> int:
        """The number of conditions proper."""
        return len(self.counts) - self.n_slopes

    def ratios(self) -> np.ndarray:
        """Put ones for the conditions before the regressors' ratios."""
        ones = np.ones((self.n_conditions, self.regressor_ratios.shape[1]))
        return np.vstack([ones, self.regressor_ratios])

    def judged(self) -> np.ndarray:
        """Tell which a fit is judged by: the conditions, if there are any."""
        return np.arange(len(self.counts)) < (self.n_conditions or self.n_slopes)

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
        before = self.baseline.shape[1] >= MIN_BASELINE
        x = (self.baseline if before else self.means)[..., : mixing.shape[1]]
        x = without_pulses(x) * np.sqrt(self.counts)[:, None, None]
        typical = belies_noise(x)
        if typical is None or (typical > 1 and not before):
            return 1.0
        return sensor_power(x, mixing).mean() / np.sum(mixing**2)


def sensor_mixing(whitener: Whitener, info: mne.Info) -> np.ndarray:
    """Map components to channels, with each sensor type scaled by its noise.

    This is the size of a signal as a reader of the sensors sees it: whitening plays
    down the broad patterns in which most of a real response lies. The noise of
    ``noise_cov`` has a summed power of 1.
    """
    types = info.get_channel_types(channel_rows(info["ch_names"], whitener.names))
    variances = np.sum(whitener.colorer**2, axis=1)
    medians = {t: np.median(variances[np.equal(types, t)]) for t in set(types)}
    capped = np.minimum(variances, [_NOISIEST * medians[t] for t in types])
    scales = scales_by_type(capped, types)
    if not scales.all():
        raise ValueError(
            f"The rank leaves nothing of the {types[scales.argmin()]} channels. A "
            "diagonal noise_cov cannot tell which dimensions to keep: use rank=None."
        )
    scales *= np.sqrt(
        np.divide(variances, capped, np.ones_like(capped), where=capped > 0)
    )
    return whitener.colorer / scales[:, None] / np.sqrt(len(scales))


def sensor_power(data: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Sum the power of (..., n_components) data over the scaled channels."""
    return np.einsum("...i,...i->...", data @ (mixing.T @ mixing), data)


def evenly(count: int, most: int) -> np.ndarray:
    """Choose at most so many indices, spread over a count."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
