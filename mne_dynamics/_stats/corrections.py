"""Corrections of p-values for multiple comparisons."""

import numpy as np
from scipy import stats

CORRECTIONS = ("fdr", "holm", None)


def adjust_pvalues(pvalues: np.ndarray, correction: str | None) -> np.ndarray:
    """Adjust a flat array by Benjamini and Hochberg's method, or by Holm's."""
    if correction == "fdr":
        return stats.false_discovery_control(pvalues)
    if correction is None:
        return pvalues
    # Neither SciPy, MNE nor scikit-learn has Holm's method.
    rising = pvalues.argsort()
    scaled = pvalues[rising] * np.arange(len(pvalues), 0, -1)
    return np.maximum.accumulate(scaled).clip(max=1)[rising.argsort()]
