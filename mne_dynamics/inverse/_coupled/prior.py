"""The prior that draws the sources' process noise to a common level.

With l the variances over their best common level, its logarithm is
-ν/2 Σ (l + 1/l - 2), for a pseudo-count ν.
"""

import numpy as np

_MIN_RATIO = 1e-4  # of the summed observed over expected power, which may be zero


def _levels(relative: np.ndarray) -> np.ndarray:
    scale = np.sum(1 / relative, -1, keepdims=True) / np.sum(
        relative, -1, keepdims=True
    )
    return relative * np.sqrt(scale)


def log_prior(relative: np.ndarray, count: float) -> float:
    """Compute it, for variances relative to the depth weights."""
    levels = _levels(relative)
    return -count / 2 * float(np.sum(levels + 1 / levels - 2))


def pooled_ratio(
    observed: np.ndarray, expected: np.ndarray, relative: np.ndarray, count: float
) -> np.ndarray:
    """Compare each source's observed with its expected power, under the prior.

    The common level c = Σ observed / Σ expected is free of the prior, and the ratio
    is c (observed / √c + ν / l) / (expected √c + ν l).
    """
    observed, expected = np.maximum(observed, 0), np.maximum(expected, 1e-300)
    common = observed.sum(-1, keepdims=True) / expected.sum(-1, keepdims=True)
    root, levels = np.sqrt(np.maximum(common, _MIN_RATIO)), _levels(relative)
    return (
        root**2
        * (observed / root + count / levels)
        / (expected * root + count * levels)
    )
