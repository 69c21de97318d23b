"""Ongoing activity: time courses, cost, alpha power, and what the coupling gains.

Usage: python benchmarks/kalman_ongoing.py [courses|trials|cost|alpha|coupling]
"""

import tempfile
from functools import partial
from pathlib import Path

import mne
import numpy as np
from _common import (
    empty_room,
    peak_memory,
    print_head,
    print_row,
    real_forward,
    real_info,
    run_parts,
    timed,
    visual_forward,
    visual_raw,
)
from mne.beamformer import apply_lcmv_raw, make_lcmv
from mne.minimum_norm import (
    apply_inverse_raw,
    compute_source_psd,
    make_inverse_operator,
)
from scipy.fft import dct
from scipy.signal import butter, sosfiltfilt
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import mne_dynamics as md

SEEDS, SFREQ = range(3), 200
CASES = {
    "MEG, 20 Hz": dict(band=(18, 22)),
    "MEG, 6 Hz": dict(band=(5, 7)),
    "MEG, 10 Hz": dict(band=(9, 11)),
    "MEG, 45 Hz": dict(band=(40, 50)),
    "MEG, 2 to 40 Hz": dict(band=(2, 40)),
    "EEG, 20 Hz": dict(band=(18, 22), picks="eeg"),
    "EEG, 2 to 40 Hz": dict(band=(2, 40), picks="eeg"),
}


def simulate(seed, band, picks="meg", duration=240, size=0.1):
    """Add two sources, correlated at 0.7, to the background of the simulator.

    Each has ``size`` times the background's RMS at the sensors, and lies between the
    points of the grid. Returns the recording, the noise covariance of its sensors,
    the sources' positions and directions, and their time courses.
    """
    fine, info = real_forward("ico4", picks), real_info(picks, SFREQ)
    cov = empty_room() if picks == "meg" else mne.make_ad_hoc_cov(info)
    options = dict(n_trials=duration, snr=0, rhythms=0.5, rng=seed)
    sim = md.simulation.simulate_evoked(
        fine, info, sensor_cov=cov if picks == "meg" else None, **options
    )
    fixed = mne.convert_forward_solution(fine, surf_ori=True, force_fixed=True)
    sources = cdist(sim.centers, fixed["source_rr"]).argmin(axis=1)
    fields = mne.EvokedArray(fixed["sol"]["data"][:, sources], info).apply_proj().data
    data, rng = sim.raw.get_data(), np.random.default_rng(seed)
    white = [[1, 0], [0.7, 0.51**0.5]] @ rng.standard_normal((2, data.shape[1]))
    courses = sosfiltfilt(butter(2, band, "band", fs=SFREQ, output="sos"), white)
    rows = np.array(info.get_channel_types()) != "mag"
    courses *= size * data[rows].std() / (fields[rows].std(0) * courses.std(1))[:, None]
    raw = mne.io.RawArray(data + fields @ courses, info)
    return raw, cov, sim.centers, fixed["source_nn"][sources], courses


def nearest_label(forward, points):
    """Make a label of the source nearest to each point, and give their order in it."""
    nearest = cdist(points, forward["source_rr"]).argmin(axis=1)
    left, right = (part["vertno"] for part in forward["src"])
    order = np.sort(nearest)
    parts = left[order[order < len(left)]], right[order[order >= len(left)] - len(left)]
    label = mne.Label(parts[0], hemi="lh") + mne.Label(parts[1], hemi="rh")
    return label, nearest, np.searchsorted(order, nearest)


def correlation(vectors, directions, courses):
    """Correlate (2, 3, n_times) currents, along the true directions, with the truth."""
    found = np.einsum("so,sot->st", directions, vectors)
    return np.mean(
        [np.corrcoef(*pair)[0, 1] for pair in zip(found, courses, strict=True)]
    )


def kernels(raw, forward, cov, nearest):
    """Get the (2, 3, n_channels) filters of eLORETA and of LCMV."""
    units = mne.io.RawArray(np.eye(len(raw.ch_names)), raw.info)
    operator = make_inverse_operator(raw.info, forward, cov)
    stc = apply_inverse_raw(units, operator, 1 / 9, "eLORETA", pick_ori="vector")
    options = dict(pick_ori="vector", weight_norm=None, reduce_rank="eeg" not in raw)
    data_cov = mne.compute_raw_covariance(raw, tstep=10)
    filters = make_lcmv(raw.info, forward, data_cov, 0.05, cov, **options)
    return stc.data[nearest], apply_lcmv_raw(units, filters).data[nearest]


def courses():
    """Correlate the time courses at the nearest sources with the truth."""
    print_head("Sources", "KalmanEMInverse", "eLORETA", "LCMV", "lead")
    for name, options in CASES.items():
        forward, scores = real_forward("ico3", options.get("picks", "meg")), []
        for seed in SEEDS:
            raw, cov, points, directions, truth = simulate(seed, **options)
            label, nearest, order = nearest_label(forward, points)
            inverse = md.KalmanEMInverse(forward, cov).fit(raw)
            found = [inverse.apply(raw, pick_ori="vector", label=label).data[order]]
            found += [k @ raw.get_data() for k in kernels(raw, forward, cov, nearest)]
            scores.append([correlation(x, directions, truth) for x in found])
        means = np.mean(scores, axis=0)
        print_row(name, *means, means[0] - means[1:].max())


def trials():
    """Do the same for single epochs of one second."""
    forward, scores = real_forward("ico3"), []
    for seed in SEEDS:
        raw, cov, points, directions, truth = simulate(seed, (18, 22), duration=100)
        label, nearest, order = nearest_label(forward, points)
        epochs = mne.make_fixed_length_epochs(raw, preload=True)
        inverse = md.KalmanEMInverse(forward, cov, sparsity=2.5).fit(epochs)
        stcs = inverse.apply(epochs, pick_ori="vector", label=label)
        found = [np.concatenate([stc.data[order] for stc in stcs], axis=2)]
        data = np.hstack(epochs.get_data())
        found += [k @ data for k in kernels(raw, forward, cov, nearest)]
        truth = truth[:, : data.shape[1]]
        scores.append([correlation(x, directions, truth) for x in found])
    print_head("Single trials, 20 Hz", "eLORETA", "LCMV")
    print_row(*np.mean(scores, axis=0))


def cost():
    """Time four minutes beside eLORETA, and files of two lengths."""
    forward, (raw, cov, points, *_) = real_forward("ico3"), simulate(0, (18, 22))
    inverse, label = md.KalmanEMInverse(forward, cov), nearest_label(forward, points)[0]

    def eloreta(label=None):
        operator = make_inverse_operator(raw.info, forward, cov)
        apply_inverse_raw(raw, operator, 1 / 9, "eLORETA", label)

    fit = timed(partial(inverse.fit, raw))
    print_head("Output", "fit (s)", "apply (s)", "eLORETA (s)", "ratio")
    for name, part in (("all sources", None), ("a label", label)):
        ours = timed(partial(inverse.apply, raw, label=part))
        theirs = timed(partial(eloreta, part))
        print_row(name, fit, ours, theirs, (fit + ours) / theirs)

    print_head("Minutes in a file", "fit and apply to a label (s)", "memory (GB)")
    for count in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            data = np.tile(raw.get_data(tmax=120), count)
            mne.io.RawArray(data, raw.info).save(Path(folder, "long_raw.fif"))
            long = mne.io.read_raw(Path(folder, "long_raw.fif"))

            def job(long=long):
                inverse.fit(long).apply(long, label=label)

            print_row(2 * count, timed(job), peak_memory(job))


def alpha():
    """Find the alpha rhythm of the visual EEG, beside eLORETA."""
    raw = visual_raw().filter(1, None)
    forward, cov = visual_forward(raw.info), mne.make_ad_hoc_cov(raw.info)
    options = dict(fmin=4, fmax=30, n_fft=256)
    operator = make_inverse_operator(raw.info, forward, cov)
    spectra = dict(
        KalmanEMInverse=md.KalmanEMInverse(forward, cov)
        .fit(raw)
        .compute_source_psd(raw, **options),
        eLORETA=compute_source_psd(
            raw, operator, method="eLORETA", pca=False, **options
        ),
    )
    print_head("Alpha", "peak (Hz)", "x (mm)", "y", "z", "share in the back third")
    y = forward["source_rr"][:, 1]
    for name, psd in spectra.items():
        power = psd.copy().crop(8, 12).data.sum(axis=1)
        peak = 1e3 * forward["source_rr"][power.argmax()]
        share = power[y < np.quantile(y, 1 / 3)].sum() / power.sum()
        print_row(name, psd.times[psd.data.sum(axis=0).argmax()], *peak.round(), share)


def spreading(forward, info, cov, seed):
    """Draw two minutes from the coupled model itself, with strong coupling."""
    rng, n_times = np.random.default_rng(seed), 120 * SFREQ
    noise = np.sqrt(cov.data)[:, None] * rng.standard_normal((info["nchan"], n_times))
    held = md.KalmanEMInverse(forward, cov, alpha=[0.5, 0.12, 0], tol=1)
    transition = held.fit(mne.io.RawArray(noise[:, :200], info)).transition_
    states = rng.standard_normal((n_times, forward["nsource"]))
    for t in range(1, n_times):
        states[t] += transition @ states[t - 1]
    fields = forward["sol"]["data"] @ states.T
    return mne.io.RawArray(
        5 * noise.std() / fields.std() * fields + noise, info
    ), states.T


def coupling():
    """Compare backgrounds on activity that spreads, and on held-out real EEG."""
    variants = {
        "rhythms": dict(),
        "coupled": dict(dynamics="coupled"),
        "the same without coupling": dict(length_scales=()),
    }
    info = real_info("grad", SFREQ)
    forward = mne.convert_forward_solution(real_forward("ico3"), True, True)
    forward, cov = mne.pick_types_forward(forward, "grad"), mne.make_ad_hoc_cov(info)
    spread, truth = spreading(forward, info, cov, 0)
    real = visual_raw().filter(1, None)
    volume = visual_forward(real.info)
    print_head("Background", "correlation when it spreads", "held-out gain in real EEG")
    likelihoods = held_out_likelihoods(real, volume, variants)
    for (name, options), value in zip(variants.items(), likelihoods, strict=True):
        found = (
            md.KalmanEMInverse(forward, cov, **options).fit(spread).apply(spread).data
        )
        each = [np.corrcoef(*pair)[0, 1] for pair in zip(found, truth, strict=True)]
        print_row(name, np.mean(each), value - likelihoods[-1])


def held_out_likelihoods(raw, forward, variants):
    """Fit one half, and give Whittle's log-likelihood of a value of the other."""
    train, test = raw.copy().crop(0, 119), raw.copy().crop(119)
    cov, found = mne.make_ad_hoc_cov(raw.info), []
    for options in variants.values():
        fitted = (
            md.KalmanEMInverse(forward, cov, decim=1, **options).fit(train)._model()
        )
        data = fitted.whitener.matrix @ test.get_data(fitted.whitener.names)
        cosines = dct(data, norm="ortho").T
        freqs = np.arange(len(cosines)) / (2 * len(cosines))
        total, count = 0.0, 0
        # Both kinds of model are judged in bins of 1 Hz, from 2 to 50 Hz.
        for center in np.arange(2.5, 50) / raw.info["sfreq"]:
            x = cosines[abs(freqs - center) < 0.5 / raw.info["sfreq"]]
            total += multivariate_normal(cov=spectrum(fitted, center)).logpdf(x).sum()
            count += x.size
        found.append(total / count)
    return found


def spectrum(fitted, freq):
    """Get the covariance that a model gives the data at a frequency."""
    if (rhythms := fitted.rhythms) is not None:
        return np.linalg.inv(rhythms.precisions[rhythms.edges.searchsorted(freq) - 1])
    head, parameters = fitted.head, fitted.parameters
    transition = head.kernels.matrix(parameters.alpha).toarray()
    response = np.eye(len(transition)) - transition * np.exp(-2j * np.pi * freq)
    gain = head.gain.T.reshape(len(transition), -1)
    seen = np.linalg.solve(response.T, gain).reshape(head.gain.T.shape)
    return (seen.conj().T @ head.cover(parameters.q, seen)).real + np.diag(
        parameters.noise
    )


if __name__ == "__main__":
    run_parts(courses, trials, cost, alpha, coupling)
