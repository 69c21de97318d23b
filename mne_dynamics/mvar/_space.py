"""The white components in which a model is fitted, and the way back to channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._ar.autoregression import Process
from .._data.subspace import numerical_rank, scales_by_type, sorted_eigh


@dataclass
class Space:
    """A map between channels and components."""

    unmixing: np.ndarray  # (n_components, n_channels)
    mixing: np.ndarray  # (n_channels, n_components)
    type_scales: np.ndarray  # (n_channels,), the RMS of each one's sensor type
    shares: np.ndarray  # (n_channels,), how much of each lies in the components' span
    log_volume: float  # what the log determinant of a covariance gains in channels

    @property
    def is_full(self) -> bool:
        """Tell whether there are as many components as channels."""
        return len(self.unmixing) == len(self.mixing)

    @property
    def unit_mixing(self) -> np.ndarray:
        """Map components to channels of unit variance."""
        return self.mixing / np.linalg.norm(self.mixing, axis=1, keepdims=True)

    def sizes(self, cov: np.ndarray, groups: Sequence[str]) -> np.ndarray:
        """Get the RMS of each channel's group, from a covariance of the components."""
        return scales_by_type(np.sum(self.mixing @ cov * self.mixing, axis=1), groups)

    def rescaled(self, gains: np.ndarray) -> "Space":
        """Lead the same components to channels that are so many times as large."""
        mixing = gains[:, None] * self.mixing
        return replace(self, unmixing=self.unmixing / gains, mixing=mixing)

    def in_channels(self, process: Process, scaled: bool = False) -> Process:
        """Express a process in channels, in their own units or scaled by type."""
        scales = self.type_scales if scaled else np.ones(len(self.mixing))
        mixing = self.mixing / scales[:, None]
        return process.transformed(mixing, self.unmixing * scales)

    def synchronization(
        self, cov: np.ndarray, power: np.ndarray
    ) -> tuple[float, float]:
        """Get log det of a residual covariance, as it is and for unit-variance data."""
        sign, log_det = np.linalg.slogdet(cov)
        if sign <= 0:
            raise np.linalg.LinAlgError("The residual covariance is singular.")
        variances = np.sum(self.mixing @ power * self.mixing, axis=1)
        plain = float(log_det + self.log_volume)
        return plain, plain - float(self.shares @ np.log(variances))


def make_space(
    covariance: np.ndarray, types: Sequence[str], n_components: int | None
) -> Space:
    """Whiten the channels, within their rank or their strongest components."""
    variances = np.diag(covariance)
    scales, type_scales = np.sqrt(variances), scales_by_type(variances, types)
    values, vectors = sorted_eigh(covariance / np.outer(scales, scales))
    rank = min(numerical_rank(values), n_components or len(values))
    if rank < len(values):
        scales = type_scales
        values, vectors = sorted_eigh(covariance / np.outer(scales, scales))
        rank = min(rank, numerical_rank(values))
    axes, std = vectors[:, :rank], np.sqrt(values[:rank])
    shares = np.sum(axes**2, axis=1)
    log_volume = 2 * float(np.log(std).sum() + shares @ np.log(scales))
    unmixing, mixing = (axes / std).T / scales, scales[:, None] * axes * std
    return Space(unmixing, mixing, type_scales, shares, log_volume)
