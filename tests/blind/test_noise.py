"""Paths under white sensor noise."""

import numpy as np
import pytest
from helpers import assert_close, read_grasshopper, relative_error
from scipy import signal

import mne_dynamics as md
from mne_dynamics.blind._correlations import correlate
from mne_dynamics.blind._loop import LoopFitter, Rational
from mne_dynamics.simulation import simulate_chain, simulate_feedback

FREQS = np.linspace(0, 350, 65)


def with_noise(x):
    white = np.random.default_rng(7).standard_normal(x.shape)
    return x + 0.5 * x.std(axis=1, keepdims=True) * white


def paths(fit, **options):
    return fit.transfer_function(freqs=FREQS, **options).get_data("dense")


@pytest.fixture(scope="module")
def loop():
    return simulate_feedback(143, rng=30)


@pytest.fixture(scope="module")
def fit(loop):
    return md.BlindIdentification().fit(with_noise(loop.raw.get_data()), sfreq=700)


def test_recovers_paths_and_noise(fit, loop):
    x, truth = loop.raw.get_data(), loop.transfer_function(FREQS)
    for link in ((0, 1), (1, 0)):
        assert relative_error(paths(fit)[link], truth[link]) < 0.05
    np.testing.assert_allclose(fit.sensor_noise_, 0.25 * x.var(axis=1), rtol=0.1)
    plain = md.BlindIdentification(sensor_noise=False).fit(with_noise(x), sfreq=700)
    assert relative_error(paths(plain), truth) > 0.2
    assert not md.BlindIdentification().fit(loop.raw).sensor_noise_.any()


def test_state_space_has_the_same_paths(fit):
    shifts = np.exp(2j * np.pi * FREQS / 700)[:, None, None] * np.eye(fit.order_)
    G = np.eye(2) + fit.C_ @ np.linalg.inv(shifts - fit.A_) @ fit.B_
    found = paths(fit, noise=True)
    assert_close(found[0, 1], G[:, 1, 0] / G[:, 0, 0])
    assert_close(found[0, 0], np.linalg.det(G) / G[:, 1, 1])
    impulses = fit.impulse_response(noise=True).get_data("dense")
    for j, i in ((0, 1), (1, 1)):
        system = fit.get_system(str(j), str(i), tol=0)
        assert_close(signal.dimpulse(system, n=71)[1][0][:, 0], impulses[j, i])


@pytest.mark.parametrize("n", [2, 3])
def test_misfit_and_derivatives_against_matrices(n):
    rng = np.random.default_rng(0)
    whittle = correlate([rng.standard_normal((2000, 1, n))], 1).likelihood()
    filters = {
        (j, i): Rational(int(i != j), np.r_[0.3 + 0.7 * (i == j), b], np.r_[a])
        for j, i in np.ndindex(n, n)
        for a, b in [rng.uniform(-0.1, 0.1, 2)]
    }
    fitter = LoopFitter(whittle)
    loop = fitter._scored(filters, np.linspace(0.1, 0.3, n))

    def spectrum(loop):
        F = np.zeros((len(whittle.freqs), n, n), complex)
        for (j, i), each in loop.filters.items():
            F[:, i, j] = signal.freqz(*each.ratio(), whittle.freqs, fs=1)[1]
        roots = np.linalg.solve(np.eye(n) - F * (1 - np.eye(n)), F * np.eye(n))
        return roots @ roots.conj().swapaxes(1, 2) + np.diag(loop.noise)

    assert loop.misfit == pytest.approx(whittle.misfit(spectrum(loop)))
    steps = 1e-7 * np.eye(loop.size)
    changes = [
        fitter._moved(loop, h).misfit - fitter._moved(loop, -h).misfit for h in steps
    ]
    assert_close(fitter._derivatives(loop)[0], np.array(changes) / 2e-7, 1e-5)
    S = spectrum(loop)
    J = [np.linalg.solve(S, spectrum(fitter._moved(loop, h)) - S) / 1e-7 for h in steps]
    fisher = np.einsum("afij,bfji->ab", J, J).real / len(S)
    assert_close(fitter._derivatives(loop)[1], fisher, 1e-5)


def test_giving_up_early_changes_no_path(fit, loop, monkeypatch):
    monkeypatch.setattr("mne_dynamics._ar.sensor_noise._HOPE", 1e12)
    slow = md.BlindIdentification().fit(with_noise(loop.raw.get_data()), sfreq=700)
    assert relative_error(paths(fit), paths(slow)) < 0.01


def test_bands_plots_and_file(fit, loop, tmp_path):
    fit.save(tmp_path / "paths.h5")
    copy = md.read_blind_identification(tmp_path / "paths.h5")
    radii = [
        f.confidence_bands(freqs=FREQS, n_resamples=20, rng=0) for f in (fit, copy)
    ]
    assert_close(radii[0].get_data(), radii[1].get_data())
    errors, radius = (
        abs(paths(copy) - loop.transfer_function(FREQS)),
        radii[1].get_data("dense"),
    )
    assert np.mean(errors <= radius) > 0.9 and radius.max() < 0.15
    assert len(copy.plot_bode().axes[0].lines) == 2
    assert relative_error(paths(copy, order=4)[..., :9], paths(copy)[..., :9]) < 0.3


def test_given_order():
    raw, coef = simulate_chain(400, rng=0)
    fit = md.BlindIdentification(7).fit(with_noise(raw.get_data()), sfreq=700)
    A = np.einsum(
        "fm,mij->jif", np.exp(-2j * np.pi * np.outer(FREQS / 700, [1, 2])), coef
    )
    truth = A * (1 - np.eye(4))[..., None] / (1 - np.einsum("iif->if", A))
    assert fit.order_ == 8 and relative_error(paths(fit), truth) < 0.08


# Above 200 Hz the sound has no power, and trial forms of the paths diverge there.
@pytest.mark.filterwarnings("ignore:The model is barely", "ignore:The paths are not")
def test_a_sound_drives_spikes_and_not_the_reverse(data_dir):
    sound, spikes = read_grasshopper(data_dir)
    fit = md.BlindIdentification().fit(np.array([sound, spikes]), sfreq=1000)
    impulses = fit.impulse_response(duration=0.03).get_data("dense")
    assert 4 <= impulses[0, 1].argmax() <= 15 and not impulses[1, 0].any()
