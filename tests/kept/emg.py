"""Detected bursts."""

from datetime import UTC, datetime
from functools import partial

import mne
import numpy as np
from scipy.signal import lfilter

import mne_dynamics as md

from . import attributes, events_at

ONSETS = np.array([300, 800, 1300])


def fit(method, picks, confirm=False):
    data = np.random.default_rng(0).standard_normal((3, 1700))
    for onset in ONSETS:
        data[:, onset : onset + 80] *= 12
    info = mne.create_info(["left/arm", "a", "b"], 250, "emg")
    raw = mne.io.RawArray(1e-5 * data, info, first_samp=100)
    raw.set_meas_date(datetime(2020, 1, 2, tzinfo=UTC) if confirm else None)
    raw.set_annotations(mne.Annotations([2.2], [0.2], ["BAD"]))
    presses = dict(a=events_at(np.array([470, 1250, 1470]))) if confirm else None
    return md.EMGOnsetDetector(method, picks=picks).fit(raw, confirm_events=presses)


def fit_corrected_trials():
    """Fit two channels that start together, unshifted, and move one onset."""
    x = np.random.default_rng(0).standard_normal(1700)
    x[(ONSETS[:, None] + np.arange(80)).ravel()] *= 12
    raw = mne.io.RawArray(1e-5 * np.array([x, x]), mne.create_info(2, 250, "emg"))
    epochs = mne.Epochs(raw, events_at(ONSETS - 50), tmin=-0.4, tmax=0.8)
    detector = md.EMGOnsetDetector(event_repeated="keep").fit(epochs)
    marks = detector.annotations_.copy()
    marks.onset[0] -= 0.02
    return detector.set_annotations(marks)


def fit_kinds():
    """Fit a held channel, an envelope, one with a heart and one at rest."""
    data = np.random.default_rng(0).standard_normal((4, 1700))
    data[:3, (ONSETS[:, None] + np.arange(80)).ravel()] *= 12
    data[0] = data[0, ::2].repeat(2)
    data[1] = lfilter(np.ones(12), 12, abs(data[1]))
    lags = (np.arange(1700) % 210 - 100) / 2.5
    data[2] += 40 * (1 - lags**2) * np.exp(-(lags**2) / 2)
    info = mne.create_info(["a held", "b envelope", "c heart", "d rest"], 250, "emg")
    detector = md.EMGOnsetDetector(
        min_snr={"a held": 6.0, "c heart": None}, envelope={"b envelope": True}
    )
    presses = events_at(ONSETS[1:] + 60)
    return detector.fit(mne.io.RawArray(1e-5 * data, info), confirm_events=presses)


CASES = {
    method: (md.read_emg_detector, partial(fit, method, *options))
    for method, options in dict(
        likelihood=(["left/arm", "a"], True),
        window_variance=([("a", "b")],),
        mixture=(["a"],),
    ).items()
}
VERSION_1 = list(CASES)
CASES["corrected_trials"] = md.read_emg_detector, fit_corrected_trials
CASES["kinds"] = md.read_emg_detector, fit_kinds


def outputs(name, detector):
    found = attributes(
        detector,
        "method picks events_ event_id_ confidence_ snr_ unconfirmed_ ch_names_",
    )
    found |= attributes(detector.annotations_, "onset duration description orig_time")
    found["trace"] = detector.plot(show=False).axes[0].lines[0].get_xydata()
    if name == "mixture":
        found["components"] = detector.get_components()
    if name not in VERSION_1:
        table = detector.to_data_frame().drop(columns="channel")
        found["table"] = {key: table[key].to_numpy(float) for key in table}
        found["traces"] = [
            ax.lines[0].get_ydata() for ax in detector.plot(show=False).axes
        ]
        found |= attributes(detector, "event_repeated min_snr envelope")
    return found
