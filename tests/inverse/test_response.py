"""The response's frame, noise and filter against plain formulas and known truth."""

import re

import mne
import numpy as np
import pytest
from helpers import assert_close, relative_error
from kept import quietly
from scipy import sparse
from scipy.fft import idct, idst
from scipy.signal import butter, sosfiltfilt

import mne_dynamics as md
from mne_dynamics.inverse._inputs import timing
from mne_dynamics.inverse._inputs.continuous import Overlap
from mne_dynamics.inverse._inputs.head import Rows
from mne_dynamics.inverse._inputs.timing import find_edge
from mne_dynamics.inverse._response.frame import make_frame
from mne_dynamics.inverse._results import residual
from mne_dynamics.simulation import score_localization, simulate_evoked


@pytest.mark.parametrize("n_lags", [2, 7, 41, 42, 300])
@pytest.mark.parametrize("sines", [False, True])
def test_frame_is_tight_in_its_band(n_lags, sines):
    n_cosines = max(n_lags // 2, 2)
    frame = make_frame(n_lags, n_cosines, 100.0, sines)
    cosines = np.random.default_rng(0).standard_normal((n_cosines, 3))
    series = (idst if sines else idct)(cosines, 2 + 2 * sines, n_lags, 0, norm="ortho")
    coefficients = frame.analyze(series)
    assert_close(frame.synthesize(coefficients), series)
    assert_close(frame.weights @ coefficients**2, np.sum(series**2, axis=0))


@pytest.mark.parametrize("cutoff", [0.08, 0.2, None])
def test_band_is_found_in_the_data(cutoff):
    x = np.random.default_rng(0).standard_normal((5, 2000, 4))
    if cutoff:
        x = sosfiltfilt(butter(8, cutoff, fs=1, output="sos"), x, axis=1)
    edge = find_edge(x[:, 900:1100] / x.std())
    assert cutoff < edge < 1.5 * cutoff if cutoff else edge == 0.5


def test_overlap_is_least_squares():
    rng = np.random.default_rng(0)
    stimuli = rng.random((2, 900)) < 0.1
    design = np.column_stack([np.roll(u, lag) for u in stimuli for lag in range(12)])
    data, regression = rng.standard_normal((900, 3)), Overlap(2, 12, 3)
    for part in np.array_split(np.arange(900), 3):
        regression.add(sparse.csr_array(design[part], dtype=float), data[part])
    expected = np.linalg.lstsq(design, data)[0].reshape(2, 12, 3)
    found, variances, _ = regression.solve(12)
    assert_close(found, expected, 3e-3)
    rotated = design @ np.kron(np.eye(2), idct(np.eye(12), axis=0, norm="ortho"))
    assert_close(variances.ravel(), np.diag(np.linalg.inv(rotated.T @ rotated)), 3e-3)


def test_filter_is_the_posterior_of_each_atom(forward, noise_cov, evoked):
    inverse = md.KalmanEMInverse(forward, noise_cov, loose=0).fit(evoked)
    fitted = inverse._model()
    fit, frame = fitted.prior, fitted.prior.frame
    C = fitted.head.gain[: fit.m]
    y = fitted.whitener.matrix @ evoked.get_data(fitted.whitener.names)
    F, J, means, noises, sums = fit.topographies, fit.currents, [], [], []
    for a, data in enumerate(frame.analyze(y[: fit.m].T)):
        h, band = fit.gammas[:, a], frame.bands[a]
        precision = np.linalg.inv(F.T * h @ F + fit.noise[band])
        focal = J.T * h @ F @ precision
        diffuse = fit.diffuse[:, None] * C.T @ fit.passing[band] * fit.wiener_gain[a]
        whole = focal + diffuse @ precision
        means.append(whole @ data)
        noises.append(fit.levels[a] * np.diag(focal @ fit.noise[band] @ focal.T))
        sums.append(whole.sum(axis=0) @ fit.noise[band] @ whole.sum(axis=0))
    assert_close(inverse.get_response().data, frame.synthesize(np.array(means)).T)
    rows = Rows(fitted.head)
    assert_close(fit.part_errors(rows)[1] * fit.levels, np.transpose(noises))
    assert_close(fit.summed_noise(rows)[0], sums)


def test_brief_early_source_beside_a_large_late_one(forward, info):
    options = dict(latencies=(0.04, 0.25), widths=(0.008, 0.05), strengths=(0.3, 1))
    sim = simulate_evoked(forward, info, radius=0, snr=2, rng=3, **options)
    cov = mne.compute_covariance(sim.epochs, tmax=0)
    stc = md.apply_kalman_em(sim.epochs.average(), forward, cov)
    assert score_localization(stc, forward, sim)["worst_error"] < 0.015


def test_widespread_response_is_kept(forward, info, noise_cov):
    noise = simulate_evoked(forward, info, snr=0, rng=1).epochs.average()
    currents = np.random.default_rng(0).standard_normal(forward["sol"]["ncol"])
    course = np.exp(-0.5 * ((noise.times - 0.25) / 0.07) ** 2)
    clean = mne.EvokedArray(np.outer(forward["sol"]["data"] @ currents, course), info)
    clean.apply_proj().data *= (
        3 * noise.get_data("eeg").std() / clean.get_data("eeg").std()
    )
    noise.data += clean.data
    residual = md.KalmanEMInverse(forward, noise_cov).fit(noise).get_residual(noise)
    for kind in ("eeg", "grad"):
        field = noise.get_data(kind) - residual.get_data(kind)
        assert relative_error(field, clean.get_data(kind)) < 0.5


def test_drift_of_one_electrode_is_no_source(forward, noise_cov, evoked, simulation):
    drifting, row = evoked.copy(), evoked.ch_names.index("Cz")
    drift = 20 * evoked.data[row].std() * (evoked.times + 0.1) / 0.5
    drifting.data[row] += drift
    with pytest.warns(RuntimeWarning, match="Mark bad channels"):
        inverse = md.KalmanEMInverse(forward, noise_cov).fit(drifting)
    with quietly():
        stc, left = inverse.get_response(), inverse.get_residual(drifting)
    assert score_localization(stc, forward, simulation)["peak_error"] < 0.008
    assert left.data[row] @ drift > 0.6 * drift @ drift


def test_held_out_score_and_sparsity(forward, noise_cov, simulation):
    epochs = simulation.epochs
    inverse = md.KalmanEMInverse(forward, noise_cov).fit(epochs)
    halves, scores = (epochs[::2], epochs[1::2]), []
    fixed = md.KalmanEMInverse(forward, noise_cov, sparsity=inverse.sparsity_)
    for train, test in (halves, halves[::-1]):
        average, other = train.average(), test.average().get_data(tmin=0)
        left = fixed.fit(train).get_residual(average).get_data(tmin=0)
        error = other - average.get_data(tmin=0) + left
        types = np.array(epochs.get_channel_types())
        noise = [np.diag(noise_cov.data)[types == kind].mean() for kind in types]
        scores.append([np.sum(x.T**2 / noise) for x in (error, other)])
    left, total = np.sum(scores, axis=0)
    assert inverse.cv_score_ == pytest.approx(1 - left / total, abs=0.02)
    assert fixed.fit(epochs.average()).cv_score_ is None
    loose, tight = (
        len(fixed.set_params(sparsity=s).fit(average)._model().prior.topographies)
        for s in (1, 20)
    )
    assert tight < loose


def test_one_sample_more_changes_little(forward, noise_cov, evoked):
    whole, less = (
        md.apply_kalman_em(evoked.copy().crop(None, tmax), forward, noise_cov)
        for tmax in (0.4, 0.39)
    )
    assert relative_error(less.data, whole.data[:, :-1]) < 0.25
    assert less.get_peak() == whole.get_peak()


def test_sources_outside_the_forward_solution_warn(forward, noise_cov, info):
    sim = simulate_evoked(forward, info, n_patches=1, snr=5, rng=2)
    side = int(sim.centers[0, 0] < 0)
    label = mne.Label(forward["src"][side]["vertno"][1:2], hemi=("lh", "rh")[side])
    far = mne.forward.restrict_forward_to_label(forward, label)
    with pytest.warns(RuntimeWarning, match=r"\d+% of what stands above the noise is"):
        inverse = md.KalmanEMInverse(far, noise_cov).fit(sim.epochs.average())
    axes = inverse.plot_fit(sim.epochs).axes
    data, _, residual = (line.get_ydata().max() for line in axes[3].lines[:3])
    assert residual > data / 2 and "fT" in axes[0].get_ylabel()


def test_stray_condition_does_not_shrink_the_others(forward, noise_cov, info):
    epochs = simulate_evoked(forward, info, snr=0.5, rng=0).epochs
    epochs.events[0, 2], epochs.event_id = 2, {"usual": 1, "stray": 2}
    inverse = md.KalmanEMInverse(forward, noise_cov, sparsity=2.5, tol=1)
    both, alone = (
        inverse.fit(x).get_response("usual", pick_ori="vector").data
        for x in (epochs, epochs["usual"])
    )
    assert np.vdot(both, alone) / np.vdot(alone, alone) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("kind", ["epochs", "evoked", "raw"])
def test_signal_too_fast_for_a_long_window_warns(kind, monkeypatch):
    for module in (timing, residual):
        monkeypatch.setattr(module, "MAX_RESOLUTION", 24)
    info = md.simulation.make_info(meg=None, eeg="biosemi16", sfreq=100)
    forward, times = md.simulation.make_forward(info, grade=1), np.arange(2100) / 100
    field = forward["sol"]["data"][:, 50] / forward["sol"]["data"][:, 50].std()
    noise = np.random.default_rng(0).standard_normal((16, len(times)))
    events = np.array([[100 * k, 0, 1] for k in range(1, 21)])

    def fit(freq):
        data = noise + 2 * np.outer(field, np.sin(2 * np.pi * freq * times))
        raw = mne.io.RawArray(1e-6 * data, info)
        epochs = mne.Epochs(raw, events, tmin=0, tmax=0.6, baseline=None, preload=True)
        given = dict(epochs=[epochs], evoked=[epochs.average()], raw=[raw, events])
        cov = mne.make_ad_hoc_cov(info, dict(eeg=1e-6))
        md.KalmanEMInverse(forward, cov, tmax=0.6, tol=1).fit(*given[kind])

    with pytest.warns(RuntimeWarning) as told:  # An average also takes it for hum.
        fit(40)
    assert re.search("only frequencies below 19.7 Hz.*Shorten", str(told[0].message))
    fit(40.3)  # Like mains hum, this is not locked to the events.
