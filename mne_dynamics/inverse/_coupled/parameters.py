"""What a fit learns of the coupled process."""

from dataclasses import dataclass

import numpy as np


@dataclass(kw_only=True)
class Parameters:
    """A background of one process, whose sources may be coupled."""

    alpha: np.ndarray  # (n_kernels,)
    q: np.ndarray  # (n_sources,), the process noise
    noise: np.ndarray  # (n_components,), the diagonal of R
    initial_scale: float  # the initial covariance over Q
    # (n_states, n_inputs): B at each lag of each condition, then the initial mean.
    inputs: np.ndarray
