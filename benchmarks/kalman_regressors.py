"""Slopes on regressors, beside regression at the sensors followed by eLORETA.

Usage: python benchmarks/kalman_regressors.py [trials|continuous|reaction_time]
"""

import mne
import numpy as np
import pandas as pd
from _common import (
    eloreta,
    empty_room,
    print_head,
    print_row,
    real_forward,
    real_info,
    replication,
    run_parts,
    visual_forward,
    visual_raw,
)
from mne.decoding import ReceptiveField
from scipy.signal import butter, fftconvolve, sosfiltfilt
from scipy.spatial.distance import cdist

import mne_dynamics as md

SEEDS, NAMES, MIXING = (
    range(32, 44),
    ["a", "b"],
    np.linalg.cholesky([[1, 0.7], [0.7, 1]]),
)
HEAD = (
    "peak error (mm)",
    "the peer's",
    "slope over the truth",
    "the peer's",
    "within 15%",
)


def simulate(seed, **options):
    """Give noise, and the truths and fields of three patches."""
    fine, info = real_forward("ico4"), real_info("meg", 100)
    options |= dict(sensor_cov=empty_room(), n_patches=1, n_trials=120, interval=0.8)
    noise = md.simulation.simulate_evoked(fine, info, rng=seed, **options | dict(snr=0))
    truths = [
        md.simulation.simulate_evoked(fine, info, rng=[seed, k], **options)
        for k in range(3)
    ]
    fixed = mne.convert_forward_solution(fine, True, True)["sol"]["data"]
    return noise, truths, [fixed @ truth.stc.data for truth in truths]


def score(stcs, truth, field, info):
    """Give each estimate's peak error, and the size of its field over the true one."""
    forward, errors, sizes = real_forward("ico3"), [], []
    course = truth.time_courses[0, truth.stc.times >= 0]
    scales = np.sqrt(np.diag(empty_room().copy().pick_channels(info["ch_names"]).data))

    def seen(values):
        return (
            mne.EvokedArray(values[:, None], info.copy()).apply_proj().data[:, 0]
            / scales
        )

    wanted = seen(field[:, truth.stc.times >= 0] @ course)
    for stc in stcs:
        pattern = stc.copy().crop(0).data @ course
        peak = forward["source_rr"][[np.linalg.norm(pattern, axis=1).argmax()]]
        errors.append(1e3 * cdist(peak, truth.centers).item())
        sizes.append(
            seen(forward["sol"]["data"] @ pattern.ravel()) @ wanted / (wanted @ wanted)
        )
    return [*errors, *sizes, abs(sizes[0] - 1) <= 0.15]


def trials():
    """Two columns of metadata that correlate at 0.7, beside a mean response."""
    print_head("SNR of a slope", *HEAD)
    for snr in (0.5, 1.5):
        rows = []
        for seed in SEEDS:
            noise, truths, fields = simulate(seed, snr=snr)
            values = np.random.default_rng(seed).standard_normal((120, 2)) @ MIXING.T
            design = np.column_stack([values, np.ones(120)])
            data = noise.epochs.get_data() + np.tensordot(design, fields, 1)
            epochs = mne.EpochsArray(
                data, noise.epochs.info, tmin=-0.2, baseline=(None, 0)
            )
            epochs.metadata = pd.DataFrame(values, columns=NAMES)
            forward, cov = real_forward("ico3"), mne.compute_covariance(epochs, tmax=0)
            inverse = md.KalmanEMInverse(forward, cov, tol=1).fit(
                epochs, regressors=NAMES
            )
            peer = mne.stats.linear_regression(epochs, design, [*NAMES, "mean"])
            for name, truth, field in zip(NAMES, truths, fields, strict=False):
                ours = inverse.get_response(name, pick_ori="vector")
                theirs = eloreta(peer[name].beta, forward, cov)
                rows.append(score([ours, theirs], truth, field, epochs.info))
        print_row(snr, *np.mean(rows, axis=0))


def continuous():
    """Two envelopes below 15 Hz that correlate at 0.7, for 100 s."""
    print_head("Size", *HEAD)
    for snr in (0.05, 0.15):
        rows = []
        for seed in SEEDS:
            noise, truths, fields = simulate(seed, snr=snr)
            raw, after = noise.raw, truths[0].stc.times >= 0
            white = np.random.default_rng(seed).standard_normal((2, raw.n_times))
            inputs = MIXING @ sosfiltfilt(butter(2, 15, fs=100, output="sos"), white)
            data = raw.get_data()
            for u, field in zip(inputs, fields, strict=False):
                data += fftconvolve(field[:, after], u[None], axes=1)[:, : raw.n_times]
            raw = mne.io.RawArray(data, raw.info)
            extra = mne.io.RawArray(inputs, mne.create_info(NAMES, 100, "misc"))
            both = raw.copy().add_channels([extra], force_update_info=True)
            forward, cov = (
                real_forward("ico3"),
                mne.compute_covariance(noise.epochs, tmax=0),
            )
            inverse = md.KalmanEMInverse(forward, cov, tmax=0.4, tol=1)
            inverse.fit(both, regressors=NAMES)
            # The peer gets the ridge that comes nearest to the truth.
            true = np.stack([field[:, after] for field in fields[:2]], axis=1)
            slopes = min(
                (
                    ReceptiveField(0, 0.4, 100, estimator=ridge)
                    .fit(inputs.T, data.T)
                    .coef_
                    for ridge in (1.0, 10.0, 100.0, 1000.0)
                ),
                key=lambda coef: np.linalg.norm(coef - true),
            )
            for k, name in enumerate(NAMES):
                ours = inverse.get_response(name, pick_ori="vector")
                theirs = eloreta(mne.EvokedArray(slopes[:, k], raw.info), forward, cov)
                rows.append(score([ours, theirs], truths[k], fields[k], raw.info))
        print_row(snr, *np.mean(rows, axis=0))


def reaction_time():
    """Fit the slope on the reaction time in the real visual EEG."""
    raw = visual_raw().filter(0.5, 30)
    events, codes = mne.events_from_annotations(raw)
    metadata, events, codes = mne.epochs.make_metadata(
        events, codes, 0, 1, raw.info["sfreq"], row_events=["square"]
    )
    epochs = mne.Epochs(
        raw, events, codes, -0.25, 0.75, metadata=metadata, preload=True
    )
    epochs, forward = epochs["rt > 0"], visual_forward(raw.info)
    cov = mne.compute_covariance(epochs, tmax=0, method="shrunk")
    inverse, ours, theirs = md.KalmanEMInverse(forward, cov, tol=1), [], []
    for half in (epochs[::2], epochs[1::2]):
        ours.append(
            inverse.fit(half, regressors=["rt"]).get_response("rt", pick_ori="vector")
        )
        design = np.column_stack([half.metadata["rt"], np.ones(len(half))])
        slope = mne.stats.linear_regression(half, design, ["rt", "mean"])["rt"].beta
        theirs.append(eloreta(slope, forward, cov))
    p = inverse.fit(epochs, regressors=["rt"]).test_response(epochs, "rt", rng=0)
    print_head("Trials", "least p", "at (s)", "replication / area", "eLORETA's")
    cells = ("{:.2f} / {:.0f}".format(*replication(*each)) for each in (ours, theirs))
    print_row(len(epochs), p.data.min(), p.times[p.data.min(axis=0).argmin()], *cells)


if __name__ == "__main__":
    run_parts(trials, continuous, reaction_time)
