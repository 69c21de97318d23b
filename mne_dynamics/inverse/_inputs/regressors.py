"""Inputs that are not 0 or 1: a value for each trial, or for each sample of Raw.

Each regressor is centred, so that the response of a condition that has it is that at
the regressor's mean, and scaled to unit variance. Results undo the scaling.
"""

from collections.abc import Collection, Sequence
from typing import Any

import mne
import numpy as np
from scipy.linalg import null_space

from ..._utils.checks import check_type, list_names
from .averages import MAX_DEVIATIONS, evenly

# Other inputs may raise the variance of a coefficient by this factor at most, as one
# does that correlates with it at 0.997.
_MAX_INFLATION = 200.0


def regressor_names(regressors: Any) -> list[str]:
    """Check the argument ``regressors``."""
    if regressors is None:
        return []
    names = [regressors] if isinstance(regressors, str) else regressors
    check_type("regressors", names, Collection, "a list of names")
    for name in names:
        check_type("Each regressor", name, str, "the name of a column or a channel")
    return [str(name) for name in names]


def center_within(values: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    """Centre a value for each event over the conditions in which it varies.

    Other conditions lack the regressor, whether it is zero or missing in them, and get
    zeros. Centred with the rest they would seem to have a response of their own.
    """
    has = np.zeros(len(values), bool)
    for members in np.unique(conditions)[:, None] == conditions:
        has[members] = len(np.unique(values[members])) > 1
    if not has.any():
        return values
    return np.where(has, values - np.mean(values[has & np.isfinite(values)]), 0)


def read_metadata(epochs: mne.BaseEpochs, names: Sequence[str]) -> np.ndarray:
    """Get centred columns of the metadata, shape (n_trials, n_regressors)."""
    columns = [] if epochs.metadata is None else list(epochs.metadata.columns)
    if missing := [name for name in names if name not in columns]:
        raise ValueError(
            f"epochs.metadata has no column {list_names(missing)}, only {columns}. "
            "A regressor that is a channel needs the Raw in place of epochs."
        )
    values = np.empty((len(epochs), len(names)))
    for name, column in zip(names, values.T, strict=True):
        series = epochs.metadata[name].infer_objects()
        try:
            # A duration becomes seconds. A date has no such method, and is refused.
            series = series.dt.total_seconds() if series.dtype.kind in "mM" else series
            numbers = series.to_numpy(float, na_value=np.nan)
        except (AttributeError, TypeError, ValueError):
            raise ValueError(
                f"The regressor {name!r} does not hold numbers or durations. Code it "
                "as numbers, or make its values conditions."
            ) from None
        column[:] = center_within(numbers, epochs.events[:, 2])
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
            "regression coefficient. Leave it out."
        )
    return means, scales


def check_separable(inflation: np.ndarray, names: Sequence[str]) -> None:
    """Refuse coefficients whose variance the other inputs raise beyond use."""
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
    """Fit (n_trials, ...) data by least squares, and count each coefficient's trials.

    A count is that of typical trials whose average has the coefficient's variance,
    Σ a[i]² σ[i]² for the weights a that make it. Each trial has its own σ²: the power
    of its residual over the usual, plus its leverage, which the residual has lost.
    """
    inverse = inverse_gram(design)
    weights = inverse @ design.T
    coefficients = np.tensordot(weights, data, 1)
    residuals = np.tensordot(design, coefficients, 1)
    residuals -= data
    powers = np.linalg.vector_norm(residuals, axis=(1, 2)) ** 2
    leverages = np.vecdot(design, weights.T).clip(max=1)
    variances = leverages + powers * np.sum(1 - leverages) / (powers.sum() or 1)
    levels = weights**2 @ variances / np.sum(weights**2, axis=1).clip(1e-300)
    return coefficients, design.any(axis=0) / np.diag(inverse) / levels.clip(1e-12)


def deviations(design: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Combine some trials into independent samples of their noise, with no response."""
    some = evenly(len(data), MAX_DEVIATIONS + design.shape[1])
    return np.tensordot(null_space(design[some].T).T, data[some], 1)
