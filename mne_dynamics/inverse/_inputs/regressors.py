"""Inputs that are not 0 or 1: a value for each trial, or for each sample of Raw.

Each regressor is centred, so that a condition's response is that at the regressor's
mean, and scaled to unit variance. Results undo the scaling.
"""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from ..._utils.checks import check_type, list_names

# Other inputs may raise the variance of a slope by this factor at most, as one does
# that correlates with it at 0.997.
_MAX_INFLATION = 200.0


def regressor_names(regressors: Any) -> list[str]:
    """Check the argument ``regressors``."""
    if regressors is None:
        return []
    names = [regressors] if isinstance(regressors, str) else regressors
    check_type("regressors", names, (list, tuple, np.ndarray), "a list of names")
    for name in names:
        check_type("Each regressor", name, str, "the name of a column or a channel")
    return [str(name) for name in names]


def read_metadata(epochs: mne.BaseEpochs, names: Sequence[str]) -> np.ndarray:
    """Get columns of the metadata as numbers, shape (n_trials, n_regressors)."""
    columns = [] if epochs.metadata is None else list(epochs.metadata.columns)
    if missing := [name for name in names if name not in columns]:
        raise ValueError(
            f"epochs.metadata has no column {list_names(missing)}, only {columns}. "
            "A regressor that is a channel needs the Raw in place of epochs."
        )
    values = np.empty((len(epochs), len(names)))
    for name, column in zip(names, values.T, strict=True):
        try:
            column[:] = epochs.metadata[name].to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            raise ValueError(
                f"The regressor {name!r} does not hold numbers. Code it as numbers, "
                "or make its values conditions."
            ) from None
        if count := np.sum(~np.isfinite(column)):
            raise ValueError(
                f"The regressor {name!r} is missing or infinite in {count} of the "
                f"{len(column)} epochs. Drop those, or fill their values in."
            )
    return values


def standard_scores(
    values: np.ndarray, names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean and the standard deviation of (n, n_regressors) values."""
    means, scales = values.mean(axis=0), values.std(axis=0)
    if (constant := scales <= 1e-12 * abs(means)).any():
        raise ValueError(
            f"The regressor {list_names(names, constant)} is constant, so it has no "
            "slope. Leave it out."
        )
    return means, scales


def check_separable(inflation: np.ndarray, names: Sequence[str]) -> None:
    """Refuse slopes whose variance the other inputs raise beyond use."""
    if (lost := ~(inflation < _MAX_INFLATION)).any():
        raise ValueError(
            f"The regressor {list_names(names, lost)} cannot be told apart from the "
            "other regressors and the conditions, which predict it almost exactly. "
            "Leave one of them out."
        )


def inverse_gram(design: np.ndarray) -> np.ndarray:
    """Compute (X'X)⁻¹, which is huge along what the design leaves open."""
    gram = design.T @ design
    return np.linalg.inv(gram + 1e-12 * len(design) * np.eye(len(gram)))


def regress(design: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit (n_trials, ...) data by least squares.

    Gives the coefficients, and the residuals on an orthonormal basis of what the design
    leaves. Those are independent, and have the noise of single trials.
    """
    coefficients = np.tensordot(np.linalg.pinv(design), data, 1)
    basis = np.linalg.svd(design)[0][:, np.linalg.matrix_rank(design) :]
    return coefficients, np.tensordot(basis.T, data, 1)
