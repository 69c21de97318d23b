"""Ongoing activity: time courses, the stream, cost, alpha power, and the coupling.

Usage: python benchmarks/kalman_ongoing.py [courses|real|alpha|stream|cost|coupling]
"""

import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import mne
import numpy as np
from _common import (
    SUBJECTS,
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
from _rest import (
    EYES_CLOSED,
    EYES_OPEN,
    NUMBERS,
    hidden_source,
    read_run,
    template_forward,
)
from mne.beamformer import apply_lcmv_raw, make_lcmv
from mne.minimum_norm import (
    apply_inverse_raw,
    compute_source_psd,
    make_inverse_operator,
)
from scipy.fft import dct
from scipy.signal import butter, lfilter, sosfilt, sosfiltfilt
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


def correlation(vectors, directions, courses, band=None):
    """Correlate (n, 3, n_times) currents, along the true directions, with the truth.

    With a ``band``, both are band-passed first, as in any study of a rhythm.
    """
    pairs = np.array([np.einsum("so,sot->st", directions, vectors), courses])
    if band is not None:
        pairs = sosfiltfilt(butter(4, band, "band", fs=SFREQ, output="sos"), pairs)
    return np.mean([np.corrcoef(pair)[0, 1] for pair in pairs.swapaxes(0, 1)])


def kernels(raw, forward, cov, nearest, band):
    """Get the (2, 3, n_channels) filters of eLORETA, and of LCMV for the band."""
    units = mne.io.RawArray(np.eye(len(raw.ch_names)), raw.info)
    operator = make_inverse_operator(raw.info, forward, cov)
    stc = apply_inverse_raw(units, operator, 1 / 9, "eLORETA", pick_ori="vector")
    options = dict(pick_ori="vector", weight_norm=None, reduce_rank="eeg" not in raw)
    data_cov = mne.compute_raw_covariance(raw.copy().filter(*band), tstep=10)
    filters = make_lcmv(raw.info, forward, data_cov, 0.05, cov, **options)
    return stc.data[nearest], apply_lcmv_raw(units, filters).data[nearest]


def courses():
    """Correlate the time courses at the nearest sources with the truth, in its band."""
    print_head("Sources", "KalmanEMInverse", "eLORETA", "LCMV", "lead over eLORETA")
    for name, options in CASES.items():
        forward, scores = real_forward("ico3", options.get("picks", "meg")), []
        for seed in SEEDS:
            raw, cov, points, directions, truth = simulate(seed, **options)
            label, nearest, order = nearest_label(forward, points)
            inverse, band = md.KalmanEMInverse(forward, cov).fit(raw), options["band"]
            found = [inverse.apply(raw, pick_ori="vector", label=label).data[order]]
            peers = kernels(raw, forward, cov, nearest, band)
            found += [kernel @ raw.get_data() for kernel in peers]
            scores.append([correlation(x, directions, truth, band) for x in found])
        means = np.mean(scores, axis=0)
        print_row(name, *means, means[0] - means[1])


def with_rhythm(subject, seed):
    """Add a 10.5 Hz source, at 0.3 of the alpha band's amplitude, to open eyes."""
    raw, rng = read_run(subject, EYES_OPEN), np.random.default_rng([subject, seed])
    topography, direction, point = hidden_source(rng)
    data, sfreq = raw.get_data(), raw.info["sfreq"]
    poles = 0.97 * np.exp(np.array([2j, -2j]) * np.pi * 10.5 / sfreq)
    course = lfilter([1], np.poly(poles), rng.standard_normal(raw.n_times))
    data = sosfilt(butter(1, 0.5, "high", fs=sfreq, output="sos"), data - data[:, :1])
    added = np.outer(topography, course)
    sizes = [mne.filter.filter_data(x, sfreq, 8, 13).std() for x in (data, added)]
    data += 0.3 * sizes[0] / sizes[1] * added
    return mne.io.RawArray(data, raw.info), course, direction, point


def real():
    """Follow a rhythm in real EEG, beside a beamformer that knows its direction."""
    forward, scores = template_forward(), {}
    for subject, seed in product(NUMBERS, SEEDS):
        raw, course, direction, point = with_rhythm(subject, seed)
        label, (nearest,), _ = nearest_label(forward, [point])
        inverse = md.KalmanEMInverse(forward, mne.make_ad_hoc_cov(raw.info)).fit(raw)
        data, options = raw.get_data(), dict(label=label, pick_ori="vector")
        found = {"apply": direction @ inverse.apply(raw, **options).data[0]}
        for lag in (0, 16) if hasattr(inverse, "make_stream") else ():
            stream = inverse.make_stream(lag=lag / raw.info["sfreq"], **options)
            pushed = direction @ stream.push(data)[0]
            found[f"stream, lag of {stream.lag:g} s"] = np.roll(pushed, -lag)
        gain = forward["sol"]["data"][:, 3 * nearest : 3 * nearest + 3] @ direction
        in_band = partial(mne.filter.filter_data, sfreq=160, l_freq=8, h_freq=13)
        for name, x in ("broadband", data), ("8 to 13 Hz", in_band(data)):
            cov = np.cov(x) + 0.05 * x.var(axis=1).mean() * np.eye(len(x))
            found[f"LCMV, {name}"] = np.linalg.solve(cov, gain - gain.mean()) @ data
        for name, x in found.items():
            pairs = [x, course], in_band([x, course])
            scores.setdefault(name, []).append([np.corrcoef(p)[0, 1] for p in pairs])
    print_head("Method", "r", "r within 8 to 13 Hz")
    for name, values in scores.items():
        print_row(name, *np.mean(values, axis=0))


def alpha():
    """Map alpha power in each half of a minute with closed eyes, beside eLORETA."""
    forward, scores = template_forward(), dict(KalmanEMInverse=[], eLORETA=[])
    back = forward["source_rr"][:, 1] < np.quantile(forward["source_rr"][:, 1], 1 / 3)
    options = dict(fmin=8, fmax=12, n_fft=320)
    for subject in NUMBERS:
        whole, maps = read_run(subject, EYES_CLOSED).filter(1, None), []
        cov = mne.make_ad_hoc_cov(whole.info)
        operator = make_inverse_operator(whole.info, forward, cov)
        for raw in whole.copy().crop(0, 29.9), whole.copy().crop(30):
            inverse = md.KalmanEMInverse(forward, cov).fit(raw)
            spectra = (
                inverse.compute_source_psd(raw, **options),
                compute_source_psd(raw, operator, method="eLORETA", **options),
            )
            maps.append([psd.data.sum(axis=1) / psd.data.sum() for psd in spectra])
        for rows, a, b in zip(scores.values(), *maps, strict=True):
            rows.append([np.corrcoef(a, b)[0, 1], np.sort(a)[-10:].sum(), a @ back])
    print_head("Alpha", "r of the halves", "share of ten points", "of the back third")
    for name, rows in scores.items():
        print_row(name, *np.mean(rows, axis=0))


def stream():
    """Run the Kalman filter of a parcel at 306 channels and 250 Hz, 40 ms at a time."""
    forward, info, cov = real_forward("ico4"), real_info("meg", 250), empty_room()
    options = dict(n_trials=60, snr=0, rhythms=0.5, sensor_cov=cov, rng=0)
    raw = md.simulation.simulate_evoked(forward, info, **options).raw
    inverse = md.KalmanEMInverse(forward, cov).fit(raw)
    (label,) = mne.read_labels_from_annot(
        "fsaverage5", regexp="superiortemporal-lh", subjects_dir=SUBJECTS
    )
    chunks = np.split(raw.get_data(inverse.ch_names_, stop=2500), 250, axis=1)
    print_head("Lag (s)", "sources", "set-up (s)", "times real time")
    for lag in 0, 0.1:
        setup = timed(partial(inverse.make_stream, label, lag=lag))
        each = inverse.make_stream(label, lag=lag)
        seconds = timed(lambda each=each: [each.push(chunk) for chunk in chunks], 3)
        print_row(lag, len(each.vertices[0]), setup, 10 / seconds)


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
    run_parts(courses, real, alpha, stream, cost, coupling)
