"""Refusing a fit whose responses are too long or too many."""

from typing import Any

import mne
import numpy as np

from .._shared.limits import check_size

# Each condition is learned alone, which takes seconds for a whole cortex.
_MAX_CONDITIONS = 500
_MAX_RAW_WINDOW = 60.0  # s, far beyond any evoked response
# The prior has up to 2000 bumps, which are padded threefold and transformed.
_PRIOR_BYTES_A_LAG = 8.0 * 2000 * 7
_MAX_STEPS = 512  # that the prior resolves
# The time courses are counted again once they are learned. Each condition adds
# about this many, until there is one for each step.
_FUNCTIONS_A_CONDITION = 12


def posterior_bytes(n_conditions: float, n_functions: float, size: int) -> float:
    """Estimate the memory for a covariance of some size for each time course."""
    return 3 * 8.0 * n_conditions * n_functions * size


def check_fit_size(
    inst: Any,
    events: np.ndarray | None,
    lags: range,
    decim: int,
    gain_shape: tuple[int, ...],
    with_prior: bool,
) -> None:
    """Check the conditions and the window, before any data are read."""
    sfreq, is_raw = inst.info["sfreq"], isinstance(inst, mne.io.BaseRaw)
    events = inst.events if isinstance(inst, mne.BaseEpochs) else events
    rank, n_states = gain_shape
    n_events = 0 if events is None else len(events)
    count = int(not is_raw) if events is None else len(np.unique(events[:, 2]))

    def n_bytes(n_conditions: float, n_lags: float) -> float:
        n_steps = n_lags / decim
        # Without the prior, B has a column over the states for each lag.
        total = 4 * 8.0 * n_states * n_conditions * n_lags
        if with_prior:
            total = (
                _PRIOR_BYTES_A_LAG * n_lags * min(n_steps / _MAX_STEPS, 1, n_conditions)
            )
            n_functions = min(
                _FUNCTIONS_A_CONDITION * n_conditions, n_steps, _MAX_STEPS
            )
            total += posterior_bytes(n_conditions, n_functions, rank**2)
        if is_raw:
            # The Gram matrix that separates responses, their design, and the
            # interpolation between steps.
            total += 24 * (n_conditions * n_steps) ** 2 + 64 * n_events * n_steps
            total += 32 * n_steps * n_lags * min(n_conditions, 1)
        return total

    check_size(
        "tmax",
        lags.stop - lags.start,
        lambda n_lags: n_bytes(min(count, 1), n_lags),
        most=round(_MAX_RAW_WINDOW * sfreq) + 1 if is_raw else None,
        seconds=lambda n_lags: (lags.start + n_lags - 1) / sfreq,
        remedy="Or raise tmin, or resample the data.",
    )
    check_size(
        "The number of conditions",
        count,
        lambda n_conditions: n_bytes(n_conditions, len(lags)),
        most=_MAX_CONDITIONS,
        remedy="Join event codes with mne.merge_events, or lower tmax.",
    )
