"""The sensors that respond best to a movement."""

from typing import Any

import mne
import numpy as np

from .._data.picks import pick_names
from .._data.spans import time_slice
from .._utils.checks import check_average, check_finite, check_not_flat, check_type


def rank_channels(
    evoked: mne.Evoked,
    *,
    picks: Any = None,
    baseline: tuple[float | None, float | None] | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
) -> tuple[list[str], np.ndarray]:
    """Order sensors by their response against their own baseline.

    Parameters
    ----------
    evoked : mne.Evoked
        The average, such as one locked to :func:`find_emg_events`.
    picks : str | list | None
        The channels. None is the good data channels.
    baseline : tuple of float | None
        The start and end of the baseline, in seconds. None takes that of
        ``evoked``, or else the time before 0. As the brain leads the muscle, one
        that ends well before 0 is best.
    tmin, tmax : float | None
        The window of the response. By default it is all after the baseline.

    Returns
    -------
    names : list of str
        The channels, best first.
    scores : ndarray, shape (n_channels,)
        The RMS departure from the baseline's mean, in standard deviations of the
        baseline. It has no unit, so sensor types compare, and noise gives about 1.

    Examples
    --------
    >>> import mne
    >>> import numpy as np
    >>> import mne_dynamics as md
    >>> data = np.random.default_rng(0).normal(0, 1e-6, (2, 100))
    >>> data[1, 60:70] += 1e-5
    >>> info = mne.create_info(["C4", "C3"], 100, "eeg")
    >>> md.rank_channels(mne.EvokedArray(data, info, tmin=-0.5))[0]
    ['C3', 'C4']
    """
    check_type("evoked", evoked, mne.Evoked, "an Evoked")
    check_average(evoked)
    names, times = sorted(pick_names(evoked.info, picks)), evoked.times
    rows = [evoked.ch_names.index(name) for name in names]
    check_finite(evoked.data[rows], names)
    projected = evoked.copy()
    projected.data[~np.isfinite(projected.data)] = 0
    data = projected.apply_proj(verbose=False).data[rows]
    if baseline is None:
        own = evoked.baseline
        baseline = own if own and own[1] < times[-1] else (None, 0)
    quiet = time_slice(times, *baseline)
    if quiet.stop - quiet.start < 5 or (tmin is None and quiet.stop == len(times)):
        raise ValueError(
            f"The baseline {baseline} must hold at least 5 samples and leave some "
            "after it. Pass another baseline, or use longer epochs."
        )
    window = time_slice(times, times[quiet.stop] if tmin is None else tmin, tmax)
    check_not_flat(np.ptp(data[:, quiet], axis=1), names)
    data = data - data[:, quiet].mean(axis=1, keepdims=True)
    scores = np.sqrt(np.mean(data[:, window] ** 2, 1) / data[:, quiet].var(1, ddof=1))
    order = np.argsort(-scores, kind="stable")
    return [names[k] for k in order], scores[order]
