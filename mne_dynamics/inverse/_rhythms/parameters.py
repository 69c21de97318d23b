"""What a fit learns of the rhythms."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Rhythms:
    """A background of several processes, with spectra that are constant in bins."""

    edges: np.ndarray  # (n_bins + 1,), in cycles a sample; above them it is silent
    spectra: np.ndarray  # (n_processes, n_bins)
    q: np.ndarray  # (n_processes, n_sources)
    precisions: np.ndarray  # (n_bins, m, m), of the first m components of the data

    @property
    def m(self) -> int:
        """The number of whitened components in use."""
        return self.precisions.shape[1]

    def widths(self, low: float = 0.0, high: float = 0.5) -> np.ndarray:
        """Get the weights that sum the bins' densities to the variance in a band."""
        return 2 * np.diff(self.edges.clip(low, high))

    def cosines(self, lags: np.ndarray) -> np.ndarray:
        """Get the weights that sum them to covariances, shape (..., n_bins)."""
        return np.diff(2 * self.edges * np.sinc(2 * self.edges * lags[..., None]))


def cosine_bins(edges: np.ndarray, n_times: int) -> list[slice]:
    """Find the coefficients in each bin, for a cosine transform of some length."""
    starts = np.minimum(np.ceil(2 * n_times * edges - 1e-9).astype(int), n_times)
    return [slice(a, b) for a, b in zip(starts, starts[1:], strict=False)]
