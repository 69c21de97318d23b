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

    def densities(self, sources: np.ndarray | slice) -> np.ndarray:
        """Get the prior spectra of sources, shape (n_sources, n_bins)."""
        return self.q[:, sources].T @ self.spectra


def cosine_bins(edges: np.ndarray, n_times: int) -> list[slice]:
    """Find the coefficients in each bin, for a cosine transform of some length."""
    starts = np.minimum(np.ceil(2 * n_times * edges - 1e-9).astype(int), n_times)
    return [slice(a, b) for a, b in zip(starts, starts[1:], strict=False)]
