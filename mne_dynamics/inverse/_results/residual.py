"""How much of the data an estimate explains, and what it leaves or mistakes.

A blink or an eye movement must be told from a source at the front of the brain.
Both eyes carry one dipole. A topography is theirs if that explains most of it, and more
than any dipole or mirrored pair in the brain does with as many free values.
"""

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.fft import dct
from scipy.ndimage import maximum_filter1d

from ..._data.whitening import Whitener, channel_rows
from ..._utils.log import warn
from .._coupled.background import CoupledBackground
from .._inputs.averages import Averages, sensor_power
from .._inputs.design import Batch
from .._inputs.recording import Recording
from .._inputs.timing import MAX_RESOLUTION
from .._inputs.trials import Trials
from .._response.filter import Response
from .._response.prior import Learner
from .estimate import AnyResponse
from .fitted import Fitted

# Without trials, the noise after a stimulus is taken as this many times that of the
# baseline, since baseline correction adds to it.
_AFTER_BASELINE = 1.5
# A residual is more than noise at this many times its power: slow noise has few
# degrees of freedom. It matters from this share of the response.
_ABOVE_NOISE, _LOST_SHARE = 2.0, 0.25
# A brief signal is left out if the residual peaks at this many times its median, and
# holds this share of the data's peak.
PEAK_RATIO, PEAK_SHARE = 8.0, 0.3
# A prior does not suit data if its focal parts leave this many times the noise, under
# the noise's own metric, and this share of the signal. Held-out halves of real
# recordings reach 1.1 and a third.
_FOREIGN_RATIO, _FOREIGN_SHARE = 1.5, 0.5
_REFIT = "If the fitted data had none like it, fit on these data too."
# A cosine beyond the frame holds a response at this many times the power of the trials'
# noise. Noise of a single pattern reaches that once in 10⁷ cosines, and so many of its
# neighbours steady the estimate from few trials.
_LINE_RATIO, _N_NEAR = 30.0, 9
# Overlap leaves a response open if it raises the noise this much in so many cosines.
_MAX_INFLATION, _OPEN_SHARE = 100.0, 0.2

# Where the right eye may lie from the nasion, in m. It is tried at some depths and
# heights, which also makes up for a volume conductor that is too simple.
_EYES = np.array([[0.032, y, z] for y in (-0.005, -0.025) for z in (-0.015, 0.005)])
_NASION = 0.1  # m before the origin, where it was not digitised
_MIN_SHARE = 0.75  # of the topography, at the sensors
_MIN_RANK = 16  # below which three free values explain most of any topography


def explained_locked(fitted: Fitted, averages: Averages, covered: np.ndarray) -> float:
    """Get the share of the averages that the responses explain after the baseline."""
    locked, lags = fitted.stimulated(), fitted.timing.lags
    covered = covered & np.isin(lags, locked.samples) & (lags >= fitted.timing.onset)
    data, judged = averages.means[:, covered], averages.judged()
    if isinstance(locked.response, np.ndarray):
        states = locked.response[..., np.isin(locked.samples, lags[covered])]
        fit = (fitted.head.gain @ states).mT
    else:
        fit = locked.response.at_sensors().reshape(averages.means.shape)[:, covered]
    return float(1 - np.sum((data - fit)[judged] ** 2) / np.sum(data[judged] ** 2))


def explained_continuous(background: CoupledBackground, batches: list[Batch]) -> float:
    """Get the share of the data that the smoothed currents explain."""
    left = 0.0
    for batch in batches:
        u = background.smoother.smooth(batch.data, batch.drive(background.inputs)).u
        left += np.sum((u * background.parameters.noise) ** 2)
    return float(1 - left / sum(np.sum(batch.data**2) for batch in batches))


def noise_power(averages: Averages, mixing: np.ndarray) -> float:
    """Estimate the power of a single trial's noise at the sensors, in the window."""
    if not averages.has_trials():
        return _AFTER_BASELINE * averages.noise_level(mixing)
    return float(sensor_power(averages.deviations, mixing).mean())


def _lost_in_window(
    recording: Recording, averages: Averages, predicted: np.ndarray
) -> tuple[int, float] | None:
    """Find the sample and the share of a response whose residual is above noise."""
    covered, mixing = recording.covered(), recording.mixing
    raised = np.max(averages.inflation * averages.ratios(), axis=1).clip(1)
    noises = noise_power(averages, mixing) * raised
    each = zip(averages.means, predicted, averages.counts, noises, strict=True)
    for mean, fit, count, noise in each:
        left, total = (
            count * sensor_power(x[covered], mixing) for x in (mean - fit, mean)
        )
        if left.mean() > _ABOVE_NOISE * noise:
            share = (left.mean() - noise) / (max(total.mean(), left.mean()) - noise)
            if share > _LOST_SHARE:
                return recording.timing.lags[covered][left.argmax()], share
    return None


def _lost_peak(
    trials: Trials, predicted: np.ndarray, whole_epoch: bool
) -> tuple[int, float] | None:
    """Find a sample at which much of the strongest signal is left, far above noise."""
    inside = np.isin(trials.samples, trials.timing.lags)
    for mean, fit in zip(trials.means(), predicted[: len(trials.codes)], strict=True):
        power = sensor_power(mean, trials.mixing)
        mean[inside] -= fit[trials.covered()]
        left = sensor_power(mean, trials.mixing)
        peak = np.argmax(left * (inside | whole_epoch))
        if left[peak] > max(PEAK_RATIO * np.median(left), PEAK_SHARE * power.max()):
            return trials.samples[peak], min(left[peak] / power[peak], 1)
    return None


def _lost_above(
    recording: Recording, averages: Averages, predicted: np.ndarray
) -> float | None:
    """Find the share of a response that is too fast for the cosines of its window."""
    if averages.means.shape[1] <= MAX_RESOLUTION:
        return None

    def power(series: np.ndarray) -> np.ndarray:
        cosines = dct(series, axis=-2, norm="ortho")[..., MAX_RESOLUTION:, :]
        return sensor_power(cosines, recording.mixing)

    beyond = power(averages.standardized())
    kept = averages.counts * sensor_power(predicted, recording.mixing).sum(axis=1)
    if averages.has_trials():
        noise = np.mean([power(trial) for trial in averages.deviations], axis=0)
        if not isinstance(recording, Trials):
            # The regression has left what is too fast in the deviations, so that is
            # judged over all conditions.
            count, mean = len(averages.deviations), averages.deviations.mean(axis=0)
            beyond = count * power(mean)[None]
            noise = np.maximum(noise - beyond[0] / count, 0) * count / (count - 1)
            kept = kept.sum(keepdims=True) * count / averages.counts.sum()
        lines = beyond > _LINE_RATIO * maximum_filter1d(noise, _N_NEAR)
        lost = np.sum(beyond * lines, axis=1)
    else:
        # One average cannot tell line noise from a response, so its total decides.
        noise = noise_power(averages, recording.mixing) * averages.means.shape[1]
        lost = beyond.sum(axis=1) - noise
        lost *= lost > (_ABOVE_NOISE - 1) * noise
    share = np.max(lost / np.maximum(lost + kept, 1e-300))
    return float(share) if share > _LOST_SHARE else None


def describe_loss(
    recording: Recording,
    averages: Averages | None,
    predicted: np.ndarray,
    whole_epoch: bool,
    remedy: str,
) -> str | None:
    """Tell of a signal that the (n_conditions * n_lags, n) fit leaves out."""
    predicted = predicted.reshape(len(recording.counts), len(recording.timing.lags), -1)
    if averages is not None and (share := _lost_above(recording, averages, predicted)):
        duration = len(recording.timing.lags) / recording.timing.sfreq
        return (
            f"The estimate leaves out a strong signal: a window of {duration:.3g} s "
            f"holds only frequencies below {MAX_RESOLUTION / 2 / duration:.3g} Hz, and "
            f"{share:.0%} of what stands above the noise is faster. Shorten the window "
            "with tmin and tmax, or filter the signal out if it is an artefact."
        )
    lost = None if averages is None else _lost_in_window(recording, averages, predicted)
    if lost is None and isinstance(recording, Trials):
        lost = _lost_peak(recording, predicted, whole_epoch)
    if lost is None:
        return None
    if lost[0] not in recording.timing.lags:
        remedy = "It lies outside the response's window: set tmin and tmax."
    return (
        "The estimate leaves out a strong signal at "
        f"{lost[0] / recording.timing.sfreq:.3f} s: {lost[1]:.0%} of what stands "
        f"above the noise is lost. See plot_fit. {remedy}"
    )


def _describe_foreign(response: Response, averages: Averages) -> str | None:
    """Tell of a signal for which a prior, learned on other data, has no sources."""
    fit, weights = response.filter, response.filter.frame.weights
    roots = np.sqrt(averages.counts)[:, None, None]
    whole = fit.frame.analyze(averages.means[..., : fit.m])
    pairs = (fit.misfits(roots * x) / fit.m for x in (response.left(), whole))
    for left, total in list(zip(*pairs, strict=True))[: averages.n_conditions]:
        # These data may be noisier than the fitted ones.
        noise = max(np.median(left), 1)
        left, total = (np.average(x, weights=weights) / noise for x in (left, total))
        if left > _FOREIGN_RATIO and left - 1 > _FOREIGN_SHARE * (total - 1):
            share = min((left - 1) / (total - 1), 1)
            return (
                "The estimate leaves out a strong signal, or puts it in the wrong "
                f"place: the fitted sources miss {share:.0%} of what stands "
                f"above the noise. {_REFIT}"
            )
    return None


def check_response(
    recording: Recording,
    response: AnyResponse,
    averages: Averages | None,
    whole_epoch: bool,
) -> None:
    """Warn if a response under the fitted prior leaves out a recording's signal."""
    predicted = response.at_sensors()
    loss = describe_loss(recording, averages, predicted, whole_epoch, _REFIT)
    if isinstance(response, Response) and averages is not None:
        loss = _describe_foreign(response, averages) or loss
    if loss:
        warn(loss)


def is_open(averages: Averages) -> bool:
    """Tell whether overlap leaves much of the responses undetermined."""
    share = np.mean(averages.inflation > _MAX_INFLATION)
    return bool(averages.n_conditions and share > _OPEN_SHARE)


def _eye_gains(info: mne.Info, whitener: Whitener) -> np.ndarray:
    """Get the whitened lead fields of both eyes, shape (n, 3, n_components)."""
    rows = channel_rows(info["ch_names"], whitener.names)
    marks = [d for d in info["dig"] or [] if d["kind"] == FIFF.FIFFV_POINT_CARDINAL]
    ahead = [d["r"][1] for d in marks if d["ident"] == FIFF.FIFFV_POINT_NASION]
    eyes = np.vstack([_EYES, _EYES * [-1, 1, 1]]) + [0, [*ahead, _NASION][0], 0]
    # Electrodes see a dipole as in a boundless conductor, of 0.33 S/m.
    away = np.array([info["chs"][row]["loc"][:3] for row in rows])[:, None] - eyes
    fields = (
        away / np.linalg.norm(away, axis=2, keepdims=True) ** 3 / (4 * np.pi * 0.33)
    )
    meg = np.not_equal(info.get_channel_types(rows), "eeg")
    if meg.any():
        grid = dict(rr=eyes, nn=np.tile([0.0, 0, 1], (len(eyes), 1)))
        with mne.use_log_level("error"):
            src = mne.setup_volume_source_space(pos=grid)
            sphere = mne.make_sphere_model((0, 0, 0.04), None)
            gain = mne.make_forward_solution(info, None, src, sphere, eeg=False)["sol"]
        used = channel_rows(gain["row_names"], np.array(whitener.names)[meg].tolist())
        fields[meg] = gain["data"][used].reshape(len(used), -1, 3)
    both = fields[:, : len(_EYES)] + fields[:, len(_EYES) :]
    return both.transpose(1, 2, 0) @ whitener.matrix.T


def _best_shares(
    fields: np.ndarray, data: np.ndarray, metric: np.ndarray
) -> np.ndarray:
    """Get the share of each row that the best of (n, 3, m) lead fields explains."""
    duals = fields @ metric
    gram, seen = duals @ fields.mT, duals @ data.T
    explained = np.sum(np.linalg.pinv(gram, 1e-6, True) @ seen * seen, axis=1)
    return explained.max(axis=0) / np.vecdot(data @ metric, data)


def describe_eyes(
    learner: Learner,
    recording: Recording,
    averages: Averages,
    info: mne.Info,
    whitener: Whitener,
) -> str | None:
    """Tell of the strongest signal in the averages that comes from the eyes."""
    sensors, n_lags = learner.sensors, len(recording.timing.lags)
    data = averages.standardized()[: averages.n_conditions].reshape(
        -1, len(whitener.matrix)
    )
    power = sensor_power(data, recording.mixing)
    noise = noise_power(averages, recording.mixing)
    strong = np.flatnonzero(
        power > max(PEAK_RATIO * noise, PEAK_SHARE * power.max(initial=0))
    )
    placed = [ch["loc"][:3] for ch in info["chs"] if ch["ch_name"] in whitener.names]
    if sensors.m < _MIN_RANK or not len(strong) or not np.isfinite(placed).all():
        return None
    data = data[strong, : sensors.m]
    eyes = _best_shares(
        _eye_gains(info, whitener)[..., : sensors.m], data, sensors.metric
    )
    if not (likely := eyes > _MIN_SHARE).any():
        return None
    brain = learner.candidates.lead_fields[learner.candidates.coarse]
    times = strong[likely][
        eyes[likely] > _best_shares(brain, data[likely], sensors.metric)
    ]
    if not len(times):
        return None
    lag = recording.timing.lags[times[power[times].argmax()] % n_lags]
    return (
        f"The signal at {lag / recording.timing.sfreq:.3f} s comes from the eyes more "
        "likely than from the brain, and shows as currents at its front. Remove blinks "
        "and eye movements, or disregard those currents."
    )
