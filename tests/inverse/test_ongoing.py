"""The background of rhythms against plain formulas and known truth."""

import tracemalloc

import mne
import numpy as np
import pytest
from helpers import assert_close, relative_error
from mne.minimum_norm import apply_inverse_raw, make_inverse_operator
from scipy.fft import dct, idct
from scipy.signal import butter, sosfiltfilt, welch
from sklearn.base import clone

import mne_dynamics as md
from mne_dynamics.simulation import simulate_evoked

SOURCE = 40


@pytest.fixture(scope="module")
def beta(forward, info):
    """Fit a minute of background with one source at 20 Hz."""
    raw = simulate_evoked(forward, info, snr=0, n_trials=60, rng=0).raw
    noise = np.random.default_rng(0).standard_normal(raw.n_times)
    course = sosfiltfilt(butter(2, (18, 22), "band", fs=100, output="sos"), noise)
    field = mne.convert_forward_solution(forward, True, True)["sol"]["data"][:, SOURCE]
    course *= 0.1 * raw.get_data("eeg").std() / field[-16:].std() / course.std()
    raw = mne.io.RawArray(raw.get_data() + np.outer(field, course), info)
    cov = mne.make_ad_hoc_cov(info)
    return raw, cov, course, md.KalmanEMInverse(forward, cov, loose=0).fit(raw)


def test_rhythm_is_told_from_its_neighbours(beta, forward):
    raw, cov, course, inverse = beta
    operator = make_inverse_operator(raw.info, forward, cov, fixed=True)
    stcs = inverse.apply(raw), apply_inverse_raw(raw, operator, 1 / 9, "eLORETA")
    ours, theirs = (np.corrcoef(stc.data[SOURCE], course)[0, 1] for stc in stcs)
    assert ours > max(theirs + 0.1, 0.65)
    assert inverse.dynamics_ == "rhythms"
    # EM has gained on its first step, and has not stopped short of the maximum.
    further = clone(inverse).set_params(tol=2e-5).fit(raw)
    gained = inverse.log_likelihood_ - inverse.objective_[0]
    assert 0 < further.log_likelihood_ - inverse.log_likelihood_ < 0.1 * gained


def test_smoother_is_the_wiener_filter(beta):
    raw, inverse = beta[0].copy().crop(0, 3), beta[3]
    fitted, n_times = inverse._model(), len(raw.times)
    rhythms, C = fitted.rhythms, fitted.head.gain
    y = fitted.whitener.matrix @ raw.get_data(fitted.whitener.names)
    y = dct(y - y.mean(axis=1, keepdims=True), norm="ortho")
    bins = rhythms.edges.searchsorted(np.arange(n_times) / (2 * n_times), "right") - 1
    x = [
        rhythms.spectra[:, b] @ rhythms.q * (C.T @ rhythms.precisions[b] @ column)
        for b, column in zip(bins, y.T, strict=True)
    ]
    assert_close(inverse.apply(raw).data, idct(np.transpose(x), norm="ortho"))


def test_blocks_and_cropping_leave_no_seams(beta):
    raw, inverse = beta[0], beta[3]
    whole = inverse.apply(raw, tmin=20, tmax=30).data[SOURCE]
    cropped = inverse.apply(raw.copy().crop(15.37, 35)).data[SOURCE, 463:1464]
    assert relative_error(cropped, whole) < 0.05


def test_source_psd_is_welch(beta):
    raw, _, course, inverse = beta
    psd = inverse.compute_source_psd(raw, fmin=2, fmax=40, n_fft=150)
    freqs, expected = welch(inverse.apply(raw).data, 100, nperseg=150)
    kept = (freqs > 1.99) & (freqs < 40.01)
    assert_close(psd.times, freqs[kept])
    assert_close(psd.data, expected[:, kept])
    assert psd.copy().crop(18, 22).mean().data.argmax() == SOURCE
    with pytest.raises(ValueError, match="No frequency lies"):
        inverse.compute_source_psd(raw, fmin=60)
    with pytest.raises(ValueError, match="n_fft must be at most"):
        inverse.compute_source_psd(raw, n_fft=10**5)


def test_memory_does_not_grow_with_the_recording(beta, forward, tmp_path):
    raw, cov, peaks = beta[0], beta[1], []
    for count in (3, 12):
        long = mne.io.RawArray(np.tile(raw.get_data(), count), raw.info)
        long.save(tmp_path / f"{count}_raw.fif")
        long = mne.io.read_raw(tmp_path / f"{count}_raw.fif")
        tracemalloc.start()
        md.KalmanEMInverse(forward, cov, loose=0, tol=1).fit(long)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_options_of_the_coupled_model_select_it(beta, forward):
    raw, cov = beta[0].copy().crop(0, 5), beta[1]
    inverse = md.KalmanEMInverse(forward, cov, loose=0, alpha=0.5)
    assert inverse.fit(raw).dynamics_ == "coupled"
    with pytest.raises(ValueError, match="alpha is an option of dynamics='coupled'"):
        inverse.set_params(dynamics="rhythms").fit(raw)


def test_spectrum_before_the_stimulus(forward, noise_cov, simulation):
    inverse = md.KalmanEMInverse(forward, noise_cov, tmin=0, tol=1)
    inverse.fit(simulation.epochs[:10])
    before = simulation.epochs[:3].crop(None, -0.01)
    psd = inverse.compute_source_psd(before, fmin=None, fmax=np.inf, pick_ori="normal")
    # There an average of one trial is all background, too.
    currents = [
        inverse.apply(before[k].average(), pick_ori="normal", background=True).data
        for k in range(3)
    ]
    assert_close(psd.data, welch(np.array(currents), 100, nperseg=20)[1].mean(axis=0))
    with pytest.raises(ValueError, match="outside the fitted response"):
        inverse.apply(before.average())


def test_overwhelming_hum_warns():
    info = md.simulation.make_info(meg=None, eeg="biosemi16", sfreq=200)
    forward, rng = md.simulation.make_forward(info, grade=1), np.random.default_rng(0)
    inverse = md.KalmanEMInverse(forward, mne.make_ad_hoc_cov(info), tol=1)
    noise = mne.io.RawArray(1e-6 * rng.standard_normal((16, 2000)), info)
    hum = np.outer(rng.standard_normal(16), np.sin(2 * np.pi * 60.02 * noise.times))
    with pytest.warns(RuntimeWarning, match="Line noise near 60 Hz.*notch"):
        inverse.fit(mne.io.RawArray(noise.get_data() + 2e-5 * hum, info))
    inverse.fit(mne.io.RawArray(noise.get_data() + 2e-6 * hum, info))
    inverse.fit(noise.filter(57, 63, l_trans_bandwidth=2, h_trans_bandwidth=2))
