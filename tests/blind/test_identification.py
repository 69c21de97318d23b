"""BlindIdentification against known feedback loops."""

import warnings

import mne
import numpy as np
import pytest
from helpers import assert_close, relative_error
from scipy import signal

import mne_dynamics as md
from mne_dynamics.simulation import simulate_chain, simulate_feedback, simulate_tones

FREQS = np.linspace(0, 350, 65)


def paths(fit, freqs=FREQS, **options):
    return fit.transfer_function(freqs=freqs, **options).get_data("dense")


@pytest.fixture(scope="module")
def loop():
    return simulate_feedback(143, rng=20)


@pytest.fixture(scope="module")
def fit(loop):
    return md.BlindIdentification().fit(loop.raw)


def test_recovers_both_paths(fit, loop):
    truth, impulses = (
        loop.transfer_function(FREQS),
        fit.impulse_response().get_data("dense"),
    )
    for link, ratio in zip([(0, 1), (1, 0)], loop.paths, strict=True):
        assert relative_error(paths(fit)[link], truth[link]) < 0.05
        assert (
            relative_error(impulses[link], signal.lfilter(*ratio, np.eye(71)[0])) < 0.05
        )
    short = md.BlindIdentification().fit(loop.raw.copy().crop(0, 10))
    assert relative_error(paths(short), truth) > 2 * relative_error(paths(fit), truth)
    assert abs(fit.innovation_correlation_) < 0.02 and fit.order_spread_ < 0.1


def test_absent_path():
    found = paths(
        md.BlindIdentification().fit(simulate_feedback(143, gains=(0.8, 0), rng=1).raw)
    )
    assert np.linalg.norm(found[1, 0]) < 0.02 * np.linalg.norm(found[0, 1])


def test_paths_are_the_ratios_of_the_paper(loop):
    fit = md.BlindIdentification(9, reduce=False).fit(loop.raw)
    shifts = np.exp(2j * np.pi * FREQS / 700)[:, None, None] * np.eye(9)
    G = np.eye(2) + fit.C_ @ np.linalg.inv(shifts - fit.A_) @ fit.B_
    found = paths(fit, noise=True)
    assert_close(found[1, 0], G[:, 0, 1] / G[:, 1, 1])
    assert_close(found[0, 1], G[:, 1, 0] / G[:, 0, 0])
    assert_close(found[0, 0], np.linalg.det(G) / G[:, 1, 1])
    # The model explains the spectra, and its innovations are the best errors.
    _, csd = signal.csd(*loop.raw.get_data()[::-1], 700, nperseg=128, detrend=False)
    spectra = G @ fit.innovation_cov_ @ G.conj().swapaxes(1, 2) / 350
    assert relative_error(spectra[1:-1, 0, 1], csd[1:-1]) < 0.1
    assert_close(fit.innovation_cov_, md.MVAR(40).fit(loop.raw).residual_cov_, 0.005)


@pytest.mark.parametrize("reduce", [False, True])
def test_systems(loop, reduce):
    fit = md.BlindIdentification(12, reduce=reduce).fit(loop.raw)
    found, impulses = (
        paths(fit, noise=True),
        fit.impulse_response(noise=True).get_data("dense"),
    )
    for (j, i), tol in (((0, 1), 0), ((1, 0), 0.2), ((1, 1), 0)):
        system = fit.get_system(fit.ch_names_[j], fit.ch_names_[i], tol=tol)
        shifts = np.exp(2j * np.pi * FREQS / 700)[:, None, None] * np.eye(len(system.A))
        response = system.D + system.C @ np.linalg.inv(shifts - system.A) @ system.B
        assert_close(response[:, 0, 0], found[j, i], tol + 1e-9)
        if tol:
            assert len(system.A) < 8
        else:
            assert_close(system.impulse(n=71)[1][0][:, 0], impulses[j, i])


def test_units_order_and_trials(fit, loop):
    x = loop.raw.get_data()
    other = md.BlindIdentification().fit(x[::-1] * [[1e-8], [1]] + 1e-9, sfreq=700)
    assert_close(
        paths(other)[::-1, ::-1] * [[[1], [1e8]], [[1e-8], [1]]], paths(fit), 1e-5
    )
    epochs = mne.make_fixed_length_epochs(loop.raw, 1, preload=True)
    epochs.apply_function(lambda x: x + 1e-5 * np.sin(np.arange(700) / 9))
    found = paths(md.BlindIdentification().fit(epochs))
    assert relative_error(found, loop.transfer_function(FREQS)) < 0.06


def test_more_sites():
    raw, coef = simulate_chain(400, rng=0)
    freqs = np.linspace(0, 50, 33)
    A = np.einsum(
        "fm,mij->jif", np.exp(-2j * np.pi * np.outer(freqs / 100, [1, 2])), coef
    )
    truth = A * (1 - np.eye(4))[..., None] / (1 - np.einsum("iif->if", A))
    assert relative_error(paths(md.BlindIdentification().fit(raw), freqs), truth) < 0.04


def delayed(delay):
    x = signal.lfilter(
        [1], [1, -0.5], np.random.default_rng(0).standard_normal((2, 60000))
    )
    x[1, delay:] += 0.7 * x[0, :-delay]
    return x


def test_long_delays():
    fit = md.BlindIdentification().fit(delayed(45), sfreq=700)
    assert_close(
        fit.impulse_response().get_data("dense")[0, 1], 0.7 * np.eye(71)[45], 0.03
    )
    with pytest.warns(RuntimeWarning, match="lag of 140 .*0.200 s"):
        md.BlindIdentification().fit(delayed(140), sfreq=700)


def test_overlapping_event_codes_invent_no_path():
    rng, onsets = np.random.default_rng(0), np.arange(100, 59000, 300)
    x = np.array(
        [signal.lfilter([1], [1, a], rng.standard_normal(60000)) for a in (-0.8, 0.3)]
    )
    for onset in onsets:
        x[:, onset : onset + 80] += (
            3 * np.hanning(80) * np.sin(np.arange(80) / [[4], [5]])
        )
    later = onsets + rng.integers(20, 50, len(onsets))
    events = [
        [at, 0, code] for code, times in enumerate([onsets, later]) for at in times
    ]
    raw = mne.io.RawArray(x, mne.create_info(2, 200, "eeg"))
    fit = md.BlindIdentification().fit(raw, events=np.array(events))
    assert abs(fit.transfer_function().get_data()).max() < 0.05


def test_warnings(loop):
    x = loop.raw.get_data()
    with pytest.warns(RuntimeWarning, match="correlated at 0.*zero-lag mixing"):
        md.BlindIdentification().fit([[1, 0.15], [0.15, 1]] @ x, sfreq=700)
    with pytest.warns(RuntimeWarning) as caught:
        md.BlindIdentification().fit(np.diff(x, 2), sfreq=700)
    assert any("barely minimum phase" in str(each.message) for each in caught)
    for data, message in (
        (x[:1], "2 to 32 sites"),
        (x[:, :50], "too short"),
        (np.vstack([x, x.sum(axis=0)]), "only rank 2"),
    ):
        with pytest.raises(ValueError, match=message):
            md.BlindIdentification().fit(data, sfreq=700)


def test_confidence_bands(fit, loop):
    covered = []
    for seed in range(5):
        other = md.BlindIdentification(9, reduce=False).fit(
            simulate_feedback(40, rng=seed).raw
        )
        bands = other.confidence_bands(freqs=FREQS, level=0.8, n_resamples=60, rng=0)
        errors = abs(paths(other) - loop.transfer_function(FREQS))
        covered.append((errors <= bands.get_data("dense"))[[0, 1], [1, 0]])
    assert 0.65 < np.mean(covered) < 0.95
    serial, parallel = (
        fit.confidence_bands(n_resamples=30, rng=0, n_jobs=n) for n in (1, 2)
    )
    assert_close(parallel.get_data(), serial.get_data(), 1e-9)


def test_prediction_plots_and_file(fit, loop, tmp_path):
    fit.save(tmp_path / "paths.h5")
    copy = md.read_blind_identification(tmp_path / "paths.h5")
    np.testing.assert_array_equal(paths(copy), paths(fit))
    wave = 1e-6 * np.exp(-0.5 * ((np.arange(200) - 60) / 5) ** 2)
    evoked = mne.EvokedArray(
        [wave, signal.lfilter(*loop.paths[0], wave)], loop.raw.info
    )
    errors = copy.prediction_error(evoked)
    assert errors[0, 1] < 0.01 and errors[1, 0] > 0.5
    assert len(copy.plot_bode(orders=range(10, 13)).axes[0].lines) == 6
    assert len(copy.plot_impulse_response(orders=[8]).axes[0].lines) == 3
    assert len(copy.plot_prediction(evoked).axes) == 2
    assert len(copy.plot_singular_values().axes[0].lines[0].get_xdata()) == fit.order_


def test_whole_chain():
    info = md.simulation.make_info(sfreq=350)
    info = mne.pick_info(
        info, mne.pick_types(info, meg="grad").reshape(-1, 2)[::3].ravel()
    )
    tones = simulate_tones(md.simulation.make_forward(info), info, rng=0)
    picks, freqs = [name for pair in tones.picks for name in pair], np.arange(61)
    truth, errors = tones.transfer_function(freqs), []
    clean = md.combine_planar_pairs(tones.clean, picks=picks).get_data()
    for stimulus in (dict(freq=0.4556), dict(events=tones.events)):
        with warnings.catch_warnings(action="ignore"):
            fit = md.BlindIdentification(picks=picks).fit(tones.raw, **stimulus)
        assert len(fit.components_) == 2 and not fit.sensor_noise_.any()
        assert (
            np.diag(np.corrcoef(fit.get_signals(tones.raw).get_data(), clean), 2).min()
            > 0.95
        )
        errors.append(relative_error(paths(fit, freqs), truth))
    with warnings.catch_warnings(action="ignore"):
        plain = md.BlindIdentification(picks=picks, sensor_noise=False).fit(tones.raw)
    assert (
        max(errors) < 0.25
        and max(errors) < relative_error(paths(plain, freqs), truth) / 2
    )


def test_real_ecog(data_dir):
    raw = mne.io.read_raw(data_dir / "ecog_seizure/sample_ecog.edf")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = md.BlindIdentification(picks=[0, 40]).fit(raw)
    assert np.isfinite(fit.transfer_function().get_data()).all()
    said = any("not stable across orders" in str(each.message) for each in caught)
    assert said or fit.order_spread_ <= 0.3
