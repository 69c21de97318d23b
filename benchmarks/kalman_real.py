"""The inverse on real recordings: held-out trials, and the auditory N100.

Usage: python benchmarks/kalman_real.py [held_out|auditory]
"""

import mne
import numpy as np
from _common import (
    DATA,
    SUBJECTS,
    print_head,
    print_row,
    read_auditory,
    real_forward,
    run_parts,
    visual_epochs,
    visual_forward,
    visual_raw,
)
from mne.beamformer import apply_lcmv, make_lcmv
from mne.inverse_sparse import tf_mixed_norm
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.spatial.distance import cdist

import mne_dynamics as md


def without_header(epochs):
    """Forget the filters, as an array or a file from EEGLAB does."""
    info = mne.create_info(epochs.ch_names, epochs.info["sfreq"], "eeg")
    blank = mne.EpochsArray(epochs.get_data(), info, tmin=epochs.tmin)
    blank.set_montage(epochs.get_montage()).set_eeg_reference(projection=True)
    return blank.apply_baseline()


def with_drift(raw):
    """Add random walks, of 40 µV in a second, to four electrodes."""
    rng = np.random.default_rng(1)
    rows = rng.choice(len(raw.ch_names), 4, replace=False)
    steps = 40e-6 * rng.standard_normal((4, raw.n_times)) / raw.info["sfreq"] ** 0.5
    raw[rows] = raw.get_data(rows) + steps.cumsum(axis=1)
    return raw


def recordings():
    """Give every real recording that has trials, with its forward solution."""
    forward = visual_forward(visual_raw().info)
    for low, high in ((0.1, None), (0.5, 40), (1, 30)):
        name = f"Visual EEG, {low} to {high or 64} Hz"
        yield name, visual_epochs(visual_raw().filter(low, high)), forward
    slow = visual_epochs(visual_raw().filter(0.5, 15))
    yield "The same to 15 Hz, not in the header", without_header(slow), forward
    drifting = with_drift(visual_raw().filter(None, 30))
    yield "The same with drift added", visual_epochs(drifting), forward
    presses = visual_epochs(visual_raw().filter(0.5, 40), "rt", 0.5)
    yield "The same around button presses", presses, forward

    raw = mne.io.read_raw(DATA / "eeg_emg_foot/dorsiflexion_raw.fif", preload=True)
    events = md.find_emg_events(raw)
    raw.pick("eeg").set_eeg_reference(projection=True).filter(0.1, 40)
    epochs = mne.Epochs(raw, events, tmin=-0.3, tmax=1, preload=True)
    yield (
        "Foot movements, 9 EEG",
        epochs,
        visual_forward(raw.info, (0, 0.01, 0.04), 0.1),
    )

    raw = mne.io.read_raw(DATA / "meg_planar_pair/pair_raw.fif", preload=True)
    events = mne.events_from_annotations(raw.filter(None, 40))[0]
    epochs = mne.Epochs(raw, events, tmin=-0.2, tmax=0.5, preload=True)
    yield "Tones, 2 gradiometers", epochs, visual_forward(raw.info)


def beamformed(epochs, forward, cov):
    """Give the field of LCMV, rescaled: each of its sources passes the whole signal."""
    evoked = epochs.average()
    data_cov = mne.compute_covariance(epochs, tmin=0, method="shrunk")
    options = dict(pick_ori="vector", weight_norm=None)
    filters = make_lcmv(evoked.info, forward, data_cov, 0.05, cov, **options)
    currents = apply_lcmv(evoked, filters).data.reshape(-1, len(evoked.times))
    field = mne.EvokedArray(forward["sol"]["data"] @ currents, evoked.info.copy())
    field = field.apply_proj().data
    return field * np.vdot(field, evoked.data) / np.vdot(field, field)


def fields(epochs, forward, cov):
    """Give the field of each method's currents."""
    evoked = epochs.average()
    for inst in (epochs, evoked):
        inverse = md.KalmanEMInverse(forward, cov).fit(inst)
        yield evoked.data - inverse.get_residual(evoked).data
    operator = make_inverse_operator(evoked.info, forward, cov)
    # The currents of sLORETA are those of the minimum norm, before it scales them.
    for method in ("eLORETA", "sLORETA"):
        left = apply_inverse(evoked, operator, 1 / 9, method, return_residual=True)[1]
        yield evoked.data - left.data

    # A beamformer needs three channels at least.
    enough = len(evoked.ch_names) > 2
    yield beamformed(epochs, forward, cov) if enough else np.nan * evoked.data

    # Usual settings, not tuned to these recordings.
    options = dict(alpha=40.0, l1_ratio=0.03, wsize=16, tstep=4, window=0.05, tol=1e-3)
    left = tf_mixed_norm(evoked, forward, cov, return_residual=True, **options)[1]
    yield evoked.data - left.data


def held_out():
    """Estimate currents from every other trial, and predict the average of the rest."""
    peers = "eLORETA", "sLORETA", "LCMV", "tf_mixed_norm"
    print_head("Held-out R²", "from Epochs", "from an Evoked", *peers)
    for name, epochs, forward in recordings():
        cov, scores = mne.compute_covariance(epochs, tmax=0, method="shrunk"), []
        for half in (0, 1):
            after = epochs.times > 0
            test = epochs[1 - half :: 2].average().data[:, after]
            found = np.array(list(fields(epochs[half::2], forward, cov)))[..., after]
            scores.append(1 - np.sum((found - test) ** 2, (1, 2)) / np.sum(test**2))
        print_row(name, *(f"{score:.2f}" for score in np.mean(scores, axis=0)))


def auditory():
    """Measure how far each hemisphere's peak lies from Heschl's gyrus, in mm."""
    evokeds, cov = read_auditory()
    gyri = mne.read_labels_from_annot(
        "fsaverage5", regexp="transv", subjects_dir=SUBJECTS
    )
    src = mne.setup_source_space("fsaverage5", "ico2", "white", SUBJECTS, False)
    print_head("Grid", "Method", "left ear: lh", "rh", "right ear: lh", "rh")
    for spacing in ("ico3", "ico4", "oct6"):
        forward, rows = real_forward(spacing), {"KalmanEMInverse": [], "dSPM": []}
        for evoked in (each.copy().pick("meg") for each in evokeds):
            operator = make_inverse_operator(evoked.info, forward, cov)
            stcs = (
                md.apply_kalman_em(evoked, forward, cov),
                apply_inverse(evoked, operator),
            )
            for row, stc in zip(rows.values(), stcs, strict=True):
                for part, gyrus in zip(src, gyri, strict=True):
                    peak = part["rr"][[stc.get_peak(gyrus.hemi, 0.07, 0.12)[0]]]
                    row.append(round(1e3 * cdist(peak, gyrus.pos).min()))
        for name, row in rows.items():
            print_row(spacing, name, *row)


if __name__ == "__main__":
    run_parts(held_out, auditory)
