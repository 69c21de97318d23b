"""Telling a blink or an eye movement from a source at the front of the brain.

Both eyes carry one dipole. A topography is theirs if that explains most of it, and more
than any dipole or mirrored pair in the brain does with as many free values.
"""

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._data.whitening import Whitener, channel_rows
from .._inputs.averages import Averages, sensor_power
from .._inputs.recording import Recording
from .._response.prior import Learner
from .residual import PEAK_RATIO, PEAK_SHARE, noise_power

# Where the right eye may lie from the nasion, in m. It is tried at some depths and
# heights, which also makes up for a volume conductor that is too simple.
_EYES = np.array([[0.032, y, z] for y in (-0.005, -0.025) for z in (-0.015, 0.005)])
_NASION = 0.1  # m before the origin, where it was not digitised
_MIN_SHARE = 0.75  # of the topography, at the sensors
_MIN_RANK = 16  # below which three free values explain most of any topography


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
