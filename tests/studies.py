"""One small study, and every estimator with the numbers that it gives."""

import warnings
from functools import cache

import mne
import numpy as np

import mne_dynamics as md


@cache
def small_study():
    """Simulate 40 s of EEG and EMG, and give it with its forward solution."""
    info = md.simulation.make_info(meg=None, eeg="biosemi16", sfreq=200)
    forward = md.simulation.make_forward(info, grade=1)
    tapping = md.simulation.simulate_tapping(forward, info, n_taps=28, rng=0)
    raw = mne.io.RawArray(
        tapping.raw.get_data()[:, :8000],
        mne.create_info(tapping.raw.ch_names, 200, tapping.raw.get_channel_types()),
    )
    return raw.set_montage(info.get_montage()), forward, tapping.events[:24]


def fit_all(raw, forward, events, sites):
    """Fit every estimator; what they doubt about the science is no matter here."""
    referenced = raw.copy().load_data()
    if "eeg" in raw and not any("verage" in proj["desc"] for proj in raw.info["projs"]):
        referenced.set_eeg_reference(projection=True)
    epochs = mne.Epochs(referenced, events, tmin=-0.4, tmax=0.3, baseline=(None, -0.1))
    with warnings.catch_warnings():
        doubts = "correlated|minimum phase|orders|unstable|low-passed|largest tried"
        warnings.filterwarnings("ignore", f".*({doubts})")
        cov = md.compute_structured_covariance(epochs, tmax=-0.1, model="kronecker")
        return dict(
            cov=cov,
            inverse=md.KalmanEMInverse(forward, cov, tmax=0.3).fit(referenced, events),
            emg=md.EMGOnsetDetector().fit(raw),
            mvar=md.MVAR(3).fit(raw),
            sliding=md.SlidingMVAR(2, window=0.2, step=0.2).fit(raw, events=events),
            sobi=md.SOBI(4).fit(raw),
            paths=md.BlindIdentification(3, picks=sites, reduce=False).fit(raw),
        )


def results(fits, names):
    """Get numbers from each fit, with channels in the order of ``names``."""

    def rows(fitted):
        return [fitted.ch_names.index(name) for name in names]

    mvar = [fits["mvar"].ch_names_.index(name) for name in names]
    patterns = fits["cov"].patterns_[rows(fits["cov"])]
    return dict(
        cov=np.kron(patterns @ patterns.T, fits["cov"].get_temporal(0, 5)),
        inverse=fits["inverse"].get_response().data,
        emg=fits["emg"].annotations_.duration,
        mvar=fits["mvar"].connectivity("coh").get_data("dense")[mvar][:, mvar],
        sliding=fits["sliding"].normalized_synchronization_,
        sobi=fits["sobi"].get_components()[rows(fits["sobi"])],
        paths=fits["paths"].transfer_function().get_data(),
    )
