"""A permutation test of the response, corrected over sources and times."""

from dataclasses import replace
from typing import Any

import mne
import numpy as np

from ..._data.whitening import check_live
from ..._stats.contrast import linear_contrast
from ..._stats.permutation import check_permutations
from ..._utils.checks import check_events
from .._inputs.averages import MIN_DEVIATIONS, Averages
from .._inputs.band import resolution
from .._inputs.continuous import Continuous
from .._inputs.head import Rows
from .._inputs.regressors import deviations
from .._inputs.trials import Trials
from .._inputs.window import Timing
from .._response.prior import Learner, make_learner
from .._response.search import DEFAULT_SPARSITY
from .conditions import Condition, condition_weights
from .fitted import Fitted
from .statistic import permute

# A Raw is cut into this many stretches at most, each at least so many windows long, so
# that they are as good as independent.
_N_STRETCHES, _MIN_WINDOWS = 40, 4


def _weights(recording: Trials | Continuous, contrast: Condition) -> np.ndarray:
    pooled = (recording.codes or None) if contrast is None else contrast
    slopes = dict(zip(recording.regressors, recording.scales, strict=True))
    known = recording.conditions, recording.codes, recording.counts
    return condition_weights(pooled, *known, slopes)


def held_regressors(
    fitted: Fitted, epochs: mne.BaseEpochs, contrast: Condition
) -> list[str]:
    """List the fit's regressors that the epochs hold, and any that a contrast names."""
    known = fitted.locked.regressors if fitted.locked else []
    held = [] if epochs.metadata is None else list(epochs.metadata.columns)
    keys = list(contrast) if isinstance(contrast, dict) else [contrast]
    asked = [k for k in keys if isinstance(k, str) and k not in epochs.event_id]
    names = [name for name in known if name in held + asked]
    return names + [name for name in asked if name in held and name not in known]


def contrast_design(
    trials: Trials, contrast: Condition
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mark the trials of a contrast, and give their design and its weights."""
    weights = _weights(trials, contrast)
    # Every trial tells of a regressor's coefficient.
    kept = (weights != 0) | bool(trials.regressors)
    used = np.count_nonzero(trials.design[:, kept], axis=1) > 0
    return used, trials.design[used][:, kept], weights[kept]


def _open_trials(
    fitted: Fitted, epochs: mne.BaseEpochs, timing: Timing, contrast: Condition
) -> Trials:
    """Open the epochs after their baseline."""
    names = held_regressors(fitted, epochs, contrast)
    trials = Trials(epochs, fitted.whitener, timing, names)
    lags = timing.lags[trials.covered()]
    lags = lags[lags >= timing.onset] if epochs.baseline else lags
    if len(lags) < 2:
        first, last = timing.onset / timing.sfreq, timing.lags[-1] / timing.sfreq
        raise ValueError(
            f"The epochs lie outside the fitted response, {first:g} to {last:g} s. "
            "Fit again on these times."
        )
    trials.timing = replace(timing, lags=lags)
    return trials


def _estimate(
    learner: Learner, data: np.ndarray, design: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Estimate the contrast's currents, each times the size of its lead field."""
    averages = Averages(
        means=np.tensordot(weights, data, 1)[None],
        counts=np.ones(1),
        deviations=deviations(design, data),
        baseline=data[:1, :0],
    )
    response = learner.learn(averages, DEFAULT_SPARSITY).estimate(averages)
    states, norms = response.mean(np.ones(1), Rows(learner.head)), learner.sensors.norms
    return states.reshape(len(norms), -1, data.shape[1]) * np.sqrt(norms)[:, None, None]


def permutation_test(
    fitted: Fitted,
    inst: mne.BaseEpochs | mne.io.BaseRaw,
    events: Any,
    contrast: Condition,
    n_permutations: int,
    rng: Any,
) -> tuple[np.ndarray, float]:
    """Compute the (n_sources, n_times) p-values, and the time of the first."""
    check_permutations(n_permutations)
    rng = np.random.default_rng(rng)
    fitted.check_info(inst.info)
    # The paper's B acts on the sample after its lag.
    shift, old = int(not fitted.timing.center), fitted.timing
    timing = replace(old, decim=1, center=True, center_trials=False)
    timing = replace(timing, lags=old.lags - shift, onset=old.onset - shift)
    recording: Trials | Continuous
    if isinstance(inst, mne.BaseEpochs):
        recording = _open_trials(fitted, inst, timing, contrast)
    else:
        locked = fitted.stimulated()
        recording = Continuous(inst, fitted.whitener, timing, True)
        if events is None and locked.codes:
            raise ValueError("A test on Raw needs the stimuli: pass events.")
        recording.set_events(None if events is None else check_events(events))
        recording.set_regressors(locked.regressors)
    check_live(recording.spread, fitted.whitener.names, inst.info)
    lags = recording.timing.lags
    n_cosines = resolution(len(lags), recording.edge())
    if isinstance(recording, Trials):
        used, design, weights = contrast_design(recording, contrast)
        data = recording.window(recording.data if used.all() else recording.data[used])
    else:
        size = max(-(-recording.n_usable // _N_STRETCHES), _MIN_WINDOWS * len(lags))
        data = recording.pseudo_trials(_weights(recording, contrast), n_cosines, size)
        design, weights = np.ones((len(data), 1)), np.ones(1)
    least = MIN_DEVIATIONS + len(recording.scales) * (isinstance(recording, Trials))
    if len(data) <= least:
        kind = "trials" if isinstance(recording, Trials) else "stretches of 4 windows"
        raise ValueError(
            f"A permutation test needs more than {least} {kind}, got "
            f"{len(data)}. Pool conditions, or reject fewer."
        )

    # A level at the start of the window is tested like any other.
    learner = make_learner(
        fitted.head, fitted.normals, recording, n_cosines, None, sines=False
    )
    tested, seen = linear_contrast(design, weights), data[..., : learner.sensors.m]
    estimate = _estimate(learner, data, design, tested.weights)
    pvalues = permute(
        learner, seen, tested, estimate, timing.sfreq, n_permutations, rng
    )
    result = np.ones((len(pvalues), len(recording.samples)))
    result[:, np.isin(recording.samples, lags)] = pvalues
    return result, recording.tmin
