"""What a fit learns of the background, and how the model meets the samples."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Timing:
    """How a model meets the samples of a recording."""

    sfreq: float
    decim: int  # the model steps through the multiples of this sample
    lags: np.ndarray  # the samples after a stimulus on which it acts
    center: bool  # whether the level outside the responses is removed


@dataclass(kw_only=True)
class Parameters:
    """A background of one process, whose sources may be coupled."""

    alpha: np.ndarray  # (n_kernels,)
    q: np.ndarray  # (n_sources,), the process noise
    noise: np.ndarray  # (n_components,), the diagonal of R
    initial_scale: float  # the initial covariance over Q
    # (n_states, n_inputs): B at each lag of each condition, then the initial mean.
    inputs: np.ndarray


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


@dataclass(frozen=True, kw_only=True)
class History:
    """How EM went."""

    objective: np.ndarray  # after each iteration
    log_likelihood: float
    last_gain: float  # of the objective, for each value of the data
    converged: bool
