"""Autoregressive models."""

import warnings

import mne
import numpy as np
from scipy.signal import lfilter
from scipy.sparse import csc_array

import mne_dynamics as md

from . import attributes, coupled, eeg_raw, events_at

FREQS = [0, 7, 31]


def recording(seed=0):
    return eeg_raw(coupled(3, 1500, seed))


def reduced():
    epochs = mne.make_fixed_length_epochs(recording(), 1.0, preload=True)
    epochs.set_eeg_reference(projection=True)
    return md.MVAR(2, ridge="auto", subtract_evoked=True).fit(epochs)


def from_array():
    model = md.MVAR(1, picks=np.array(["c", "a/b"]))
    model.fit(coupled(3, 500), sfreq=100, names=["a/b", "b", "c"])
    model.subject = "s01"
    return model


def with_sss():
    raw, names = recording(), ["E0", "E1", "E2"]
    cross_talk = dict(decoupler=csc_array(np.eye(3)), ch_names=names)
    maxwell = dict(sss_info=dict(in_order=8), sss_ctc=cross_talk, sss_cal={}, max_st={})
    added = dict(proc_history=[dict(max_info=maxwell)], cross_talk=cross_talk)
    info = mne.Info(dict(raw.info) | added)
    return md.MVAR(1).fit(mne.io.RawArray(raw.get_data(), info))


def locked():
    model = md.SlidingMVAR(2, window=0.3, step=0.2)
    return model.fit(recording(), events=events_at(np.arange(100, 1400, 110)))


def continuous():
    raw = recording().set_annotations(mne.Annotations([6], [1], ["BAD"]))
    return md.SlidingMVAR(1, window=2, step=2, ridge=0.01).fit(raw)


CASES = dict(
    chosen=(md.read_mvar, lambda: md.MVAR(max_order=5).fit(recording())),
    reduced=(md.read_mvar, reduced),
    array=(md.read_mvar, from_array),
    sss=(md.read_mvar, with_sss),
    sliding_locked=(md.read_sliding_mvar, locked),
    sliding_raw=(md.read_sliding_mvar, continuous),
)


def noisy():
    x = recording().get_data() * 1e6
    x = lfilter([1], [1, -1.2, 0.6], x[:2])
    x += 0.5 * x.std() * np.random.default_rng(1).standard_normal(x.shape)
    return md.MVAR(3, sensor_noise=True).fit(eeg_raw(x))


def with_response():
    bump = 6 * np.exp(-0.5 * ((np.arange(100) - np.c_[[30, 33, 36]]) / 2) ** 2)
    trials = 1e-6 * np.array([coupled(3, 100, k) + bump for k in range(20)])
    return mne.EpochsArray(trials, recording().info, tmin=-0.2)


def uneven():
    trials = [x[:, : 80 + k] for k, x in enumerate(with_response().get_data())]
    return md.SlidingMVAR(1, window=0.4, step=0.4).fit(trials, sfreq=100, tmin=-0.2)


# These came after version 1, and the last two after version 2.
LATER = dict(
    noisy=(md.read_mvar, noisy),
    sliding_chosen=(
        md.read_sliding_mvar,
        lambda: md.SlidingMVAR(window=5, step=5).fit(recording()),
    ),
    evoked=(md.read_mvar, lambda: md.MVAR(2).fit(with_response())),
    sliding_evoked=(md.read_sliding_mvar, uneven),
)
VERSION_1, CASES = list(CASES), CASES | LATER


def outputs(name, model):
    found = attributes(
        model,
        "synchronization_ normalized_synchronization_ ridge_ n_components_ ch_names_ "
        "order picks ridge subtract_evoked",
    )
    methods = ["csd", "coh", "imcoh", "pdc", "gpdc", "dtf", "ffdtf"]
    for method in methods + ["pcoh", "ddtf", "gc"] * (name != "reduced"):
        found[method] = model.connectivity(method, freqs=FREQS).get_data()
    if name.endswith("evoked"):
        with warnings.catch_warnings(record=True, action="always") as caught:
            with mne.use_log_level("warning"):
                model.connectivity("coh", freqs=FREQS)
        found["warnings"] = len(caught)
    if name.startswith("sliding"):
        lines = model.plot_synchronization(show=False).axes[-1].lines
        tfr = model.compute_tfr(freqs=FREQS)
        found["tfr"] = tfr.data if name == "sliding_evoked" else tfr
        found["field"] = lines[0].get_xydata()
        return found | attributes(model, "times_ window step")
    data = coupled(3, 300, 1) if name == "array" else recording(1)
    found |= attributes(model, "order_ coef_ intercept_ residual_cov_ criteria_")
    found |= attributes(model, "n_samples_" + " subject" * (name == "array"))
    if name != "reduced":
        found |= dict(granger=model.granger_causality(), links=model.test_links(data))
    return found | dict(
        psd=None if name == "array" else model.compute_psd(freqs=FREQS),
        var=model.to_var(),
        radius=model.spectral_radius(),
        prediction=model.predict(data),
        residual=model.get_residual(data),
        simulated=model.simulate(0.5, rng=0),
        whiteness=model.test_whiteness(data),
    )
